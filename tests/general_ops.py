"""One node of each general op with seeded operands, and what NumPy says it gives."""

import numpy as np
import onnx_ir as ir
from scipy.special import erf, expit

from goboc.core import ops
from goboc.core.ops.fused import DENSE, MULTI_HEAD, Fused
from tests.fused import Case, normal
from tests.weights import graph_input, initializer, model_of, random_tensor

LOWEST = float(np.finfo(np.float32).min)
ACTIVATIONS = {
    "gelu": lambda h: h * (1 + erf(h / np.sqrt(2))) / 2,
    "gelu_tanh": lambda h: h * (1 + np.tanh(np.sqrt(2 / np.pi) * (h + 0.044715 * h**3))) / 2,
    "quick_gelu": lambda h: h * expit(1.702 * h),
    "silu": lambda h: h * expit(h),
    "relu": lambda h: np.maximum(h, 0),
}
_FED = ("x", "memory", "mask", "residual", "cos", "sin", "distances", "key_buckets")


class _Operands:
    """Makes each operand that is `wanted` as the formula comes to it."""

    def __init__(self, wanted, attributes):
        self.wanted, self.attributes, self.made = wanted.split(), attributes, {}

    def normal(self, name, *shape):
        if name not in self.wanted:
            return None
        return self.made.setdefault(name, normal(*shape, seed=len(self.made)))

    def linear(self, x, suffix, rows):
        weight = self.made[f"w{suffix}"] = random_tensor(rows, x.shape[-1], seed=len(self.made))
        y, bias = x.astype(np.float64) @ weight.dequantize().T, self.normal(f"b{suffix}", rows)
        return y if bias is None else y + bias

    def norm(self, x, prefix=""):
        gamma, beta = (self.normal(prefix + name, x.shape[-1]) for name in ("gamma", "beta"))
        if gamma is None:
            return x
        if self.attributes.get("norm") != "rms":
            x = x - x.mean(-1, keepdims=True)
        y = x / np.sqrt((x**2).mean(-1, keepdims=True) + self.attributes["epsilon"]) * gamma
        return y if beta is None else y + beta

    def case(self, op_type, expected, opset):
        feeds = {name: array for name, array in self.made.items() if name in _FED}
        values = {
            k: (graph_input if k in feeds else initializer)(k, v) for k, v in self.made.items()
        }
        node = ir.node(
            op_type, *Fused(op_type, values, self.attributes).signature(), domain=ops.DOMAIN
        )
        return Case(model_of(node, rank=expected.ndim, opset=opset), feeds, expected)


def dense_case(x, operands, *, hidden=160, rows=75, opset=17, **attributes):
    """`operands` names those that the node has besides x and w2."""
    given = _Operands(operands, {"epsilon": 0.25, **attributes})
    given.made["x"], gate = x, attributes.get("gate", "none")
    y = given.norm(x, "pre_")
    if "w1" in operands:
        h = given.linear(y, "1", hidden if gate == "none" else 2 * hidden)
        factor = given.linear(y, "g", hidden) if "wg" in operands else 1
        if gate != "none":
            h, factor = np.split(h, 2, -1)[:: 1 if gate == "second" else -1]
        y = ACTIVATIONS[attributes.get("activation", "gelu")](h) * factor
    y = given.norm(given.linear(y, "2", rows), "branch_")
    residual = given.normal("residual", *y.shape)
    return given.case(DENSE, given.norm(y if residual is None else y + residual), opset)


