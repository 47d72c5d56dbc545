"""Run a model before and after a change, and see how far the outputs moved."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import onnx
import onnx_ir as ir

from goboc.compiler.reference import Reference, open_model, require_memory
from goboc.core import drift, sessions
from goboc.core.drift import OutputDrift
from goboc.core.errors import DataError, GobocError, ModelError, option
from goboc.core.examples import GENERATED, Feeds
from goboc.core.generated_inputs import generate_inputs
from goboc.core.graphs import is_standard
from goboc.core.io.models import ModelSource, load_model
from goboc.core.progress import Progress
from goboc.core.sessions import LoadError, RunError, TimeLimitError
from goboc.passes.prepare.upgrade_opset import TARGET_OPSET, upgrade_error

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

# Batch and length, tried in turn: some graphs take only one example, or one token at a time.
_SIZES = ((2, 32), (1, 8), (1, 1))
_RANDOM_OPS = (
    *("Bernoulli", "Multinomial"),
    *("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"),
)
_RANDOM = "the graph draws random numbers, so no two runs agree"
_UPGRADE_TOLERANCE = 1e-3  # Relative L2. Float16 rounding differs between opsets' kernels.


@dataclass(frozen=True)
class Check:
    """The closing check.

    Attributes:
        drift: the relative L2 change of the output that moved most; None if unchecked.
        unchecked: why the models could not be compared; None if they were.
        inputs: what they ran on, as in "200 held-out examples".
    """

    drift: float | None
    outputs: tuple[OutputDrift, ...] = ()
    unchecked: str | None = None
    inputs: str = GENERATED


def check_compiled(
    source: ModelSource,
    compiled: Path | onnx.ModelProto,
    graph: ir.Model,
    float_bytes: int,
    progress: Progress,
) -> Check:
    """If the float model cannot be run, it is unchecked; if only the compiled one, an error."""
    progress("checking", 0, 2)
    try:
        require_memory(float_bytes)
        feeds, references = _reference(source, graph)
    except (ModelError, DataError) as error:
        return Check(None, unchecked=str(error))
    progress("checking", 1, 2)
    try:
        results = _run(open_model(compiled, kernel=True), feeds)
    except (LoadError, RunError) as error:
        raise ModelError(
            f"the float model runs but the compiled one does not, so it was not written: {error}; "
            f"keep the layer float with {option('overrides')}, "
            f"or write it anyway with {option('check', False)}"
        ) from error
    if _is_random(graph):
        return Check(None, unchecked=f"both models run, but {_RANDOM}")
    return _outcome(drift.measure(_output_names(graph), [(feeds, references, results)]), GENERATED)


def check_on_examples(
    reference: Reference, compiled: Path | onnx.ModelProto, progress: Progress
) -> Check:
    return _outcome(reference.measure(compiled, progress), reference.origin)


def check_upgrade(source: ModelSource, upgraded: ir.Model, float_bytes: int) -> str:
    """A note on the opset upgrade, or an error if it broke a model that worked."""
    original = load_model(source)
    opset = original.opset_imports[""]
    note = f"Upgraded from opset {opset} to {TARGET_OPSET}"
    try:
        require_memory(float_bytes)
        feeds, references = _reference(source, original)
    except (ModelError, DataError) as error:
        if isinstance(error, RunError):  # The original loads, so the upgrade must too.
            _run_upgraded(upgraded, opset, None)
        return f"{note}, without comparing the outputs: {error}."
    results = _run_upgraded(upgraded, opset, feeds)
    if _is_random(upgraded):
        return f"{note}, without comparing the outputs: {_RANDOM}."
    for output in drift.measure(_output_names(original), [(feeds, references, results)]):
        if not output.drift <= _UPGRADE_TOLERANCE:
            cause = f"ONNX's version converter changes output {output.name!r}"
            raise upgrade_error(opset, f"{cause} by {output.drift:.2g}")
    return f"{note}; the outputs agree."


@contextmanager
def invalid_model_reported(source: ModelSource) -> Iterator[None]:
    """Blame an unforeseen exception on the model, if ONNX Runtime refuses that too.

    The passes assume a valid graph. ONNX's checker cannot establish that beforehand, since it
    rejects exports that run well, such as those without shapes.
    """
    try:
        yield
    except (GobocError, MemoryError, OSError):
        raise
    except Exception as error:
        try:
            open_model(source)
        except LoadError as refusal:
            raise ModelError(f"the model is not valid: {refusal}; export it again") from error
        raise


def _outcome(outputs: tuple[OutputDrift, ...], inputs: str) -> Check:
    if not outputs:
        return Check(None, unchecked="the model has no output that is a tensor of numbers")
    return Check(drift.worst(outputs), outputs, inputs=inputs)


def _run_upgraded(model: ir.Model, opset: int, feeds: Feeds | None) -> list[object]:
    try:
        session = open_model(model)
        return [] if feeds is None else _run(session, feeds)
    except (LoadError, RunError) as error:
        raise upgrade_error(opset, str(error)) from error


def _reference(source: ModelSource, graph: ir.Model) -> tuple[Feeds, list[object]]:
    """Inputs that the float model accepts, and its outputs. Its session ends with this call."""
    session, failures = open_model(source), []
    for batch, length in _SIZES:
        try:
            feeds = generate_inputs(graph, batch=batch, length=length)
            return feeds, _run(session, feeds)
        except DataError as error:
            if isinstance(error.__cause__, TimeLimitError):
                raise
            failures.append(error)
    raise RunError(str(failures[0]))


def _run(session: "InferenceSession", feeds: Feeds) -> list[object]:
    try:
        return sessions.run(session, feeds)
    except TimeLimitError as error:  # A Loop may not end on inputs that mean nothing.
        raise RunError(f"it was {error.cause}") from error
    except RunError as error:
        raise RunError(f"it fails on generated inputs ({error})") from error


def _is_random(model: ir.Model) -> bool:
    draws = (node for node in model.graph.all_nodes() if is_standard(node, *_RANDOM_OPS))
    return any("seed" not in node.attributes for node in draws)


def _output_names(model: ir.Model) -> list[str]:
    return [value.name or "" for value in model.graph.outputs]
