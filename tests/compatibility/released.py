"""The float model behind `fixtures/release-0.1.0`, and how an interface is written down.

Release 0.1.0 (commit f1c3b41) wrote every file in that folder. Never regenerate them.
"""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import numpy as np

import goboc
from tests.layers import BATCH, TOKENS, WIDTH, Layers

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-0.1.0"
OVERRIDES = {"table": 4, "head": 2}
SIZE = {"seq_len": TOKENS, "batch": BATCH}
SWEEP = {"targets": ["tensor-cores", "tpu+", "gobo-accel"], "params": {"dram.channels": "1,2"}}

# Run in a copy of the folder, with the float model as float.onnx.
COMMAND_LINES = {
    "compile": "float.onnx -o out.onnx --calibrate examples.npz --set head=float",
    "inspect": "out.onnx",
    "compare": "float.onnx model.onnx --inputs inputs.npz",
    "bench": "model.onnx --inputs inputs.npz --seconds 0.01 --loads 1",
    "lower": "model.onnx --target gobo-accel --seq-len 5 --batch 2 -o lowered",
    "simulate": "program --inputs inputs.npz",
    "sweep": "model.onnx --target gobo-accel --seq-len 5 --jobs 1 --timing-only -o swept",
}


class _HeavyTailed(Layers):
    def matrix(self, *shape):
        return (self.random.standard_t(5, shape) * 0.08).astype(self.dtype)


def float_model():
    """Seeded random weights, in a graph that compiles to every op of version 1."""
    g = _HeavyTailed()
    ids = g.input("ids", g.random.integers(80, size=(BATCH, TOKENS)), ["batch", "tokens"])
    x = g.layer(g.op("Gather", g.weight(80, WIDTH, name="table"), ids), g.additive(g.padding()))
    g.op("MatMul", g.feed_forward(x), g.weight(WIDTH, WIDTH, name="head"), outputs=["y"])
    return g.model({"y": ["batch", "tokens", WIDTH]})


def write_inputs(folder):
    """What `COMMAND_LINES` read, besides the fixtures."""
    (folder / "float.onnx").write_bytes(float_model().SerializeToString())
    ids = np.random.default_rng(0).integers(80, size=(300, 10))
    np.savez(folder / "examples.npz", ids=ids, mask=np.ones_like(ids))


def parameters(function):
    """Each parameter with its default, and its place if it may be given by position."""
    described = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        default = getattr(each.default, "__name__", repr(each.default))
        text = each.name if each.default is each.empty else f"{each.name}={default}"
        described.append(text if each.kind is each.KEYWORD_ONLY else f"{place}:{text}")
    return described


def attributes(kind, prefix=""):
    """The public attributes of a result's class, and of the results within it."""
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return [name for part in typing.get_args(kind) for name in attributes(part, prefix)]
    hints = typing.get_type_hints(kind)
    names = [name for name in {*hints, *dir(kind)} if not name.startswith("_")]
    inner = (name for name in names if kind not in typing.get_args(hints.get(name)))
    return sorted(
        [prefix + name for name in names]
        + [each for name in inner for each in attributes(hints.get(name), f"{prefix}{name}.")]
    )


def python_interface():
    described = {}
    for name in goboc.__all__:
        value = getattr(goboc, name)
        if inspect.isfunction(value):
            described[name] = parameters(value) + attributes(value.__annotations__["return"], "->")
        elif isinstance(value, type) and issubclass(value, Exception):
            described[name] = [base.__name__ for base in value.__mro__]
        else:
            described[name] = attributes(value) + (parameters(value) if name == "Contender" else [])
    return described


def flags(help_text):
    options = help_text.partition("\nOptions:")[2]
    spellings = re.findall(r"^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)", options, re.MULTILINE)
    return sorted(flag for line in spellings for flag in re.findall(r"-[\w-]+", line))


def json_keys(value, prefix=""):
    """Dotted paths. A list stands for its items."""
    if isinstance(value, list):
        return sorted({key for item in value for key in json_keys(item, prefix)})
    if not isinstance(value, dict):
        return []
    # These are keyed by the names of ops, which depend on the graph and not on the interface.
    opaque = ("fused", "operators")
    inner = (json_keys(item, f"{prefix}{key}.") for key, item in value.items() if key not in opaque)
    return sorted([*(prefix + key for key in value), *(key for keys in inner for key in keys)])
