"""The share of nearest neighbours that `compare` says are kept, against scikit-learn's search."""

import json

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from sklearn.neighbors import NearestNeighbors

import goboc

RANDOM = np.random.default_rng(0)
TABLE = RANDOM.standard_normal((500, 16), np.float32)
NOISY = TABLE + 0.5 * RANDOM.standard_normal(TABLE.shape, np.float32)
IDS = RANDOM.permutation(500)[:480].reshape(80, 6)
LENGTHS = RANDOM.integers(2, 7, 80)
FEEDS = {"input_ids": IDS, "attention_mask": (np.arange(6) < LENGTHS[:, None]).astype(np.int64)}


def lookup(table, *outputs):
    """A fixed length, so that the padding stays. `sentence_embedding` is the second token's row."""
    nodes = [helper.make_node("Gather", ["table", "input_ids"], ["x"])]
    for name in outputs:
        pooled = helper.make_node("Gather", ["x", "one"], [name], axis=1)
        is_pooled = name == "sentence_embedding"
        nodes.append(pooled if is_pooled else helper.make_node("Identity", ["x"], [name]))
    graph = helper.make_graph(
        nodes,
        "lookup",
        [helper.make_tensor_value_info(name, onnx.TensorProto.INT64, ["n", 6]) for name in FEEDS],
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in outputs],
        [numpy_helper.from_array(table, "table"), numpy_helper.from_array(np.array(1), "one")],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def compare(*outputs, feeds=FEEDS):
    return goboc.compare(lookup(TABLE, *outputs), lookup(NOISY, *outputs), feeds, layers=False)


def expected(pool):
    old, new = (
        [pool(table[ids[:length]]) for ids, length in zip(IDS, LENGTHS, strict=True)]
        for table in (TABLE, NOISY)
    )

    def search(queries, index):
        found = NearestNeighbors(metric="cosine").fit(index).kneighbors(queries, 11, False)
        return [set(row[row != own][:10]) for own, row in enumerate(found)]

    pairs = (zip(search(old, old), search(new, index), strict=True) for index in (new, old))
    return pytest.approx([np.mean([len(a & b) / 10 for a, b in each]) for each in pairs])


@pytest.mark.parametrize(
    ("config", "pooling", "pool"),
    [
        ({}, "mean", lambda x: x.mean(0)),
        (
            {"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False},
            "cls",
            lambda x: x[0],
        ),
        ({"pooling_mode": "lasttoken"}, "lasttoken", lambda x: x[-1]),
        ({"pooling_mode": ["max", "mean"]}, "max+mean", lambda x: np.r_[x.max(0), x.mean(0)]),
    ],
)
def test_states_are_pooled_the_models_own_way(run_goboc, tmp_path, config, pooling, pool):
    (tmp_path / "pool").mkdir()
    (tmp_path / "pool/config.json").write_text(json.dumps(config))
    modules = [{}, {"type": "a.Pooling", "path": "pool"}, {"type": "a.Dense", "path": "2_Dense"}]
    (tmp_path / "modules.json").write_text(json.dumps(modules))
    paths = tmp_path / "a.onnx", tmp_path / "b.onnx"
    for table, path in zip((TABLE, NOISY), paths, strict=True):
        onnx.save(lookup(table, "last_hidden_state"), path)
    np.savez(tmp_path / "x.npz", **FEEDS)
    command = "compare", *paths, "--inputs", tmp_path / "x.npz", "--no-layers"
    result = run_goboc(*command, "--json").json()
    found = result["neighbours"]
    assert (found["pooling"], found["examples"], found["k"]) == (pooling, 80, 10)
    assert [found["kept_new_index"], found["kept_old_index"]] == expected(pool)
    assert "without the module 2_Dense" in result["notes"][-1]
    assert f"{found['kept_old_index']:.1%}" in run_goboc(*command).stdout


def test_a_pooled_output_comes_first():
    found = compare("last_hidden_state", "sentence_embedding").neighbours
    assert (found.output, found.pooling) == ("sentence_embedding", None)
    assert [found.kept_new_index, found.kept_old_index] == expected(lambda x: x[1])


@pytest.mark.parametrize("outputs", [["logits"], ["logits", "last_hidden_state"], ["y"]])
def test_nothing_is_said_of_a_model_that_is_no_embedder(outputs):
    result = compare(*outputs)
    assert (result.neighbours, result.notes) == (None, ())


def test_nothing_is_said_of_generated_inputs():
    result = compare("last_hidden_state", feeds=None)
    assert (result.neighbours, result.notes) == (None, ())


def test_few_distinct_examples_have_few_neighbours():
    def first(count):
        feeds = {name: np.tile(array[:count], (3, 1)) for name, array in FEEDS.items()}
        return compare("last_hidden_state", feeds=feeds)

    assert (first(12).neighbours.examples, first(12).neighbours.k) == (12, 2)
    assert first(5).neighbours is None
    assert "too few" in first(5).notes[0]
