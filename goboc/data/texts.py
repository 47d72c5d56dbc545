"""Find the texts in a file of plain lines, CSV, TSV, JSON, Parquet or a workbook."""

import csv
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from goboc.core.errors import DataError, option
from goboc.core.io.text_files import MAX_TEXT_BYTES, read_text, strict_json
from goboc.data.columns import Table, choose_columns, split_header, split_only_header
from goboc.data.tables import MAX_PARQUET_ROWS, binary_format, read_parquet, read_workbook

Text = str | tuple[str, str]

MAX_TEXTS = 20_000
MAX_CORPUS_BYTES = 1 << 30  # Of a file whose every row is wanted.
_SHOWN = 60  # Characters of the first example.
_DELIMITERS = {".csv": ",;\t|", ".tsv": "\t,;|", ".tab": "\t"}
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_SNIFFED_CHARACTERS = 1 << 16
_SNIFFED_ROWS = 200
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_PROSE_PUNCTUATION = re.compile(r"[,;](?= )")
_LINE = re.compile(r".*\n|.+")
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
# An object, perhaps the first of an array, after any lines of comment.
_JSON_START = re.compile(r'(?:\s|(?://|#).*)*+(?:\[\s*+)?\{\s*+"')
_INVISIBLE = re.compile(r"\u200b|\x1b\[[\d;]*m")
_LABEL = re.compile(r"(?:-?\d|__label__\S+) ")
_MIN_LABELLED_LINES = 20


@dataclass(frozen=True)
class Found:
    """Each example's text, or its two texts, with white space tidied; and where they were."""

    texts: list[Text]
    note: str
    place: str = ""


def read_texts(
    path: Path, encoding: str | None = None, columns: Sequence[str] = (), *, every_row: bool = False
) -> Found:
    """With `every_row`, nothing is sampled or left out: a row without a text gives ""."""
    kind, source = binary_format(path), str(path)

    def from_rows(rows: list[list[str]], source: str) -> Found:
        rows = _tidy_rows(rows)
        table = (
            split_only_header(rows, columns, source) if every_row else split_header(rows, columns)
        )
        return _from_table(table, source, columns, every_row)

    if kind == "parquet":
        names, rows, total = read_parquet(path, MAX_PARQUET_ROWS if every_row else MAX_TEXTS)
        found = _from_table(Table(names, _tidy_rows(rows)), source, columns, every_row)
        sampled = f" They are an even sample of its {total:,} rows." * (total > len(rows))
        return replace(found, note=found.note + sampled)
    if kind == "workbook":
        sheet, rows = read_workbook(path)
        return from_rows(rows, f"sheet {sheet!r} of {path}" if sheet else source)

    remedy = f"save it as UTF-8, or name its code page, as in {option('encoding', 'cp1251')}"
    limit = MAX_CORPUS_BYTES if every_row else MAX_TEXT_BYTES
    whole = read_text(path, limit=limit, encoding=encoding, remedy=remedy)
    content = _FENCE.sub("", whole)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _JSON_SUFFIXES or _JSON_START.match(content):
        return _from_values(_json_examples(content, path), source, columns, every_row)
    if suffix in _DELIMITERS or _is_tabbed(content):
        delimiters = _DELIMITERS.get(suffix, "\t")
    elif columns and _sniff_delimiter(content[:_SNIFFED_CHARACTERS], _DELIMITERS[".csv"]):
        delimiters = _DELIMITERS[".csv"]
    else:
        lines = _plain_lines(whole if every_row else content)
        return _found([*lines], f"the lines of {path}", source, every_row)
    return from_rows(_delimited_rows(content, delimiters, path, every_row), source)


def from_records(records: Sequence[object], columns: Sequence[str]) -> Found:
    """The texts of dicts in memory, such as a data set's rows."""
    return _from_values(records, "the data", columns, every_row=False)


