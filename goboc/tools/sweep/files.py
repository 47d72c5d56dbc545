"""A sweep's folder: its table as CSV and JSON, and its figures."""

import csv
import dataclasses
import warnings
from pathlib import Path

import matplotlib

from goboc.core.io.manifests import Format, to_json
from goboc.core.records import flatten
from goboc.tools.sweep.plots import FIGURES
from goboc.tools.sweep.results import SweepPoint, SweepResult

JSON_FILE = "sweep.json"
CSV_FILE = "sweep.csv"
FORMAT = Format("goboc-sweep", version=1)

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_files(result: SweepResult, folder: Path) -> None:
    """Fill `folder`, which exists. The same result gives the same bytes wherever it is written."""
    content = to_json(result)
    assert isinstance(content, dict)
    del content["path"]
    (folder / JSON_FILE).write_bytes(FORMAT.encode(content))
    _write_csv(result, folder / CSV_FILE)
    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for draw in FIGURES:
            figure, stem = draw(result), draw.__name__.replace("_", "-")
            figure.savefig(folder / f"{stem}.pdf", metadata={"CreationDate": None})
            figure.savefig(folder / f"{stem}.png", dpi=200)


def _write_csv(result: SweepResult, path: Path) -> None:
    keys = dict.fromkeys((key for point in result.points for key in point.params), "")
    rows = [_row(dataclasses.replace(p, params=keys | p.params)) for p in result.points]
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _row(point: SweepPoint) -> dict[str, object]:
    cells = flatten(dataclasses.asdict(point))
    return {key: _cell(value) for key, value in cells.items()}


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
