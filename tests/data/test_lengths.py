"""Where a text is cut, and how examples in a fixed batch are counted."""

import json
import shutil

import numpy as np
import onnx_ir as ir
import pytest
from tokenizers import Tokenizer

import goboc
from goboc.core.io.models import load_model
from goboc.data.reading import read_examples
from tests import graphs

MODEL = ir.from_proto(graphs.encoder(layers=1))
BERT = {"config": {"model_type": "bert", "max_position_embeddings": 400}}
UNLIMITED = {"tokenizer_config": {"model_max_length": 10**30}}
ROBERTA = {"model_type": "xlm-roberta", "max_position_embeddings": 130, "pad_token_id": 1}


@pytest.mark.parametrize(
    ("files", "length"),
    [
        (
            BERT
            | {"sentence_bert_config": {"max_seq_length": 256}}
            | {"tokenizer_config": {"model_max_length": 300}},
            256,
        ),
        (BERT | {"tokenizer_config": {"model_max_length": 300}}, 300),
        (BERT | UNLIMITED, 400),
        ({"config": ROBERTA | {"max_position_embeddings": 66}}, 64),
        ({"config": ROBERTA, "tokenizer_config": {"model_max_length": 512}}, 128),
        ({"config": {"model_type": "clip", "text_config": {"max_position_embeddings": 77}}}, 77),
        ({"config": {"model_type": "gpt2", "n_positions": 40}}, 40),
        ({"config": {"max_position_embeddings": 8192}}, 512),
        ({"config": ["damaged"]}, 128),  # Only now, what tokenizer.json itself holds.
    ],
)
@pytest.mark.parametrize("place", ["beside the model", "beside the tokenizer"])
def test_a_text_is_cut_to_the_models_own_limit(tmp_path, minilm_tokenizer, files, length, place):
    shutil.copy(minilm_tokenizer, tmp_path / "tokenizer.json")
    for name, content in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    (tmp_path / "a.txt").write_text("dog " * 600 + "\nshort")
    where = (None, [tmp_path / "onnx/model.onnx"]) if "model" in place else (tmp_path, [])
    examples = read_examples(tmp_path / "a.txt", MODEL, *where)
    assert [row["input_ids"].size for row in examples.rows] == [length, 3]
    assert examples.note.endswith(f"1 was cut to {length} tokens.")


def test_without_a_configuration_the_table_of_positions_is_the_limit(minilm, minilm_tokenizer):
    model = load_model(minilm)
    table = model.graph.initializers["embeddings.position_embeddings.weight"]
    table.const_value = ir.tensor(np.zeros((40, 384), np.float32))
    examples = read_examples(["dog " * 600], model, Tokenizer.from_file(str(minilm_tokenizer)))
    assert examples.tokens == 40


@pytest.mark.filterwarnings("ignore:calibrat")
def test_examples_in_fixed_batches_are_counted_one_by_one():
    g = graphs.Graph()
    g.op("MatMul", g.input("x", g.normal(7, 64)), g.weight(64, 64), outputs=["y"])
    model = g.model({"y": [7, 64]})
    model.graph.input[0].type.tensor_type.shape.dim[0].dim_value = 7
    result = goboc.compile(model, calibrate={"x": g.normal(160, 64)}, inputs={"x": g.normal(9, 64)})
    assert (result.calibration.examples, result.check.inputs) == (160, "9 held-out examples")
