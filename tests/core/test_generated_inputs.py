import numpy as np
import pytest

import goboc
from goboc.core.generated_inputs import generate_inputs
from goboc.core.io.models import load_model
from tests.graphs import Graph, encoder


def feeds_for(inputs, **options):
    """`inputs` maps each name to its type and its declared shape."""
    g = Graph()
    for name, (dtype, shape) in inputs.items():
        g.input(name, np.zeros(1, dtype), shape)
    return generate_inputs(load_model(g.model({})), **options)


@pytest.mark.parametrize("compiled", [False, True])
def test_tokens_cover_their_table_and_stay_in_it(compiled):
    model = encoder(layers=1, vocabulary=70)
    model = goboc.compile(model, check=False).model if compiled else model
    feeds = generate_inputs(load_model(model), batch=8, length=100)
    assert set(feeds["input_ids"].ravel()) == set(range(70))
    assert feeds["attention_mask"].shape == (8, 100)
    assert feeds["attention_mask"].all()
    assert not feeds["token_type_ids"].any()


def test_the_seed_decides_the_values():
    first, again, other = (feeds_for({"x": (np.float16, [4])}, seed=s)["x"] for s in (1, 1, 2))
    assert first.dtype == np.float16
    assert list(first) == list(again) != list(other)


def test_free_dimensions_are_told_by_their_names():
    shapes = {
        "pixel_values": (["batch_size", "num_channels", "height", "width"], (2, 3, 224, 224)),
        "input_features": (["batch", "feature_size", "encoder_sequence_length"], (2, 80, 3000)),
        "past_key_values.0.decoder.key": (["batch", 8, "past", 64], (2, 8, 0, 64)),
        "past_key_values.0.encoder.key": (["batch", 8, "source", 64], (2, 8, 5, 64)),
        "time_first": (["seq_len", "batch"], (5, 2)),
        "unnamed": ([None, -1], (2, 5)),
        "scalar": ([], ()),
    }
    inputs = {name: (np.float32, declared) for name, (declared, _) in shapes.items()}
    feeds = feeds_for(inputs, batch=2, length=5)
    assert {name: feeds[name].shape for name in shapes} == {k: v[1] for k, v in shapes.items()}


def test_a_given_shape_stands_in_for_a_missing_one():
    assert feeds_for({"x": (np.float32, None)}, shapes={"x": (3, 4)})["x"].shape == (3, 4)
