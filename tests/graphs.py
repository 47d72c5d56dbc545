"""Small float graphs written with onnx.helper, and both ways of running a compiled one."""

import functools
import re

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import goboc

# The oldest IR version that each opset allows, so that old runtimes load the graphs too.
_IR_VERSIONS = {7: 3, 9: 4, 10: 5, 11: 6, 12: 7, 15: 8, 19: 9, 21: 10}
_OPSET_OF_EVERY_RUNTIME = 20  # That of the oldest that goboc supports.


class Graph:
    """A graph under construction. Methods take and return the names of values."""

    def __init__(self, opset=17, dtype=np.float32, *, seed=0, prefix=""):
        self.opset, self.dtype, self.prefix = opset, np.dtype(dtype), prefix
        self.random = np.random.default_rng(seed)
        self.nodes, self.inputs, self.initializers, self.functions = [], [], [], []
        self.domains, self.feeds = {}, {}

    def subgraph(self, prefix):
        return Graph(self.opset, self.dtype, seed=self.random.integers(1000), prefix=prefix)

    def normal(self, *shape, scale=1.0):
        return self.random.normal(0, scale, shape).astype(self.dtype)

    def input(self, name, example, shape="fixed"):
        """`example` goes into `feeds`. `shape` is its own, a list of dimensions, or None."""
        self.feeds[name] = example = np.asarray(example)
        self.inputs.append(_info(name, example.dtype, example.shape if shape == "fixed" else shape))
        return name

    def tensor(self, array, name=None):
        name = name or f"{self.prefix}tensor{len(self.initializers)}"
        self.initializers.append(numpy_helper.from_array(np.asarray(array), name))
        return name

    def weight(self, *shape, name=None, scale=0.05):
        return self.tensor(self.normal(*shape, scale=scale), name)

    def scalar(self, number):
        return self.tensor(np.array(number, self.dtype))

    def op(self, op_type, *inputs, outputs=1, name=None, domain="", **attributes):
        """An input that is not a name becomes an initializer. `outputs` is a count or names."""
        inputs = [x if isinstance(x, str) else self.tensor(x) for x in inputs]
        if isinstance(outputs, int):
            outputs = [f"{self.prefix}{op_type}{len(self.nodes)}_{n}" for n in range(outputs)]
        if domain:
            self.domains[domain] = 1
        self.nodes.append(
            helper.make_node(op_type, inputs, outputs, name, None, domain, **attributes)
        )
        return outputs[0] if len(outputs) == 1 else outputs

    def with_axes(self, op_type, x, axes):
        """Squeeze, Unsqueeze or ReduceMean, in the opset's form."""
        as_input = self.opset >= (18 if op_type == "ReduceMean" else 13)
        return self.op(op_type, x, axes) if as_input else self.op(op_type, x, axes=axes)

    def graph(self, outputs):
        """`outputs` maps each name to its dimensions, or to an example array."""
        infos = [
            _info(name, form.dtype, form.shape)
            if isinstance(form, np.ndarray)
            else _info(name, self.dtype, form)
            for name, form in outputs.items()
        ]
        name = self.prefix or "main"
        return helper.make_graph(self.nodes, name, self.inputs, infos, self.initializers)

    def model(self, outputs):
        opsets = [helper.make_opsetid(*pair) for pair in {"": self.opset, **self.domains}.items()]
        model = helper.make_model(
            self.graph(outputs), opset_imports=opsets, functions=self.functions
        )
        version = max(version for opset, version in _IR_VERSIONS.items() if opset <= self.opset)
        model.ir_version = max(version, 8 if self.functions else 4)
        return model


def encoder(*, layers=2, hidden=64, heads=4, vocabulary=200, opset=17, dtype=np.float32, seed=0):
    """A BERT with random weights, in the form and with the names of a TorchScript export.

    It takes `encoder_inputs()`, and gives `last_hidden_state` and `pooler_output`.
    """
    g = Graph(opset, dtype, seed=seed)
    ids, mask, types = (g.input(*pair, ["batch", "sequence"]) for pair in encoder_inputs().items())
    x = _embeddings(g, ids, types, hidden, vocabulary)
    mask = g.op("Cast", g.with_axes("Unsqueeze", mask, [1, 2]), to=_element_type(g.dtype))
    mask = g.op("Mul", g.op("Sub", g.scalar(1), mask), g.scalar(np.finfo(g.dtype).min))
    for layer in range(layers):
        x = _layer(g, x, mask, f"encoder.layer.{layer}", hidden, heads)
    g.op("Identity", x, outputs=["last_hidden_state"])
    first = g.op("Gather", x, np.array(0), axis=1)
    weight = g.weight(hidden, hidden, name="pooler.dense.weight")
    bias = g.weight(hidden, name="pooler.dense.bias")
    pooled = g.op("Gemm", first, weight, bias, transB=1, name="/pooler/dense/Gemm")
    g.op("Tanh", pooled, outputs=["pooler_output"])
    return g.model(
        {"last_hidden_state": ["batch", "sequence", hidden], "pooler_output": ["batch", hidden]}
    )