def _from_values(
    values: Sequence[object], source: str, columns: Sequence[str], every_row: bool
) -> Found:
    """A value may hold any number of records. As a row it has one text, unless it stands alone."""
    groups = [list(_records(value)) for value in values]
    table = _record_table([record for group in groups for record in group])
    found = _from_table(table, source, columns, every_row)
    if not every_row or len(groups) == 1:
        return found
    texts, remaining = [], iter(found.texts)
    for number, group in enumerate(groups, 1):
        own = {text for text in islice(remaining, len(group)) if any(text)}
        if len(own) > 1:
            raise DataError(
                f"row {number:,} of {source} holds several texts; give each its own row"
            )
        texts.append(own.pop() if own else "")
    return _found(texts, found.place, source, every_row)


def _from_table(table: Table, source: str, columns: Sequence[str], every_row: bool) -> Found:
    filled = Table(table.names, [row for row in table.rows if any(row)]) if every_row else table
    chosen = choose_columns(filled, source, columns) if filled.rows else []
    rows = zip(*map(table.column, chosen), strict=True)
    texts: list[Text] = [
        (r[0], r[1]) if len(r) > 1 and (every_row or all(r)) else "".join(r) for r in rows
    ]
    place = f"column{'s' * (len(chosen) > 1)} {' and '.join(map(table.label, chosen))} of {source}"
    return _found(texts, place, place if columns and chosen else source, every_row)


def _found(texts: list[Text], place: str, blamed: str, every_row: bool) -> Found:
    if not any(map(any, texts)):
        raise DataError(f"{blamed} holds no text; give one example on each line")
    texts = texts if every_row else [text for text in texts if text]
    parts = [texts[0]] if isinstance(texts[0], str) else texts[0]
    first = " with ".join(repr(p[:_SHOWN] + "..." * (len(p) > _SHOWN)) for p in parts)
    count = f"{len(texts):,} {'row' if every_row else 'example'}{'s' * (len(texts) > 1)}"
    return Found(texts, f"Read {count} from {place}. The first is {first}.", place)


def _tidy_rows(rows: list[list[str]]) -> list[list[str]]:
    return [[_tidy(cell) for cell in row] for row in rows]


def _tidy(text: str) -> str:
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", text)).split())


def _plain_lines(content: str) -> list[str]:
    """Without their labels, if every one starts with a label, as in "1 a stirring film"."""
    lines = [_tidy(line) for line in content.removesuffix("\n").split("\n")]
    filled = list(filter(None, lines))
    if len(filled) >= _MIN_LABELLED_LINES and all(map(_LABEL.match, filled)):
        return [line.partition(" ")[2] for line in lines]
    return lines


def _is_tabbed(content: str) -> bool:
    lines = [line.strip() for line in content[:_SNIFFED_CHARACTERS].split("\n") if line.strip()]
    return sum("\t" in line for line in lines) > 0.8 * len(lines)


def _delimited_rows(content: str, delimiters: str, path: Path, every_row: bool) -> list[list[str]]:
    if declared := re.match(r'\s*"?sep=(.)"?\n', content, re.IGNORECASE):
        delimiters, content = declared[1], content[declared.end() :]
    if not (delimiter := _sniff_delimiter(content[:_SNIFFED_CHARACTERS], delimiters)):
        return [[_unquote(line)] for line in _lines(content)]
    try:
        return _parse(content, delimiter, may_merge=not every_row)
    except csv.Error as error:
        raise DataError(f"{path} is not a sound table ({error}); check its quotes") from error


def _sniff_delimiter(sample: str, delimiters: str) -> str | None:
    """Of those that make a table, the one that least depends on the cells' own punctuation."""
    without_decimals = _DECIMAL_COMMA.sub("", sample)
    views = _PROSE_PUNCTUATION.sub("", without_decimals), without_decimals, sample
    return max(
        (delimiter for delimiter in delimiters if _regularity(sample, delimiter)),
        key=lambda delimiter: [_regularity(view, delimiter) for view in views],
        default=None,
    )


