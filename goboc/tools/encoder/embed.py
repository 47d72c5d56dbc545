"""`goboc.embed`: a file of texts to a file of vectors."""

import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from goboc.core.errors import OptionError, OutputError, option
from goboc.core.io.atomic import atomic_file, check_file
from goboc.core.io.text_files import check_encoding
from goboc.core.progress import Progress, silent
from goboc.data.columns import TextColumn, parse_text_column
from goboc.data.texts import Found, read_texts
from goboc.tools.encoder.text_model import PathLike, TextModel


@dataclass(frozen=True)
class EmbedResult:
    """What `embed` wrote.

    Attributes:
        path: the .npy file, of float32.
        shape: of its array, which has one row for each row of the input.
        kind: "vectors", or "scores" from a reranker or a classifier.
        empty: how many rows had no text, and so got the result for "".
        cut: how many texts were cut to `max_length` tokens.
        seconds, texts_per_second: of tokenizing, running and writing, without loading the model.
        model: the compiled file that ran.
        notes: what was read, in sentences.
    """

    path: Path
    shape: tuple[int, ...]
    kind: str
    empty: int
    cut: int
    max_length: int
    seconds: float
    texts_per_second: float
    model: Path
    notes: tuple[str, ...]


def embed(
    model: PathLike,
    texts: PathLike,
    output: PathLike | None = None,
    *,
    prompt: str | None = None,
    prompt_name: str | None = None,
    normalize: bool = False,
    max_length: int | None = None,
    file: str | None = None,
    tokenizer: PathLike | None = None,
    encoding: str | None = None,
    text_column: TextColumn | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> EmbedResult:
    """Write a vector for each row of a file, in order. A reranker or a classifier gives scores.

    Args:
        model, file, tokenizer, max_length, threads: as for `Encoder`.
        texts: a file of lines, CSV, TSV, JSON, Parquet, or a workbook.
        output: the .npy file to write; by default beside `texts`.
        prompt, prompt_name, normalize: as for `Encoder.encode`.
        encoding: of a text file that is not Unicode, such as "cp1251".
        text_column: the name of a table's column of text, or its number from 1; two for pairs.
    """
    check_encoding(encoding)
    columns = parse_text_column(text_column)
    if not isinstance(texts, str | os.PathLike):
        raise OptionError("`embed` reads a file; give texts in memory to `Encoder.encode`")
    source = Path(texts)
    path = _output_path(source, output)
    check_file(path, [source])
    progress("reading", 0, 1)
    found = read_texts(source, encoding, columns, every_row=True)
    loaded = TextModel(model, file, tokenizer, max_length, threads, progress)
    check_file(path, loaded.files)
    chosen = loaded.settings.prompt(prompt, prompt_name)
    if normalize and loaded.is_scorer:
        raise OptionError(f"this model gives scores; leave out {option('normalize')}")
    empty = _count_empty(found, source)
    if not (loaded.is_scorer or columns or isinstance(found.texts[0], str)):
        warnings.warn(
            f"each row of {source} has two texts, which get one vector together; "
            f"to embed one of them, name it with {option('text_column')}",
            stacklevel=2,
        )

    shape, cut, start = (len(found.texts), *loaded.row_shape), 0, time.perf_counter()

    def with_rate(stage: str, done: int, total: int) -> None:
        progress(
            f"{stage}, {done / (time.perf_counter() - start):,.0f} texts a second", done, total
        )

    with atomic_file(path) as draft, draft.open("wb") as stream:
        header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        for block, count in loaded.blocks(found.texts, chosen, normalize, with_rate):
            stream.write(block.data)
            cut += count
    seconds = time.perf_counter() - start
    return EmbedResult(
        path=path,
        shape=shape,
        kind="scores" if loaded.is_scorer else "vectors",
        empty=empty,
        cut=cut,
        max_length=loaded.batcher.length,
        seconds=seconds,
        texts_per_second=shape[0] / seconds,
        model=loaded.path,
        notes=(found.note,),
    )


def _output_path(source: Path, output: PathLike | None) -> Path:
    if output is None:
        return source.parent / f"{Path(source.name.removesuffix('.gz')).stem}.npy"
    if Path(output).suffix.lower() != ".npy":
        raise OutputError(f"vectors are written in NumPy's format; end {output} in .npy")
    return Path(output)


def _count_empty(found: Found, source: Path) -> int:
    rows = [number for number, text in enumerate(found.texts, 1) if not any(text)]
    if rows:
        which = f"{len(rows):,} rows of {source}, from row {rows[0]:,} on, have"
        warnings.warn(
            f"{which if rows[1:] else f'row {rows[0]:,} of {source} has'} no text; "
            "an empty row gets the result for an empty text, so that the others keep their places",
            stacklevel=3,
        )
    return len(rows)
