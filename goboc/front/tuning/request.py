"""The arguments of `compile` that trade accuracy, checked before any work starts."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

from goboc.core.errors import OptionError
from goboc.core.quantized import MAX_BITS, MIN_BITS
from goboc.core.sizes import parse_number
from goboc.core.text_files import check_encoding
from goboc.front.examples import ExampleSource, TokenizerSource
from goboc.passes.plan_bits import Width

ALL_WIDTHS: tuple[Width, ...] = (*range(MIN_BITS, MAX_BITS + 1), "float")
ACCELERATOR_WIDTHS: tuple[Width, ...] = (2, 3, 4)


@dataclass(frozen=True)
class Request:
    """`target_size` is in bytes. `widths` is None unless the caller limited them."""

    calibrate: ExampleSource | None = None
    inputs: ExampleSource | None = None
    tokenizer: TokenizerSource | None = None
    encoding: str | None = None
    max_drift: float | None = None
    target_size: int | None = None
    widths: tuple[Width, ...] | None = None
    plan: Path | None = None
    save_plan: Path | None = None

    def __post_init__(self) -> None:
        drift = self.max_drift
        if drift is not None and not (isinstance(drift, Real) and 0 < drift < math.inf):
            raise OptionError(f"--max-drift takes a share above 0 such as 0.1, not {drift!r}")
        if self.plan and self.has_budget:
            raise OptionError(
                "--plan takes the place of --max-drift and --target-size; give only one of them"
            )
        if self.widths and not self.has_budget:
            raise OptionError("--widths limits a search; add --max-drift or --target-size")
        check_encoding(self.encoding)
        for flag, value in (("--tokenizer", self.tokenizer), ("--encoding", self.encoding)):
            if value is not None and not self.has_examples:
                raise OptionError(f"{flag} is for text; add --calibrate FILE or --inputs FILE")

    @property
    def has_budget(self) -> bool:
        return self.max_drift is not None or self.target_size is not None

    @property
    def has_examples(self) -> bool:
        return self.calibrate is not None or self.inputs is not None

    @property
    def is_empty(self) -> bool:
        return not (self.has_budget or self.has_examples or self.plan or self.save_plan)


def parse_target_size(size: int | str | None) -> int | None:
    """Bytes, from a number or a text such as "40MB" or "38.5 MiB"."""
    if size is None:
        return None
    count = parse_number(size, is_size=True) if isinstance(size, str) else size
    if not isinstance(count, Real) or not 1 <= float(count) < math.inf:
        raise OptionError(f"--target-size takes a size such as 40MB or 38.5MiB, not {size!r}")
    return int(float(count))


def parse_widths(widths: Iterable[Width] | str | None) -> tuple[Width, ...] | None:
    """From a list, a text such as "3,4,float", or "accelerator"."""
    if widths is None:
        return None
    if isinstance(widths, str) and widths.strip().lower() == "accelerator":
        return ACCELERATOR_WIDTHS
    parts = str(widths).split(",") if isinstance(widths, str | Integral) else widths
    names = {str(part).strip().lower() for part in parts}
    if not names - {"float"} or not names <= set(map(str, ALL_WIDTHS)):
        raise OptionError(
            f"--widths takes `accelerator`, or bits from {MIN_BITS} to {MAX_BITS} and perhaps "
            f"float, as in 3,4,float; not {widths!r}"
        )
    return tuple(width for width in ALL_WIDTHS if str(width) in names)
