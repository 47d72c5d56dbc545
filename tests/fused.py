"""One node of each fused op with seeded operands, and what NumPy says it gives."""

from dataclasses import dataclass

import numpy as np
import onnx
import onnx_ir as ir
from scipy.special import erf

from goboc.core import ops
from goboc.core.ops import fused
from goboc.core.ops.encoder import Encoder, Step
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
    return _case(fused.ATTENTION, operands, attributes, expected, opset)


def linear_norm_case(x, *, rows=48, epsilon=1e-5, bits=3, opset=17):
    weight, residual = random_tensor(rows, x.shape[-1], bits), normal(*x.shape[:-1], rows, seed=4)
    bias, gamma, beta = (normal(rows, seed=seed) for seed in range(3))
    expected = _norm(_linear(x, weight, bias) + residual, gamma, beta, epsilon)
    operands = [x, weight, bias, residual, gamma, beta]
    return _case(fused.LINEAR_NORM, operands, {"epsilon": epsilon}, expected, opset)


def feed_forward_case(x, *, hidden=80, epsilon=None, bits=3, opset=17):
    """With `epsilon`, the op that also adds its input and normalizes."""
    width = x.shape[-1]
    w1, w2 = random_tensor(hidden, width, bits), random_tensor(width, hidden, bits, seed=1)
    b1, (b2, gamma, beta) = normal(hidden), (normal(width, seed=seed) for seed in range(1, 4))
    inner = _linear(x, w1, b1)
    expected = _linear(inner * (1 + erf(inner / np.sqrt(2))) / 2, w2, b2)
    if epsilon is None:
        return _case(fused.FEED_FORWARD, [x, w1, b1, w2, b2], {}, expected, opset)
    operands, expected = [x, w1, b1, w2, b2, gamma, beta], _norm(expected + x, gamma, beta, epsilon)
    return _case(fused.FEED_FORWARD_NORM, operands, {"epsilon": epsilon}, expected, opset)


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


def encoder_model(*views, form="linear", fill=-1e4, mask_type=np.int64, width=48, opset=17):
    """A GoboEncoder with every kind of step, and two layers. It has an output for each view.

    Its inputs are `mask`, `picked`, `ids` below 50, `types` below 2, and `positions`, which is
    [tokens, width].
    """
    fed = {
        "mask": np.ones((1, 1), mask_type),
        "picked": np.zeros(1, np.int64),
        "ids": np.zeros((1, 1), np.int64),
        "types": np.zeros((1, 1), np.int32),
        "positions": normal(1, width),
    }
    inputs, steps = [graph_input(*pair) for pair in fed.items()], []

    def stored(value):
        inputs.append(initializer(f"stored{len(inputs)}", value))
        return len(inputs) - 1

    def weights(count):
        return [stored(random_tensor(width, width, seed=len(inputs))) for _ in range(count)]

    def vectors(count):
        return [stored(normal(width, seed=len(inputs)) / 4 + 0.5) for _ in range(count)]

    def step(op_type, *sources, **attributes):
        converted = ir.convenience.convert_attributes(attributes)
        steps.append(Step(op_type, sources, {each.name: each for each in converted}))

    def attention():
        step(fused.ATTENTION, -1, *weights(3), *vectors(3), 0, heads=3, scale=0.1, nan_to_zero=0)
        step(fused.LINEAR_NORM, -1, *weights(1), *vectors(1), -2, *vectors(2), epsilon=1e-5)

    step(ops.GATHER, stored(random_tensor(50, width)), 2, axis=0)
    step("Gather", stored(normal(2, width) / 8), 3)
    step("Add", -1, -2)
    step("Add", 4, -1)
    step("LayerNormalization", -1, *vectors(2), epsilon=1e-5)
    attention()
    (w1, w2), (b1, b2) = weights(2), vectors(2)
    step(fused.FEED_FORWARD_NORM, -1, w1, b1, w2, b2, *vectors(2), epsilon=1e-5)
    attention()
    step(fused.FEED_FORWARD, -1, w2, b2, w1, b1)
    step(ops.MATMUL, -1, *weights(1), perm=[1, 0], dtype=1)
    encoder = Encoder(tuple(steps), tuple((len(steps) - 1, view) for view in views), form, fill)
    outputs = [ir.val(f"{view}_view", ir.DataType.FLOAT, [None] * 3) for view in views]
    graph = ir.Graph(
        inputs[: len(fed)],
        outputs,
        nodes=[ir.Node(ops.DOMAIN, ops.ENCODER, inputs, encoder.attributes(), outputs=outputs)],
        initializers=inputs[len(fed) :],
        opset_imports={"": opset},
        name="encoder",
    )
    ops.add_functions(model := ir.Model(graph, ir_version=8))
    return ir.to_proto(model)


def encoder_feeds(mask, picked=0, width=48):
    batch, tokens = (mask := np.asarray(mask)).shape
    random = np.random.default_rng(0)
    return {
        "mask": mask,
        "picked": np.array(picked, np.int64).reshape(-1),
        "ids": random.integers(0, 50, (batch, tokens)),
        "types": random.integers(0, 2, (batch, tokens), np.int32),
        "positions": normal(tokens, width) / 8,
    }
