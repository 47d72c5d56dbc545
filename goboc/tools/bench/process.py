"""Start a worker process for one model, and talk to it."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from goboc.core.errors import FormatError, GobocError, ModelError
from goboc.tools.bench.result import Contender

# Called with the name of a method of `worker.Server`, and its arguments.
Worker = Callable[..., Any]


@contextmanager
def worker(contender: Contender) -> Iterator[Worker]:
    """A new process, which ends with the block. Its errors are raised here."""
    environment = {key: value for key, value in os.environ.items() if key != "GOBOC_EXACT"}
    # NumPy's own threads would spin at first, and take a core from the load that is being timed.
    environment["OPENBLAS_NUM_THREADS"] = "1"
    if contender.cpu_path:
        environment["GOBOC_CPU_PATH"] = contender.cpu_path
    if contender.engine:  # It is found where this process found it.
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    command = [sys.executable, "-P", "-m", "goboc.tools.bench.worker"]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
    )
    requests, replies = process.stdin, process.stdout
    assert requests is not None and replies is not None

    def call(method: str, *arguments: object) -> Any:
        try:
            pickle.dump((method, pickle.dumps(arguments)), requests)
            requests.flush()
            reply = pickle.load(replies)
        except (EOFError, OSError, pickle.UnpicklingError) as error:  # Windows has no EPIPE here.
            raise ModelError(
                f"{contender.path}: the process that ran it ended with code {process.wait()}; "
                "if memory ran out, use fewer models or smaller inputs"
            ) from error
        for kind in (ModelError, FormatError):
            if isinstance(reply, kind):
                raise kind(f"{contender.path}: {reply}")
        if isinstance(reply, GobocError):
            raise reply
        return reply

    try:
        yield call
    finally:
        process.kill()
        process.wait()
        replies.close()
        with suppress(OSError):
            requests.close()
