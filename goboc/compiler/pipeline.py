"""Compile one model: read, prepare, choose bit widths, quantize, rewrite, calibrate, check, write.

The graph is valid between any two passes.
"""

import math
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import onnx_ir as ir

from goboc.compiler.check import (
    check_compiled,
    check_on_examples,
    check_upgrade,
    invalid_model_reported,
)
from goboc.compiler.contents import describe
from goboc.compiler.options import CompileOptions
from goboc.compiler.outputs import choose_outputs
from goboc.compiler.plans import read_plan, staged_plan
from goboc.compiler.reference import Reference, require_memory
from goboc.compiler.result import Calibration, CompileResult
from goboc.core import display, drift, ops
from goboc.core.errors import ModelError, OutputError, option
from goboc.core.graphs import UniqueNamesPass
from goboc.core.io.atomic import check_file
from goboc.core.io.model_writer import MAX_FILE_BYTES, model_bytes, to_proto
from goboc.core.io.models import (
    ModelSource,
    load_model,
    source_files,
    staged_bytes,
    staged_model,
    stored_bytes,
)
from goboc.core.progress import Progress
from goboc.core.quant.quantizer import quantize
from goboc.core.sessions import LoadError
from goboc.data.reading import read_examples
from goboc.data.splitting import Data, can_calibrate, split_examples
from goboc.passes.cleanup import NormalizeGraphPass, StripAnnotationsPass, remove_unused
from goboc.passes.fusion import fuse
from goboc.passes.prepare.detect_quantized import require_float_model
from goboc.passes.prepare.expand import ExpandOpsPass
from goboc.passes.prepare.fold_weight_queries import FoldWeightQueriesPass
from goboc.passes.prepare.infer_shapes import InferShapesPass
from goboc.passes.prepare.inline_functions import InlineFunctionsPass
from goboc.passes.prepare.upgrade_opset import UpgradeOpsetPass
from goboc.passes.weights.find_weights import Survey, find_weights
from goboc.passes.weights.fold_bias import FoldBiasPass
from goboc.passes.weights.plan_bits import (
    KEPT_ON_REQUEST,
    Widths,
    kept_float,
    plan_bits,
    requested_widths,
)
from goboc.passes.weights.quantize_weights import Quantizer, quantize_weights
from goboc.passes.weights.rewrite_weights import RewriteWeightsPass
from goboc.passes.weights.weight import FloatTensor, Weight

_REASONS_SHOWN = 3
_KEPT_FOR_BUDGET = "was kept float by the budget"


def compile_model(
    source: ModelSource, path: Path | None, options: CompileOptions, progress: Progress
) -> CompileResult:
    progress("reading", 0, 1)
    model = load_model(source)
    input_bytes = stored_bytes(model)
    _check_outputs(model, path, options)

    with invalid_model_reported(source):
        require_float_model(model)
        opset, notes = model.opset_imports.get(""), []
        prepare(model)
        if opset not in (None, model.opset_imports[""]):
            progress("checking the opset upgrade", 0, 1)
            notes.append(check_upgrade(source, model, input_bytes))
        original = choose_outputs(model, source, options)
        inputs = [value.name or "" for value in model.graph.inputs]

        survey = _survey(model)
        fixed = _fixed_widths(survey, options)
        compressor = Compressor(model, survey, options, progress)
        if options.has_examples or options.has_budget:
            compressor = _with_examples(compressor, source, original, input_bytes)
        if data := compressor.data:
            notes += dict.fromkeys(filter(None, (data.fit.note, data.held.note)))
        if options.has_budget:
            from goboc.compiler.budgets import meet_budget  # Only this and calibration load SciPy.

            best = meet_budget(compressor, survey.weights, fixed)
            notes += () if options.widths else _notes_on_speed(survey, best, fixed)
        else:
            best = compressor.compress(fixed)
        _warn_of_calibration(best.calibration)
        notes += _notes_on_inputs(inputs, best.model)

    progress("writing", 0, 1)
    with staged_plan(best.widths, options.save_plan), _written(best.model, path) as (draft, size):
        info = describe(best.model, size, _floats(survey, best.widths, fixed))
        if not options.check:
            outcome = None
        elif compressor.reference:
            outcome = check_on_examples(compressor.reference, draft, progress)
        else:
            outcome = check_compiled(original, draft, best.model, input_bytes, progress)
    return CompileResult(
        path=path,
        input_bytes=input_bytes,
        output_bytes=size,
        ratio=input_bytes / size,
        tensors=info.tensors,
        float_tensors=info.float_tensors,
        other_bytes=info.other_bytes,
        fused=info.fused,
        check=outcome,
        notes=tuple(notes),
        calibration=best.calibration,
        _source=Path(source).absolute() if isinstance(source, str | os.PathLike) else source,
        _stored=path.absolute() if path else draft,
    )


