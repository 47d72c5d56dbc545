"""The fused ops in the kernel, against NumPy."""

import numpy as np
import pytest

from tests.fused import attention_case, feed_forward_case, linear_norm_case, normal
from tests.weights import distance

# Up to three products of an error near 0.01 each meet in one result.
CODED, EXACT = 0.03, 5e-6
CASES = {
    "attention": lambda x: attention_case(x, np.zeros(1, np.float32), heads=3, size=24),
    "linear_norm": lambda x: linear_norm_case(x, rows=75),
    "feed_forward": lambda x: feed_forward_case(x, hidden=300),
    "feed_forward_norm": lambda x: feed_forward_case(x, hidden=300, epsilon=1e-12),
}


def check(kernel, case):
    assert distance(kernel(case.model)(**case.feeds), case.expected) < CODED
    assert distance(kernel(case.model, exact=True)(**case.feeds), case.expected) < EXACT


def padding_mask(lengths, tokens, shut=-np.inf):
    padded = np.arange(tokens) >= np.array(lengths)[:, None]
    return np.where(padded, shut, 0).astype(np.float32)[:, None, None]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("shape", [(1, 1, 96), (1, 7, 130), (3, 50, 70)])
def test_values(kernel, name, shape):
    check(kernel, CASES[name](normal(*shape)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("shape", [(0, 5, 40), (2, 0, 40)])
def test_empty_inputs(kernel, name, shape):
    model = CASES[name](normal(1, 1, 40))
    width = model.expected.shape[-1]
    feeds = {"x": normal(*shape), "residual": normal(*shape[:2], width)}
    actual = kernel(model.model)(**{key: feeds.get(key, old) for key, old in model.feeds.items()})
    assert actual.shape == (*shape[:2], width)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("exact", [False, True])
def test_an_example_depends_on_neither_its_batch_nor_the_threads(kernel, name, exact):
    case = CASES[name](normal(7, 45, 140))
    run = kernel(case.model, exact)
    whole = run(**case.feeds)
    last = {key: value if key == "mask" else value[-1:] for key, value in case.feeds.items()}
    assert np.array_equal(run(**last), whole[-1:])
    for threads in (2, 3, 5):
        run = kernel(case.model, exact, threads)
        assert np.array_equal(run(**case.feeds), whole)
        assert np.array_equal(run(**last), whole[-1:])


@pytest.mark.parametrize("name", CASES)
def test_nan_spoils_its_example_alone(kernel, name):
    case = CASES[name](normal(3, 5, 64))
    run = kernel(case.model)
    clean = run(**case.feeds)
    case.feeds["x"][1, 2, 3] = np.nan
    actual = run(**case.feeds)
    assert np.isnan(actual[1, 2]).all()
    assert np.array_equal(actual[::2], clean[::2])


@pytest.mark.parametrize(("heads", "size"), [(1, 1), (2, 32), (5, 64), (2, 80)])
def test_head_sizes(kernel, heads, size):
    check(kernel, attention_case(normal(2, 70, 48), normal(2, 1, 1, 70), heads=heads, size=size))


@pytest.mark.parametrize("shape", [(), (21,), (21, 1), (21, 21), (4, 1, 21), (2, 4, 21, 21)])
def test_masks_broadcast(kernel, shape):
    check(kernel, attention_case(normal(2, 21, 48), np.asarray(normal(*shape))))


@pytest.mark.parametrize("shut", [-1e3, -1e4, np.finfo(np.float32).min, -np.inf])
@pytest.mark.parametrize("exact", [False, True])
def test_padding_does_not_change_an_example(kernel, shut, exact):
    x, mask = normal(3, 70, 48), padding_mask([1, 13, 40], 70, shut)
    run = kernel(attention_case(x, mask, size=32).model, exact)
    padded = run(x=x, mask=mask)
    for example, length in enumerate([1, 13, 40]):
        alone = run(x=x[None, example, :length], mask=padding_mask([length], length))
        assert np.array_equal(alone[0], padded[example, :length])


@pytest.mark.parametrize("exact", [False, True])
def test_padding_past_a_run_of_keys_does_not_change_an_example(kernel, exact):
    x, mask = normal(2, 530, 16), padding_mask([200, 300], 530)
    case = attention_case(x, mask, heads=1)
    run = kernel(case.model, exact)
    padded = run(x=x, mask=mask)
    assert distance(padded, case.expected) < (EXACT if exact else CODED)
    for example, length in enumerate([200, 300]):
        alone = run(x=x[None, example, :length], mask=padding_mask([length], length))
        assert np.array_equal(alone[0], padded[example, :length])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("tokens", [5, 37, 130])
def test_examples_of_every_length_share_a_batch(kernel, tokens, threads):
    lengths = [1, tokens, *np.random.default_rng(tokens).integers(1, tokens, 9), 1, 1, 2]
    x = normal(len(lengths), tokens, 48)
    case = attention_case(x, padding_mask(lengths, tokens), heads=4, size=24)
    run = kernel(case.model, False, threads)
    # Leaves NaN in the scratch, which shows if a row that was passed over is read.
    run(x=x * np.nan, mask=np.zeros_like(case.feeds["mask"]))
    for actual, expected in zip(run(**case.feeds), case.expected, strict=True):
        assert distance(actual, expected) < CODED


@pytest.mark.parametrize("opened", [(0, 0, 20), (3, 0, 20), (0, 20, 20), (2, 11, 7)])
def test_a_key_that_one_query_of_one_head_sees_still_counts(kernel, opened):
    mask = np.full((1, 4, 21, 21), -np.inf, np.float32)
    mask[..., 0] = 0
    mask[(0, *opened)] = 5
    case = attention_case(normal(1, 21, 48), mask)
    query = opened[1]
    assert distance(kernel(case.model)(**case.feeds)[0, query], case.expected[0, query]) < CODED


def test_padding_on_the_left(kernel):
    mask = padding_mask([1, 13, 21], 21, -1e4)[..., ::-1].copy()
    case = attention_case(normal(3, 21, 48), mask)
    assert distance(kernel(case.model)(**case.feeds), case.expected) < CODED


def test_one_token_that_is_shut_out(kernel):
    x, mask = normal(2, 1, 48), padding_mask([0, 1], 1)
    assert np.isnan(kernel(attention_case(x, mask).model)(x=x, mask=mask)[0]).all()
    check(kernel, attention_case(x, mask, nan_to_zero=1))


@pytest.mark.parametrize("tokens", [1, 4])
@pytest.mark.parametrize("exact", [False, True])
def test_zeroing_a_softmax_does_not_hide_nan_in_the_input(kernel, tokens, exact):
    x, mask = normal(1, tokens, 48), padding_mask([tokens], tokens)
    run = kernel(attention_case(x, mask, nan_to_zero=1).model, exact)
    x[0, 0, 3] = np.nan
    assert np.isnan(run(x=x, mask=mask)).all()


def test_many_faint_keys_beside_a_strong_one_still_count(kernel):
    x, mask = np.tile(normal(1, 1, 16), (1, 2048, 1)), np.full(2048, -11.2, np.float32)
    mask[0] = 0
    run = kernel(attention_case(x, mask, heads=1).model)
    # Every value is the same, and each faint key is under half of a 16-bit step: 2.7% in all.
    assert distance(run(x=x, mask=mask)[:, :1], run(x=x[:, :1], mask=mask[:1])) < 0.004


def test_a_query_with_every_key_shut_out(kernel):
    x, mask = normal(2, 9, 48), padding_mask([0, 9], 9)
    assert np.isnan(kernel(attention_case(x, mask).model)(x=x, mask=mask)[0]).all()
    check(kernel, attention_case(x, mask, nan_to_zero=1))
    check(kernel, attention_case(x, padding_mask([0, 9], 9, np.finfo(np.float32).min)))


def test_a_mask_that_does_not_broadcast_is_an_error(kernel):
    case = attention_case(normal(2, 9, 48), normal(2, 1, 1, 9))
    with pytest.raises(Exception, match="mask does not broadcast"):
        kernel(case.model)(x=case.feeds["x"], mask=normal(2, 1, 1, 8))


def test_a_residual_of_another_shape_is_an_error(kernel):
    case = linear_norm_case(normal(2, 9, 48))
    with pytest.raises(Exception, match="residual must have the output's shape"):
        kernel(case.model)(x=case.feeds["x"], residual=normal(2, 8, 48))
