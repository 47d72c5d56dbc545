import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from goboc.core.errors import ModelError, OptionError
from goboc.core.quant.quantizer import METHODS, quantize
from goboc.core.quant.tensor import submatrix_numbers


def bert_like(shape=(96, 160), scale=0.04):
    return (np.random.default_rng(0).standard_t(8, shape) * scale).astype(np.float32)


def inliers(weights, quantized):
    return np.delete(weights.ravel(), quantized.outlier_positions).astype(np.float64)


def relative_error(weights, quantized):
    wide = weights.astype(np.float64)
    return np.linalg.norm(wide - quantized.dequantize()) / (np.linalg.norm(wide) or 1)


def papers_iterates(values, bins):
    """Algorithm 1, one weight at a time: (L1, centroids, assignment) for each iterate."""
    assignment = np.empty(len(values), int)
    for index, members in enumerate(
        np.split(np.argsort(values), np.arange(1, bins) * len(values) // bins)
    ):
        assignment[members] = index
    while True:
        centroids = np.array([values[assignment == index].mean() for index in range(bins)])
        yield np.abs(values - centroids[assignment]).sum(), centroids, assignment
        assignment = np.abs(values[:, None] - centroids).argmin(axis=1)


@pytest.mark.parametrize("threshold", [-4.0, -7.5])
@pytest.mark.parametrize("scale", [0.005, 0.04])
def test_outliers_are_those_of_scikit_learns_gaussian_mixture(threshold, scale):
    weights = bert_like(scale=scale) + np.float32(0.01)
    column = weights.reshape(-1, 1).astype(np.float64)
    expected = np.flatnonzero(GaussianMixture(1).fit(column).score_samples(column) <= threshold)
    quantized = quantize(weights, 3, outlier_threshold=threshold)
    assert len(expected) > 0
    np.testing.assert_array_equal(quantized.outlier_positions, expected)
    np.testing.assert_array_equal(quantized.outlier_values, weights.ravel()[expected])


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_gobo_keeps_the_iterate_with_the_least_l1(bits):
    weights = bert_like()
    quantized = quantize(weights, bits)
    iterates = papers_iterates(inliers(weights, quantized), 2**bits)
    history = [next(iterates) for _ in range(40)]
    least = np.flatnonzero(np.diff([l1 for l1, _, _ in history]) >= 0)[0]
    assert quantized.iterations == least > 0
    np.testing.assert_allclose(quantized.centroids, history[least][1], rtol=1e-6)
    np.testing.assert_array_equal(inliers(quantized.indexes, quantized), history[least][2])


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_a_large_tensor_counted_into_cells_agrees_with_the_papers_loop(dtype):
    weights = bert_like((384, 384)).astype(dtype)
    quantized = quantize(weights, 3)
    iterates = papers_iterates(inliers(weights, quantized), 8)
    history = [next(iterates) for _ in range(15)]
    _, centroids, assignment = min(history, key=lambda iterate: iterate[0])
    np.testing.assert_allclose(quantized.centroids, centroids, atol=1e-4)
    assert (inliers(quantized.indexes, quantized) == assignment).mean() > 0.998
    assert quantized.error == pytest.approx(relative_error(weights, quantized), rel=1e-4)


def test_one_huge_weight_does_not_blur_the_rest():
    weights = bert_like((384, 384))
    weights[0, 0] = 1e6
    restored = quantize(weights, 4, method="kmeans", outlier_share=0).dequantize()
    assert np.linalg.norm(restored[1:] - weights[1:]) < 0.2 * np.linalg.norm(weights[1:])


def test_kmeans_converges_where_scikit_learn_does():
    weights = bert_like()
    quantized = quantize(weights, 3, method="kmeans")
    values = inliers(weights, quantized)
    _, start, _ = next(papers_iterates(values, 8))
    oracle = KMeans(8, init=start[:, None], n_init=1, tol=0, max_iter=2000).fit(values[:, None])
    np.testing.assert_allclose(quantized.centroids, oracle.cluster_centers_[:, 0], atol=1e-7)
    assert quantized.iterations > quantize(weights, 3).iterations


def test_linear_divides_the_range_of_the_inliers():
    weights = np.linspace(0, 8, 4096, dtype=np.float32).reshape(64, 64)
    quantized = quantize(weights, 2, method="linear")
    assert quantized.centroids.tolist() == [1, 3, 5, 7]
    assert np.abs(quantized.dequantize() - weights).max() == 1


def test_a_wide_spread_keeps_only_the_farthest_hundredth():
    weights = bert_like((100, 100), scale=30)
    farthest = np.argsort(np.abs(weights - weights.mean()), axis=None)[-100:]
    np.testing.assert_array_equal(quantize(weights, 3).outlier_positions, np.sort(farthest))


@pytest.mark.parametrize("share", [0, 0.001, 0.25])
def test_the_share_is_exact_even_among_ties(share):
    weights = np.round(bert_like((100, 100), scale=2))
    assert len(quantize(weights, 3, outlier_share=share).outlier_positions) == share * 10_000


def test_a_full_submatrix_gives_up_the_outlier_nearest_a_centroid():
    weights = bert_like((256, 256))
    weights[16:32, 32:48] = 5
    weights[20, 40] = 4
    quantized = quantize(weights, 3)
    assert np.bincount(submatrix_numbers(quantized.outlier_positions, (256, 256))).max() == 255
    assert quantized.dequantize()[20, 40] == quantized.centroids[-1]
    assert quantized.error == pytest.approx(relative_error(weights, quantized))


def test_a_pruned_tensor_uses_every_centroid():
    weights = bert_like() * (np.random.default_rng(1).random((96, 160)) < 0.1)
    quantized = quantize(weights, 3)
    assert len(np.unique(quantized.indexes)) == 8
    assert quantized.error < 0.2


@pytest.mark.parametrize("levels", [[0], [0.37], [-1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 2]])
@pytest.mark.parametrize("method", ["gobo", "kmeans"])
def test_few_distinct_values_are_exact(levels, method):
    weights = np.resize(np.float32(levels), (40, 50))
    np.testing.assert_array_equal(quantize(weights, 2, method=method).dequantize(), weights)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    arrays(
        st.sampled_from([np.float32, np.float16]),
        array_shapes(min_dims=2, max_dims=2, max_side=40),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    st.integers(2, 7),
    st.sampled_from(list(METHODS)),
    st.sampled_from([None, 0, 0.3, 1]),
)
def test_any_finite_matrix_gives_a_sound_result_in_either_memory_order(
    weights, bits, method, share
):
    quantized = quantize(weights, bits, method=method, outlier_share=share)
    assert (quantized.bits, quantized.shape) == (bits, weights.shape)
    assert quantized.centroids.dtype == quantized.outlier_values.dtype == weights.dtype
    assert not quantized.indexes.ravel()[quantized.outlier_positions].any()
    assert (np.diff(quantized.outlier_positions) > 0).all()
    assert quantized.error == pytest.approx(relative_error(weights, quantized), abs=1e-6)
    again = quantize(np.asfortranarray(weights), bits, method=method, outlier_share=share)
    np.testing.assert_array_equal(again.dequantize(), quantized.dequantize())


def test_working_memory_is_less_than_a_copy():
    weights = bert_like((8000, 768))
    tracemalloc.start()
    quantize(weights, 4)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.75 * weights.nbytes


def test_a_list_is_refused_for_its_type():
    with pytest.raises(ModelError, match="float32 or float16"):
        quantize([[0.5, 1.5]], 3)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_non_finite_weights_are_refused(value):
    weights = bert_like()
    weights[3, 4] = value
    with pytest.raises(ModelError, match="NaN or infinity"):
        quantize(weights, 3)


@pytest.mark.parametrize(
    "options",
    [{"bits": 1}, {"bits": 8}, {"method": "x"}, {"outlier_share": 2}, {"outlier_share": np.nan}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(OptionError):
        quantize(bert_like(), **{"bits": 3} | options)