def prepare(model: ir.Model) -> None:
    """Bring any export to a float graph in which each weight feeds a MatMul, Gemm or Gather."""
    for step in (
        InlineFunctionsPass(),
        NormalizeGraphPass(),
        remove_unused,
        UniqueNamesPass(),
        UpgradeOpsetPass(),
        InferShapesPass(),
        FoldWeightQueriesPass(),
    ):
        step(model)
    if ExpandOpsPass()(model).modified:
        for step in (UniqueNamesPass(), InferShapesPass()):
            step(model)


def rewrite(model: ir.Model, blobs: Mapping[Weight, np.ndarray]) -> None:
    """Give the plain compiled form: GoboMatMul with its bias, GoboGather and standard ops."""
    for step in (RewriteWeightsPass(blobs), FoldBiasPass(), UniqueNamesPass()):
        step(model)


@dataclass(frozen=True)
class Candidate:
    """One compiled form of a model, with its drift on the held-out examples if there are any."""

    model: ir.Model
    widths: Widths
    drift: float = math.nan
    calibration: Calibration | None = None

    @property
    def bytes(self) -> int:
        return model_bytes(self.model)


@dataclass(frozen=True)
class Compressor:
    """Turns a prepared model into a compiled one, at any bit widths.

    With examples it works on copies, since it may be asked again. `reference` is the float model
    on those that are held out.
    """

    prepared: ir.Model
    survey: Survey
    options: CompileOptions
    progress: Progress
    data: Data | None = None
    reference: Reference | None = None
    calibrates: bool = False

    def compress(self, widths: Widths) -> Candidate:
        """Calibrated if that was asked for, and if it helps."""
        plain = self._judged(self.build(widths), widths)
        if not (self.data and self.calibrates):
            return plain
        from goboc.passes.calibration.fit_weights import fit_weights
        from goboc.passes.calibration.layers import apply_fits

        model, examples = self.rewritten(widths), self.data.fit
        apply_fits(model, fits := fit_weights(model, examples.batches(), self.progress))
        fitted = self._judged(self._finished(model), widths)
        used = fitted.drift < plain.drift
        outcome = Calibration(
            examples.count, examples.tokens, len(fits), fitted.drift, plain.drift, used
        )
        return replace(fitted if used else plain, calibration=outcome)

    def build(self, widths: Widths) -> ir.Model:
        """Uncalibrated, and ready to save. Calibration would make it no larger."""
        return self._finished(self.rewritten(widths))

    def rewritten(self, widths: Widths) -> ir.Model:
        """With its weights as blobs, neither calibrated nor fused."""
        model, weights = self.prepared, self.survey.weights
        if self.data:
            weights = find_weights(model := model.clone()).weights
        plan = {weight: widths[weight.name] for weight in weights}
        rewrite(model, quantize_weights(plan, self.quantizer, self.progress))
        return model

    @property
    def quantizer(self) -> Quantizer:
        options = self.options
        return partial(
            quantize,
            method=options.method,
            outlier_threshold=options.threshold,
            outlier_share=options.outlier_share,
        )

    def _finished(self, model: ir.Model) -> ir.Model:
        if self.options.fuse:
            fuse(model)
        for step in (StripAnnotationsPass(), UniqueNamesPass(), ops.add_functions):
            step(model)
        return model

    def _judged(self, model: ir.Model, widths: Widths) -> Candidate:
        if self.reference is None:
            return Candidate(model, widths)
        return Candidate(model, widths, drift.worst(self.reference.measure(model, self.progress)))


def _survey(model: ir.Model) -> Survey:
    """The weights of a prepared model, which must have some."""
    survey = find_weights(model)
    if survey.weights:
        return survey
    counts = Counter(tensor.reason for tensor in survey.floats)
    examples = {tensor.reason: tensor.name for tensor in reversed(survey.floats)}
    reasons = [
        f"{examples[reason]!r} {reason}" + (f" (and {count - 1} more)" if count > 1 else "")
        for reason, count in counts.most_common(_REASONS_SHOWN)
    ]
    raise ModelError(
        f"nothing to compress: {'; '.join(reasons) or 'the model has no float weight matrix'}. "
        "goboc is for models with large constant matrices in MatMul, Gemm or Gather"
    )


