"""Choosing a table's column, saying what was read, and tables in binary files."""

import gzip
import io
import tarfile
import zipfile

import onnx
import openpyxl
import pyarrow
import pytest
from pyarrow import parquet
from tokenizers import Tokenizer, models, pre_tokenizers

import goboc
from goboc import DataError, OptionError
from goboc.data import tables, texts
from goboc.data.columns import parse_text_column
from goboc.data.texts import read_texts
from tests import graphs

TEXTS = ["where is my order", "the parcel came late and was wet", "could you send another"]
LABELS = ["question", "complaint", "request"]


def csv_of(*columns):
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    sheet = book.create_sheet("Tickets")  # After an empty one.
    for row in rows:
        sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet_of(**columns):
    file = io.BytesIO()
    parquet.write_table(pyarrow.table(columns), file, row_group_size=7)
    return file.getvalue()


def archive(module, write):
    file = io.BytesIO()
    with module(file) as opened:
        write(opened)
    return file.getvalue()


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize(
    ("labels", "rows"),
    [
        (LABELS, TEXTS),
        (LABELS[::-1], TEXTS[::-1]),
        (["review", "question", "review"], ["thanks", *TEXTS[1:]]),
        (["question", "billing issue", "late delivery"], TEXTS),
    ],
)
def test_a_label_is_not_taken_for_a_columns_name(tmp_path, labels, rows):
    assert read_texts(saved(tmp_path, "a.csv", csv_of(labels, rows))).texts == rows


def test_a_named_column_of_labels_beside_prose_is_doubted(tmp_path):
    path = saved(tmp_path, "a.csv", "query,body\n" + csv_of(["red", "green", "blue"], TEXTS))
    with pytest.warns(UserWarning, match="from 'query'; choose a column with `text_column`"):
        assert read_texts(path).texts == ["red", "green", "blue"]


HEADED = "Export\nid,text,What did the customer say to us?\n" + csv_of(range(3), LABELS, TEXTS)


@pytest.mark.parametrize(
    ("name", "content", "column", "expected"),
    [
        ("a.csv", HEADED, "what did the customer say to us", TEXTS),
        ("a.txt", HEADED, "What did the customer say to us?", TEXTS),
        ("a.csv", csv_of(LABELS, TEXTS), 1, LABELS),
        ("a.csv", csv_of(LABELS, TEXTS), ["2", "1"], list(zip(TEXTS, LABELS, strict=True))),
        ("a.jsonl", '{"text": "no", "body": "yes"}', "body", ["yes"]),
        ("a.txt", "\n".join(TEXTS), "body", TEXTS),  # The name is for the command's other file.
        ("a.parquet", parquet_of(t=[{"en": "yes", "fr": "oui"}]), "t.fr", ["oui"]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_the_column_can_be_chosen(tmp_path, name, content, column, expected):
    path = saved(tmp_path, name, content)
    assert read_texts(path, columns=parse_text_column(column)).texts == expected


@pytest.mark.parametrize("column", ["body", "0", "3"])
def test_a_column_that_is_not_there_is_refused_with_those_that_are(tmp_path, column):
    path = saved(tmp_path, "a.csv", "label,text\n" + csv_of(LABELS, TEXTS))
    with pytest.raises(DataError, match="from 1 to 2, or a name: 'label', 'text'"):
        read_texts(path, columns=[column])


@pytest.mark.parametrize("column", ["", [], [1, 2, 3], 1.5])
def test_what_names_no_column_is_refused(column):
    with pytest.raises(OptionError, match="text_column"):
        parse_text_column(column)


BINARY = {
    "a.parquet": parquet_of(id=[1, 2, 3, 4], text=[*TEXTS, None], tags=[["a"]] * 4),
    "categories.pq": parquet_of(text=pyarrow.array(TEXTS).dictionary_encode()),
    "a.xlsx": workbook([["Monday"], [], ["id", "text"], *enumerate(TEXTS)]),
    "headless.xlsx": workbook(zip(LABELS, TEXTS, strict=True)),
    "a.jsonl.gz": gzip.compress("".join(f'"{text}"\n' for text in TEXTS).encode()),
    "A.CSV.GZ": gzip.compress(csv_of(LABELS, TEXTS).encode("utf-16")),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_files_read_like_a_csv(tmp_path, name):
    assert read_texts(saved(tmp_path, name, BINARY[name])).texts == TEXTS


@pytest.mark.parametrize("name", BINARY)
def test_a_binary_file_that_is_cut_off_is_named(tmp_path, name):
    with pytest.raises(DataError, match=f"{name} is (not a sound|a damaged)"):
        read_texts(saved(tmp_path, name, BINARY[name][:-30]))


def test_a_long_parquet_file_is_sampled_evenly(tmp_path, monkeypatch):
    monkeypatch.setattr(texts, "MAX_TEXTS", 4)
    monkeypatch.setattr(tables, "_ROWS_PER_BATCH", 7)
    found = read_texts(saved(tmp_path, "a.parquet", parquet_of(text=list(map(str, range(20))))))
    assert found.texts == ["0", "5", "10", "15"]
    assert "sample of its 20 rows" in found.note


REFUSED = {
    "a.parquet": (BINARY["a.parquet"], "more than the limit"),
    "a.xlsx": (BINARY["a.xlsx"], "more than the limit"),
    "a.txt.gz": (gzip.compress(bytes(65 << 20), 1), "64 MiB unpacked"),
    "a.xls": (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    "lfs.parquet": ("version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    "a.zip": (
        archive(lambda file: zipfile.ZipFile(file, "w"), lambda zip: zip.writestr("a.csv", "a")),
        "unpack it",
    ),
    "a.tar.gz": (
        archive(
            lambda file: tarfile.open(fileobj=file, mode="w:gz"),  # noqa: SIM115
            lambda tar: tar.addfile(tarfile.TarInfo("a.csv")),
        ),
        "unpack it",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_too_large_or_foreign_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tables, "MAX_PARQUET_BYTES", 10)
    monkeypatch.setattr(tables, "MAX_WORKBOOK_BYTES", 10)
    with pytest.raises(DataError, match=REFUSED[name][1]):
        read_texts(saved(tmp_path, name, REFUSED[name][0]))


@pytest.fixture
def model(tmp_path):
    words = {word: at for at, word in enumerate(dict.fromkeys(" ".join(["?", *TEXTS]).split()))}
    tokenizer = Tokenizer(models.WordLevel(words, unk_token="?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    onnx.save(graphs.encoder(layers=1), tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


def test_both_commands_say_what_they_read(run_goboc, model, tmp_path):
    path = saved(tmp_path, "a.csv", "text,body\n" + csv_of(LABELS, TEXTS))
    note = f"Read 3 examples from column 'body' of {path}. The first is 'where is my order'."
    flags = "--inputs", path, "--text-column", "body"
    assert note in " ".join(run_goboc("compile", model, *flags).stdout.split())
    assert note in run_goboc("compare", model, model, *flags, "--json").json()["notes"]


def test_a_column_is_taken_from_dicts_too(model):
    records = [{"id": 1, "body": text} for text in TEXTS]
    assert goboc.compare(model, model, records, text_column="body").inputs == "3 examples"
