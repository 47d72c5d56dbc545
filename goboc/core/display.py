"""Names, quantities and colours as people type and read them."""

import math
import re
from collections.abc import Sequence

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#777777")
BLUE, ORANGE, GREY = COLORS[0], COLORS[5], "#b8c0c9"

_NAMES_SHOWN = 3
_PREFIXES = {-12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_NUMBER = re.compile(r"([-+0-9._e]{1,40}) *((?:([kmg])(i?))?b?)")


def printable(text: str) -> str:
    """`text` with control and invisible characters written out, as in `\\x1b`."""
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in text
    )


def some_names(names: Sequence[str]) -> str:
    """The first few, and how many are left out: "a, b, c and 9 more"."""
    left_out = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {left_out} more" if left_out > 0 else "")


def shape(sizes: Sequence[int]) -> str:
    return " x ".join(map(str, sizes)) or "scalar"


def quantity(value: float, unit: str) -> str:
    """Three digits and an SI prefix: `quantity(0.01234, "J")` is "12.3 mJ"."""
    rounded = float(f"{value:.3g}")
    power = max((power for power in _PREFIXES if abs(rounded) >= 10.0**power), default=0)
    return f"{rounded / 10.0**power:.3g} {_PREFIXES[power]}{unit}".rstrip()


def size(count: float) -> str:
    """A count of bytes in decimal units: "46.4 MB"."""
    return quantity(count, "B")


def parse_number(text: str, *, is_size: bool = False) -> float | None:
    """The number, or None. A size may end in a unit: MB is 10^6 bytes, and MiB is 2^20."""
    found = _NUMBER.fullmatch(text.strip().lower())
    if not found or (found[2] and not is_size):
        return None
    try:
        number = float(found[1])
    except ValueError:
        return None
    if not found[3]:
        return number
    number *= (1024 if found[4] else 1000) ** " kmg".index(found[3])
    return float(round(number)) if math.isfinite(number) else number
