"""Tables in binary files: Parquet, and Excel's workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from goboc.core.errors import DataError, GobocError, first_line
from goboc.core.io.foreign_files import LFS_POINTER, is_lfs_pointer

Rows = list[list[str]]

MAX_PARQUET_BYTES = 2 << 30  # Of text, unpacked.
MAX_PARQUET_ROWS = 50_000_000
MAX_WORKBOOK_BYTES = 128 << 20  # Unpacked.
_MAX_SHEET_ROWS = 1 << 20  # Excel's own.
_MAX_SHEET_COLUMNS = 256
_ROWS_PER_BATCH = 1024
_MAX_CELL_CHARACTERS = 1 << 15
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def binary_format(path: Path) -> str | None:
    """Either "parquet" or "workbook", by the file's content. Other archives are refused."""
    try:
        if not path.is_file():  # A pipe can be read only once.
            return None
        with path.open("rb") as file:
            head = file.read(4)
        if is_lfs_pointer(path):
            raise DataError(f"{path} is {LFS_POINTER}")
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}; check the path") from error
    if head == _OLD_OFFICE:
        raise DataError(f"{path} is an old or a locked Office file; save it as .xlsx or .csv")
    if head == b"PAR1":
        return "parquet"
    if head != b"PK\x03\x04":
        return None
    with _reported(path, "workbook or archive", ""), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise DataError(f"{path} is an archive but no .xlsx; unpack it, or save it as .csv")
    if sum(member.file_size for member in members) > MAX_WORKBOOK_BYTES:
        raise _too_large(path, f"{MAX_WORKBOOK_BYTES >> 20} MiB unpacked")
    return "workbook"


def read_parquet(path: Path, most: int) -> tuple[list[str], Rows, int]:
    """The columns' names, an even sample of at `most` so many rows, and how many there are.

    Only text is read: the cells of other columns are empty. A struct's fields are columns, with
    names such as "translation.en".
    """
    with _reported(path, "Parquet file", "pyarrow"):
        import pyarrow
        from pyarrow import parquet

        with parquet.ParquetFile(path) as file:
            fields = file.schema_arrow.empty_table().flatten().schema
            texts = [field.name for field in fields if _is_text(field.type)]
            total = file.metadata.num_rows
            if total > MAX_PARQUET_ROWS:
                raise _too_large(path, f"{MAX_PARQUET_ROWS:,} rows")
            step, start, size, rows = max(-(-total // most), 1), 0, 0, []
            for batch in file.iter_batches(_ROWS_PER_BATCH, columns=texts) if texts else ():
                if (size := size + batch.nbytes) > MAX_PARQUET_BYTES:
                    raise _too_large(path, f"{MAX_PARQUET_BYTES >> 30} GiB of text")
                table = pyarrow.Table.from_batches([batch]).flatten()
                sample = (table.slice(at, 1) for at in range(-start % step, len(table), step))
                parts = [table] if step == 1 else sample
                records = (record for part in parts for record in part.to_pylist())
                rows += [[_cell(record.get(name)) for name in fields.names] for record in records]
                start += len(table)
    return fields.names, rows, total


def read_workbook(path: Path) -> tuple[str, Rows]:
    """The name and the rows of the first visible sheet that has any. Formulas give their values.

    Empty rows after the last full one are left out: they only hold formatting.
    """
    with _reported(path, "workbook", "openpyxl"), path.open("rb") as file:
        import openpyxl
        from openpyxl.utils.escape import unescape

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which hold no text.
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
                    sheet.reset_dimensions()  # Many programs state them wrongly.
                    rows = [
                        [unescape(_cell(value)) for value in row[:_MAX_SHEET_COLUMNS]]
                        for row in islice(sheet.values, _MAX_SHEET_ROWS)
                    ]
                    while rows and not any(map(str.strip, rows[-1])):
                        rows.pop()
                    if rows:
                        return sheet.title, rows
    return "", []


def _is_text(kind: Any) -> bool:
    from pyarrow import types

    return "string" in str(kind.value_type if types.is_dictionary(kind) else kind).partition("<")[0]


def _cell(value: object) -> str:
    return "" if value is None else str(value)[:_MAX_CELL_CHARACTERS]


def _too_large(path: Path, limit: str) -> DataError:
    return DataError(f"{path} holds more than the limit of {limit}; save a sample of its rows")


@contextmanager
def _reported(path: Path, kind: str, package: str) -> Iterator[None]:
    try:
        yield
    except GobocError:
        raise
    except ImportError as error:
        raise DataError(
            f"reading {path} needs the {package} package; install goboc's extra `text`"
        ) from error
    except Exception as error:  # What a damaged file raises in these libraries has no common base.
        raise DataError(
            f"{path} is not a sound {kind} ({first_line(error)}); save or download it again"
        ) from error
