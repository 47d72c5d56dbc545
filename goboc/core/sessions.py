"""Make and run ONNX Runtime sessions. A user's model may not load, may not fit, or may never stop.

The runtime is imported on first use, so that a compile without a check never loads it.
"""

import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from goboc.core.errors import DataError, ModelError, OptionError, runtime_cause
from goboc.core.examples import Feeds, count_positions

if TYPE_CHECKING:
    from onnxruntime import InferenceSession, RunOptions, SessionOptions

Provider = str | tuple[str, dict[str, Any]]

CPU = "CPUExecutionProvider"
MAX_THREADS = 1024
# A run may take this many seconds for each `_TOKENS_PER_LIMIT` tokens, and for fewer.
DEFAULT_TIME_LIMIT = 60.0
TIME_LIMIT_VARIABLE = "GOBOC_TIME_LIMIT"
_TOKENS_PER_LIMIT = 1024
_FATAL_ONLY = 4  # The log severity at which the runtime does not also print what it raises.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class LoadError(ModelError):
    """The runtime refuses a model. The message is its reason, to go into a sentence."""


class RunError(DataError):
    """A model does not run on some inputs. The message is the runtime's reason."""


class TimeLimitError(ModelError):
    """A run was stopped after `seconds`, as one with an endless Loop must be."""

    def __init__(self, seconds: float) -> None:
        super().__init__(seconds)
        self.cause = f"still running after {seconds:g} seconds"

    def __str__(self) -> str:
        return (
            f"the model was {self.cause}; check that its loops end on these inputs, or allow more "
            f"seconds with {TIME_LIMIT_VARIABLE}"
        )


def create_session(
    model: str | bytes, options: "SessionOptions", providers: Sequence[Provider] = (CPU,)
) -> "InferenceSession":
    """Every session of goboc's comes from here. A `LoadError` has the runtime's as its cause."""
    import onnxruntime

    # Falling back on the CPU prints a banner, and is of no use to a session that is there already.
    fallback = list(providers) != [CPU]
    try:
        return onnxruntime.InferenceSession(model, options, providers, enable_fallback=fallback)
    except MemoryError:
        raise
    except Exception as error:  # The runtime's exceptions share no narrower base.
        raise LoadError(runtime_cause(error)) from error


def quiet_options(*, threads: int = 0) -> "SessionOptions":
    """Options with which the runtime prints nothing. By default it takes a thread a core."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = _FATAL_ONLY, threads
    return options


def brief_options(*, threads: int = 0) -> "SessionOptions":
    """For a session that runs a few times between other work, and so prepares for no later run."""
    options = quiet_options(threads=threads)
    options.add_session_config_entry("session.disable_prepacking", "1")
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # An arena would stay alive, at its largest, for as long as any output does.
    options.enable_cpu_mem_arena = False
    options.enable_mem_pattern = False
    return options


def run(
    session: "InferenceSession",
    feeds: Feeds,
    outputs: list[str] | None = None,
    *,
    tokens_of: Feeds | None = None,
) -> list[Any]:
    """The outputs, by default all. Raises `RunError` or `TimeLimitError`.

    `tokens_of` are the feeds that set the time limit, if the others are weights.
    """
    with time_limit(count_positions(tokens_of or feeds)) as options:
        return list(session.run(outputs, feeds, options))


@contextmanager
def time_limit(tokens: int, extra_seconds: float = 0.0) -> Iterator["RunOptions"]:
    """Options for the runs in the block, which together have the time that `tokens` may take."""
    import onnxruntime

    options = onnxruntime.RunOptions()
    options.log_severity_level = _FATAL_ONLY
    seconds = _seconds_allowed() * math.ceil(max(tokens, 1) / _TOKENS_PER_LIMIT) + extra_seconds
    wait = min(seconds, threading.TIMEOUT_MAX)
    timer = threading.Timer(wait, setattr, (options, "terminate", True))
    timer.daemon = True
    timer.start()
    try:
        yield options
    except MemoryError:
        raise
    except Exception as error:
        if options.terminate:
            raise TimeLimitError(seconds) from error
        raise RunError(runtime_cause(error)) from error
    finally:
        timer.cancel()


def usable_cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


def default_threads() -> int:
    """One for each core. The runtime's own default ignores a container's quota."""
    import loky

    return min(psutil.cpu_count(logical=False) or MAX_THREADS, loky.cpu_count())


def available_memory() -> int:
    """Bytes, within a container's limit if there is one."""
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return max(min(limits), 0)


def _seconds_allowed() -> float:
    given = os.environ.get(TIME_LIMIT_VARIABLE) or DEFAULT_TIME_LIMIT
    with suppress(ValueError):
        if (seconds := float(given)) > 0:
            return seconds
    raise OptionError(f"{TIME_LIMIT_VARIABLE} takes seconds such as 600, not {given!r}")
