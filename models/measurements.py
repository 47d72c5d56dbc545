"""The parts of `models.benchmark`. Every ratio comes from runs that took turns."""

import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import goboc
from models import targets, zoo
from models.examples import Feeds, example_inputs
from models.peers import PEERS, peer_path
from models.targets import Figure

_MB, _MS = 1e6, 1e-3
_USUAL_LENGTH, _BATCH = 128, 32
_OTHER_WIDTHS = 2, 4, 5, 6, 7
_MEDIAN = 1  # Its place among three quartiles.
_QUANTIZE_DYNAMIC = """
import sys
from onnxruntime.quantization import QuantType, quantize_dynamic
quantize_dynamic(*sys.argv[1:], per_channel=True, weight_type=QuantType.QInt8)
"""

Contenders = Mapping[str, Path | goboc.Contender]


@dataclass(frozen=True)
class Study:
    """One model of the zoo, compiled with the defaults, and how long to measure it."""

    name: str
    source: Path
    compiled: Path
    lengths: Sequence[int]
    seconds: float
    repeats: int
    machines: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls, name: str, folder: Path, lengths: Sequence[int], seconds: float, repeats: int
    ) -> "Study":
        source, compiled = zoo.model_path(name), folder / f"{name}.gobo.onnx"
        # Not in this process, which would keep the memory while the others are measured.
        _run(_compile_command(source, compiled))
        return cls(name, source, compiled, lengths, seconds, repeats)

    def peers(self) -> dict[str, Path]:
        return {peer: peer_path(self.name, peer) for peer in PEERS}

    def inputs(self, *lengths: int) -> dict[str, Feeds]:
        return {f"1 x {length}": example_inputs(self.name, length) for length in lengths}

    def bench(
        self,
        contenders: Contenders,
        inputs: Mapping[str, Feeds],
        *,
        threads: int = targets.THREADS,
        loads: int = 1,
    ) -> goboc.BenchResult:
        first, *others = contenders.values()
        result = goboc.bench(
            first, others, inputs=inputs, threads=threads, seconds=self.seconds, loads=loads
        )
        if first == self.compiled:
            path = result.models[0].cpu_path
            self.machines.add(f"{result.cpu}, CPU path {path}, ONNX Runtime {result.onnxruntime}")
        return result

    def speeds(
        self,
        what: str,
        contenders: Contenders,
        inputs: Mapping[str, Feeds],
        wanted: Sequence[float],
        threads: int = targets.THREADS,
    ) -> Iterator[Figure]:
        """On each input, the speed of the first contender over the fastest of the others."""
        models = self.bench(contenders, inputs, threads=threads).models
        for at, (label, target) in enumerate(zip(inputs, wanted, strict=True)):
            ours, *times = (model.timings[at].seconds / _MS for model in models)
            others = dict(zip(list(contenders)[1:], times, strict=True))
            ratio = min(model.timings[at].speedup_by_round[_MEDIAN] for model in models[1:])
            yield Figure(self.name, f"{what}, {label}", "ms", ours, others, ratio, ">=", target)

    def share_of_int8(
        self, measure: str, unit: str, ours: float, others: dict[str, float], target: float | None
    ) -> Figure:
        share = ours / others["int8"]
        return Figure(self.name, f"{measure} / int8's", unit, ours, others, share, "<=", target)


def size(study: Study) -> Iterator[Figure]:
    files = {"float": study.source, **study.peers()}
    others = {name: path.stat().st_size / _MB for name, path in files.items()}
    ours = study.compiled.stat().st_size / _MB
    target = targets.BERT_SHRINKAGE if study.name == "bert" else None
    ratio = others["float"] / ours
    yield Figure(study.name, "float's size / ours", "MB", ours, others, ratio, ">=", target)


def compile_time(study: Study) -> Iterator[Figure]:
    """Whole processes, from start to exit."""
    target = study.compiled.with_name("timed.onnx")
    theirs: list[str | Path] = ["-c", _QUANTIZE_DYNAMIC, study.source, target]
    commands = _compile_command(study.source, target), theirs
    turns = [[_run(command) for command in commands] for _ in range(study.repeats)]
    ours, int8 = map(statistics.median, zip(*turns, strict=True))
    limit = targets.BERT_COMPILE_TIME if study.name == "bert" else None
    yield study.share_of_int8("compile time", "s", ours, {"int8": int8}, limit)


def session(study: Study) -> Iterator[Figure]:
    """Load time, and memory after inputs of the usual length."""
    peers = study.peers()
    contenders = {"goboc": study.compiled, **peers}
    ours, *others = study.bench(contenders, study.inputs(_USUAL_LENGTH), loads=study.repeats).models
    loads = {name: peer.load_seconds / _MS for name, peer in zip(peers, others, strict=True)}
    memory = {name: peer.memory_bytes / _MB for name, peer in zip(peers, others, strict=True)}
    yield study.share_of_int8("load time", "ms", ours.load_seconds / _MS, loads, targets.LOAD_TIME)
    yield study.share_of_int8("memory", "MB", ours.memory_bytes / _MB, memory, targets.MEMORY)


