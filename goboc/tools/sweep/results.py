"""What a sweep found."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class SweepPoint:
    """One machine running one size of input.

    Attributes:
        label: the target, and those of its settings that the sweep varies.
        params: the values that the sweep set in this machine.
        speedup, relative_energy: against the baseline on the same size of input. They are the
            baseline's time over this one, and this energy over the baseline's.
        distance: the outputs' relative L2 distance from ONNX Runtime's; None if only timed.
        passed: whether that distance is within the machine's limit; None if only timed.

    The other fields are those of `Simulation`.
    """

    label: str
    target: str
    params: dict[str, object]
    seq_len: int
    batch: int
    cycles: int
    seconds: float
    speedup: float
    energy_joules: float
    relative_energy: float
    static_energy_joules: float
    dram_bytes: int
    utilization: float
    macs: int
    clock_ghz: float
    peak_macs_per_cycle: int
    peak_dram_bytes_per_cycle: float
    compute_bound_cycles: int
    memory_bound_cycles: int
    area_mm2: float
    area_is_estimate: bool
    distance: float | None
    passed: bool | None
    time: dict[str, int]
    traffic: dict[str, int]
    energy: dict[str, float]

    @property
    def settings(self) -> dict[str, object]:
        return self.params | {"seq_len": self.seq_len, "batch": self.batch}


@dataclass(frozen=True)
class SweepResult:
    """What `sweep` found.

    Attributes:
        path: the folder of tables and plots, if an output was named.
        baseline: the machine that speedups and energies are relative to.
        varied: the settings that take several values: keys of machines, "seq_len" and "batch".
        skipped: why a machine could not run the model, by its label.
    """

    path: Path | None
    baseline: str
    varied: tuple[str, ...]
    points: tuple[SweepPoint, ...]
    skipped: dict[str, str]


def label(target: str, settings: dict[str, object]) -> str:
    return " ".join([target, *(f"{key}={shown(key, value)}" for key, value in settings.items())])


def shown(key: str, value: object) -> str:
    """A setting's value as a user would type it."""
    if key.endswith("bytes") and isinstance(value, int) and value:
        for unit, size in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
            if value % size == 0:
                return f"{value // size}{unit}"
    return str(value).lower() if isinstance(value, bool) else str(value)
