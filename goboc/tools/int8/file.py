"""Lower one model to int8 matmuls: run it to see their inputs, rewrite it, and run the result."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import onnx_ir as ir

from goboc.backends import ort
from goboc.backends.containers import decode_container, find_containers
from goboc.backends.onnx import Range, lower_to_int8
from goboc.core import drift, ops, records, sessions
from goboc.core.errors import DataError, ModelError, option
from goboc.core.examples import Examples, Feeds, examples_refused
from goboc.core.graphs import required_input
from goboc.core.io.atomic import check_file
from goboc.core.io.models import ModelSource, load_model, source_files, staged_bytes, staged_model
from goboc.core.ops.inlining import inline_fused
from goboc.core.progress import Progress
from goboc.data.builtin import builtin_examples
from goboc.data.reading import generate_examples, read_examples
from goboc.data.token_ids import generated_tokens, takes_only_tokens, token_input

# The wide channels are the same in any text, so a few sentences show them.
_TOKENS, _TOKENS_PER_BATCH, _LONGEST_GENERATED = 512, 256, 24


@dataclass(frozen=True)
class Options:
    form: Annotated[Literal["onnxruntime", "standard"], records.AnyCase()] = "onnxruntime"
    inputs: str | Path = ""


@dataclass(frozen=True)
class _Trial:
    """The compiled model on some batches: its outputs for each, and its matmuls' inputs."""

    batches: list[Feeds]
    outputs: list[list[Any]]
    ranges: dict[str, Range]


def lower_file(
    source: ModelSource, path: Path, options: Options, progress: Progress
) -> dict[str, float]:
    progress("reading", 0, 1)
    model = load_model(source)
    check_file(path, [*source_files(model), *([Path(options.inputs)] if options.inputs else [])])
    for blob in find_containers(model):
        decode_container(blob)  # Damage is a fault, and not a model that does not run.
    beside = [Path(source)] if isinstance(source, str | os.PathLike) else []
    progress("finding the wide channels", 0, 1)
    trial = _try_out(model, options, beside)
    ranges, standard = trial.ranges if trial else {}, options.form == "standard"
    facts: dict[str, float] = {**lower_to_int8(model, ranges, standard=standard, progress=progress)}
    progress("writing", 0, 1)
    with staged_model(model, path) as draft:
        facts["model_bytes"] = staged_bytes(draft)
        if trial:
            progress("checking", 0, 1)
            facts["added_drift"] = _drift(draft, trial)
    return facts


def _try_out(model: ir.Model, options: Options, beside: Sequence[Path]) -> _Trial | None:
    if options.inputs:
        examples = read_examples(options.inputs, model, beside=beside)
        try:
            return _run(model, examples)
        except sessions.RunError as error:
            raise examples_refused(error) from error
    cause: Exception | str = "none can be made"
    for examples in _stand_ins(model, beside):
        try:
            return _run(model, examples)
        except (DataError, ModelError) as error:
            cause = error
    warnings.warn(
        f"the model does not run on goboc's own examples ({cause}), so the result is unchecked "
        f"and may drift more; give {option('params', {'inputs': 'FILE'})}",
        stacklevel=2,
    )
    return None


def _stand_ins(model: ir.Model, beside: Sequence[Path]) -> Iterator[Examples]:
    """The best first."""
    with suppress(DataError):
        if texts := builtin_examples(model, beside=beside):
            yield texts
    with suppress(DataError):
        if (ids := token_input(model)) and takes_only_tokens(model):
            yield generated_tokens(model, ids, _LONGEST_GENERATED)
    with suppress(DataError):
        yield generate_examples(model)


def _run(model: ir.Model, examples: Examples) -> _Trial:
    """With padding, which the runtime's one scale covers too. A subgraph's values stay hidden."""
    opened, count = inline_fused(load_model(model)), len(model.graph.outputs)
    matmuls = (node for node in opened.graph if ops.is_op(node, ops.MATMUL))
    watched = dict.fromkeys(required_input(node, 0) for node in matmuls)
    opened.graph.outputs.extend(x for x in watched if not x.is_graph_output())
    names = [str(value.name) for value in (*opened.graph.outputs[:count], *watched)]
    session = ort.session(opened, sessions.brief_options(), exact=True)
    batches = examples.shuffled().head(_TOKENS).padded_batches(_TOKENS_PER_BATCH)
    runs = [sessions.run(session, feeds, names) for feeds in batches]
    ranges = {}
    for at, name in enumerate(names[count:], count):
        rows = np.vstack([run[at].reshape(-1, run[at].shape[-1]) for run in runs])
        if len(rows := rows[np.isfinite(rows).all(axis=1)]):
            ranges[name] = Range.of(rows)
    return _Trial(batches, [run[:count] for run in runs], ranges)


def _drift(path: Path, trial: _Trial) -> float:
    try:
        session = sessions.create_session(str(path), sessions.brief_options())
        outputs = [sessions.run(session, feeds) for feeds in trial.batches]
    except (sessions.LoadError, sessions.RunError) as error:
        raise ModelError(
            f"ONNX Runtime does not run the model with int8 matmuls ({error}); "
            f"use {option('target', 'onnx')}"
        ) from error
    names = [output.name for output in session.get_outputs()]
    return drift.worst(
        drift.measure(names, zip(trial.batches, trial.outputs, outputs, strict=True))
    )