def _parse(content: str, delimiter: str, may_merge: bool = True) -> list[list[str]]:
    """The rows, without blank lines. GLUE's TSV files hold quotes that are only text.

    A quote that is never closed takes the next rows into its cell, if it `may_merge` them.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))

    def rows(**dialect: object) -> list[list[str]]:
        lines = (line[0] for line in _LINE.finditer(content))
        reader = csv.reader(lines, delimiter=delimiter, **dialect)  # type: ignore[arg-type]
        return [row for row in reader if len(row) > 1 or "".join(row).strip()]

    try:
        return rows(skipinitialspace=True, strict=True)
    except csv.Error:
        if delimiter == "\t":
            return [[_unquote(cell) for cell in row] for row in rows(quoting=csv.QUOTE_NONE)]
    lenient = rows(skipinitialspace=True)
    for number, row in enumerate(() if may_merge else lenient, 1):
        if any("\n" in cell for cell in row):
            raise csv.Error(f"some quotes do not pair up, and row {number:,} spans several lines")
    return lenient


def _regularity(sample: str, delimiter: str) -> float:
    """The share of rows with the usual number of cells, or 0 if this is no table of several."""
    try:
        rows = [row for row in _parse(sample, delimiter) if "".join(row).strip()][:_SNIFFED_ROWS]
    except csv.Error:
        return 0.0
    widths = Counter(len(row) for row in rows)
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
    return count / len(rows) if width > 1 and count >= 0.6 * len(rows) else 0.0


def _lines(content: str) -> list[str]:
    """The lines of a table of one column, whose quoted cells may span several."""
    cells = re.findall(r'^[ \t]*"(?:[^"]|"")*+"[ \t]*$|^.*$', content.removesuffix("\n"), re.M)
    return [cell if cell.strip(' \t,;"') else "" for cell in cells]


def _unquote(cell: str) -> str:
    quoted = re.fullmatch(r'\s*"((?:[^"]|"")*+)"\s*', cell)
    return quoted[1].replace('""', '"') if quoted else cell


def _json_examples(content: str, path: Path) -> list[object]:
    values = list(_json_values(strict_json(content), path))
    if len(values) == 1 and isinstance(values[0], list):  # An array of examples, not one example.
        values = values[0]
    return values


def _record_table(records: Sequence[dict[str, object]]) -> Table:
    names = list(dict.fromkeys(name for record in records[:_SNIFFED_ROWS] for name in record))
    cells = [[record.get(name) for name in names] for record in records]
    rows = [[_tidy(cell) if isinstance(cell, str) else "" for cell in row] for row in cells]
    return Table([] if all(map(str.isdigit, names)) else names, rows)


def _json_values(content: str, path: Path) -> Iterator[object]:
    """The JSON values that follow one another, on one line each or on several."""
    decoder, gap = json.JSONDecoder(strict=False), re.compile(r"[\s,]*+")
    position = 0
    while (position := gap.match(content, position).end()) < len(content):  # type: ignore[union-attr]
        try:
            value, position = decoder.raw_decode(content, position)
        except RecursionError:
            raise DataError(f"{path} is nested too deeply; give one flat object a line") from None
        except ValueError as error:
            raise DataError(f"{path} is not valid JSON ({error}); repair that line") from error
        yield value


def _records(value: object, depth: int = 0) -> Iterator[dict[str, object]]:
    """Flat records. Each one in a nested list inherits its parent's texts, as SQuAD's need."""
    if isinstance(value, str):
        yield {"text": value}
    elif isinstance(value, list) and depth < 8:
        if len(value) <= 3 and value and all(not isinstance(item, dict | list) for item in value):
            yield {str(index): item for index, item in enumerate(value)}
        else:
            for item in value:
                yield from _records(item, depth + 1)
    elif isinstance(value, dict) and depth < 8:
        own = {name: item for name, item in value.items() if isinstance(item, str)}
        nested = [item for item in value.values() if isinstance(item, dict | list)]
        if not nested or (own and not value.keys() & {"data", "paragraphs", "qas"}):
            yield dict(own)
        else:
            yield from (own | record for item in nested for record in _records(item, depth + 1))
