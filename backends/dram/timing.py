"""DRAM timing at the level of banks and commands, with refresh."""

import math
import warnings
import weakref
from dataclasses import dataclass
from typing import Annotated, TextIO

import numpy as np

from goboc.backends.dram.layout import RowBytes
from goboc.backends.dram.library import Events, Timing, library
from goboc.core.errors import OptionError
from goboc.core.records import Between

BURST_BYTES = 64
BURST_CLOCKS = 4
MAX_BANKS = 64  # The native model keeps a bit for each in one integer.
_COMMAND_DELAYS = (
    *("cl", "cwl", "trcd", "trp", "tras", "twr", "trtp", "tfaw"),
    *("trrd_s", "trrd_l", "tccd_s", "tccd_l", "twtr_s", "twtr_l"),
)
# DRAMsim3 takes a channel's number from address bits, and one request a clock from a trace.
_REPLAYED_CHANNELS = (1, 2, 4)
_TRACE_LINES_A_WRITE = 1 << 16

Delay = Annotated[int, Between(0, 100_000)]
BurstDelay = Annotated[int, Between(BURST_CLOCKS, 100_000)]  # Bursts cannot overlap on the bus.


@dataclass(frozen=True)
class DramConfig:
    """64-bit channels of one rank each; DDR4-3200 with 8 Gb x8 devices by default.

    `queue` is the requests that a channel's controller can reorder. The fields after it are the
    JEDEC delays, in clocks of `clock_ns`: `_s` across bank groups and `_l` within one.
    """

    channels: Annotated[int, Between(1, 1024)] = 2
    clock_ns: Annotated[float, Between(0.01, 1000)] = 0.625
    bank_groups: Annotated[int, Between(1, 16, is_power_of_two=True)] = 4
    banks_per_group: Annotated[int, Between(1, MAX_BANKS, is_power_of_two=True)] = 4
    row_bytes: RowBytes = 8192
    queue: Annotated[int, Between(1, 1024)] = 32
    cl: Delay = 22
    cwl: Delay = 16
    trcd: Delay = 22
    trp: Delay = 22
    tras: Delay = 52
    trfc: Delay = 560
    trefi: Annotated[int, Between(1, 2**40)] = 12480
    trrd_s: Delay = 4
    trrd_l: Delay = 8
    tccd_s: BurstDelay = 4
    tccd_l: BurstDelay = 8
    twtr_s: Delay = 4
    twtr_l: Delay = 12
    tfaw: Delay = 34
    twr: Delay = 24
    trtp: Delay = 12

    def __post_init__(self) -> None:
        if self.bank_groups * self.banks_per_group > MAX_BANKS:
            raise OptionError(
                f"dram.banks_per_group must be at most {MAX_BANKS // self.bank_groups} with "
                f"{self.bank_groups} bank groups, not {self.banks_per_group}"
            )
        shortest = self.trfc + 2 * sum(getattr(self, name) for name in _COMMAND_DELAYS)
        if self.trefi < shortest:
            raise OptionError(
                f"dram.trefi must be at least {shortest:,}, not {self.trefi}, which leaves no time "
                "to open a row and use it between two refreshes"
            )

    def counts(self) -> dict[str, int]:
        """The whole numbers that take effect. A device with no bank groups has no long delays."""
        counts = {name: value for name, value in vars(self).items() if name != "clock_ns"}
        if self.bank_groups == 1:
            counts |= {f"{name}_l": counts[f"{name}_s"] for name in ("trrd", "tccd", "twtr")}
        return counts

    @property
    def peak_bytes_per_ns(self) -> float:
        return self.channels * BURST_BYTES / (BURST_CLOCKS * self.clock_ns)

    @property
    def sustained_bytes_per_ns(self) -> float:
        """An estimate for long sequential reads: bank groups take turns, and refresh stops all."""
        burst_interval = max(self.tccd_s, self.counts()["tccd_l"] / self.bank_groups)
        refresh = self.trtp + self.trp + self.trfc + self.trcd
        return self.peak_bytes_per_ns * BURST_CLOCKS / burst_interval * (1 - refresh / self.trefi)


@dataclass(frozen=True)
class DramEvents:
    """What energy is charged for. Bytes are those of whole bursts."""

    read_bytes: int
    written_bytes: int
    activates: int
    refreshes: int


class Dram:
    """A memory system that keeps its open rows and busy buses from one transfer to the next.

    Times are cycles of a machine's `clock_ghz`. `trace` gets each burst as a line of DRAMsim3's
    trace format.
    """

    def __init__(
        self, config: DramConfig, clock_ghz: float = 1.0, trace: TextIO | None = None
    ) -> None:
        self.config = config
        self._cycles_a_clock = config.clock_ns * clock_ghz
        self._trace = trace
        if trace is not None and config.channels not in _REPLAYED_CHANNELS:
            warnings.warn(
                f"DRAMsim3 cannot replay a trace for {config.channels} channels at its true speed; "
                "to compare with it, lower with dram.channels of 1, 2 or 4",
                stacklevel=2,
            )
        self._memory = library().goboc_memory_create(Timing(**config.counts()))
        weakref.finalize(self, library().goboc_memory_destroy, self._memory)

    def transfer(self, spans: np.ndarray, start: int, write: bool | np.ndarray = False) -> int:
        """Move `spans`, no sooner than `start` and behind earlier transfers; return the finish.

        `spans` is [n, 2] addresses and sizes. `write` is one flag, or one for each span.
        """
        spans = np.asarray(spans).reshape(-1, 2)
        requests = np.empty((len(spans), 3), np.int64)
        requests[:, :2], requests[:, 2] = spans, write
        clock = math.ceil(start / self._cycles_a_clock)
        finish = library().goboc_memory_transfer(
            self._memory, requests.ctypes.data, len(requests), clock
        )
        if finish < 0:
            raise ValueError("a span lies outside the address space")
        if self._trace is not None:
            _write_trace(self._trace, requests, clock)
        return max(start, math.ceil(finish * self._cycles_a_clock))

    def events(self) -> DramEvents:
        """The counts so far."""
        events = Events()
        library().goboc_memory_events(self._memory, events)
        return DramEvents(
            events.reads * BURST_BYTES,
            events.writes * BURST_BYTES,
            events.activates,
            events.refreshes,
        )


def _write_trace(trace: TextIO, requests: np.ndarray, clock: int) -> None:
    """The last line ends like the rest: without that, DRAMsim3 drops it if its queue is full."""
    for address, size, write in requests[requests[:, 1] > 0].tolist():
        ending = f" {'WRITE' if write else 'READ'} {clock}\n"
        bursts = range(address - address % BURST_BYTES, address + size, BURST_BYTES)
        for first in range(0, len(bursts), _TRACE_LINES_A_WRITE):
            trace.write(
                ending.join(map(hex, bursts[first : first + _TRACE_LINES_A_WRITE])) + ending
            )
