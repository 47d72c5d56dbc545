"""Models that a release compiled, which every later release must open. Never regenerate them.

Their weights are random numbers. `expected` is what a stock runtime gave on their inputs.
"""

from pathlib import Path

import numpy as np
import onnx
import pytest

import goboc
from goboc.core import ops
from goboc.core.quant import container
from tests.graphs import run_kernel, run_stock
from tests.weights import distance

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = range(1, max(container.VERSION, ops.VERSION) + 1)
MODELS = [(1, "float16", 2e-3), *((version, "float32", 1e-5) for version in VERSIONS)]


@pytest.mark.parametrize(("version", "name", "tolerance"), MODELS)
def test_a_model_of_each_version_gives_the_outputs_of_its_day(version, name, tolerance, tmp_path):
    path = FIXTURES / f"model-v{version}" / f"{name}.onnx"
    feeds = dict(np.load(path.with_suffix(".npz")))
    expected = feeds.pop("expected")
    plain = goboc.lower(path, tmp_path / "plain.onnx", target="onnx").path
    for (actual,) in (run_kernel(path, feeds, exact=True), run_stock(plain, feeds)):
        assert distance(actual, expected) < tolerance
    assert distance(run_kernel(path, feeds)[0], expected) < 0.05


def test_version_1_has_every_op_and_width():
    path = FIXTURES / "model-v1" / "float32.onnx"
    assert {tensor.bits for tensor in goboc.inspect(path).tensors} == set(range(2, 8))
    assert len({function.name for function in onnx.load(path).functions}) == 7
