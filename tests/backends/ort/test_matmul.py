"""GoboMatMul in the kernel, against NumPy on the decoded weights."""

import dataclasses

import numpy as np
import pytest

from tests.fused import normal
from tests.weights import distance, matmul_model, random_tensor

# Rounding normal inputs gives an error of 0.006 to 0.008; rounding the centroids adds a little.
CODED, EXACT = 0.012, 2e-6
LARGEST_LEVELS = [(2, 64), (3, 64), (4, 64), (5, 64), (5, 127), (6, 127), (7, 127)]


def product(x, weight, bias=0):
    return x.astype(np.float64) @ weight.dequantize().T + bias


@pytest.mark.parametrize("bits", range(2, 8))
@pytest.mark.parametrize(("exact", "tolerance"), [(False, CODED), (True, EXACT)])
def test_every_width_and_number_of_rows(kernel, bits, exact, tolerance):
    weight, bias = random_tensor(150, 300, bits), normal(150)
    run = kernel(matmul_model(weight, normal(1, 300), bias), exact)
    for rows in (1, 2, 3, 6, 8, 15, 16, 17, 140):
        x = normal(rows, 300)
        assert distance(run(x=x), product(x, weight, bias)) < tolerance


def extreme_weight(bits, limit):
    """Its centroids are the levels themselves, and two outputs have only the outermost."""
    levels = np.linspace(-limit, limit, 2**bits).round().astype(np.float32)
    weight = dataclasses.replace(random_tensor(64, 256, bits, share=0), centroids=levels)
    weight.indexes[0], weight.indexes[1] = 0, 2**bits - 1
    return weight


@pytest.mark.parametrize(("bits", "limit"), LARGEST_LEVELS)
def test_inputs_and_centroids_that_fit_8_bits_are_multiplied_exactly(kernel, bits, limit):
    """Every group holds both extremes in each half of a quad, so every path takes steps of 1."""
    weight = extreme_weight(bits, limit)
    x = np.random.default_rng(0).integers(-8, 9, (20, 8, 32)).astype(np.float32)
    x[..., :8] = 127, 127, -127, 100, -127, 0, 0, 127
    x[::2] *= -1
    x = x.reshape(20, 256)
    run = kernel(matmul_model(weight, x))
    for rows in (1, 2, 4, 20):
        assert np.array_equal(run(x=x[:rows]), product(x[:rows], weight))


