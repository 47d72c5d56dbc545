"""One node of each fused op with seeded operands, and what NumPy says it gives."""

from dataclasses import dataclass

import numpy as np
import onnx
import onnx_ir as ir
from scipy.special import erf

from goboc.core import ops
from goboc.core.quant.tensor import QuantizedTensor
from tests.weights import graph_input, initializer, model_of, random_tensor


@dataclass(frozen=True)
class Case:
    model: onnx.ModelProto
    feeds: dict[str, np.ndarray]
    expected: np.ndarray


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape).astype(np.float32)


def attention_case(x, mask, *, heads=4, size=8, nan_to_zero=0, bits=3, opset=17):
    """`size` is the width of one head."""
    weights = [random_tensor(heads * size, x.shape[-1], bits, seed=seed) for seed in range(3)]
    biases = [normal(heads * size, seed=seed) for seed in range(3)]
    query, key, value = (
        _linear(x, weight, bias).reshape(*x.shape[:2], heads, size)
        for weight, bias in zip(weights, biases, strict=True)
    )
    scale = size**-0.5
    # Added in float32, where a mask of -3e38 swallows the score.
    scores = (scale * np.einsum("bshd,bthd->bhst", query, key)).astype(np.float32) + mask
    with np.errstate(invalid="ignore"):
        powers = np.exp(scores - scores.max(-1, keepdims=True, initial=-np.inf))
        shares = powers / powers.sum(-1, keepdims=True)
    shares = np.nan_to_num(shares) if nan_to_zero else shares
    expected = np.einsum("bhst,bthd->bshd", shares, value).reshape(*x.shape[:2], heads * size)
    attributes = {"heads": heads, "scale": scale, "nan_to_zero": nan_to_zero}
    operands = [x, *weights, *biases, mask]
    return _case(ops.ATTENTION, operands, attributes, expected, opset)


def linear_norm_case(x, *, rows=48, epsilon=1e-5, bits=3, opset=17):
    weight, residual = random_tensor(rows, x.shape[-1], bits), normal(*x.shape[:-1], rows, seed=4)
    bias, gamma, beta = (normal(rows, seed=seed) for seed in range(3))
    expected = _norm(_linear(x, weight, bias) + residual, gamma, beta, epsilon)
    operands = [x, weight, bias, residual, gamma, beta]
    return _case(ops.LINEAR_NORM, operands, {"epsilon": epsilon}, expected, opset)


def feed_forward_case(x, *, hidden=80, epsilon=None, bits=3, opset=17):
    """With `epsilon`, the op that also adds its input and normalizes."""
    width = x.shape[-1]
    w1, w2 = random_tensor(hidden, width, bits), random_tensor(width, hidden, bits, seed=1)
    b1, (b2, gamma, beta) = normal(hidden), (normal(width, seed=seed) for seed in range(1, 4))
    inner = _linear(x, w1, b1)
    expected = _linear(inner * (1 + erf(inner / np.sqrt(2))) / 2, w2, b2)
    if epsilon is None:
        return _case(ops.FEED_FORWARD, [x, w1, b1, w2, b2], {}, expected, opset)
    operands, expected = [x, w1, b1, w2, b2, gamma, beta], _norm(expected + x, gamma, beta, epsilon)
    return _case(ops.FEED_FORWARD_NORM, operands, {"epsilon": epsilon}, expected, opset)


def _linear(x, weight: QuantizedTensor, bias):
    return x.astype(np.float64) @ weight.dequantize().T + bias


def _norm(x, gamma, beta, epsilon):
    centred = x - x.mean(-1, keepdims=True)
    return centred / np.sqrt(x.var(-1, keepdims=True) + epsilon) * gamma + beta


def _case(name, operands, attributes, expected, opset):
    named = dict(zip(ops.DEFINITIONS[name].inputs, operands, strict=True))
    feeds = {key: value for key, value in named.items() if key in ("x", "mask", "residual")}
    inputs = [(graph_input if key in feeds else initializer)(key, named[key]) for key in named]
    node = ir.node(name, inputs, attributes, domain=ops.DOMAIN)
    return Case(model_of(node, rank=expected.ndim, opset=opset), feeds, expected)
