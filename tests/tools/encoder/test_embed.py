import gzip
import json

import numpy as np
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

import goboc
from goboc.data import texts as readers
from tests.embedders import assert_close, compiled, means, outputs, sentences, unit, write_folder

A, B, C = "w1 w2 w3", "w4 w5", "w6 w7 w8 w9"
# Each has rows that the examples for calibration would leave out.
FILES = {
    "lines.txt": (f"\n{A}\n \n```\n{A}\n{B}\n\n", ["", A, "", "```", A, B, ""]),
    "windows.txt": (f"\ufeff{A}\r\n\r\n{B}", [A, "", B]),
    "table.csv": (
        f'A title\n\nid,text\n1,{A}\n2,\n,\n\n3,"w4\nw5"\nid,text\nTotal,{C}\n',
        [A, "", "", B, "text", C],
    ),
    "headless.tsv": (
        "\tan odd one w1\n1\tthe next w2\n2\t\n3\tthe last w3\n",
        ["an odd one w1", "the next w2", "", "the last w3"],
    ),
    "column.csv": (f'text\n{A}\n\n""\ntext\n{B}\n', [A, "", "", "text", B]),
    "records.jsonl": (
        f'{{"text": "{A}"}}\n{{"text": null}}\n{{}}\nnull\n'
        f'{{"tags": [1], "doc": {{"text": "{B}"}}}}\n',
        [A, "", "", "", B],
    ),
    "array.json": (json.dumps([A, "", None, B]), [A, "", "", B]),
}
has_empty_rows = pytest.mark.filterwarnings("ignore:.*no text; an empty row")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("model"), compiled())


@has_empty_rows
@pytest.mark.parametrize("name", FILES)
def test_each_row_gives_one_row(model, tmp_path, name):
    content, rows = FILES[name]
    (tmp_path / name).write_bytes(content.encode())
    result = goboc.embed(model, tmp_path / name)
    assert (result.path, result.empty) == ((tmp_path / name).with_suffix(".npy"), rows.count(""))
    assert_close(np.load(result.path), means(compiled(), rows))


@has_empty_rows
@pytest.mark.parametrize("name", ["t.parquet", "t.xlsx", "t.txt.gz"])
def test_no_sample_is_taken(model, tmp_path, name, monkeypatch):
    monkeypatch.setattr(readers, "MAX_TEXTS", 3)
    monkeypatch.setattr(readers, "MAX_TEXT_BYTES", 20)
    rows, path = [A, None, *sentences(9)], tmp_path / name
    if name.endswith("parquet"):
        parquet.write_table(pyarrow.table({"text": rows}), path)
    elif name.endswith("xlsx"):
        book = openpyxl.Workbook()
        for row in ("text", *rows, None):
            book.active.append([row])
        book.save(path)
    else:
        path.write_bytes(gzip.compress("\n".join(row or "" for row in rows).encode()))
    goboc.embed(model, path)
    assert_close(np.load(tmp_path / "t.npy"), means(compiled(), [row or "" for row in rows]))


def test_the_command_says_what_it_did(run_goboc, model, tmp_path):
    (texts := tmp_path / "t.csv").write_text(f"title,body\n{A},{C} {C}\n{B},\n")
    flags = "--text-column", "body", "--max-length", 8, "--prompt", "w0 ", "--normalize"
    outcome = run_goboc("embed", model, texts, "-o", tmp_path / "v.npy", *flags)
    assert f"row 2 of {texts} has no text" in outcome.stderr
    for said in ("2 rows from column 'body'", "1 was cut to 8 tokens", "2 x 64", "texts a second"):
        assert said in outcome.stdout
    assert_close(np.load(tmp_path / "v.npy"), unit(means(compiled(), [f"w0 {C} {C}", "w0"], 8)))
    result = run_goboc("embed", model, texts, "--json", *flags).json()
    assert (result["shape"], result["kind"], result["cut"]) == ([2, 64], "vectors", 1)
    assert result["texts_per_second"] == pytest.approx(2 / result["seconds"])


def test_pairs_are_scored_by_a_reranker_and_questioned_by_an_embedder(run_goboc, model, tmp_path):
    (texts := tmp_path / "t.csv").write_text(f"query,passage\n{A},{B}\n{C},\n")
    scorer = write_folder(tmp_path / "scorer", compiled(scores=True))
    assert run_goboc("embed", scorer, texts).stderr == ""
    assert_close(np.load(tmp_path / "t.npy"), outputs(compiled(scores=True), [(A, B), (C, "")]))
    assert "one vector together" in run_goboc("embed", model, texts).stderr


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.txt", "\n\n", "holds no text"),
        ("t.csv", "id,text\n" + f"1,{A}\n" * 9 + f'2,"{B}\n3,{C}\n', "row 11 spans several lines"),
        ("t.jsonl", '"w1"\n{"data": [{"text": "w2"}, {"text": "w3"}]}', "row 2 of"),
    ],
)
def test_a_file_whose_rows_are_in_doubt_is_refused(
    run_goboc, model, tmp_path, name, content, message
):
    (tmp_path / name).write_text(content)
    outcome = run_goboc("embed", model, tmp_path / name)
    assert (outcome.code, message in outcome.error()) == (5, True)


def test_a_guessed_header_is_reported(run_goboc, model, tmp_path):
    (texts := tmp_path / "t.csv").write_text(f"hello\n{A}\n{B}\n")
    assert f"took row 1 of {texts} for its header" in run_goboc("embed", model, texts).stderr


def test_a_failure_leaves_the_earlier_result_and_the_input(run_goboc, model, tmp_path):
    def interrupt(stage, *_):
        if stage.startswith("encoding"):
            raise KeyboardInterrupt

    (texts := tmp_path / "t.txt").write_text(A)
    (tmp_path / "t.npy").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        goboc.embed(model, texts, progress=interrupt)
    assert run_goboc("embed", model, texts, "-o", texts).code == 6
    assert {file.read_text() for file in tmp_path.iterdir()} == {A, "earlier"}
