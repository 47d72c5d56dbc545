"""`goboc.bench`: time models in turns, since a machine's speed drifts from minute to minute."""

import math
import os
import pickle
import platform
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import get_args

import onnx_ir as ir

from goboc.core import ops
from goboc.core.errors import DataError, ModelError, OptionError, option
from goboc.core.examples import Feeds
from goboc.core.io.folders import one_model
from goboc.core.io.models import load_model, stored_bytes
from goboc.core.io.text_files import check_encoding
from goboc.core.progress import Progress, silent
from goboc.core.sessions import MAX_THREADS, default_threads
from goboc.data.reading import TextColumn, TextSource, TokenizerSource, read_text_rows
from goboc.tools.bench.inputs import Workload, batched, feeds_for, generated, given
from goboc.tools.bench.process import Worker, worker
from goboc.tools.bench.result import BenchResult, Contender, Measured, RunsOn, Runtime, summarize
from goboc.tools.ranges import expand_counts

DEFAULT_LENGTHS = 8, 32, 128
# A model's time on an input is cut into turns of this length, and at least this many.
_TURN_SECONDS, _MIN_TURNS = 0.1, 3
# Runs that outlast a turn get fewer turns: those that fit in this many times `seconds`.
_MAX_OVERRUN = 6

Entry = Contender | str | os.PathLike[str]


@dataclass
class _Runner:
    """A contender, and what has been measured of it so far."""

    contender: Contender
    runtime: RunsOn
    model: ir.Model | None  # None for an engine.
    loads: list[tuple[float, int, str | None]] = field(default_factory=list)
    times: dict[str, list[list[float]]] = field(default_factory=dict)


def bench(
    model: Entry,
    against: Entry | Sequence[Entry] = (),
    *,
    seq_len: int | str | Iterable[int] | None = None,
    batch: int = 1,
    shapes: Mapping[str, Sequence[int]] | None = None,
    inputs: Feeds | Mapping[str, Feeds | list[Feeds]] | str | os.PathLike[str] | None = None,
    texts: TextSource | None = None,
    tokenizer: TokenizerSource | None = None,
    encoding: str | None = None,
    text_column: TextColumn | None = None,
    threads: int | None = None,
    seconds: float = 1.0,
    loads: int = 3,
    progress: Progress = silent,
) -> BenchResult:
    """Measure the speed, load time and memory of ONNX models, each in a process of its own.

    Args:
        model, against: paths, or `Contender`s that also say how to run them.
        seq_len, batch, shapes: the sizes of generated inputs. `seq_len` is one length, a list, or
            text such as "8:128:x2"; by default 8, 32 and 128.
        inputs: to time in place of generated ones: arrays by input name, an .npz file of them, or
            several such dictionaries, each under a name for the result. A list of them is run in
            turn, as one input.
        texts: to time in place of those: a file, texts or pairs of texts. A sample of them runs in
            batches of `batch`, as they arrive and sorted by length.
        tokenizer, encoding, text_column: for `texts`, as in `compare`.
        threads: of each session; by default one for each core.
        seconds: about how long to run each model on each input.
        loads: how often to load each model.
    """
    threads = default_threads() if threads is None else threads
    seq_lens = expand_counts(option("seq_len"), DEFAULT_LENGTHS if seq_len is None else seq_len)
    _check(batch, threads, seconds, loads)
    check_encoding(encoding)
    for_text = {"tokenizer": tokenizer, "encoding": encoding, "text_column": text_column}
    _check_texts(texts, for_text, {"seq_len": seq_len, "shapes": shapes or None, "inputs": inputs})
    others = [against] if isinstance(against, Contender | str | os.PathLike) else against
    runners = [_runner(entry) for entry in (model, *others)]
    graphs, notes = [runner.model for runner in runners if runner.model is not None], []
    if inputs is not None:
        cases = given(inputs)
    elif not graphs:
        raise OptionError(f"no model is an ONNX file, to take inputs from; give {option('inputs')}")
    elif texts is not None:
        beside = [Path(runner.contender.path) for runner in runners]
        rows, read = read_text_rows(texts, graphs[0], tokenizer, beside, encoding, text_column)
        cases, sampled = batched(rows, batch)
        notes.append(f"{read} {sampled}")
    else:
        cases = generated(graphs, seq_lens, batch, shapes or {})
    if not cases:
        raise OptionError("there is nothing to time; give at least one length or input")
    with ExitStack() as stack:
        workers = _load(runners, threads, loads, stack, progress)
        _time(list(zip(runners, workers, strict=True)), cases, seconds, progress)
        memory = [call("memory") for call in workers]
    models = tuple(_summary(*pair, runners[0], cases) for pair in zip(runners, memory, strict=True))
    return BenchResult(_cpu_name(), threads, _runtime_version(), models, tuple(notes))


def _check(batch: int, threads: int, seconds: float, loads: int) -> None:
    for keyword, count in (("batch", batch), ("threads", threads), ("loads", loads)):
        if not isinstance(count, Integral) or count < 1:
            raise OptionError(f"{option(keyword)} takes a whole number from 1, not {count!r}")
    if threads > MAX_THREADS:
        raise OptionError(f"{option('threads')} takes at most {MAX_THREADS}, not {threads}")
    if not isinstance(seconds, Real) or not 0 < seconds < math.inf:
        raise OptionError(f"{option('seconds')} takes a positive number such as 1, not {seconds!r}")


