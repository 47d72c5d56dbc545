from pathlib import Path

import pytest

from goboc.core.errors import OutputError
from goboc.core.io.atomic import atomic_folder

MARKER = "program.json"
OURS = '{"format": "goboc-test"}'


def write(target, text):
    with atomic_folder(target, MARKER) as draft:
        (draft / "host").mkdir()
        for name, content in {MARKER: OURS, "model.onnx": text, "host/0.onnx": text}.items():
            (draft / name).write_text(content)


def contents(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_text()
        for path in folder.rglob("*")
    }


def test_the_working_directory_stays_in_place_with_its_other_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(Path(), "first")
    Path("host/notes.txt").write_text("mine")
    write(Path(), "second")
    assert contents(Path()) == {
        MARKER: OURS,
        "model.onnx": "second",
        "host": False,
        "host/0.onnx": "second",
        "host/notes.txt": "mine",
    }


def test_a_users_own_file_by_the_markers_name_marks_nothing(tmp_path):
    (tmp_path / MARKER).write_text('{"format": "theirs"}')
    (tmp_path / "model.onnx").write_text("the float model")
    with pytest.raises(OutputError, match="holds other files"):
        write(tmp_path, "new")
    assert (tmp_path / "model.onnx").read_text() == "the float model"


def test_a_users_folder_is_not_replaced_by_a_file(tmp_path):
    (tmp_path / MARKER).write_text(OURS)
    (tmp_path / "model.onnx").mkdir()
    (tmp_path / "model.onnx" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(OutputError, match="is a folder"):
        write(tmp_path, "new")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("done", range(6))
def test_an_interruption_between_renames_leaves_the_earlier_result(tmp_path, monkeypatch, done):
    write(tmp_path, "first")
    before, rename, calls = contents(tmp_path), Path.rename, []

    def interrupted(source, destination):
        calls.append(source)
        if len(calls) == done + 1:
            raise KeyboardInterrupt
        return rename(source, destination)

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "second")
    assert contents(tmp_path) == before
