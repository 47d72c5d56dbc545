"""The kernel accepts exactly the containers that the NumPy decoder does, and reads them alike."""

import numpy as np
import pytest
from hypothesis import given, settings

import goboc
from goboc.core.quant import container
from tests.containers import DAMAGES, edited_blobs
from tests.fused import normal
from tests.weights import distance, gather_model, matmul_model


@pytest.mark.parametrize("name", DAMAGES)
def test_a_damaged_container_fails_the_load(name):
    blob, cause = DAMAGES[name]
    with pytest.raises(goboc.FormatError, match=f"^GoboMatMul '.*{cause}"):
        goboc.session(matmul_model(blob, normal(1, 70)))


@settings(max_examples=150)
@given(edited_blobs())
def test_both_readers_agree_on_edited_containers(blob):
    rows = np.arange(1)
    try:
        weights = container.decode(blob).dequantize().astype(np.float32)
    except goboc.FormatError:
        with pytest.raises(goboc.FormatError):
            goboc.session(gather_model(blob, rows))
        return
    rows, x = np.arange(len(weights)), normal(3, weights.shape[1]) / 1024
    (gathered,) = goboc.session(gather_model(blob, rows)).run(None, {"x": rows})
    assert np.array_equal(gathered, weights)
    (product,) = goboc.session(matmul_model(blob, x)).run(None, {"x": x})
    assert distance(product, x.astype(np.float64) @ weights.T) < 0.5
