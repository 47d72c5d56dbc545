"""Widths, and the patterns that set them."""

import pytest
from onnx import helper

import goboc
from goboc.compiler import pipeline
from goboc.core.io.models import load_model
from goboc.passes.weights.find_weights import find_weights
from goboc.passes.weights.names import matches
from goboc.passes.weights.plan_bits import plan_bits
from tests.graphs import Graph, encoder

QUERY = "encoder.layer.0.attention.self.query.weight"


def survey_of(model):
    loaded = load_model(model)
    pipeline.prepare(loaded)
    return find_weights(loaded)


def changed(survey, widths):
    """The weights to which `widths` gives other than the default."""
    default, plan = plan_bits(survey, 3, 4, {}), plan_bits(survey, 3, 4, widths)
    return {weight.name: bits for weight, bits in plan.items() if bits != default[weight]}


@pytest.fixture(scope="module")
def survey():
    return survey_of(encoder())


def test_tables_and_products_have_their_own_widths(survey):
    plan = {weight.name: bits for weight, bits in plan_bits(survey, 2, 5, {}).items()}
    assert {name for name, bits in plan.items() if bits != 2} == {
        "embeddings.word_embeddings.weight",
        "embeddings.position_embeddings.weight",
    }
    assert set(plan.values()) == {2, 5}


@pytest.mark.parametrize(
    "pattern",
    [
        QUERY,
        "layer.0.*.query",
        "/encoder/layer.0/attention/self/query/MatMul",
        "layer.[0].attention.self.quer?",
    ],
)
def test_a_pattern_matches_module_paths_and_node_names(survey, pattern):
    assert changed(survey, {pattern: 6}) == {QUERY: 6}


def test_a_pattern_matches_the_exporters_tensor_name(survey):
    model = encoder()
    node = next(node for node in model.graph.node if node.op_type == "MatMul")
    assert node.input[1].startswith("onnx::MatMul_")
    assert changed(survey, {node.input[1]: "float"}) == {QUERY: "float"}


def test_a_pattern_matches_the_scopes_of_the_dynamo_exporter():
    g = Graph()
    y = g.op("MatMul", g.input("x", g.normal(1, 64)), g.weight(64, 64, name="val_7"))
    scopes = "['', 'block', 'block.dense', 'linear_3']"
    helper.set_metadata_props(g.nodes[0], {"pkg.torch.onnx.name_scopes": scopes})
    assert changed(survey_of(g.model({y: [1, 64]})), {"block.dense": 5}) == {
        "block.dense.weight": 5
    }


def test_the_last_pattern_to_match_counts(survey):
    widths = changed(survey, {"layer.0.attention": 5, QUERY: 2})
    assert (widths.pop(QUERY), list(widths.values())) == (2, [5, 5, 5])


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        ("layer.1", "encoder.layer.1.output", True),
        ("layer.1", "encoder.layer.10.output", False),
        ("layer.1*", "encoder.layer.10.output", True),
        ("layer.1.", "encoder.layer.1.output", True),
        ("embeddings", "embeddings.word_embeddings.weight", True),
        ("put", "encoder.output", False),
        ("h[0]", "model.h[0].dense", True),
        ("a(b", "x.a(b.y", True),
        ("*", "anything", True),
    ],
)
def test_a_pattern_cuts_no_word(pattern, name, expected):
    assert matches(pattern, [name]) == expected


def test_a_pattern_that_matches_nothing_is_an_error_with_the_nearest_names(survey):
    with pytest.raises(goboc.OptionError, match=r"'pooler.dens' matches no weight.* pooler.dense"):
        plan_bits(survey, 3, 4, {"pooler.dens": 4})


def test_a_tensor_that_must_stay_float_can_be_set_to_float_but_not_to_bits(survey):
    assert changed(survey, {"token_type_embeddings": "float"}) == {}
    with pytest.raises(goboc.OptionError, match=r"matches only .*token_type.* fewer than 4,096"):
        plan_bits(survey, 3, 4, {"token_type_embeddings": 4})
