"""Seeded weights and layouts for the image tests."""

import numpy as np
from hypothesis import strategies as st

from goboc.backends.dram import Layout
from goboc.core.quant.tensor import QuantizedTensor
from tests.backends.dram.spans import gather, spans_of


def random_tensor(shape, bits=3, share=0.02, seed=0):
    """Every value is exact in float16 too."""
    random = np.random.default_rng(seed)
    indexes = random.integers(0, 1 << bits, shape, dtype=np.uint8)
    positions = np.flatnonzero(random.random(shape) < share)
    np.put(indexes, positions, 0)
    centroids = np.sort(random.normal(0, 0.05, 1 << bits)).astype(np.float16)
    values = random.normal(0, 2, len(positions)).astype(np.float16)
    return QuantizedTensor(
        indexes, centroids.astype(np.float32), positions, values.astype(np.float32)
    )


def streams(image, spans):
    return [gather(image, part) for part in (spans.header, spans.indexes, spans.outliers)]


def whole(weight):
    return spans_of(weight, range(weight.grid[0]), range(weight.grid[1]))


def layouts(forms=("stream", "indexed", "expanded")):
    return st.builds(
        Layout,
        form=st.sampled_from(forms),
        blocks=st.sampled_from(["row", "diagonal"]),
        precision=st.sampled_from(["fp32", "fp16"]),
        submatrix=st.sampled_from([4, 8, 16, 32]),
        row_bytes=st.sampled_from([64, 1024]),
    )


tensors = st.builds(
    random_tensor,
    shape=st.tuples(st.integers(1, 50), st.integers(1, 70)),
    bits=st.integers(2, 7),
    share=st.sampled_from([0, 0.01, 0.6]),
    seed=st.integers(0, 999),
)
groups = st.tuples(st.integers(1, 5), st.integers(1, 5))
