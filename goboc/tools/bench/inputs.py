"""The inputs on which `bench` times its models."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core import display
from goboc.core.errors import DataError, option
from goboc.core.examples import Feeds
from goboc.core.generated_inputs import check_shapes, generate_inputs, required_inputs
from goboc.core.io.npz import is_npz, read_npz


def generated(
    models: Sequence[ir.Model],
    seq_lens: Sequence[int],
    batch: int,
    shapes: Mapping[str, Sequence[int]],
) -> dict[str, Feeds]:
    """Feeds for each length, named by their first input's shape. Models share inputs by name."""
    check_shapes(shapes, [value for model in models for value in required_inputs(model)])
    cases: dict[tuple[tuple[int, ...], ...], Feeds] = {}
    for length in seq_lens:
        feeds: Feeds = {}
        for model in models:
            try:
                made = generate_inputs(model, batch=batch, length=length, shapes=shapes)
            except DataError as error:
                raise DataError(
                    f"{error}; set it with {option('shapes')}, or give {option('inputs')}"
                ) from error
            feeds |= {name: array for name, array in made.items() if name not in feeds}
        # A model of fixed shapes gets the same input at every length.
        cases.setdefault(tuple(array.shape for array in feeds.values()), feeds)
    named = {_label(feeds): feeds for feeds in cases.values()}
    if len(named) < len(cases):
        return {", ".join(map(display.shape, shapes)): feeds for shapes, feeds in cases.items()}
    return named


def given(inputs: Mapping[str, Any] | str | os.PathLike[str]) -> dict[str, Feeds]:
    """The caller's own feeds, each under a name."""
    if not isinstance(inputs, Mapping):
        if not is_npz(path := Path(inputs)):
            raise DataError(
                f"{path} is not an .npz file; save the inputs with numpy.savez, by name"
            )
        return given(read_npz(path))
    if all(isinstance(feeds, Mapping) for feeds in inputs.values()):
        return dict(inputs)
    feeds = {name: np.asarray(array) for name, array in inputs.items()}
    return {_label(feeds): feeds}


def _label(feeds: Feeds) -> str:
    return next((display.shape(array.shape) for array in feeds.values()), "no input")


def feeds_for(model: ir.Model, feeds: Feeds) -> Feeds:
    """Those of `feeds` that `model` takes, in its types: two exports of a model often differ."""
    if missing := [value.name for value in required_inputs(model) if value.name not in feeds]:
        raise DataError(f"there is no array for {missing[0]!r}")
    try:
        return {
            value.name: np.asarray(feeds[value.name], value.dtype.numpy() if value.dtype else None)
            for value in model.graph.inputs
            if value.name is not None and value.name in feeds
        }
    except (TypeError, ValueError) as error:
        raise DataError(f"an array does not have its input's type: {error}") from error
