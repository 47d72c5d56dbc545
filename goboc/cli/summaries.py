"""What `compile` and `inspect` print for people to read."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from goboc.cli import console
from goboc.core import display

if TYPE_CHECKING:
    from goboc.compiler.check import Check
    from goboc.compiler.contents import ModelInfo, TensorInfo
    from goboc.compiler.result import Calibration, CompileResult
    from goboc.passes.weights.weight import FloatTensor

_OUTPUTS_SHOWN = 8
_LARGE_DRIFT = 0.15


def print_compiled(result: "CompileResult") -> None:
    if not result.models:
        _print_compiled_model(result)
        return
    for model in result.models:
        _print_compiled_model(model)
        console.print_line()
    for note in result.notes:
        if note not in result.models[0].notes:
            console.print_line(note)
    console.print_line(f"The folder {result.path} also has the model's other files, ready to load.")


def _print_compiled_model(result: "CompileResult") -> None:
    sizes = f"{display.size(result.input_bytes)} -> {display.size(result.output_bytes)}"
    change = f"{result.ratio:.2f} times smaller" if result.ratio > 1 else "no smaller"
    console.print_line(f"Wrote {result.path}: {sizes}, {change}.\n")
    _print_totals(result.tensors, result.float_tensors, result.other_bytes)
    _print_float_groups(result.float_tensors)
    _print_fused(result)
    for note in result.notes:
        console.print_line(f"\n{note}")
    if result.calibration and result.calibration.used:
        _print_calibration(result.calibration)
    if result.check:
        _print_check(result.check)
        if not result.calibration and _LARGE_DRIFT < (result.check.drift or 0) < math.inf:
            console.print_line(
                "\nTry --preset faithful: it drifts several times less, and needs no data."
            )


def print_inspected(info: "ModelInfo") -> None:
    if not info.models:
        _print_inspected_model(info)
        return
    for model in info.models:
        console.print_line(f"{model.path}:\n")
        _print_inspected_model(model)
        console.print_line()
    console.print_line(f"The {len(info.models)} models take {display.size(info.bytes)}.")


def _print_inspected_model(info: "ModelInfo") -> None:
    console.print_table(
        ("Tensor", "Shape", "Bits", "Outliers", "Error", "Bytes"),
        (
            (
                t.name,
                display.shape(t.shape),
                t.bits,
                f"{t.outliers:,}",
                f"{t.error:.3f}",
                f"{t.bytes:,}",
            )
            for t in info.tensors
        ),
    )
    if info.float_tensors:
        console.print_line()
        console.print_table(
            ("Stayed float", "Shape", "Bytes", "Because it"),
            (
                (t.name, display.shape(t.shape), f"{t.bytes:,}", t.reason)
                for t in info.float_tensors
            ),
            align="lrrl",
        )
    console.print_line()
    _print_totals(info.tensors, info.float_tensors, info.other_bytes)
    _print_fused(info)
    console.print_line(f"\nIn all, {display.size(info.bytes)}.")


def _print_totals(
    tensors: Sequence["TensorInfo"], floats: Sequence["FloatTensor"], other_bytes: int
) -> None:
    rows: list[tuple[object, ...]] = []
    for bits in sorted({tensor.bits for tensor in tensors}):
        group = [tensor for tensor in tensors if tensor.bits == bits]
        share = sum(t.outliers for t in group) / sum(math.prod(t.shape) for t in group)
        before, after = sum(t.float_bytes for t in group), sum(t.bytes for t in group)
        rows.append(
            (f"{bits} bits", len(group), f"{share:.2%}", *map(display.size, (before, after)))
        )
    if floats:
        size = display.size(sum(tensor.bytes for tensor in floats))
        rows.append(("float", len(floats), "", size, size))
    rows.append(("biases, norms, graph", "", "", "", display.size(other_bytes)))
    console.print_table(("Stored as", "Tensors", "Outliers", "Float", "Now"), rows)


def _print_float_groups(floats: Sequence["FloatTensor"]) -> None:
    groups: dict[str, list[FloatTensor]] = defaultdict(list)
    for tensor in floats:
        groups[tensor.reason].append(tensor)
    if groups:
        console.print_line("\nStayed float:")
    for reason, group in groups.items():
        names = display.some_names([tensor.name for tensor in group])
        size = display.size(sum(tensor.bytes for tensor in group))
        console.print_line(f"  {names} ({size}): {'each ' * (len(group) > 1)}{reason}")


def _print_fused(model: "CompileResult | ModelInfo") -> None:
    listed = ", ".join(f"{count} {op_type}" for op_type, count in model.fused.items())
    console.print_line(f"\nFused: {listed or 'nothing'}.")
    if model.skipped:
        console.print_line(f"Skipped in the kernel: {' and '.join(model.skipped)}.")
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for layer in model.unfused:
        groups[layer.kind, layer.reason].append(layer.name)
    for (kind, reason), names in groups.items():
        console.print_line(f"Not fused: the {kind} at {display.some_names(names)}: {reason}.")


def _print_calibration(done: "Calibration") -> None:
    weights = f"{done.weights} weight{'s' * (done.weights != 1)}"
    examples = f"{done.examples:,} example{'s' * (done.examples != 1)}"
    console.print_line(
        f"\nCalibrated {weights} on {examples} ({done.tokens:,} tokens): "
        f"the drift fell from {done.uncalibrated_drift:.3f} to {done.drift:.3f}."
    )


def _print_check(check: "Check") -> None:
    if check.unchecked:
        console.print_line(f"\nUnchecked: {check.unchecked}.")
        return
    console.print_line(f"\nChecked against the float model, on {check.inputs}:\n")
    console.print_table(
        ("Output", "Drift (relative L2)", "Cosine"),
        ((o.name, f"{o.drift:.3f}", f"{o.cosine:.4f}") for o in check.outputs[:_OUTPUTS_SHOWN]),
    )
    if rest := check.outputs[_OUTPUTS_SHOWN:]:
        worst = max(output.drift for output in rest)
        console.print_line(f"and {len(rest)} more, which drift by at most {worst:.3f}")
    if check.drift == math.inf:
        console.print_line("\ninf: the output changed its shape, or became NaN or infinite.")
