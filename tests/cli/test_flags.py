import re
from pathlib import Path

import pytest

import goboc
from goboc import OptionError
from goboc.cli import flags


@pytest.mark.parametrize("dims", ["1x3x224", "1,3,224", "[1, 3, 224]", "1X3X224"])
def test_shapes_are_read_as_people_write_them(dims):
    assert flags.shapes([f"pixels={dims}"]) == {"pixels": (1, 3, 224)}


@pytest.mark.parametrize("text", ["pixels", "=1", "pixels=", "x=1x-3", "x=1x", "x=2.5", "x=²"])
def test_a_bad_shape_names_its_flag(text):
    with pytest.raises(OptionError, match="--shape"):
        flags.shapes([text])


def test_the_last_assignment_to_a_name_counts():
    pairs = flags.assignments("--param", ["a=1", "b = 2", "a=3"])
    assert list(pairs.items()) == [("b", "2"), ("a", "3")]


def test_only_the_command_line_spells_flags():
    package = Path(goboc.__file__).parent
    # Passes and backends are links in a checkout, which `rglob` does not follow.
    folders = [folder for folder in package.iterdir() if folder.is_dir() and folder.name != "cli"]
    spelt = [
        f"{file}: {line}"
        for file in (file for folder in folders for file in folder.rglob("*.py"))
        for line in file.read_text().splitlines()
        if re.search(r"(?<![\w-])--[a-z]", line) and "optimum-cli" not in line
    ]
    assert len(folders) > 5
    assert spelt == []


def test_a_message_names_an_option_as_its_caller_gave_it(run_goboc):
    assert "--embedding-bits takes" in run_goboc("compile", "x", "--embedding-bits", 9).error()
    with pytest.raises(OptionError, match=r"^`embedding_bits` takes"):
        goboc.compile("x", embedding_bits=9)


@pytest.mark.parametrize(
    ("keyword", "value", "flag"),
    [
        ("seq_len", ..., "--seq-len"),
        ("check", False, "--no-check"),
        ("bits", 4, "--bits 4"),
        ("overrides", {"head": "float"}, "--set 'head=float'"),
    ],
)
def test_a_keyword_is_spelt_as_its_flag(keyword, value, flag):
    assert flags.spell(keyword, value) == flag