def multi_head_case(x, mask, operands="", *, turned=None, keys=None, opset=17, **attributes):
    """`operands` names those besides x, the mask and separate weights. `keys` is the memory's."""
    usual = {"heads": 4, "kv_heads": 4, "depth": 16, "scale": 0.2, "epsilon": 0.25}
    given = _Operands(operands, own := usual | attributes)
    given.made |= {"x": x, "mask": mask}
    (batch, tokens, _), heads, depth = x.shape, own["heads"], own["depth"]
    x, widths = given.norm(x, "pre_"), np.array([heads, *[own["kv_heads"]] * 2]) * depth
    if "wqkv" in operands:
        parts = np.split(given.linear(x, "qkv", widths.sum()), widths.cumsum()[:2], -1)
    else:
        memory = x if keys is None else given.normal("memory", batch, keys, 50)
        parts = map(given.linear, (x, memory, memory), "qkv", widths)
    query, key, value = (y.reshape(*y.shape[:2], -1, depth) for y in parts)
    query, key = given.norm(query, "q_"), given.norm(key, "k_")
    if "cos" in operands:
        cos = given.normal("cos", batch, tokens, turned or depth)[:, :, None]
        sin = given.normal("sin", tokens, turned or depth)[:, None]
        query, key = (_turned(y, cos, sin, own.get("rotary", "halves")) for y in (query, key))
    key, value = (np.repeat(y, heads // own["kv_heads"], 2) for y in (key, value))
    ahead = np.arange(key.shape[1]) - np.arange(tokens)[:, None]
    for name, distance in ("before", -ahead), ("after", ahead):
        if name in own:
            mask = np.where(distance > own[name], np.float32(own["fill"]), mask)
    if "distances" in operands:
        mask = mask + given.normal("distances", heads, 2 * tokens + 1)[:, ahead + tokens]
    products = np.einsum("bshd,bthd->bhst", query, key)
    if (table := given.normal("positions", 1, 40, 50)) is not None:
        for name, layer, y, axes in ("key", "pk", query, "bshd"), ("query", "pq", key, "bthd"):
            buckets = np.random.default_rng(len(name)).integers(3, 38, 2 * tokens + 1)
            rows = given.linear(table, layer, heads * depth).reshape(-1, heads, depth)
            products += np.einsum(f"{axes},sthd->bhst", y, rows[buckets[ahead + tokens]])
            given.made[f"{name}_buckets"] = buckets
        mask = np.minimum(mask, mask.swapaxes(2, 3))
    # Added in float32, where a mask of -3e38 swallows the score.
    scores = (own["scale"] * products).astype(np.float32) + mask
    with np.errstate(invalid="ignore"):
        powers = np.exp(scores - scores.max(-1, keepdims=True))
        shares = powers / powers.sum(-1, keepdims=True)
    shares = np.nan_to_num(shares) if own.get("nan_to_zero") else shares
    expected = np.einsum("bhst,bthd->bshd", shares, value).reshape(batch, tokens, -1)
    return given.case(MULTI_HEAD, expected, opset)


def _turned(x, cos, sin, layout):
    width = cos.shape[-1]
    a, b = (
        np.split(np.arange(width), 2) if layout == "halves" else np.arange(width).reshape(-1, 2).T
    )
    y = x.copy()
    y[..., a] = x[..., a] * cos[..., a] - x[..., b] * sin[..., a]
    y[..., b] = x[..., b] * cos[..., b] + x[..., a] * sin[..., b]
    return y


def padding(batch, tokens, fill=LOWEST):
    """The examples are whole, padded on the left, padded on the right, and with a hole."""
    places = np.arange(tokens)
    real = [places >= 0, places >= tokens // 2, places <= tokens // 3, abs(places - 20) > 12]
    return np.where(real[:batch], 0, fill).astype(np.float32)[:, None, None]


def _attention(operands, keys=None, **options):
    def case(x, **more):
        mask = padding(len(x), keys or x.shape[1], options.get("fill", LOWEST))
        return multi_head_case(x, mask, operands, keys=keys, **options, **more)

    return case


def _dense(operands, **options):
    return lambda x, **more: dense_case(x, operands, **options, **more)


# Each is a function of x, which has at most four examples.
FORMS = {
    "residual alone": _dense("b2 residual"),
    "relu before a norm": _dense("w1 b1 residual gamma", activation="relu", norm="rms"),
    "quick gelu": _dense("pre_gamma pre_beta w1 b1 b2", activation="quick_gelu", hidden=70),
    "gate of its own": _dense("w1 b1 wg bg residual gamma beta", activation="silu", hidden=150),
    "gate first": _dense("w1 b1 branch_gamma", gate="first"),
    "gate second": _dense(
        "pre_gamma w1 branch_gamma branch_beta residual gamma",
        activation="gelu_tanh",
        gate="second",
        norm="rms",
    ),
    "packed, in a window": _attention(
        "pre_gamma wqkv bqkv cos sin", heads=5, kv_heads=5, depth=32, before=3, after=4, fill=LOWEST
    ),
    "grouped and causal": _attention(
        "q_gamma k_gamma cos sin", kv_heads=2, norm="rms", after=0, fill=-np.inf, nan_to_zero=1
    ),
    "one head of keys, partly turned in pairs": _attention(
        "wqkv q_gamma q_beta cos sin", heads=3, kv_heads=1, depth=32, turned=12, rotary="pairs"
    ),
    "partly turned": _attention("bk cos sin", depth=24, turned=20, before=9, fill=LOWEST),
    "biased by distance": _attention("pre_gamma pre_beta bq bv distances"),
    "relative positions": _attention("positions bpk", scale=0.1),
    "keys from elsewhere": _attention("pre_gamma memory k_gamma", keys=37, kv_heads=2),
}
