"""The general ops in the kernel, against NumPy."""

import numpy as np
import pytest

import goboc
from tests.fused import normal
from tests.general_ops import ACTIVATIONS, FORMS, LOWEST, dense_case, multi_head_case, padding
from tests.weights import distance

INT8, EXACT = 0.05, 5e-6


def check(kernel, case):
    assert distance(kernel(case.model)(**case.feeds), case.expected) < INT8
    assert distance(kernel(case.model, exact=True)(**case.feeds), case.expected) < EXACT


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("shape", [(1, 1, 96), (4, 45, 130)])
def test_values(kernel, name, shape):
    check(kernel, FORMS[name](normal(*shape)))


@pytest.mark.parametrize("name", FORMS)
def test_results_do_not_depend_on_the_threads(kernel, name):
    case = FORMS[name](normal(3, 70, 40))
    alone = kernel(case.model)(**case.feeds)
    assert np.array_equal(kernel(case.model, threads=5)(**case.feeds), alone)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_activations_of_huge_values(kernel, name):
    case = dense_case(normal(1, 3, 40) * 1e4, "w1", activation=name)
    assert distance(kernel(case.model, exact=True)(**case.feeds), case.expected) < EXACT


@pytest.mark.parametrize("window", [{"before": 40, "after": 70}, {"after": 0}, {"before": 0}])
def test_a_window_changes_no_bit_of_what_its_mask_gives(kernel, window):
    x, mask = normal(3, 300, 32), padding(3, 300)
    case = multi_head_case(x, mask, heads=1, kv_heads=1, fill=LOWEST, **window)
    ahead = np.arange(300) - np.arange(300)[:, None]
    seen = (-ahead <= window.get("before", 300)) & (ahead <= window.get("after", 300))
    whole = multi_head_case(x, np.where(seen, mask, np.float32(LOWEST)), heads=1, kv_heads=1)
    check(kernel, case)
    assert np.array_equal(*(kernel(c.model, exact=True)(**c.feeds) for c in (case, whole)))


def test_relative_positions_of_more_queries_than_one_run(kernel):
    check(kernel, FORMS["relative positions"](normal(2, 150, 32)))


def test_the_side_of_the_padding_changes_no_bit(kernel):
    x = normal(1, 50, 32)
    case = multi_head_case(x, np.zeros(1, np.float32), "distances", before=5, after=5, fill=-np.inf)
    run, table = kernel(case.model), normal(4, 159)
    alone = run(**case.feeds | {"distances": table})
    for left in (0, 7, 30):
        mask = np.pad(np.zeros(50, np.float32), (left, 30 - left), constant_values=-np.inf)
        padded = np.pad(x, [(0, 0), (left, 30 - left), (0, 0)])
        assert np.array_equal(run(x=padded, mask=mask, distances=table)[:, left : left + 50], alone)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("partly turned", {"cos": normal(2, 5, 26), "sin": normal(5, 26)}, "at most a head's"),
        ("partly turned", {"sin": normal(4, 20)}, "do not broadcast"),
        ("biased by distance", {"distances": normal(4, 7)}, "distances must be"),
        ("relative positions", {"key_buckets": np.full(11, 40)}, "bucket is out of range"),
        ("keys from elsewhere", {"memory": normal(1, 37, 50)}, "differ in batch size"),
        ("residual alone", {"residual": normal(1, 5, 75)}, "the output's shape"),
    ],
)
def test_inputs_that_do_not_fit_are_errors(kernel, name, change, cause):
    case = FORMS[name](normal(2, 5, 40))
    with pytest.raises(Exception, match=cause):
        kernel(case.model)(**case.feeds | change)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("activation", b"mish", goboc.FormatError),
        ("norm", b"batch", goboc.FormatError),
        ("operands", b"x w2 b2 skip", goboc.FormatError),
        ("operands", b"x w1 b1 residual", goboc.ModelError),
    ],
)
def test_a_node_that_is_newer_or_malformed_is_refused(name, value, error, tmp_path, monkeypatch):
    monkeypatch.delenv("GOBOC_CPU_PATH", raising=False)  # It may name an emulated path.
    model = FORMS["residual alone"](normal(2, 5, 40)).model
    next(each for each in model.graph.node[0].attribute if each.name == name).s = value
    with pytest.raises(error, match=r"upgrade|again"):
        goboc.session(model)
    with pytest.raises(error, match=r"upgrade|again"):
        goboc.lower(model, tmp_path / "plain.onnx", target="onnx")