@pytest.mark.parametrize(("bits", "limit"), LARGEST_LEVELS)
def test_loud_inputs_of_one_sign_overflow_no_sum(kernel, bits, limit):
    """They meet the outermost levels. AVX2 rounds the last row's codes up, to a sum of 510."""
    weight, places = extreme_weight(bits, limit), np.arange(256)
    rows = [
        np.ones(256),
        *(places % 4 == place for place in range(4)),
        *((places // 32 == group) & (places % 4 // 2 == group % 2) for group in range(8)),
        *np.random.default_rng(0).uniform(0.9, 1, (4, 256)),
        np.where(np.isin(places % 32, [0, 2]), 30.2, 31.52),
    ]
    x = np.array([*rows, *(-1.0 * row for row in rows)], np.float32)
    run = kernel(matmul_model(weight, x))
    together = run(x=x)
    np.testing.assert_allclose(together[:, :2], product(x, weight)[:, :2], rtol=0.02)
    assert np.array_equal(together, np.vstack([run(x=row[None]) for row in x]))


@pytest.mark.parametrize("shape", [(1, 1), (1, 129), (129, 1), (17, 33), (31, 127), (48, 256)])
@pytest.mark.parametrize("transposed", [False, True])
def test_ragged_weights_in_either_orientation(kernel, shape, transposed):
    weight = random_tensor(*shape, share=0.05)
    matrix = weight.dequantize() if transposed else weight.dequantize().T
    x = normal(19, len(matrix))
    model = matmul_model(weight, x, transposed=transposed)
    assert distance(kernel(model)(x=x), x @ matrix) < 2 * CODED
    assert distance(kernel(model, exact=True)(x=x), x @ matrix) < EXACT


@pytest.mark.parametrize("leading", [(), (0,), (2, 0), (2, 3, 1, 5)])
def test_vectors_empty_batches_and_high_ranks(kernel, leading):
    weight, x = random_tensor(40, 50), normal(*leading, 50)
    actual = kernel(matmul_model(weight, x), exact=True)(x=x)
    assert actual.shape == (*leading, 40)
    np.testing.assert_allclose(actual, product(x, weight), atol=1e-5)


@pytest.mark.parametrize(("exact", "tolerance"), [(False, CODED), (True, 5e-4)])
def test_float16(kernel, exact, tolerance):
    weight = random_tensor(70, 200, dtype=np.float16)
    x, bias = normal(21, 200).astype(np.float16), normal(70).astype(np.float16)
    actual = kernel(matmul_model(weight, x, bias), exact)(x=x)
    assert actual.dtype == np.float16
    assert distance(actual, product(x, weight, bias)) < tolerance


def test_every_half_converts_as_numpy_does(kernel):
    one = random_tensor(1, 1, share=0)
    x = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(-1, 1)
    for factor in (1, 0.3, 3.7):
        weight = dataclasses.replace(one, centroids=np.full(8, factor, np.float16))
        with np.errstate(all="ignore"):
            expected = (x.astype(np.float32) * np.float32(np.float16(factor))).astype(np.float16)
        actual = kernel(matmul_model(weight, x), exact=True)(x=x)
        assert np.array_equal(actual, expected, equal_nan=True)


@pytest.mark.parametrize("exact", [False, True])
def test_a_row_depends_on_neither_its_batch_nor_the_threads(kernel, exact):
    weight = random_tensor(200, 260, share=0.02)
    x = normal(300, 260) * np.geomspace(1e-3, 1e3, 300, dtype=np.float32)[:, None]
    model = matmul_model(weight, x, normal(200))
    run = kernel(model, exact)
    whole = run(x=x)
    for rows in (slice(0, 1), slice(299, 300), slice(5, 8), slice(11, 27), slice(100, 233)):
        assert np.array_equal(run(x=x[rows]), whole[rows])
    for threads in (2, 3, 5):
        assert np.array_equal(kernel(model, exact, threads)(x=x), whole)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_spoils_its_row_alone(kernel, exact, poison):
    x = normal(20, 200)
    run = kernel(matmul_model(random_tensor(50, 200), x), exact)
    clean = run(x=x)
    x[3, 7] = x[17, 199] = poison
    actual = run(x=x)
    assert not np.isfinite(actual[[3, 17]]).any()
    assert not np.isfinite(run(x=x[3:4])).any()
    assert np.array_equal(np.delete(actual, [3, 17], 0), np.delete(clean, [3, 17], 0))


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_tiny_and_huge_inputs(kernel, size):
    weight, x = random_tensor(50, 200), normal(5, 200) * np.float32(size)
    assert distance(kernel(matmul_model(weight, x))(x=x), product(x, weight)) < CODED


def test_a_row_of_zeros_gives_the_bias(kernel):
    x, bias = np.zeros((3, 200), np.float32), normal(50)
    assert (kernel(matmul_model(random_tensor(50, 200), x, bias))(x=x) == bias).all()


def test_an_outlying_channel_costs_only_its_own_block(kernel):
    weight, x = random_tensor(64, 768), normal(16, 768)
    ordinary = np.linalg.norm(product(x, weight))
    x[:, 308] = 30
    error = np.linalg.norm(kernel(matmul_model(weight, x))(x=x) - product(x, weight))
    # One scale for the whole row would be 0.13, and so give an error of 0.04.
    assert error / ordinary < 0.025


@pytest.mark.parametrize("bits", [3, 5, 7])
@pytest.mark.parametrize("channels", [[308], [0, 1, 2, 127], range(5, 500, 17 * 3)], ids=len)
@pytest.mark.parametrize("size", [200, -1000, 1e6])
def test_huge_channels_cost_no_accuracy(kernel, bits, channels, size):
    weight, x = random_tensor(150, 500, bits, share=0.05), normal(37, 500)
    ordinary = np.linalg.norm(product(x, weight))
    x[1:, channels] = size * np.linspace(1, 2, len(channels))
    run = kernel(matmul_model(weight, x))
    together = run(x=x)
    # At 1e6, float32's own rounding of the result is as large as that of the other inputs.
    allowed = CODED * ordinary + 2e-7 * np.linalg.norm(together)
    assert np.linalg.norm(together - product(x, weight)) < allowed
    for rows in (slice(0, 1), slice(20, 21), slice(15, 18)):
        assert np.array_equal(run(x=x[rows]), together[rows])


def test_centroids_too_uneven_for_8_bits_keep_their_small_values(kernel):
    centroids = np.array([-900, -0.03, -0.02, -0.01, 0.01, 0.02, 0.03, 900], np.float32)
    weight = dataclasses.replace(random_tensor(40, 130, share=0), centroids=centroids)
    np.clip(weight.indexes, 1, 6, out=weight.indexes)
    x = normal(9, 130)
    assert distance(kernel(matmul_model(weight, x))(x=x), product(x, weight)) < CODED


def test_few_uneven_centroids_take_the_widest_levels(kernel):
    centroids = np.array([-127, -5, -3, -1, 1, 3, 5, 127], np.float32)
    weight = dataclasses.replace(random_tensor(40, 130, share=0), centroids=centroids)
    x = normal(21, 130)
    run = kernel(matmul_model(weight, x))
    for rows in (1, 21):
        assert EXACT < distance(run(x=x[:rows]), product(x[:rows], weight)) < CODED


def test_a_weight_of_mostly_outliers(kernel):
    weight, x = random_tensor(40, 130, share=0.9), normal(20, 130)
    assert distance(kernel(matmul_model(weight, x))(x=x), product(x, weight)) < CODED


def test_an_input_of_the_wrong_width_is_an_error(kernel):
    x = normal(2, 49)
    with pytest.raises(Exception, match="last dimension is 49, and the weight takes 50"):
        kernel(matmul_model(random_tensor(40, 50), x))(x=x)


def test_a_bias_of_the_wrong_length_is_an_error(kernel):
    x = normal(2, 50)
    with pytest.raises(Exception, match="one value for each output"):
        kernel(matmul_model(random_tensor(40, 50), x, normal(39)))(x=x)
