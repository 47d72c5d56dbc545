"""Plan files: the width of every weight, by name. See docs/calibration.md."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from goboc.compiler.options import ALL_WIDTHS
from goboc.core.errors import FormatError, OptionError, option
from goboc.core.io.atomic import atomic_file
from goboc.core.io.manifests import Format
from goboc.core.io.text_files import read_text, strict_json
from goboc.passes.weights.plan_bits import Widths

FORMAT = Format("goboc-plan", version=2)
MAX_PLAN_BYTES = 16 << 20


@dataclass(frozen=True)
class Plan:
    """All that a search decided.

    Attributes:
        calibrated: the weights are rounded as a preset's are, which needs no data from the user.
        outliers: how many the tables have that were given more than usual.
    """

    widths: Widths
    calibrated: bool = False
    outliers: Mapping[str, int] = field(default_factory=dict)
    skip_padding: bool = False


def read_plan(path: Path, sizes: Mapping[str, int]) -> Plan:
    """`sizes` has each weight's count of values. The file must list those weights and no others."""
    text = read_text(path, FormatError, MAX_PLAN_BYTES)
    content = FORMAT.decode(strict_json(text), path, f"repair it, or {_remedy()}")
    widths, outliers = content.get("widths"), content.get("outliers", {})
    if not isinstance(widths, dict):
        raise FormatError(f"{path} has no widths; {_remedy()}")
    for key, kind in (("outliers", dict), ("calibrated", bool), ("skip_padding", bool)):
        if not isinstance(content.get(key, kind()), kind):
            raise FormatError(f'{path} has a malformed "{key}"; {_remedy()}')
    for other in (name for name in (*widths, *outliers) if name not in sizes):
        raise OptionError(f"{path} is for another model: this one has no {other!r}; {_remedy()}")
    known = {str(width): width for width in ALL_WIDTHS}
    for name, width in widths.items():
        if str(width) not in known:
            raise FormatError(f'{path} gives {name!r} the width {width!r}; use 2 to 7 or "float"')
    for name, count in outliers.items():
        if type(count) is not int or not 0 <= count <= sizes[name]:
            raise FormatError(f"{path} gives {name!r} {count!r} outliers; use 0 to {sizes[name]}")
    if missing := [name for name in sizes if name not in widths]:
        raise OptionError(f"{path} has no width for {missing[0]!r}; add it, or {_remedy()}")
    ordered = {name: known[str(widths[name])] for name in sizes}
    return Plan(
        ordered, content.get("calibrated", False), outliers, content.get("skip_padding", False)
    )


@contextmanager
def staged_plan(plan: Plan, path: Path | None) -> Iterator[None]:
    """The plan reaches `path`, if there is one, only if the block succeeds."""
    if path is None:
        yield
        return
    content = {name: value for name, value in asdict(plan).items() if value}
    # Widths alone are all of version 1, which earlier releases read too.
    written = replace(FORMAT, version=1) if content.keys() == {"widths"} else FORMAT
    with atomic_file(path) as draft:
        draft.write_bytes(written.encode(content))
        yield


def _remedy() -> str:
    return f"write one with {option('save_plan')}"
