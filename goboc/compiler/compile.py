"""`goboc.compile`: its arguments, and whether they name one model or a folder."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from goboc.compiler.folders import compile_folder
from goboc.compiler.options import CompileOptions, parse_outputs, parse_target_size, parse_widths
from goboc.compiler.pipeline import compile_model
from goboc.compiler.result import CompileResult
from goboc.core.io.models import ModelSource
from goboc.core.progress import Progress, silent
from goboc.data.reading import ExampleSource, TextColumn, TokenizerSource
from goboc.passes.weights.plan_bits import Width
from goboc.sources import hub


def compile(
    model: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    preset: str = "paper",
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
    text_column: TextColumn | None = None,
    max_drift: float | None = None,
    target_size: int | str | None = None,
    widths: Iterable[Width] | str | None = None,
    fast: bool = False,
    plan: str | os.PathLike[str] | None = None,
    save_plan: str | os.PathLike[str] | None = None,
    pooling: str | None = None,
    normalize: bool = False,
    outputs: Iterable[str] | str | None = None,
    skip_padding: bool | None = None,
    fuse: bool = True,
    check: bool = True,
    progress: Progress = silent,
) -> CompileResult:
    """Compress the weights of an ONNX model. The model itself is not changed.

    Args:
        model: an .onnx file, a model in memory, an exported folder or a Hugging Face id.
        output: the file to write; for a folder or an id, the folder. Without it, the result is
            only in `CompileResult.model`.
        preset: "paper" is GOBO as published, at the given bits. "small" is no larger, and
            "faithful" at least 6.5 times smaller than float; both choose each weight's bits and
            calibrate, on goboc's own text unless `calibrate` is given.
        bits: for each weight of a matmul, from 2 to 7.
        embedding_bits: for embedding tables; by default 4, or `bits` if that is larger.
        method: how centroids are chosen: "gobo", "kmeans" or "linear".
        outlier_threshold: the log density at or below which a weight is kept exactly; by default
            -4. At most 1% of a tensor is kept.
        outlier_share: keep exactly this share of each tensor instead, from 0 to 1.
        overrides: bits or "float" for the weights that each pattern matches.
        calibrate: examples to fit the weights to: a file, texts, pairs of texts, or arrays by
            input name with examples along the first axis.
        inputs: examples, in the same forms, that only measure the result.
        tokenizer: for text: a tokenizer.json, its folder or a tokenizer; by default the one
            beside the model.
        encoding: of text files that are not Unicode, such as "cp1251".
        text_column: the name of a table's column of text, or its number from 1; two for pairs.
        max_drift: choose the widths, for the smallest model that drifts no more than this.
        target_size: choose the widths, for the least drift in so many bytes, or such as "40MB".
        widths: those that a budget may choose, such as [3, 4, "float"], or "accelerator".
        fast: keep a budget to the widths that the kernel runs at full speed.
        plan: a file of widths, which `save_plan` wrote in an earlier run.
        pooling: add the output `sentence_embedding`: the "mean" of the real tokens' states, the
            first one ("cls") or the "last".
        normalize: give `sentence_embedding` a length of 1.
        outputs: keep only these, at which calibration and budgets then aim.
        skip_padding: define the outputs as zero at padded positions, so that the kernel need
            not compute them. By default only the presets "small" and "faithful" do.
        fuse: merge each layer's attention, feed-forward and LayerNorm into single ops.
        check: end by running both models, to see how far the outputs moved.
    """
    options = CompileOptions(
        preset=preset,
        bits=bits,
        embedding_bits=embedding_bits,
        method=method,
        outlier_threshold=outlier_threshold,
        outlier_share=outlier_share,
        overrides={} if overrides is None else overrides,
        calibrate=calibrate,
        inputs=inputs,
        tokenizer=tokenizer,
        encoding=encoding,
        text_column=text_column,
        max_drift=max_drift,
        target_size=parse_target_size(target_size),
        widths=parse_widths(widths),
        fast=fast,
        plan=None if plan is None else Path(plan),
        save_plan=None if save_plan is None else Path(save_plan),
        pooling=pooling,
        normalize=normalize,
        outputs=parse_outputs(outputs),
        skip_padding=skip_padding,
        fuse=fuse,
        check=check,
    )
    path = None if output is None else Path(output)
    if isinstance(model, str | os.PathLike) and hub.is_folder_or_id(model):
        return compile_folder(model, path, options, progress)
    return compile_model(model, path, options, progress)
