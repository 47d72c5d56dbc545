"""Reading examples from files as people save them."""

import json

import numpy as np
import onnx_ir as ir
import pytest
from tokenizers import Tokenizer

from goboc import DataError
from goboc.data.reading import read_examples
from goboc.data.texts import read_texts
from tests import graphs

TEXTS = ["The café opens at nine, they say.", "Nobody said “no” to it.", "A dog runs on ice."]
PLAIN = [text.replace(",", "") for text in TEXTS]
PAIRS = list(zip(TEXTS, reversed(TEXTS), strict=True))
MODEL = ir.from_proto(graphs.encoder(layers=1))


def table(header, line, rows=TEXTS):
    return header + "".join(line.format(*([row] if isinstance(row, str) else row)) for row in rows)


def json_lines(make, rows=TEXTS):
    return "".join(json.dumps(make(row)) + "\n" for row in rows)


SQUAD = {"data": [{"paragraphs": [{"context": c, "qas": [{"question": q}]} for q, c in PAIRS]}]}
FILES = {
    "lines.txt": (table("", "  {}\n\n"), TEXTS),
    "one-column.csv": (table("text\n", '"{}"\n'), TEXTS),
    "report.csv": (
        table("Details,Details,Marks\nid,text,stars\n", '7,"{}",5\n') + "Total,,15",
        TEXTS,
    ),
    "labelled.txt": (table("", "1 {}\n") * 7, TEXTS * 7),
    "pasted.jsonl": (f"```json\n{json_lines(str)}```\n", TEXTS),
    "excel.csv": (table("sep=;\nExport of Monday;\nlabel;Text\n", "0;{}\n"), TEXTS),
    "decimal-commas.csv": (table("", "{};4,75\n", PLAIN), PLAIN),
    "spaced-decimal-commas.csv": (table("", "{}; 4,75\n", PLAIN), PLAIN),
    "prose-commas.csv": (table("", "Well, {};1\n", PLAIN), [f"Well, {t}" for t in PLAIN]),
    "prose-semicolons.csv": (table("", "1,So; {}\n", PLAIN), [f"So; {t}" for t in PLAIN]),
    "prose-semicolons.tsv": (table("", "So; {}\t1\n", PLAIN), [f"So; {t}" for t in PLAIN]),
    "bars.csv": (table("", "Well, {}|1,5\n", PLAIN), [f"Well, {t}" for t in PLAIN]),
    "glue.tsv": (table("sentence\tlabel\n", "{}\t1\n"), TEXTS),
    "tabbed.txt": (table("", "positive\t{}\n"), TEXTS),
    "pairs.csv": (table("", '"{}","{}",4.5\n', PAIRS), PAIRS),
    "pairs.tsv": (table("hypothesis\tpremise\n", "{1}\t{0}\n", PAIRS), PAIRS),
    "texts.jsonl": (json_lines(lambda text: {"id": 1, "text": text}), TEXTS),
    "commented.txt": ("# Mine.\n// Too.\n" + json_lines(lambda text: {"text": text}), TEXTS),
    "array.txt": (json.dumps([{"text": text} for text in TEXTS], indent=1), TEXTS),
    "hashtags.txt": (table("#tag\n[1] see\n", "{}\n"), ["#tag", "[1] see", *TEXTS]),
    "strings.jsonl": (json_lines(str), TEXTS),
    "pairs.jsonl": (json_lines(lambda p: {"hypothesis": p[1], "premise": p[0]}, PAIRS), PAIRS),
    "lists.jsonl": (json_lines(list, PAIRS), PAIRS),
    "array.json": (json.dumps(TEXTS), TEXTS),
    "squad.json": (json.dumps(SQUAD, indent=1), PAIRS),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("saved", ["utf-8 \n", "utf-8-sig \r\n", "utf-16 \r\n", "utf-16-le \r"])
def test_each_format_however_it_was_saved(tmp_path, name, saved):
    (content, expected), (encoding, newline) = FILES[name], saved.split(" ")
    (tmp_path / name).write_text(content, encoding, newline=newline)
    assert read_texts(tmp_path / name).texts == expected


def test_a_guess_at_the_text_column_is_told(tmp_path):
    rows = [f'Ann Lee{"e" * at},"{text}",5' for at, text in enumerate(TEXTS)]
    (tmp_path / "a.csv").write_text("\n".join(["Customer,Comment body,Stars", *rows]), "utf-8")
    with pytest.warns(UserWarning, match="from 'Comment body';"):
        assert read_texts(tmp_path / "a.csv").texts == TEXTS


def test_a_stray_byte_spoils_no_other_character(tmp_path):
    (tmp_path / "a.txt").write_bytes("Собака café\n".encode() + "naïve".encode("cp1252"))
    with pytest.warns(UserWarning, match="line 2"):
        assert read_texts(tmp_path / "a.txt").texts == ["Собака café", "naïve"]


def test_a_windows_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.txt").write_text("\n".join(TEXTS), "cp1252")
    with pytest.warns(UserWarning, match="line 1.*Windows-1252"):
        assert read_texts(tmp_path / "a.txt").texts == TEXTS


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Собака бежит", "cp1251"), ("これはペンです", "shift_jis"), ("Żółć i łąka", "cp1250")],
)
def test_a_named_code_page(tmp_path, text, encoding):
    for saved_as in (encoding, "utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "a.txt").write_text(text, saved_as)
        assert read_texts(tmp_path / "a.txt", encoding).texts == [text]


def test_json_with_comments_and_trailing_commas(tmp_path):
    content = r"""[  // Mine, with a " in it.
      {"text": "see http://a.org/#b, ]", /* two
         lines */ },
      {"text": "a \"quoted, }\" word\\",},  # The last.
    ]"""
    (tmp_path / "a.json").write_text(content)
    assert read_texts(tmp_path / "a.json").texts == [
        "see http://a.org/#b, ]",
        'a "quoted, }" word\\',
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", b"\n \n", "holds no text"),
        ("a.csv", b"1,2\n3,4\n", "holds no text"),
        ("a.txt", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not a text file"),
        ("a.txt", b"\xef\xbb\xbfA dog\n\xff", r"damaged UTF-8 \(line 2"),
        ("a.jsonl", b'{"text": "a"}\n/* open\n{"text": "b"}\n', "line 2"),
        ("a.txt", b"A dog\n" + "Собака бежит".encode("cp1251"), "line 2.*`encoding="),
        ("a.txt", "これはペンです".encode("cp932"), "save it as UTF-8"),
        ("a.jsonl", b'{"text": "a"}\n{"text": }\n', "line 2"),
        pytest.param("a.jsonl", b"[" * 100_000, "nested too deeply", id="deep"),
        ("a.npz", b"PK\x03\x04 cut off", "numpy.savez"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=cause):
        read_examples(tmp_path / name, MODEL)


def test_arrays_are_cast_and_lose_their_padding_and_labels(tmp_path):
    arrays = {name: array.astype(np.int32) for name, array in graphs.encoder_inputs(3, 9).items()}
    np.savez_compressed(tmp_path / "a.npz", labels=np.arange(3), **arrays)
    examples = read_examples(tmp_path / "a.npz", MODEL)
    assert [row["input_ids"].shape for row in examples.rows] == [(1, 9), (1, 7), (1, 5)]
    assert {name: a.dtype for name, a in examples.rows[2].items()} == dict.fromkeys(
        arrays, np.int64
    )
    np.testing.assert_array_equal(examples.rows[2]["input_ids"][0], arrays["input_ids"][2, :5])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"input_ids": None}, "no array for the input 'input_ids'"),
        ({"input_ids": np.ones((1, 9), int)}, "first axis"),
        ({"input_ids": np.full((2, 9), 0.5)}, "cannot hold"),
        ({"attention_mask": np.zeros((2, 9), int)}, "nothing but padding"),
        ({"input_ids": np.array([[1], [1, 2]], object)}, "numpy.savez"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(tmp_path, change, cause):
    arrays = {name: a for name, a in (graphs.encoder_inputs() | change).items() if a is not None}
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(DataError, match=cause):
        read_examples(tmp_path / "a.npz", MODEL)


def test_pairs_are_tokenized_by_the_tokenizer_above_the_onnx_folder(minilm, minilm_tokenizer):
    oracle = Tokenizer.from_file(str(minilm_tokenizer))
    oracle.no_padding()
    (row,) = read_examples(PAIRS[:1], MODEL, beside=[minilm]).rows
    assert row["input_ids"].tolist() == [oracle.encode(*PAIRS[0]).ids]
    assert row["token_type_ids"].tolist() == [oracle.encode(*PAIRS[0]).type_ids]
    with pytest.raises(DataError, match="`tokenizer`"):
        read_examples(TEXTS, MODEL)
    with pytest.raises(DataError, match="fast tokenizer"):
        read_examples(TEXTS, MODEL, tokenizer=object())


def test_the_tokenizer_of_another_model_is_named_as_a_cause(run_goboc, tmp_path, minilm_tokenizer):
    ir.save(MODEL, tmp_path / "model.onnx")
    (tmp_path / "a.txt").write_text("\n".join(TEXTS), "utf-8")
    flags = "--calibrate", tmp_path / "a.txt", "--tokenizer", minilm_tokenizer
    assert "any tokenizer" in run_goboc("compile", tmp_path / "model.onnx", *flags).error()
