"""The built-in calibration text, and what each vocabulary covers of it."""

import onnx_ir as ir
import pytest
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer, models, pre_tokenizers

from goboc.core.io.models import load_model
from goboc.data.builtin import builtin_examples, covered_texts, takes_text
from tests import graphs

MODEL = ir.from_proto(graphs.encoder(layers=1))


def languages(repository):
    tokenizer = Tokenizer.from_file(hf_hub_download(repository, "tokenizer.json"))
    return {text.language for text in covered_texts(tokenizer)}


@pytest.mark.parametrize(
    ("repository", "expected"),
    [
        ("Xenova/all-MiniLM-L6-v2", {"en"}),  # Letters and unknown tokens.
        ("FacebookAI/roberta-base", {"en"}),  # Bytes.
        ("google-t5/t5-small", {"en", "de", "ro"}),
    ],
)
def test_a_language_that_is_shredded_is_not_covered(repository, expected):
    assert languages(repository) == expected


def test_a_multilingual_vocabulary_covers_all_but_the_languages_kept_for_testing():
    covered = languages("google-bert/bert-base-multilingual-cased")
    assert len(covered) == 26
    assert not covered & {"tr", "fi", "vi", "th"}


def test_the_examples_are_short_and_long_with_pairs_and_no_unknown_token(minilm, minilm_tokenizer):
    examples = builtin_examples(load_model(minilm), minilm_tokenizer)
    lengths = [row["input_ids"].size for row in examples.rows]
    assert 10_000 < examples.tokens < 12_000
    assert 0.5 < sum(length for length in lengths if length < 40) / examples.tokens < 0.7
    assert sum(row["token_type_ids"].any() for row in examples.rows) > 40
    unknown = Tokenizer.from_file(str(minilm_tokenizer)).token_to_id("[UNK]")
    assert not any(unknown in row["input_ids"] for row in examples.rows)


def test_there_are_none_without_a_tokenizer_that_covers_any(tmp_path):
    assert takes_text(MODEL)
    assert builtin_examples(MODEL, None, [tmp_path / "model.onnx"]) is None
    proteins = Tokenizer(models.WordLevel({"?": 0, "A": 1, "C": 2}, unk_token="?"))
    proteins.pre_tokenizer = pre_tokenizers.Whitespace()
    assert builtin_examples(MODEL, proteins) is None


def test_there_are_none_for_a_model_that_takes_no_text(minilm_tokenizer):
    model = ir.from_proto(graphs.encoder(layers=1))
    model.graph.inputs[0].name = "pixel_values"
    assert not takes_text(model)
    assert builtin_examples(model, minilm_tokenizer) is None
