"""Tell a table's header from its rows, and its texts from its labels, scores and ids."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

# In the order in which a model takes them.
_PAIRS = (
    ("sentence1", "sentence2"),
    ("sentencea", "sentenceb"),
    ("premise", "hypothesis"),
    ("question", "context"),
    ("question", "passage"),
    ("question", "sentence"),
    ("question1", "question2"),
    ("query", "passage"),
    ("query", "document"),
    ("text", "textpair"),
    ("text1", "text2"),
    ("texta", "textb"),
)
_SINGLES = ("text", "sentence", "content", "review", "query", "question", "document", "input")
_OTHER_NAMES = ("label", "labels", "score", "id", "idx", "index", "class", "target", "sentences")
_KNOWN_NAMES = {*_SINGLES, *_OTHER_NAMES, *(name for pair in _PAIRS for name in pair)}
_FOOTERS = ("total", "totals", "grandtotal", "sum")
# Title lines and comments may stand above a header.
_MAX_PREAMBLE = 10
_SAMPLED_ROWS = 1000


@dataclass(frozen=True)
class Table:
    """`names` is empty if there is no header. Rows may be ragged."""

    names: list[str]
    rows: list[list[str]]

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]


def split_header(rows: list[list[str]]) -> Table:
    if len(rows) > 2 and len(rows[-1]) > 1 and _key(rows[-1][0]) in _FOOTERS:
        rows = rows[:-1]
    for index, row in enumerate(rows[:_MAX_PREAMBLE]):
        known = any(_key(cell) in _KNOWN_NAMES for cell in row)
        above_are_titles = all(_is_note(above, rows) or _is_names(above) for above in rows[:index])
        if known and above_are_titles and _is_names(row):
            return _headed(rows[index:])
    while len(rows) > 2 and _is_note(rows[0], rows) and _usual_cells(rows) > 1:
        rows = rows[1:]
    # A header may have a row of group names above it.
    for index in range(min(len(rows) - 1, 2) if rows and _is_names(rows[0]) else 0):
        if _is_header(rows[index], Table([], rows[index + 1 : _SAMPLED_ROWS])):
            return _headed(rows[index:])
    return Table([], rows)


def select_texts(table: Table, path: Path) -> list[str | tuple[str, str]]:
    """The columns with well-known names, or else the first one or two that hold prose."""
    if not (chosen := _named_columns(table.names)):
        chosen = _prose_columns(table)
        if len(table.names) > 1 and chosen and max(chosen) < len(table.names):
            warnings.warn(
                f"took the text of {path} from {' and '.join(repr(table.names[i]) for i in chosen)}"
                "; to choose, name a column `text`, or two `text1` and `text2`",
                stacklevel=2,
            )
    if len(chosen) < 2:
        return [*table.column(chosen[0])] if chosen else []
    pairs = zip(table.column(chosen[0]), table.column(chosen[1]), strict=True)
    return [(first, second) if first and second else first or second for first, second in pairs]


def _headed(rows: list[list[str]]) -> Table:
    """Files that were joined repeat the header."""
    return Table(rows[0], [row for row in rows[1:] if row != rows[0]])


def _named_columns(names: list[str]) -> list[int]:
    keys = [_key(name) for name in names]
    for wanted in (*_PAIRS, *((name,) for name in _SINGLES)):
        if all(name in keys for name in wanted):
            return [keys.index(name) for name in wanted]
    return []


def _prose_columns(table: Table) -> list[int]:
    sample = Table([], table.rows[:_SAMPLED_ROWS])
    width = max(map(len, sample.rows), default=0)
    prose = [index for index in range(width) if _is_prose(sample.column(index))]
    if prose:
        # People's names and places are several words too.
        return ([index for index in prose if not _is_brief(sample.column(index))] or prose)[:2]
    letters = [sum(map(str.isalpha, "".join(sample.column(index)))) for index in range(width)]
    return [letters.index(max(letters))] if any(letters) else []


def _is_prose(cells: list[str]) -> bool:
    """Mostly several words, or a script without spaces, and not a few labels over and over."""
    wordy = [
        cell
        for cell in cells
        if len(re.findall(r"[^\W\d_]{2,}\W*(?: |$)", cell[:200])) > 1
        or sum(character > "\u0dff" and character.isalpha() for character in cell[:200]) > 3
    ]
    is_label = len(set(wordy)) * 5 < len(wordy) and max(map(len, wordy)) < 30
    return len(wordy) > len(cells) / 2 and not is_label


def _is_brief(cells: list[str]) -> bool:
    return all(len(cell.encode(errors="replace")) < 25 and cell.count(" ") < 3 for cell in cells)


def _is_names(row: list[str]) -> bool:
    return all(_could_be_name(cell) for cell in row if cell)


def _is_header(row: list[str], body: Table) -> bool:
    """Whether some cell is a name above numbers, or one word above sentences."""
    if not _is_names(row):
        return False
    for index, cell in enumerate(row):
        column = [below for below in body.column(index) if below]
        if not cell or not column:
            continue
        if not any(re.search(r"[^\W\d_]{2}", below) for below in column):
            return True
        if re.fullmatch(r"\w+", cell, re.ASCII) and all(" " in below for below in column):
            return True
    return False


def _is_note(row: list[str], rows: list[list[str]]) -> bool:
    """A title or a comment: one cell, where the table has more."""
    cells = [cell for cell in row if cell]
    return len(cells) <= 1 or cells[0].startswith("#") or len(cells) < _usual_cells(rows) - 1


def _usual_cells(rows: list[list[str]]) -> int:
    return Counter(sum(map(bool, row)) for row in rows[:_SAMPLED_ROWS]).most_common(1)[0][0]


def _could_be_name(cell: str) -> bool:
    has_letters = any(map(str.isalpha, cell))
    return has_letters and len(cell) <= 40 and cell.count(" ") <= 3 and cell[-1] not in ".!?"


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
