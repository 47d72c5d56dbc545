"""Compile a float model once, whichever process asks first, and keep it by what it was made from.

An entry is a folder, which appears whole by a rename. Its name holds a digest of the model, of all
else that the compile reads, and of goboc's own code, so that no entry is ever out of date.
"""

import dataclasses
import functools
import hashlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

import goboc
from goboc.core import errors
from goboc.core.errors import FormatError, ModelError, OutputError
from goboc.core.io.configs import find_file, folders_of
from goboc.core.progress import Progress
from goboc.data.lengths import CONFIGS
from goboc.sources import exports

Loaded = TypeVar("Loaded")

CACHE_VARIABLE = "GOBOC_CACHE"
MODEL_FILE = "model.onnx"
_COMPILING_PACKAGES = "core", "passes", "data", "compiler", "tools.encoder"
_CODE_SUFFIXES = {".py", ".pyc", ".jsonl", ".so", ".dll", ".dylib"}


@dataclass(frozen=True)
class Job:
    """A compile. `pooling` is what may go into the graph; the last two are for `choose_output`."""

    model: Path
    tokenizer: Path
    pooling: str | None
    pools: bool
    is_scorer: bool


def load_compiled(job: Job, load: Callable[[Path], Loaded], progress: Progress) -> Loaded:
    """`load` the job's result. An entry that is missing, or that does not load, is made first."""
    digest = _digest(job)
    entry = cache_folder() / digest
    with suppress(ModelError, FormatError):
        if os.path.exists(entry):  # noqa: PTH110 (never raises)
            return load(entry / MODEL_FILE)
    with _locked(entry, progress):
        with suppress(ModelError, FormatError):
            if entry.exists():
                return load(entry / MODEL_FILE)
        # The drafts are of processes that were killed, since none holds the lock.
        for litter in (entry, *entry.parent.glob(f".{digest}-*")):
            shutil.rmtree(litter, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=f".{digest}-", dir=entry.parent) as private:
            draft = Path(private, "entry")
            _compile_apart(job, draft / MODEL_FILE, progress)
            if _digest(job) != digest:
                raise ModelError(f"{job.model} changed while it was being compiled; try again")
            draft.rename(entry)
        return load(entry / MODEL_FILE)


def cache_folder() -> Path:
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "goboc", "compiled")


def _digest(job: Job) -> str:
    """Of contents and not of paths or times, so that a folder may be moved or copied."""
    folders = [*folders_of([job.model]), job.tokenizer.parent]
    data = [job.model.parent / location for location in sorted(exports.data_locations(job.model))]
    files = [job.model, job.tokenizer, *data, *(find_file(folders, name) for name in CONFIGS)]
    options = [value for value in dataclasses.astuple(job) if not isinstance(value, Path)]
    causes = _code_digest(), options, [file and _file_digest(file) for file in files]
    return hashlib.sha256(repr(causes).encode()).hexdigest()[:32]


@functools.cache
def _code_digest() -> str:
    """The version alone would miss every change in a checkout."""
    digests = []
    for package in _COMPILING_PACKAGES:
        spec = find_spec(f"goboc.{package}")
        for folder in (spec and spec.submodule_search_locations) or ():
            files = (file for file in Path(folder).rglob("*") if file.parent.name != "__pycache__")
            digests += [_file_digest(file) for file in files if file.suffix in _CODE_SUFFIXES]
    return hashlib.sha256(repr((goboc.__version__, sorted(set(digests)))).encode()).hexdigest()


def _file_digest(path: Path) -> str:
    """Empty for what cannot be read, which the compile reports in its own words."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


@contextmanager
def _locked(entry: Path, progress: Progress) -> Iterator[None]:
    """The system frees the lock of a process that dies."""
    try:
        from filelock import FileLock
    except ImportError as error:
        raise ModelError("the cache needs filelock; install goboc's extra `text`") from error
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        progress("waiting for the cache", 0, 1)
        with FileLock(entry.with_name(f".{entry.name}.lock")):
            yield
    except (OSError, NotImplementedError) as error:  # Some file systems have no locks.
        raise OutputError(
            f"cannot keep the compiled model in {entry.parent}: "
            f"{getattr(error, 'strerror', None) or error}; set {CACHE_VARIABLE} to another folder, "
            "or give a folder that `goboc compile` wrote"
        ) from error


def _compile_apart(job: Job, target: Path, progress: Progress) -> None:
    """In a process of its own: a compile leaves hundreds of MB, and thread pools, in its caller."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", "goboc.tools.encoder.worker"]
    progress("compiling", 0, 1)
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as process:
        assert process.stdin is not None and process.stdout is not None
        try:
            with suppress(BrokenPipeError), process.stdin:
                pickle.dump((job, target, errors.speller), process.stdin)
            while (message := _receive(process)) is not None:
                if isinstance(message, Warning):
                    warnings.warn(message, stacklevel=2)
                elif isinstance(message, Exception):
                    raise message
                else:
                    stage, done, total = message
                    progress(f"compiling: {stage}", done, total)
        finally:
            process.kill()


def _receive(process: "subprocess.Popen[bytes]") -> tuple[str, int, int] | Exception | None:
    assert process.stdout is not None
    try:
        return pickle.load(process.stdout)
    except (EOFError, pickle.UnpicklingError) as error:
        raise ModelError(
            f"the process that compiled the model ended with code {process.wait()}; if memory ran "
            "out, run `goboc compile` elsewhere, and give the folder that it writes"
        ) from error