def _fixed_widths(survey: Survey, options: CompileOptions) -> Widths:
    """Every weight's, unless a budget is to choose those that the overrides leave open."""
    if options.plan or options.has_budget:
        names = dict.fromkeys(weight.name for weight in survey.weights)
        widths = read_plan(options.plan, names) if options.plan else {}
        given = requested_widths(survey, options.overrides)
    else:
        widths, given = {}, plan_bits(survey, options.bits, options.table_bits, options.overrides)
    widths |= {weight.name: width for weight, width in given.items()}
    if all(widths.get(weight.name) == "float" for weight in survey.weights):
        raise ModelError(
            f"nothing to compress: {option('overrides')} or {option('plan')} keeps every weight "
            "float; give some weight bits"
        )
    return widths


def _with_examples(
    compressor: Compressor, source: ModelSource, original: ModelSource, size: int
) -> Compressor:
    """Read and divide the examples, and run `original`, of `size` bytes, on those held out."""
    options, model, progress = compressor.options, compressor.prepared, compressor.progress
    progress("reading the examples", 0, 1)
    beside = [Path(source)] if isinstance(source, str | os.PathLike) else []
    calibration, inputs = (
        None
        if given is None
        else read_examples(
            given, model, options.tokenizer, beside, options.encoding, options.text_column
        )
        for given in (options.calibrate, options.inputs)
    )
    data = split_examples(calibration, inputs, model, searches=options.has_budget)
    calibrates = calibration is not None and can_calibrate(data)
    try:
        require_memory(size)
        reference = Reference(original, data.held.batches(), data.origin, progress)
    except LoadError as error:
        raise ModelError(
            f"examples and budgets need the float model to run, but {error}; compile without them"
        ) from error
    return replace(compressor, data=data, reference=reference, calibrates=calibrates)


def _warn_of_calibration(outcome: Calibration | None) -> None:
    if outcome and not outcome.used:
        warnings.warn(
            f"calibration did not lower the drift on held-out examples ({outcome.drift:.3g}, "
            f"against {outcome.uncalibrated_drift:.3g}), so the model is not calibrated; "
            "give more examples",
            stacklevel=2,
        )


def _notes_on_speed(survey: Survey, best: Candidate, fixed: Widths) -> tuple[str, ...]:
    """Only calibration puts 5-bit centroids on the kernel's fast levels."""
    fast = (2, 3, 4, 5) if best.calibration and best.calibration.used else (2, 3, 4)
    chosen = [w for w in survey.weights if w.is_multiplied and w.name not in fixed]
    slow = sum(best.widths[weight.name] not in fast for weight in chosen)
    if not slow:
        return ()
    return (
        f"The budget gave {slow} weight{'s' * (slow > 1)} more than {fast[-1]} bits. On a CPU "
        "without VNNI those run at about half the speed or less; "
        f"{option('widths', ','.join(map(str, fast)))} avoids them.",
    )


def _floats(survey: Survey, widths: Widths, fixed: Widths) -> list[FloatTensor]:
    kept = [
        kept_float([weight], KEPT_ON_REQUEST if weight.name in fixed else _KEPT_FOR_BUDGET)[0]
        for weight in survey.weights
        if widths[weight.name] == "float"
    ]
    return [*kept, *survey.floats]


def _check_outputs(model: ir.Model, path: Path | None, options: CompileOptions) -> None:
    """Neither the model nor the plan may replace an input. Only a plan may replace a plan."""
    given = options.calibrate, options.inputs, options.tokenizer
    taken = [*source_files(model), *(Path(x) for x in given if isinstance(x, str | os.PathLike))]
    if path:
        check_file(path, [*taken, *filter(None, [options.plan])])
        taken.append(path)
    if options.save_plan:
        check_file(options.save_plan, taken)


def _notes_on_inputs(before: list[str], model: ir.Model) -> Iterator[str]:
    remaining = {value.name for value in model.graph.inputs}
    dropped = [name for name in before if name not in remaining]
    if not dropped:
        return
    yield f"Weights that were listed as inputs can no longer be fed: {display.some_names(dropped)}."
    if defaults := [value.name or "" for value in model.graph.inputs if value.is_initializer()]:
        yield (
            "Other tensors can still be fed, so no op that reads one is fused: "
            f"{display.some_names(defaults)}. For speed, export without "
            "keep_initializers_as_inputs."
        )


@contextmanager
def _written(model: ir.Model, path: Path | None) -> Iterator[tuple[Path | onnx.ModelProto, int]]:
    """Yield the serialized model and its size. It reaches `path` only if the block succeeds."""
    if path:
        with staged_model(model, path) as draft:
            yield draft, staged_bytes(draft)
        return
    size = model_bytes(model)
    if size > MAX_FILE_BYTES:
        raise OutputError("a compiled model over 2 GB does not fit in one message; name an output")
    yield to_proto(model), size
