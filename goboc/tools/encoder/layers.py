"""The modules that sentence-transformers runs after pooling, in NumPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from goboc.core.errors import ModelError, first_line
from goboc.core.io.configs import require_config
from goboc.core.pooling import SHORTEST_NORM
from goboc.core.records import Record, RecordError, validate

# From [texts, width] to the same, or to another width.
Layer = Callable[[np.ndarray], np.ndarray]

_LAYER_NORM_EPSILON = 1e-5  # PyTorch's default, which the module does not change.
_FLOATS = {"F16": "<f2", "F32": "<f4", "F64": "<f8"}


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -x))


def _gelu(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return x * ndtr(x)


# By their classes in torch.nn.
ACTIVATIONS: dict[str, Layer] = {
    "Identity": lambda x: x,
    "Tanh": np.tanh,
    "Sigmoid": _sigmoid,
    "ReLU": lambda x: np.maximum(x, 0),
    "GELU": _gelu,
    "SiLU": lambda x: x * _sigmoid(x),
}


@dataclass(frozen=True)
class _DenseConfig:
    in_features: int
    out_features: int
    bias: bool = True
    activation_function: str = "Tanh"
    use_residual: bool = False
    module_input_name: str = "sentence_embedding"


def normalize(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), SHORTEST_NORM)


def activation(path: object, source: object) -> Layer:
    """From a class's dotted `path`. It is only looked up: a model's files import nothing."""
    name = str(path).rpartition(".")[2]
    if name not in ACTIVATIONS:
        raise ModelError(
            f"{source} names the activation {name}, and goboc has {', '.join(ACTIVATIONS)}; "
            "run this model with sentence-transformers"
        )
    return ACTIVATIONS[name]


def checked_config(kind: type[Record], path: Path) -> Record:
    try:
        return validate(kind, require_config(path))
    except RecordError as error:
        raise ModelError(f"{path}: {error}; repair it, or download it again") from error


def dense(folder: Path) -> Layer:
    config = checked_config(_DenseConfig, folder / "config.json")
    if config.module_input_name == "token_embeddings":
        raise ModelError(f"{folder} works on each token; run this model with sentence-transformers")
    act, read = activation(config.activation_function, folder), _weights(folder)
    shape = config.out_features, config.in_features
    weight = read("linear.weight", shape)
    bias = read("linear.bias", shape[:1]) if config.bias else 0
    projects = config.use_residual and shape[0] != shape[1]
    projection = read("residual.weight", shape) if projects else None

    def apply(x: np.ndarray) -> np.ndarray:
        _require_width(x, shape[1], folder)
        y = act(x @ weight.T + bias)
        if config.use_residual:
            y += x if projection is None else x @ projection.T
        return y

    return apply


def layer_norm(folder: Path) -> Layer:
    read = _weights(folder)
    scale = read("norm.weight", None)
    shift = read("norm.bias", scale.shape)

    def apply(x: np.ndarray) -> np.ndarray:
        _require_width(x, math.prod(scale.shape), folder)
        deviation = np.sqrt(x.var(axis=1, keepdims=True) + _LAYER_NORM_EPSILON)
        return (x - x.mean(axis=1, keepdims=True)) / deviation * scale + shift

    return apply


def _require_width(x: np.ndarray, width: int, folder: Path) -> None:
    if x.shape[1] != width:
        raise ModelError(
            f"{folder} takes {width} features, and gets {x.shape[1]}; "
            "check that it belongs to this model"
        )


def _weights(folder: Path) -> Callable[[str, tuple[int, ...] | None], np.ndarray]:
    """A function that gives a tensor as float32, by its name and the shape that it must have."""
    path = folder / "model.safetensors"
    if not path.exists() and (folder / "pytorch_model.bin").exists():
        raise ModelError(
            f"{folder} has its weights only in PyTorch's format; load the model in "
            "sentence-transformers and call `save_pretrained`, which writes model.safetensors"
        )
    try:
        import safetensors

        tensors = dict(safetensors.deserialize(path.read_bytes()))
    except ImportError as error:
        raise ModelError(f"{path} needs safetensors; install goboc's extra `text`") from error
    except Exception as error:  # The library's errors have no base but this.
        raise ModelError(f"cannot read {path} ({first_line(error)}); download it again") from error

    def read(name: str, shape: tuple[int, ...] | None) -> np.ndarray:
        tensor = tensors.get(name)
        fits = tensor is not None and shape in (None, tuple(tensor["shape"]))
        if tensor is None or not fits or tensor["dtype"] not in (*_FLOATS, "BF16"):
            raise ModelError(f"{path} has no float {name} of the right shape; download it again")
        if tensor["dtype"] == "BF16":  # The upper half of a float32, for which NumPy has no type.
            values = (np.frombuffer(tensor["data"], "<u2").astype("<u4") << 16).view("<f4")
        else:
            values = np.frombuffer(tensor["data"], _FLOATS[tensor["dtype"]])
        return values.astype(np.float32).reshape(tensor["shape"])

    return read
