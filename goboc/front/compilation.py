"""`goboc.compile`: read a model, run the pipeline, check the result and write it."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import onnx
import onnx_ir as ir

from goboc.core.atomic import check_file
from goboc.core.errors import OutputError
from goboc.core.model_io import (
    ModelSource,
    load_model,
    source_files,
    staged_bytes,
    staged_model,
    stored_bytes,
)
from goboc.core.model_writer import MAX_FILE_BYTES, model_bytes, to_proto
from goboc.core.progress import Progress, silent
from goboc.front import folders, hub, pipeline, text
from goboc.front.check import (
    check_compiled,
    check_on_examples,
    check_upgrade,
    invalid_model_reported,
)
from goboc.front.compile_result import CompileResult
from goboc.front.compression import Compressed, compress
from goboc.front.examples import ExampleSource, TokenizerSource
from goboc.front.inspection import describe
from goboc.front.options import CompileOptions
from goboc.front.tuning.plans import staged_plan
from goboc.front.tuning.request import Request, parse_target_size, parse_widths
from goboc.passes.detect_quantized import require_float_model
from goboc.passes.plan_bits import Width


def compile(
    model: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    bits: int = 3,
    embedding_bits: int | None = None,
    method: str = "gobo",
    outlier_threshold: float | None = None,
    outlier_share: float | None = None,
    overrides: Mapping[str, Width] | None = None,
    calibrate: ExampleSource | None = None,
    inputs: ExampleSource | None = None,
    tokenizer: TokenizerSource | None = None,
    encoding: str | None = None,
    max_drift: float | None = None,
    target_size: int | str | None = None,
    widths: Iterable[Width] | str | None = None,
    plan: str | os.PathLike[str] | None = None,
    save_plan: str | os.PathLike[str] | None = None,
    fuse: bool = True,
    check: bool = True,
    progress: Progress = silent,
) -> CompileResult:
    """Compress the weights of an ONNX model. The model itself is not changed.

    Args:
        model: an .onnx file, a model in memory, an exported folder or a Hugging Face id.
        output: the file to write; for a folder or an id, the folder. Without it, the result is
            only in `CompileResult.model`.
        bits: for each weight of a product, from 2 to 7.
        embedding_bits: for embedding tables; by default 4, or `bits` if that is larger.
        method: how centroids are chosen: "gobo", "kmeans" or "linear".
        outlier_threshold: the log density at or below which a weight is kept exactly; by default
            -4. At most 1% of a tensor is kept.
        outlier_share: keep exactly this share of each tensor instead, from 0 to 1.
        overrides: bits or "float" for the weights that each pattern matches, as with `--set`.
        calibrate: examples to fit the weights to: a file, texts, pairs of texts, or arrays by
            input name with examples along the first axis.
        inputs: examples, in the same forms, that only measure the result.
        tokenizer: for text: a tokenizer.json, its folder or a tokenizer; by default the one
            beside the model.
        encoding: of text files that are not Unicode, such as "cp1251".
        max_drift: choose the widths, for the smallest model that drifts no more than this.
        target_size: choose the widths, for the least drift in so many bytes, or such as "40MB".
        widths: those that a budget may choose, such as [3, 4, "float"], or "accelerator".
        plan: a file of widths, which `save_plan` wrote in an earlier run.
        fuse: merge each layer's attention, feed-forward and LayerNorm into single ops.
        check: end by running both models, to see how far the outputs moved.
    """
    request = Request(
        calibrate=calibrate,
        inputs=inputs,
        tokenizer=tokenizer,
        encoding=encoding,
        max_drift=max_drift,
        target_size=parse_target_size(target_size),
        widths=parse_widths(widths),
        plan=None if plan is None else Path(plan),
        save_plan=None if save_plan is None else Path(save_plan),
    )
    options = CompileOptions(
        bits=bits,
        embedding_bits=embedding_bits,
        method=method,
        outlier_threshold=outlier_threshold,
        outlier_share=outlier_share,
        overrides={} if overrides is None else overrides,
        fuse=fuse,
        request=request,
    )
    path = None if output is None else Path(output)
    compile_model = partial(_compile_model, check=check, progress=progress)
    if isinstance(model, str | os.PathLike) and hub.is_folder_or_id(model):
        return folders.compile_folder(model, path, options, compile_model, progress)
    return compile_model(model, path, options)


def _compile_model(
    model: ModelSource,
    path: Path | None,
    options: CompileOptions,
    *,
    check: bool,
    progress: Progress,
) -> CompileResult:
    progress("reading", 0, 1)
    graph = load_model(model)
    input_bytes = stored_bytes(graph)
    request = options.request
    _check_outputs(graph, path, request)
    with invalid_model_reported(model):
        done, notes = _transform(graph, model, input_bytes, options, progress)

    progress("writing", 0, 1)
    with (
        staged_plan(done.widths, request.save_plan),
        _written(done.model, path) as (draft, output_bytes),
    ):
        info = describe(done.model, output_bytes, done.floats)
        if not check:
            outcome = None
        elif done.reference:
            outcome = check_on_examples(done.reference, draft, progress)
        else:
            outcome = check_compiled(model, draft, done.model, input_bytes, progress)
    return CompileResult(
        path=path,
        input_bytes=input_bytes,
        output_bytes=output_bytes,
        ratio=input_bytes / output_bytes,
        tensors=info.tensors,
        float_tensors=info.float_tensors,
        other_bytes=info.other_bytes,
        fused=info.fused,
        check=outcome,
        notes=tuple(notes),
        calibration=done.calibration,
        _source=Path(model).absolute() if isinstance(model, str | os.PathLike) else model,
        _stored=path.absolute() if path else draft,
    )


def _check_outputs(graph: ir.Model, path: Path | None, request: Request) -> None:
    """Neither the model nor the plan may replace an input. Only a plan may replace a plan."""
    given = request.calibrate, request.inputs, request.tokenizer
    taken = [*source_files(graph), *(Path(x) for x in given if isinstance(x, str | os.PathLike))]
    if path:
        check_file(path, [*taken, *filter(None, [request.plan])])
        taken.append(path)
    if request.save_plan:
        check_file(request.save_plan, taken)


def _transform(
    graph: ir.Model, source: ModelSource, size: int, options: CompileOptions, progress: Progress
) -> tuple[Compressed, list[str]]:
    """Compile `graph`, which may be changed. Returns the result, and the notes."""
    require_float_model(graph)
    opset, notes = graph.opset_imports.get(""), []
    pipeline.prepare(graph)
    if opset not in (None, graph.opset_imports[""]):
        progress("checking the opset upgrade", 0, 1)
        notes.append(check_upgrade(source, graph, size))
    inputs = [value.name or "" for value in graph.graph.inputs]
    done = compress(graph, source, size, options, progress)
    return done, [*notes, *done.notes, *_notes_on_inputs(inputs, done.model)]


def _notes_on_inputs(before: list[str], model: ir.Model) -> Iterator[str]:
    remaining = {value.name for value in model.graph.inputs}
    dropped = [name for name in before if name not in remaining]
    if not dropped:
        return
    yield f"Weights that were listed as inputs can no longer be fed: {text.some_names(dropped)}."
    if defaults := [value.name or "" for value in model.graph.inputs if value.is_initializer()]:
        yield (
            "Other tensors can still be fed, so no op that reads one is fused: "
            f"{text.some_names(defaults)}. For speed, export without keep_initializers_as_inputs."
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
