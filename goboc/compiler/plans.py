"""Plan files: the width of every weight, by name. See docs/calibration.md."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from goboc.compiler.options import ALL_WIDTHS
from goboc.core.errors import FormatError, OptionError, option
from goboc.core.io.atomic import atomic_file
from goboc.core.io.manifests import Format
from goboc.core.io.text_files import read_text, strict_json
from goboc.passes.weights.plan_bits import Width

FORMAT = Format("goboc-plan", version=1)
MAX_PLAN_BYTES = 16 << 20


def read_plan(path: Path, names: Collection[str]) -> dict[str, Width]:
    """The width of each of `names`. The file must list those and no others."""
    given = _read_widths(path)
    known = {str(width): width for width in ALL_WIDTHS}
    for name, width in given.items():
        if name not in names:
            raise OptionError(f"{path} is for another model: this one has no {name!r}; {_remedy()}")
        if str(width) not in known:
            raise FormatError(f'{path} gives {name!r} the width {width!r}; use 2 to 7 or "float"')
    if missing := [name for name in names if name not in given]:
        raise OptionError(f"{path} has no width for {missing[0]!r}; add it, or {_remedy()}")
    return {name: known[str(given[name])] for name in names}


@contextmanager
def staged_plan(widths: Mapping[str, Width], path: Path | None) -> Iterator[None]:
    """The plan reaches `path`, if there is one, only if the block succeeds."""
    if path is None:
        yield
        return
    with atomic_file(path) as draft:
        draft.write_bytes(FORMAT.encode({"widths": dict(widths)}))
        yield


def _read_widths(path: Path) -> dict[str, object]:
    text = read_text(path, FormatError, MAX_PLAN_BYTES)
    content = FORMAT.decode(strict_json(text), path, f"repair it, or {_remedy()}")
    if not isinstance(content.get("widths"), dict):
        raise FormatError(f"{path} has no widths; {_remedy()}")
    return content["widths"]


def _remedy() -> str:
    return f"write one with {option('save_plan')}"
