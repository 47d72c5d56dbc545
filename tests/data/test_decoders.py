"""The built-in text as a decoder's examples."""

import json
import shutil

import numpy as np
import onnx
import onnx_ir as ir
import pytest

import goboc
from goboc.data.decoders import decoder_examples
from tests import graphs

VOCABULARY, WIDTH, START = 30_522, 32, 7


def embedded(g):
    ids = g.input("input_ids", np.ones((1, 4), np.int64), ["batch", "tokens"])
    return g.op("Gather", g.weight(VOCABULARY, WIDTH, scale=1), ids)


def encoder(width=WIDTH):
    g = graphs.Graph(seed=1)
    return g.model(
        {g.op("MatMul", embedded(g), g.weight(WIDTH, width)): ["batch", "tokens", width]}
    )


def decoder(reads_states):
    g = graphs.Graph()
    past = g.input("past_key_values.0.key", g.normal(1, 0, WIDTH), ["batch", "past", WIDTH])
    x = embedded(g)
    g.op("Concat", past, x, axis=1, outputs=["present.0.key"])
    if reads_states:
        states = g.input("encoder_hidden_states", g.normal(1, 3, WIDTH), ["batch", "source", WIDTH])
        x = g.op("Add", x, g.with_axes("ReduceMean", states, [1]))
    y = g.op("MatMul", g.op("Tanh", x), g.weight(WIDTH, 256))
    return g.model({y: ["batch", "tokens", 256], "present.0.key": ["batch", "total", WIDTH]})


@pytest.fixture
def folder(minilm_tokenizer, tmp_path):
    shutil.copy(minilm_tokenizer, tmp_path)
    (tmp_path / "config.json").write_text(json.dumps({"decoder_start_token_id": START}))
    onnx.save(encoder(), tmp_path / "encoder_model.onnx")
    onnx.save(decoder(reads_states=True), tmp_path / "decoder_model.onnx")
    return tmp_path


def test_the_decoder_is_fed_the_text_one_token_behind_the_encoder(folder):
    model = ir.from_proto(decoder(reads_states=True))
    examples = decoder_examples(model, None, [folder / "decoder_model.onnx"], 500)
    assert 300 < examples.tokens <= 500
    for row in examples.rows:
        ids, separator = row["input_ids"], [[102]]
        assert (ids[0, 0], row["past_key_values.0.key"].shape) == (START, (1, 0, WIDTH))
        (states,) = graphs.run_stock(encoder(), {"input_ids": np.hstack([ids[:, 1:], separator])})
        np.testing.assert_allclose(row["encoder_hidden_states"], states, atol=1e-6)


def test_a_preset_calibrates_a_decoder_only_with_its_own_encoder_beside_it(folder):
    path = folder / "decoder_model.onnx"
    assert goboc.compile(path, preset="small").calibration.used
    onnx.save(encoder(width=WIDTH + 1), folder / "encoder_model.onnx")
    with (
        pytest.warns(UserWarning, match="not calibrated"),
        pytest.warns(UserWarning, match="encoder_model.onnx gives the decoder no examples"),
    ):
        assert goboc.compile(path, preset="small").calibration is None


def test_a_language_models_cache_starts_empty(minilm_tokenizer):
    result = goboc.compile(decoder(reads_states=False), preset="small", tokenizer=minilm_tokenizer)
    assert result.calibration.used
    assert "built-in" in result.check.inputs
