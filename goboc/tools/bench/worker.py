"""The process in which `bench` holds one session, so that its memory and threads are its own.

It reads pickled requests from stdin, each a method of `Server` with arguments, and pickles each
result, or a `GobocError`, to stdout.
"""

import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import onnxruntime
import psutil

from goboc.backends import ort
from goboc.core import sessions
from goboc.core.errors import DataError, GobocError, ModelError, first_line
from goboc.core.examples import Feeds, count_positions

_REST_STEP_SECONDS, _MAX_REST_STEPS = 0.01, 100
# A run this long is not helped by what the one before left in the caches.
_LONG_RUN_SECONDS = 0.2


class Server:
    def __init__(self) -> None:
        self._baseline = 0
        self._engine: Any = None
        self._runs: list[Callable[[], object]] = []
        self._batches: list[Feeds] = []
        self._is_long = False

    def load(
        self, path: str, runtime: str, threads: int, engine: Callable[[str, int], Any] | None
    ) -> tuple[float, int, str | None]:
        """The seconds it took, the most bytes it added meanwhile, and the kernel's CPU path."""
        options = sessions.quiet_options(threads=threads)
        self._baseline = psutil.Process().memory_info().rss  # With any engine's library.
        start = time.perf_counter()
        if engine:
            with _reported(ModelError, "its engine cannot load it"):
                self._engine = engine(path, threads)
        elif runtime == "stock":
            self._session = _stock_session(path, options)
        else:
            self._session = ort.session(path, options, exact=runtime == "exact")
        seconds = time.perf_counter() - start
        _rest()
        cpu_path = ort.cpu_path() if runtime in ("kernel", "exact") else None
        return seconds, _peak_bytes() - self._baseline, cpu_path

    def feed(self, batches: list[Feeds]) -> float:
        """Take the inputs for later runs, and run them, so that the runtime plans its memory.

        Returns the seconds that took.
        """
        self._batches = batches
        if self._engine is not None:
            with _reported(DataError, "its engine refuses the arrays"):
                self._runs = [self._engine.bind(feeds) for feeds in batches]
        with self._time_limit() as options:
            seconds = self._run(options)
        self._is_long = seconds > _LONG_RUN_SECONDS
        _rest()
        return seconds

    def time(self, seconds: float) -> list[float]:
        """The time of each run in a turn of about `seconds`."""
        # There is time for a first run, and for a last that starts as the turn ends.
        with self._time_limit(runs=2, seconds=seconds) as options:
            if not self._is_long:
                self._run(options)
            end, times = time.perf_counter() + seconds, [self._run(options)]
            while time.perf_counter() < end:
                times.append(self._run(options))
        _rest()
        return times

    def memory(self) -> int:
        """The resident bytes that the session has added to this process."""
        return psutil.Process().memory_info().rss - self._baseline

    def _time_limit(
        self, runs: int = 1, seconds: float = 0.0
    ) -> AbstractContextManager[onnxruntime.RunOptions]:
        return sessions.time_limit(runs * sum(map(count_positions, self._batches)), seconds)

    def _run(self, options: onnxruntime.RunOptions) -> float:
        start = time.perf_counter()
        if self._engine is None:
            for feeds in self._batches:
                self._session.run(None, feeds, options)
        for run in self._runs:
            run()
        return time.perf_counter() - start


@contextmanager
def _reported(kind: type[GobocError], what: str) -> Iterator[None]:
    """An engine is the caller's code, and may raise anything."""
    try:
        yield
    except Exception as error:
        raise kind(f"{what}: {first_line(error)}") from error


def _stock_session(path: str, options: onnxruntime.SessionOptions) -> onnxruntime.InferenceSession:
    try:
        return sessions.create_session(path, options)
    except sessions.LoadError as error:
        raise ModelError(f"ONNX Runtime cannot load the model: {error}") from error


def _rest() -> None:
    """Wait until the session's threads stop spinning, which would slow the next model's turn."""
    for _ in range(_MAX_REST_STEPS):
        before = time.process_time()
        time.sleep(_REST_STEP_SECONDS)
        if time.process_time() - before < _REST_STEP_SECONDS / 10:
            return


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # Here `ru_maxrss` also counts the process that started this one.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, `bench` ends this process.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The runtime prints some warnings to stdout.
    server = Server()
    with suppress(EOFError, BrokenPipeError), replies:
        while True:
            method, pickled = pickle.load(sys.stdin.buffer)
            try:
                with _reported(ModelError, "its engine must be in a module that can be imported"):
                    arguments = pickle.loads(pickled)
                reply = getattr(server, method)(*arguments)
            except GobocError as error:
                reply = error
            pickle.dump(reply, replies)
            replies.flush()


if __name__ == "__main__":
    main()
