import enum
import io
import json
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from goboc.cli import console
from goboc.core import display

HOSTILE = "[bold red]x[/] :smile: \x1b]0;title\x07\u202e\r"
SHOWN = r"[bold red]x[/] :smile: \x1b]0;title\x07\u202e\r"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_names_in_tables_and_messages_stay_text(capsys):
    console.print_table(["name", "bits"], [[HOSTILE, 3], ["two\nlines", 4]])
    console.print_line(HOSTILE)
    console.warn(HOSTILE)
    console.print_error(HOSTILE)
    out, err = capsys.readouterr()
    assert out.count(SHOWN) == err.count(SHOWN) == 2
    assert r"two\nlines" in out
    assert "\x1b" not in out + err


def test_a_piped_table_keeps_each_row_on_one_line(capsys):
    console.print_table(["name", "bits"], [["layer." * 60, 3]])
    assert capsys.readouterr().out.splitlines()[-1].split() == ["layer." * 60, "3"]


def test_an_ascii_stream_gets_escapes_in_place_of_a_crash(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    console.print_line("modèle")
    console.print_table(["name"], [["modèle"]])
    assert stream.buffer.getvalue().count(rb"mod\xe8le") == 2


def test_json_is_strict_and_leaves_out_bulk_fields(capsys):
    @dataclass
    class Result:
        values: dict
        model: bytes = field(repr=False)

    values = {
        "nan": np.float32("nan"),
        "array": np.array([1.5, np.inf]),
        "count": np.int64(7),
        "path": Path("a.onnx"),
        "kind": enum.Enum("Kind", {"ROW": "row"}).ROW,
    }
    console.print_json(Result(values, b"bulk"))
    expected = {"nan": None, "array": [1.5, None], "count": 7, "path": "a.onnx", "kind": "row"}
    assert json.loads(capsys.readouterr().out) == {"values": expected}


def test_progress_is_silent_off_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    with console.progress() as progress:
        progress("quantizing", 1, 2)
    assert capsys.readouterr() == ("", "")


def test_progress_is_drawn_on_a_terminal_s_stderr(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with console.progress() as progress:
        progress("quantizing [/w]", 1, 2)
    assert "quantizing [/w]" in terminal.getvalue()
    assert "50%" in terminal.getvalue()
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("value", "unit", "shown"),
    [
        (0, "B", "0 B"),
        (999, "B", "999 B"),
        (999_700, "B", "1 MB"),
        (46_440_000, "B", "46.4 MB"),
        (0.01234, "J", "12.3 mJ"),
        (1_200_000, "", "1.2 M"),
    ],
)
def test_quantities(value, unit, shown):
    assert display.quantity(value, unit) == shown