def encoder_inputs(batch=2, length=9, *, vocabulary=200, seed=0):
    """Random tokens. Each row after the first ends in more padding."""
    mask = np.arange(length) < np.linspace(length, (length + 1) // 2, batch)[:, None]
    ids = np.random.default_rng(seed).integers(1, vocabulary, (batch, length)) * mask
    return {
        "input_ids": ids,
        "attention_mask": mask.astype(np.int64),
        "token_type_ids": np.zeros_like(ids),
    }


@functools.cache
def runtime_has(opset):
    g = Graph(opset)
    model = g.model({g.op("Neg", g.input("x", g.normal(1))): [1]})
    try:
        run_stock(model, g.feeds)
    except Exception:
        if opset <= _OPSET_OF_EVERY_RUNTIME:
            raise
        return False
    return True


def require_opset(opset):
    if not runtime_has(opset):
        pytest.skip(f"ONNX Runtime {onnxruntime.__version__} does not have opset {opset}")


def run_stock(model, feeds):
    """The outputs of a path or a ModelProto in ONNX Runtime, without goboc's library."""
    source = model.SerializeToString() if isinstance(model, onnx.ModelProto) else str(model)
    session = onnxruntime.InferenceSession(source, _options(), providers=["CPUExecutionProvider"])
    return session.run(None, feeds)


def run_kernel(model, feeds, *, exact=False):
    return goboc.session(model, _options(), exact=exact).run(None, feeds)


def _options():
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    return options


def _element_type(dtype):
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _info(name, dtype, shape):
    return helper.make_tensor_value_info(name, _element_type(dtype), shape)


def _embeddings(g, ids, types, hidden, vocabulary):
    length = g.op("Gather", g.op("Shape", ids), [1])
    positions = g.op("Slice", np.arange(128)[None], [0], length, [1])
    tables = {"word": (ids, vocabulary), "token_type": (types, 2), "position": (positions, 128)}
    words, kinds, places = (
        g.op("Gather", g.weight(size, hidden, name=f"embeddings.{name}_embeddings.weight"), indices)
        for name, (indices, size) in tables.items()
    )
    return _norm(g, g.op("Add", g.op("Add", words, kinds), places), "embeddings", hidden)


def _layer(g, x, mask, path, hidden, heads):
    def split(name, perm):
        y = _linear(g, x, f"{path}.attention.self.{name}", hidden, hidden)
        return g.op("Transpose", g.op("Reshape", y, [0, 0, heads, hidden // heads]), perm=perm)

    scores = g.op("MatMul", split("query", [0, 2, 1, 3]), split("key", [0, 2, 3, 1]))
    scores = g.op("Add", g.op("Div", scores, g.scalar((hidden // heads) ** 0.5)), mask)
    context = g.op("MatMul", g.op("Softmax", scores, axis=3), split("value", [0, 2, 1, 3]))
    context = g.op("Reshape", g.op("Transpose", context, perm=[0, 2, 1, 3]), [0, 0, hidden])
    y = _linear(g, context, f"{path}.attention.output.dense", hidden, hidden)
    x = _norm(g, g.op("Add", y, x), f"{path}.attention.output", hidden)
    y = _linear(g, x, f"{path}.intermediate.dense", hidden, 4 * hidden)
    gate = g.op("Add", g.op("Erf", g.op("Div", y, g.scalar(2**0.5))), g.scalar(1))
    y = g.op("Mul", g.op("Mul", y, gate), g.scalar(0.5))
    y = _linear(g, y, f"{path}.output.dense", 4 * hidden, hidden)
    return _norm(g, g.op("Add", y, x), f"{path}.output", hidden)


def _linear(g, x, path, inputs, outputs):
    name = f"onnx::MatMul_{len(g.initializers)}"
    weight = g.weight(inputs, outputs, name=name, scale=inputs**-0.5)
    scope = re.sub(r"\.(?!\d)", "/", path)
    y = g.op("MatMul", x, weight, name=f"/{scope}/MatMul")
    return g.op("Add", g.weight(outputs, name=f"{path}.bias"), y, name=f"/{scope}/Add")


def _norm(g, x, path, hidden):
    gamma = g.tensor(1 + g.normal(hidden, scale=0.1), f"{path}.LayerNorm.weight")
    beta = g.weight(hidden, name=f"{path}.LayerNorm.bias")
    if g.opset >= 17:
        return g.op("LayerNormalization", x, gamma, beta, axis=-1, epsilon=1e-5)
    centred = g.op("Sub", x, g.with_axes("ReduceMean", x, [-1]))
    variance = g.with_axes("ReduceMean", g.op("Pow", centred, g.scalar(2)), [-1])
    normal = g.op("Div", centred, g.op("Sqrt", g.op("Add", variance, g.scalar(1e-5))))
    return g.op("Add", g.op("Mul", normal, gamma), beta)
