"""Run what the docs show, and check what they point to."""

import importlib.util
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import goboc
from goboc.cli import program
from tests.docs.pages import PAGES, ROOT, anchors, blocks, links

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
_IS_GOBOC = re.compile(r"(\w+=\S+ +)*goboc ")


def runnable(page):
    return [
        block
        for block in blocks(page)
        if not block.excuse
        and (block.language == "python" or any(map(_IS_GOBOC.match, block.commands())))
    ]


def words_of(line):
    lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    return list(lexer)


@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_the_code_and_commands_run(page, readers_folder, run_goboc):
    names = {"__name__": "__main__"}
    for block in runnable(page):
        if block.language == "python":
            block.execute(page, names)
        for line in filter(_IS_GOBOC.match, block.commands()):
            words = words_of(line)
            if words[0] == "goboc" and {"|", ">", "&&"}.isdisjoint(words):
                outcome = run_goboc(*words[1:])
                assert outcome.code == 0, f"{line}\n{outcome.stderr}"
            else:
                path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
                command = ["bash", "-o", "pipefail", "-c", line]
                subprocess.run(command, env=os.environ | {"PATH": path}, check=True)


@every_page
def test_commands_that_are_not_run_still_exist(page, run_goboc):
    makefile = (ROOT / "Makefile").read_text()
    for line in (line for block in blocks(page) for line in block.commands()):
        if found := re.search(r"\bgoboc ([a-z]+)([^|#]*)", line):
            described = run_goboc(found[1], "--help")
            assert described.code == 0, line
            for flag in re.findall(r"(?<= )--?[a-z][\w-]*", found[2]):
                assert re.search(rf"{flag}(?![\w-])", described.stdout), line
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"(?:^|`)make ([a-z][\w-]*)", text, re.MULTILINE):
        assert f"\n{target}:" in makefile
    for module in re.findall(r"python -m (models[\w.]*\w)", text):
        assert importlib.util.find_spec(module), module


@every_page
def test_links_lead_somewhere(page):
    for link in links(page):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@every_page
def test_the_source_files_named_exist(page):
    folders = "backends|goboc|models|passes|tests"
    for path in re.findall(rf"`((?:{folders})/[a-z_/\d.-]*)`", page.read_text(encoding="utf-8")):
        assert (ROOT / path).exists(), path


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))


def test_every_exit_code_is_documented():
    signals = {program.INTERRUPTED, program.BROKEN_PIPE, program.TERMINATED}
    rows = re.findall(
        r"^\| (\d+) \| (?:`(\w+)`)?", (ROOT / "docs/cli.md").read_text(), re.MULTILINE
    )
    documented = {int(code): kind for code, kind in rows}
    assert set(documented) == {0, program.OUT_OF_MEMORY, *signals, *program.EXIT_CODES.values()}
    assert all(documented[code] == kind.__name__ for kind, code in program.EXIT_CODES.items())


def test_every_public_name_is_documented():
    named = set(re.findall(r"`(?:goboc\.)?(\w+)[`(]", (ROOT / "docs/api.md").read_text()))
    assert set(goboc.__all__) <= named