def speed(study: Study) -> Iterator[Figure]:
    contenders = {"goboc": study.compiled, **study.peers()}
    wanted = [targets.SPEED_TARGETS[length] for length in study.lengths]
    return study.speeds("speed", contenders, study.inputs(*study.lengths), wanted)


def one_thread(study: Study) -> Iterator[Figure]:
    contenders = {"goboc": study.compiled, **study.peers()}
    wanted = [targets.ONE_THREAD_SPEED] * len(study.lengths)
    return study.speeds("speed on one thread", contenders, study.inputs(*study.lengths), wanted, 1)


def padded_batch(study: Study) -> Iterator[Figure]:
    contenders = {"goboc": study.compiled, **study.peers()}
    feeds = example_inputs(study.name, _USUAL_LENGTH, _BATCH, padded=True)
    inputs = {f"{_BATCH} x {_USUAL_LENGTH} padded": feeds}
    return study.speeds("speed", contenders, inputs, [targets.PADDED_BATCH_SPEED])


def modes(study: Study) -> Iterator[Figure]:
    """The kernel's slower ways, against the float model."""
    ways = {"exact mode": (goboc.Contender(study.compiled, "exact"), targets.EXACT_SPEED)}
    if platform.machine().lower() in ("x86_64", "amd64"):
        ways["AVX2 path"] = goboc.Contender(study.compiled, cpu_path="avx2"), targets.AVX2_SPEED
    for name, (contender, target) in ways.items():
        contenders: Contenders = {name: contender, "float": study.source}
        yield from study.speeds(
            f"speed of {name}", contenders, study.inputs(_USUAL_LENGTH), [target]
        )


def widths(study: Study) -> Iterator[Figure]:
    """The speed of each other width over that of 3 bits."""
    files = {bits: study.compiled.with_name(f"{bits}-bit.onnx") for bits in _OTHER_WIDTHS}
    for bits, path in files.items():
        _run([*_compile_command(study.source, path), "--bits", str(bits)])
    contenders = {"3 bits": study.compiled} | {f"{bits} bits": path for bits, path in files.items()}
    usual, *others = study.bench(contenders, study.inputs(*study.lengths)).models
    for bits, other in zip(files, others, strict=True):
        for mine, theirs in zip(other.timings, usual.timings, strict=True):
            measure, times = f"speed of {bits} bits, {mine.input}", {"3 bits": theirs.seconds / _MS}
            ratio = 1 / mine.speedup_by_round[_MEDIAN]
            yield Figure(study.name, measure, "ms", mine.seconds / _MS, times, ratio, ">=", None)


def stock(study: Study) -> Iterator[Figure]:
    """The compiled file without goboc's library, against the float model."""
    contenders: Contenders = {
        "stock": goboc.Contender(study.compiled, "stock"),
        "float": study.source,
    }
    ours, plain = study.bench(contenders, study.inputs(*study.lengths)).models
    for mine, theirs in zip(ours.timings, plain.timings, strict=True):
        measure, others = f"speed of a stock runtime, {mine.input}", {"float": theirs.seconds / _MS}
        time_ms, target = mine.seconds / _MS, targets.STOCK_SPEED
        ratio = theirs.speedup_by_round[_MEDIAN]
        yield Figure(study.name, measure, "ms", time_ms, others, ratio, ">=", target)
    measure, others = "load time of a stock runtime / float's", {"float": plain.load_seconds}
    ratio = ours.load_seconds / plain.load_seconds
    yield Figure(study.name, measure, "s", ours.load_seconds, others, ratio, "<=", None)
    measure, others = "peak of a stock runtime's load", {"float": plain.peak_load_bytes / 1e9}
    peak = ours.peak_load_bytes / 1e9
    yield Figure(study.name, measure, "GB", peak, others, peak, "<=", targets.STOCK_PEAK_GB)


MEASUREMENTS: dict[str, Callable[[Study], Iterator[Figure]]] = {
    "size": size,
    "compile": compile_time,
    "session": session,
    "speed": speed,
    "one-thread": one_thread,
    "batch": padded_batch,
    "modes": modes,
    "widths": widths,
    "stock": stock,
}


def _compile_command(source: Path, target: Path) -> list[str | Path]:
    return ["-m", "goboc", "compile", source, "-o", target, "--no-check"]


def _run(arguments: Sequence[str | Path]) -> float:
    """The seconds that Python takes with these arguments."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start
