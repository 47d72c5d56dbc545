"""GoboEncoder in the kernel, against its definition in a stock runtime."""

import functools

import numpy as np
import onnxruntime
import pytest

import goboc
from tests.fused import encoder_feeds, encoder_model
from tests.weights import distance

INT8, EXACT = 0.03, 1e-5
VIEWS = ["all", "real", "picked", "sum", "weighted"]
# Whole, padded on the right and on the left, with holes, with one token, and empty.
MASK = np.array([list(row) for row in ["111111", "111000", "001111", "010110", "000100", "000000"]])
MASK = MASK.astype(np.int64)
model_of = functools.cache(encoder_model)


@functools.cache
def stock(*views, **options):
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    # Folding the weights takes longer than decoding them for each run.
    settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(model_of(*views, **options).SerializeToString(), settings)


def check(kernel, feeds, *views, **options):
    expected = stock(*views, **options).run(None, feeds)[0]
    for exact, tolerance in ((False, INT8), (True, EXACT)):
        actual = kernel(model_of(*views, **options), exact)(**feeds)
        assert np.array_equal(actual == 0, expected == 0)
        for ours, theirs in zip(actual, expected, strict=True):
            assert not theirs.any() or distance(ours, theirs) < tolerance


def ragged(lengths):
    return (np.arange(max(lengths)) < np.array(lengths)[:, None]).astype(np.int64)


@pytest.mark.parametrize("view", VIEWS)
def test_each_view_under_any_padding(kernel, view):
    # Where a whole example is masked, the scores are rounded beside the fill, unless it is huge.
    check(kernel, encoder_feeds(MASK), view, fill=-3e38)


@pytest.mark.parametrize("picked", [-1, 3, [5, 4, 0, -6, 3, 1]])
def test_a_picked_token_may_be_padding(kernel, picked):
    check(kernel, encoder_feeds(MASK, picked), "picked", fill=-3e38)


@pytest.mark.parametrize("form", ["nonzero", "one", "linear"])
@pytest.mark.parametrize("view", ["real", "weighted"])
def test_a_mask_of_other_values_than_0_and_1(kernel, form, view):
    mask = np.array([[1, 2, 0, 1], [0, 0.5, 1, 0], [0.5, 0, 0.5, 0]], np.float32)
    options = {"form": form, "mask_type": np.float32, "fill": -(2.0**100)}
    check(kernel, encoder_feeds(mask), view, **options)


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.bool_])
def test_types_of_mask(kernel, dtype):
    check(kernel, encoder_feeds(MASK[:-1].astype(dtype)), "real", mask_type=dtype)


def test_padding_that_is_masked_only_mildly_still_counts(kernel):
    check(kernel, encoder_feeds(MASK), "real", fill=-1.0)


@pytest.mark.parametrize("shape", [(1, 6), (3, 1), (1, 1)])
def test_the_mask_broadcasts(kernel, shape):
    feeds = encoder_feeds(MASK[:3]) | {"mask": MASK[1 : shape[0] + 1, : shape[1]].copy()}
    check(kernel, feeds, "real", fill=-3e38)


@pytest.mark.parametrize("view", ["all", "real", "picked", "sum"])
def test_an_example_depends_on_neither_its_batch_nor_its_padding_nor_the_threads(kernel, view):
    lengths = [70, 1, 2, *np.random.default_rng(0).integers(1, 70, 20)]
    feeds = encoder_feeds(ragged(lengths))
    run = kernel(model_of(view))
    whole = run(**feeds)
    for at in (0, 1, 2, 11, 22):
        alone = {name: feeds[name][at : at + 1, : lengths[at]] for name in ("mask", "ids", "types")}
        alone = feeds | alone | {"positions": feeds["positions"][: lengths[at]]}
        assert np.array_equal(run(**alone)[0], whole[at, : lengths[at]])
    for threads in (2, 5):
        assert np.array_equal(kernel(model_of(view), False, threads)(**feeds), whole)


def test_skipping_changes_no_bit_of_what_is_kept(kernel):
    feeds = encoder_feeds(mask := ragged([9, 3, 40, 1]), picked=[8, 20, 0, 0])
    everything = kernel(model_of("all"))(**feeds)
    assert np.array_equal(kernel(model_of("real"))(**feeds), everything * mask[..., None])
    picked = kernel(model_of("picked"))(**feeds)[:, 0]
    assert np.array_equal(picked, everything[range(4), feeds["picked"]])


def test_where_the_padding_lies_changes_no_bit(kernel):
    feeds = encoder_feeds(np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 1], [0, 1, 0, 1, 1]]))
    feeds["positions"], feeds["types"] = feeds["positions"] * 0, feeds["types"] * 0
    feeds["ids"][feeds["mask"] == 1] = [7, 8, 9] * 3
    y = kernel(model_of("real", "picked"))(**feeds)
    right, left, holes = y[feeds["mask"] == 1].reshape(3, 3, -1)
    assert np.array_equal(left, right)
    assert np.array_equal(holes, right)


def test_padding_is_not_even_looked_up(kernel):
    feeds = encoder_feeds(MASK)
    clean = kernel(model_of("real"))(**feeds)
    feeds["ids"][MASK == 0] = 50
    assert np.array_equal(kernel(model_of("real"))(**feeds), clean)
    with pytest.raises(Exception, match="index 50 is out of range"):
        kernel(model_of("all"))(**feeds)


@pytest.mark.parametrize(
    ("view", "given", "shape"),
    [("real", (0, 5), (0, 5)), ("all", (2, 0), (2, 0)), ("picked", (0, 5), (0, 1))],
)
def test_empty_batches(kernel, view, given, shape):
    assert kernel(model_of(view))(**encoder_feeds(np.ones(given, np.int64))).shape == (*shape, 48)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mask": MASK[:2]}, "have 2 and 6 examples"),
        ({"mask": MASK[:, :4].copy()}, "have 4 and 6 tokens"),
        ({"picked": np.array([6])}, "index 6 is out of range for 6 tokens"),
        ({"picked": np.array([0, 0])}, "one for each example"),
        ({"positions": np.zeros((6, 47), np.float32)}, "differ in width"),
    ],
)
def test_inputs_that_do_not_fit_are_errors(kernel, change, cause):
    with pytest.raises(Exception, match=cause):
        kernel(model_of("picked"))(**encoder_feeds(MASK) | change)


@pytest.mark.parametrize(
    ("name", "field", "value", "error"),
    [
        ("views", "s", b"maximum", goboc.FormatError),
        ("steps", "s", b"GoboRotary", goboc.FormatError),
        ("results", "ints", [99], goboc.ModelError),
        ("step2_inputs", "ints", [-1, -3], goboc.ModelError),
        ("step2_inputs", "ints", [-1], goboc.ModelError),
        ("step4_inputs", "ints", [-1, 5, 5, 5], goboc.ModelError),
        ("step4_inputs", "ints", [-1, 999, 999], goboc.ModelError),
    ],
)
def test_a_node_that_is_newer_or_malformed_is_refused(
    name, field, value, error, tmp_path, monkeypatch
):
    monkeypatch.delenv("GOBOC_CPU_PATH", raising=False)  # It may name an emulated path.
    model = encoder_model("all")
    attribute = next(each for each in model.graph.node[0].attribute if each.name == name)
    attribute.ClearField(field)
    attribute.MergeFrom(type(attribute)(**{field: value}))
    with pytest.raises(error, match=r"upgrade|again"):
        goboc.session(model)
    with pytest.raises(goboc.GobocError, match=r"upgrade|again"):
        goboc.lower(model, tmp_path / "plain.onnx", target="onnx")