def _check_texts(
    texts: object, needing: Mapping[str, object], barred: Mapping[str, object]
) -> None:
    for keyword, value in (needing if texts is None else barred).items():
        if value is not None and texts is None:
            raise OptionError(f"{option(keyword)} is for text; add {option('texts')}")
        if value is not None:
            raise OptionError(f"{option('texts')} sets the inputs; leave out {option(keyword)}")


def _runner(entry: Entry) -> _Runner:
    contender = entry if isinstance(entry, Contender) else Contender(entry)
    if not isinstance(contender.path, str | os.PathLike):
        raise ModelError("bench reads models from files; save the model and give its path")
    if contender.runtime not in (None, *get_args(Runtime)):
        choices = ", ".join(get_args(Runtime))
        raise OptionError(f"a runtime is one of {choices}, not {contender.runtime!r}")
    if contender.engine:
        _check_engine(contender)
        return _Runner(contender, "engine", None)
    contender = replace(contender, path=one_model(contender.path))
    model = load_model(contender.path)
    compiled = ops.is_compiled(model)
    if not compiled and (contender.cpu_path or contender.runtime in ("kernel", "exact")):
        raise ModelError(f"{contender.path} holds no GOBO weights; run `goboc compile` on it first")
    return _Runner(contender, contender.runtime or ("kernel" if compiled else "stock"), model)


def _check_engine(contender: Contender) -> None:
    if contender.runtime or contender.cpu_path:
        raise OptionError("an engine takes the place of a runtime and a CPU path; give only one")
    if not Path(contender.path).exists():
        raise ModelError(f"{contender.path} does not exist; check the path")
    try:
        pickle.dumps(contender.engine)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise OptionError(
            f"an engine runs in another process, and {contender.engine!r} does not pickle; "
            "define it at the top level of a module"
        ) from error


def _load(
    runners: list[_Runner], threads: int, loads: int, stack: ExitStack, progress: Progress
) -> list[Worker]:
    """Load each model `loads` times. The last sessions stay open as long as `stack`."""
    workers: list[Worker] = []
    for done, runner in enumerate(runners * loads):
        progress("loading", done, loads * len(runners))
        with ExitStack() as passing:
            is_last = len(runner.loads) == loads - 1
            call = (stack if is_last else passing).enter_context(worker(runner.contender))
            path = os.fspath(runner.contender.path)
            runner.loads.append(
                call("load", path, runner.runtime, threads, runner.contender.engine)
            )
            workers += [call] * is_last
    return workers


def _time(
    sessions: list[tuple[_Runner, Worker]],
    inputs: Mapping[str, Workload],
    seconds: float,
    progress: Progress,
) -> None:
    most_turns = max(round(seconds / _TURN_SECONDS), _MIN_TURNS)
    for done, (name, workload) in enumerate(inputs.items()):
        first_runs = []
        for runner, call in sessions:
            try:
                batches = [feeds_for(runner.model, feeds) for feeds in workload.batches]
                first_runs.append(call("feed", batches))
            except DataError as error:
                sizes = f"{option('seq_len')}, {option('shapes')} or {option('inputs')}"
                if workload.texts:
                    sizes = f"{option('texts')}, {option('tokenizer')} or {option('batch')}"
                raise DataError(
                    f"{runner.contender.path} cannot run the input {name} ({error}); "
                    f"choose others with {sizes}"
                ) from error
            runner.times[name] = []
        fitting = round(_MAX_OVERRUN * seconds / statistics.mean(first_runs))
        turns = max(min(most_turns, fitting), _MIN_TURNS)
        for turn in range(turns):
            progress(f"timing {name}", done * turns + turn, len(inputs) * turns)
            first = turn % len(sessions)  # No model always runs first.
            for runner, call in sessions[first:] + sessions[:first]:
                runner.times[name].append(call("time", seconds / most_turns))


def _summary(
    runner: _Runner, memory: int, first: _Runner, cases: Mapping[str, Workload]
) -> Measured:
    timings = (
        summarize(name, turns, first.times[name], cases[name].texts)
        for name, turns in runner.times.items()
    )
    load_times, peaks, cpu_paths = zip(*runner.loads, strict=True)
    return Measured(
        path=Path(runner.contender.path),
        runtime=runner.runtime,
        cpu_path=cpu_paths[0],
        bytes=_bytes(runner),
        load_seconds=statistics.median(load_times),
        peak_load_bytes=max(peaks),
        memory_bytes=memory,
        timings=tuple(timings),
    )


def _bytes(runner: _Runner) -> int:
    if runner.model is not None:
        return stored_bytes(runner.model)
    path = Path(runner.contender.path)
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def _cpu_name() -> str:
    with suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M):
            return found[1].strip()
    return platform.processor() or platform.machine()


def _runtime_version() -> str:
    import onnxruntime

    return onnxruntime.__version__
