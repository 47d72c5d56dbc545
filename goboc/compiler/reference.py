"""Run a user's model, and keep its outputs so that other models can be held against them."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import onnx
from google.protobuf.message import EncodeError

from goboc.backends import ort
from goboc.core import display, drift, sessions
from goboc.core.examples import Feeds, count_positions, examples_refused, is_mask
from goboc.core.io.model_writer import write_model
from goboc.core.io.models import ModelSource, load_model, source_files
from goboc.core.progress import Progress, silent
from goboc.core.sessions import LoadError, RunError

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

# The runtime holds a file's bytes, its message and its tensors at once, and widens float16.
_MEMORY_PER_MODEL_BYTE = 3
_UNMOVED = 1e-4  # A drift that rounding alone may cause.


class Reference:
    """A model's outputs on some batches.

    Attributes:
        origin: what they are, as in "200 held-out examples".
        masks_padding: whether a 0 in its attention mask is seen to shut a position out.
    """

    def __init__(
        self, model: ModelSource, batches: Sequence[Feeds], origin: str, progress: Progress
    ) -> None:
        self.origin = origin
        session = open_model(model)
        self._names = [output.name for output in session.get_outputs()]
        self._batches, self._outputs = batches, []
        for done, feeds in enumerate(batches):
            progress("running the float model", done, len(batches))
            self._outputs.append(run_examples(session, self._names, feeds))
        self.masks_padding = _masks_padding(session, self._names, batches)

    def measure(
        self, model: ModelSource, progress: Progress = silent
    ) -> tuple[drift.OutputDrift, ...]:
        """How far `model` is from the reference, as the kernel runs it."""
        session = open_model(model, kernel=True)

        def run(done: int, feeds: Feeds) -> list[object]:
            progress("checking", done, len(self._batches))
            return run_examples(session, self._names, feeds)

        results = (run(*batch) for batch in enumerate(self._batches))
        return drift.measure(self._names, zip(self._batches, self._outputs, results, strict=True))


def require_memory(model_bytes: int) -> None:
    needed, available = _MEMORY_PER_MODEL_BYTE * model_bytes, sessions.available_memory()
    if needed > available:
        raise LoadError(
            f"running the float model takes about {display.size(needed)} of memory, "
            f"and {display.size(available)} is free"
        )


def open_model(source: ModelSource, *, kernel: bool = False) -> "InferenceSession":
    """A session for a few runs of a model in any form, stock or with the kernel."""
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        try:
            return _open(path, kernel)
        except LoadError:
            # The runtime refuses some links to external data, and a path that is not valid
            # Unicode, so try a copy.
            source = load_model(source)
            if len(source_files(source)) == 1 and path.isprintable():
                raise
    elif isinstance(source, onnx.ModelProto):
        with suppress(ValueError, EncodeError):  # Over 2 GB.
            return _open(source.SerializeToString(), kernel)
    try:
        with tempfile.TemporaryDirectory(prefix="goboc-", ignore_cleanup_errors=True) as folder:
            copy = Path(folder, "model.onnx")
            write_model(load_model(source), copy)
            return _open(os.fspath(copy), kernel)
    except OSError as error:
        raise LoadError(f"cannot write a temporary copy of the model: {error.strerror}") from error


def run_examples(session: "InferenceSession", outputs: list[str], feeds: Feeds) -> list[object]:
    try:
        return sessions.run(session, feeds, outputs)
    except RunError as error:
        raise examples_refused(error) from error


def _masks_padding(
    session: "InferenceSession", outputs: list[str], batches: Sequence[Feeds]
) -> bool:
    """Mask one token and change it: nothing else may move. Some masks mean the opposite."""
    probes = [
        (feeds, name)
        for feeds in batches
        for name, mask in feeds.items()
        if is_mask(name, mask) and mask.shape[1] > 3 and mask[:, :4].all()
    ]
    if not probes:
        return False
    feeds, name = min(probes, key=lambda probe: count_positions(probe[0]))
    masked = {key: array.copy() for key, array in feeds.items()}
    masked[name][:, 1] = 0
    changed = {key: array.copy() for key, array in masked.items()}
    for key, array in changed.items():
        if key != name and array.shape[:2] == feeds[name].shape:
            array[:, 1] = array[:, 2] if (array[:, 1] != array[:, 2]).any() else array[:, 0]
    try:
        results = [sessions.run(session, each, outputs) for each in (masked, changed)]
    except RunError:
        return False
    return drift.worst(drift.measure(outputs, [(masked, results[0], results[1])])) < _UNMOVED


def _open(model: str | bytes, kernel: bool) -> "InferenceSession":
    options = sessions.brief_options()
    if kernel:
        ort.cpu_path()  # A wrong GOBOC_CPU_PATH is not the model's fault.
        options.register_custom_ops_library(ort.get_library_path())
    try:
        return sessions.create_session(model, options)
    except LoadError as error:
        raise LoadError(f"ONNX Runtime does not load it ({error})") from error
