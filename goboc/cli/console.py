"""All that the command line prints: results on stdout; progress, warnings and errors on stderr.

Names from users' files are only ever text here: never markup, and never terminal escapes.
"""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from goboc.core.display import printable
from goboc.core.io.manifests import to_json
from goboc.core.progress import Progress, silent

# A table sent to a file or pipe is never wrapped, so that each row is one line for grep.
_UNLIMITED_WIDTH = 10_000


def print_line(text: str = "") -> None:
    _write(sys.stdout, text)


def warn(message: str) -> None:
    _write(sys.stderr, f"goboc: warning: {message}")


def print_error(message: str) -> None:
    _write(sys.stderr, f"goboc: error: {message}")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> None:
    """`align` has an "l" or "r" for each column; by default only the first is set to the left."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header, side in zip(headers, align or "l".ljust(len(headers), "r"), strict=True):
        table.add_column(Text(header), justify="left" if side == "l" else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_encodable(printable(str(cell)), sys.stdout)) for cell in row))
    terminal = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    with terminal.capture() as drawn:
        terminal.print(table)
    for line in drawn.get().splitlines():
        print(line.rstrip())


def print_json(result: object) -> None:
    print(json.dumps(to_json(result), indent=2, allow_nan=False))


@contextmanager
def progress() -> Iterator[Progress]:
    """A bar on stderr that vanishes afterwards; nothing at all unless stderr is a terminal."""
    if not sys.stderr.isatty():
        yield silent
        return
    import rich.progress
    from rich.console import Console

    display = rich.progress.Progress(
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = display.add_task("starting", total=None)

    def show(stage: str, done: int, total: int) -> None:
        # The task never counts as finished, which would stop its clock and spinner for good.
        share = min(done / max(total, 1), 0.999)
        display.update(task, description=printable(stage), completed=share, total=1)

    with display:
        yield show


def _write(stream: TextIO, text: str) -> None:
    print(_encodable("\n".join(map(printable, text.split("\n"))), stream), file=stream)


def _encodable(text: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
