"""Tell a table's header from its rows, and its texts from its labels, scores and ids."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral

from goboc.core.errors import DataError, OptionError, option

# A column's name or its number from 1, or two of those for pairs of texts.
TextColumn = str | int | Sequence[str | int]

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
_TEXT_NAMES = {*_SINGLES, *(name for pair in _PAIRS for name in pair)}
_KNOWN_NAMES = {*_TEXT_NAMES, *_OTHER_NAMES}
_FOOTERS = ("total", "totals", "grandtotal", "sum")
# Title lines and comments may stand above a header.
_MAX_PREAMBLE = 10
_SAMPLED_ROWS = 1000
_MAX_NAME_CHARACTERS = 40
_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Table:
    """`names` is empty if there is no header. Rows may be ragged."""

    names: list[str]
    rows: list[list[str]]

    def column(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    @property
    def width(self) -> int:
        return max(map(len, [self.names, *self.rows[:_SAMPLED_ROWS]]))

    def label(self, index: int) -> str:
        name = self.names[index] if index < len(self.names) else ""
        return repr(name[:_MAX_NAME_CHARACTERS]) if name else str(index + 1)


def parse_text_column(given: TextColumn | None) -> tuple[str, ...]:
    if given is None:
        return ()
    parts = list(given) if isinstance(given, list | tuple) else [given]
    columns = tuple(str(part).strip() for part in parts if isinstance(part, str | Integral))
    if not (1 <= len(parts) == len(columns) <= 2 and all(columns)):
        raise OptionError(
            f"{option('text_column')} takes a column's name or its number from 1, or two of them "
            f"for pairs of texts; not {given!r}"
        )
    return columns


def split_header(rows: list[list[str]], wanted: Sequence[str] = ()) -> Table:
    """Without titles, totals, empty rows, and the header again where files were joined."""
    rows = [row for row in rows if any(row)]
    if len(rows) > 2 and len(rows[-1]) > 1 and _key(rows[-1][0]) in _FOOTERS:
        rows = rows[:-1]
    start, has_header = _find_start(rows, wanted)
    if not has_header:
        return Table([], rows[start:])
    return Table(rows[start], [row for row in rows[start + 1 :] if row != rows[start]])


def split_only_header(rows: list[list[str]], wanted: Sequence[str], source: object) -> Table:
    """Every row below the header, or all rows if there is none."""
    filled = list(islice((at for at, row in enumerate(rows) if any(row)), _SAMPLED_ROWS))
    start, has_header = _find_start([rows[at] for at in filled], wanted)
    if not has_header:
        return Table([], rows)
    names = rows[filled[start]]
    if not any(_key(name) in {*_KNOWN_NAMES, *map(_key, wanted)} for name in names):
        warnings.warn(
            f"took row {filled[start] + 1} of {source} for its header; if it is data, put a header "
            "above it that calls the column of text `text`",
            stacklevel=2,
        )
    return Table(names, rows[filled[start] + 1 :])


def _find_start(rows: list[list[str]], wanted: Sequence[str]) -> tuple[int, bool]:
    """The table's first row after any titles, and whether that is a header.

    A row that has the `wanted` names is the header, whatever else it looks like.
    """
    names = [name for name in wanted if not name.isdecimal()]
    for index, row in enumerate(rows[:_MAX_PREAMBLE] if names else ()):
        if all(_position(name, row) is not None for name in names):
            return index, True
    for index, row in enumerate(rows[:_MAX_PREAMBLE]):
        known = any(_key(cell) in _KNOWN_NAMES for cell in row)
        above_are_titles = all(_is_note(above, rows) or _is_names(above) for above in rows[:index])
        if known and above_are_titles and _is_names(row) and not _is_labelled(row, rows):
            return index, True
    titles = 0
    while len(rows) > 2 and _is_note(rows[0], rows) and _usual_cells(rows) > 1:
        rows, titles = rows[1:], titles + 1
    # A header may have a row of group names above it.
    for index in range(min(len(rows) - 1, 2) if rows and _is_names(rows[0]) else 0):
        if _is_header(rows[index], Table([], rows[index + 1 : _SAMPLED_ROWS])):
            return titles + index, True
    return titles, False


def choose_columns(table: Table, source: object, wanted: Sequence[str] = ()) -> list[int]:
    """Those `wanted`, or with well-known names, or else the first one or two that hold prose."""
    if wanted:
        return [_wanted_column(table, source, column) for column in wanted]
    named, prose = _named_columns(table.names), _prose_columns(table)
    chosen, sample = named or prose, Table([], table.rows[:_SAMPLED_ROWS])
    if named:
        is_doubtful = all(_is_labels(sample.column(index)) for index in named) and any(
            index not in named and not _is_brief(sample.column(index)) for index in prose
        )
    else:
        is_doubtful = len(table.names) > 1 and bool(chosen) and max(chosen) < len(table.names)
    if is_doubtful:
        warnings.warn(
            f"took the text of {source} from {' and '.join(map(table.label, chosen))}; "
            f"choose a column with {option('text_column')}",
            stacklevel=2,
        )
    return chosen


def _wanted_column(table: Table, source: object, column: str) -> int:
    if (index := _position(column, table.names)) is not None:
        return index
    if column.isdecimal() and len(column) < 10 and 1 <= int(column) <= table.width:
        return int(column) - 1
    names = [table.label(index) for index, name in enumerate(table.names) if name]
    raise DataError(
        f"{source} has no column {column!r}; give {option('text_column')} a number from 1 to "
        f"{table.width}" + (f", or a name: {', '.join(names[:_NAMES_SHOWN])}" if names else "")
    )


def _position(name: str, names: list[str]) -> int | None:
    """Of the name as it is spelt, or else without regard to case and punctuation."""
    if name in names:
        return names.index(name)
    keys = [_key(other) for other in names]
    return keys.index(_key(name)) if _key(name) and _key(name) in keys else None


def _named_columns(names: list[str]) -> list[int]:
    keys = [_key(name) for name in names]
    for wanted in (*_PAIRS, *((name,) for name in _SINGLES)):
        if all(name in keys for name in wanted):
            return [keys.index(name) for name in wanted]
    return []


def _prose_columns(table: Table) -> list[int]:
    sample = Table([], table.rows[:_SAMPLED_ROWS])
    width = sample.width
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
    if not _is_names(row) or _is_labelled(row, body.rows):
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


def _is_labelled(row: list[str], rows: list[list[str]]) -> bool:
    """Whether a known name in `row` is only a label, as in "question,where is my order".

    It is if it stands among labels, and recurs there or has a sentence beside it.
    """
    body = Table([], [other for other in rows[:_SAMPLED_ROWS] if other != row])
    known = [index for index, cell in enumerate(row) if _key(cell) in _KNOWN_NAMES]
    if not known or not all(_is_labels(body.column(index)) for index in known):
        return False
    if any(row[index] in body.column(index) for index in known):
        return True
    return any(_key(row[index]) in _TEXT_NAMES for index in known) and any(
        cell.count(" ") > 1 and _is_prose(body.column(index)) for index, cell in enumerate(row)
    )


def _is_labels(cells: list[str]) -> bool:
    return _is_brief(cells) and any(map(str.isalpha, "".join(cells)))


def _is_note(row: list[str], rows: list[list[str]]) -> bool:
    """A title or a comment: one cell, where the table has more."""
    cells = [cell for cell in row if cell]
    return len(cells) <= 1 or cells[0].startswith("#") or len(cells) < _usual_cells(rows) - 1


def _usual_cells(rows: list[list[str]]) -> int:
    return Counter(sum(map(bool, row)) for row in rows[:_SAMPLED_ROWS]).most_common(1)[0][0]


def _could_be_name(cell: str) -> bool:
    has_letters = any(map(str.isalpha, cell))
    return (
        has_letters
        and len(cell) <= _MAX_NAME_CHARACTERS
        and cell.count(" ") <= 3
        and cell[-1] not in ".!?"
    )


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
