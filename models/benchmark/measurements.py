"""The benchmark's timed parts. Every ratio comes from runs that took turns."""

import statistics
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import goboc
from models import zoo
from models.benchmark import contenders, footprints, workloads
from models.benchmark.footprints import USUAL_LENGTH, Footprint
from models.examples import example_inputs
from models.peers import needs_reduced_range

_BIT_WIDTHS = range(2, 8)
_MEDIAN = 1  # Its place among three quartiles.
_QUANTIZE_DYNAMIC = """
import sys
from onnxruntime.quantization import QuantType, quantize_dynamic
quantize_dynamic(*sys.argv[1:], per_channel=True, reduce_range={}, weight_type=QuantType.QInt8)
"""


@dataclass(frozen=True)
class Settings:
    """`data` has the evaluation sets, and `folder` takes the compiled models."""

    data: Path
    folder: Path
    peers: Sequence[str]
    threads: int
    seconds: float


@dataclass(frozen=True)
class Workload:
    """A run is one pass over `texts`, of whose batches `padding` is the padded share."""

    texts: int
    padding: float


@dataclass(frozen=True)
class Row:
    """One form of a model. `seconds` and `lead` are by workload.

    Attributes:
        lead: for goboc's forms, the speed over that of the closest peer.
    """

    footprint: Footprint
    load_seconds: float
    seconds: dict[str, float]
    lead: dict[str, float]


@dataclass(frozen=True)
class Contest:
    machine: str
    workloads: dict[str, Workload]
    rows: dict[str, Row]


@dataclass(frozen=True)
class Variant:
    """One way to compile or run a model with goboc. `speed` is over the float model's."""

    seconds: float
    speed: float
    load_seconds: float
    peak_load_bytes: int
    compile_seconds: float | None


@dataclass(frozen=True)
class Variants:
    rows: dict[str, Variant]
    quantize_dynamic_seconds: float


def contest(model: str, settings: Settings) -> Contest:
    """goboc's forms and every peer, on every workload, in one call of `goboc.bench`."""
    forms = {}
    for preset in contenders.OURS:
        say(f"{model}: compiling {preset}")
        form = contenders.ours(model, preset, settings.folder)
        forms[form] = footprints.of_ours(form, settings.data)
    forms |= dict(prepare(model, settings))
    say(f"{model}: timing")
    batches = workloads.timed(model, settings.data)
    result = _bench([form.contender() for form in forms], batches, settings)
    measured = dict(zip(forms, result.models, strict=True))
    peers = [each for form, each in measured.items() if not form.is_ours]
    rows = {}
    for form, each in measured.items():
        seconds = {timing.input: timing.seconds for timing in each.timings}
        leads = {
            timing.input: lead(timing.round_seconds, [p.timings[at].round_seconds for p in peers])
            for at, timing in enumerate(each.timings)
            if form.is_ours
        }
        rows[form.label] = Row(forms[form], each.load_seconds, seconds, leads)
    described = {
        label: Workload(sum(len(f["input_ids"]) for f in own), workloads.padding_share(own))
        for label, own in batches.items()
    }
    threads = f"{result.threads} thread{'s' * (result.threads > 1)}"
    machine = f"{result.cpu}, {threads}, CPU path `{result.models[0].cpu_path}`"
    return Contest(machine, described, rows)


def prepare(model: str, settings: Settings) -> list[tuple[contenders.Form, Footprint]]:
    """The peers, each converted and measured once, and afterwards from the cache."""
    say(f"{model}: preparing the peers")
    return [footprints.of_peer(model, label, settings.data) for label in settings.peers]


def lead(ours: Sequence[float], peers: Sequence[Sequence[float]]) -> float:
    """From each round's seconds: the median ratio within a round, to the peer where it is least."""
    ratios = ([a / b for a, b in zip(peer, ours, strict=True)] for peer in peers)
    return min(map(statistics.median, ratios))


def variants(model: str, settings: Settings) -> Variants:
    """Other bit widths and the kernel's slower ways, beside the float model."""
    say(f"{model}: other bit widths and modes")
    source, compile_times = zoo.model_path(model), {}
    entries = {"float": goboc.Contender(source)}
    for bits in _BIT_WIDTHS:
        label, path = f"{bits} bits", settings.folder / f"{model}-{bits}.gobo.onnx"
        compile_times[label] = contenders.compile_model(model, path, ("--bits", str(bits)))
        entries[label] = goboc.Contender(path)
    entries["3 bits, exact mode"] = goboc.Contender(entries["3 bits"].path, "exact")
    entries["3 bits, without the kernel"] = goboc.Contender(entries["3 bits"].path, "stock")
    script = _QUANTIZE_DYNAMIC.format(needs_reduced_range())
    int8 = contenders.run_python("-c", script, source, settings.folder / "int8.onnx")
    inputs = {"usual": example_inputs(model, USUAL_LENGTH)}
    result = _bench(list(entries.values()), inputs, settings)
    rows = {
        label: Variant(
            each.timings[0].seconds,
            1 / each.timings[0].speedup_by_round[_MEDIAN],
            each.load_seconds,
            each.peak_load_bytes,
            compile_times.get(label),
        )
        for label, each in zip(entries, result.models, strict=True)
    }
    return Variants(rows, int8)


def say(stage: str) -> None:
    print(time.strftime("%H:%M:%S"), stage, file=sys.stderr, flush=True)


def _bench(
    entries: list[goboc.Contender], inputs: Mapping[str, Any], settings: Settings
) -> goboc.BenchResult:
    first, *others = entries
    threads, seconds = settings.threads, settings.seconds
    return goboc.bench(first, others, inputs=inputs, threads=threads, seconds=seconds, loads=1)
