"""Seeded containers, and models of one `ai.gobo` node."""

import functools

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.quant import container
from goboc.core.quant.tensor import QuantizedTensor


def random_tensor(rows, columns, bits=3, *, dtype=np.float32, share=0.004, seed=0):
    """Indexes, centroids and outliers drawn at random, without the quantizer."""
    random = np.random.default_rng(seed)
    indexes = random.integers(0, 2**bits, (rows, columns), dtype=np.uint8)
    centroids = np.linspace(-2, 2, 2**bits) + random.normal(0, 0.5 / 2**bits, 2**bits)
    positions = np.flatnonzero(random.random(rows * columns) < share)
    values = random.choice([-1, 1], len(positions)) * random.uniform(4, 12, len(positions))
    np.put(indexes, positions, 0)
    scale = columns**-0.5
    return QuantizedTensor(
        indexes, (centroids * scale).astype(dtype), positions, (values * scale).astype(dtype), 0.25
    )


def initializer(name, value):
    """A constant: the container of a QuantizedTensor, or an array as it is."""
    array = container.encode(value) if isinstance(value, QuantizedTensor) else np.asarray(value)
    return ir.val(name, const_value=ir.tensor(array, name=name))


def graph_input(name, array):
    """An input of `array`'s type and rank, of any size."""
    shape = [f"{name}{axis}" for axis in range(array.ndim)]
    return ir.val(name, ir.DataType.from_numpy(array.dtype), shape)


def model_of(node, dtype=ir.DataType.FLOAT, *, rank=None, opset=17):
    """The model whose one node is `node`, and whose output is `y`."""
    operands = dict.fromkeys(node.inputs)
    (output,) = node.outputs
    output.name, output.dtype = "y", dtype
    output.shape = None if rank is None else ir.Shape([f"y{axis}" for axis in range(rank)])
    graph = ir.Graph(
        [value for value in operands if value.const_value is None],
        [output],
        nodes=[node],
        initializers=[value for value in operands if value.const_value is not None],
        opset_imports={"": opset, ops.DOMAIN: ops.VERSION},
        name="one_node",
    )
    if node.op_type not in ops.DEFINITIONS:
        ops.add_functions(general := ir.Model(graph, ir_version=8))
        return ir.to_proto(general)
    model = ir.to_proto(ir.Model(graph, ir_version=8))
    model.functions.extend(_functions(node.op_type, opset))
    return model


@functools.cache
def _functions(op_type, opset):
    graph = ir.Graph([], [], nodes=[ir.Node(ops.DOMAIN, op_type, [])], opset_imports={"": opset})
    model = ir.Model(graph, ir_version=8)
    ops.add_functions(model)
    return [ir.to_proto(function) for function in model.functions.values()]


def matmul_model(weight, x, bias=None, *, transposed=False, opset=17):
    dtype = ir.DataType.from_numpy(x.dtype)
    node = ops.matmul(
        graph_input("x", x),
        initializer("weight", weight),
        None if bias is None else initializer("bias", bias),
        dtype=dtype,
        transposed=transposed,
    )
    return model_of(node, dtype, rank=x.ndim, opset=opset)


def gather_model(weight, indices, *, axis=0, opset=17):
    node = ops.gather(initializer("weight", weight), graph_input("x", indices), axis=axis)
    return model_of(node, rank=indices.ndim + 1, opset=opset)


def distance(actual, expected):
    """Relative L2 distance."""
    assert actual.shape == expected.shape
    expected = expected.astype(np.float64)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)
