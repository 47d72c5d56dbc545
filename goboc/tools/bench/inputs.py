"""The inputs on which `bench` times its models."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir

from goboc.core import display
from goboc.core.errors import DataError, option
from goboc.core.examples import Feeds, count_positions
from goboc.core.generated_inputs import check_shapes, generate_inputs, required_inputs
from goboc.core.io.npz import is_npz, read_npz

# Enough texts to be a fair sample, and few enough that BERT-base runs them in seconds.
_SAMPLE_TOKENS, _MIN_BATCHES = 4096, 2


@dataclass(frozen=True)
class Workload:
    """What one run takes: each of `batches` in turn. `texts` counts them, if they are texts."""

    batches: list[Feeds]
    texts: int | None = None


def generated(
    models: Sequence[ir.Model],
    seq_lens: Sequence[int],
    batch: int,
    shapes: Mapping[str, Sequence[int]],
) -> dict[str, Workload]:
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
        named = {", ".join(map(display.shape, shapes)): feeds for shapes, feeds in cases.items()}
    return {name: Workload([feeds]) for name, feeds in named.items()}


def given(inputs: Mapping[str, Any] | str | os.PathLike[str]) -> dict[str, Workload]:
    """The caller's own feeds, or lists of them, each under a name."""
    if not isinstance(inputs, Mapping):
        if not is_npz(path := Path(inputs)):
            raise DataError(
                f"{path} is not an .npz file; save the inputs with numpy.savez, by name, "
                f"or give text with {option('texts')}"
            )
        return given(read_npz(path))
    lists = {name: each if isinstance(each, list) else [each] for name, each in inputs.items()}
    if all(each and all(isinstance(x, Mapping) for x in each) for each in lists.values()):
        return {name: Workload(batches) for name, batches in lists.items()}
    feeds = {name: np.asarray(array) for name, array in inputs.items()}
    return {_label(feeds): Workload([feeds])}


def batched(rows: list[Feeds], batch: int) -> tuple[dict[str, Workload], str]:
    """An even sample of tokenized texts, in batches as they arrive and by length; and a note."""
    if not rows:
        raise DataError("no text has a token; give at least one that does")
    mean_length = sum(map(count_positions, rows)) / len(rows)
    count = batch * max(int(_SAMPLE_TOKENS / mean_length) // batch, _MIN_BATCHES)
    if count < len(rows):
        rows = [rows[index * len(rows) // count] for index in range(count)]
    orders = {"as they arrive": rows, "sorted": sorted(rows, key=count_positions)}
    if not 1 < batch < len(rows):  # Sorting would change no batch's padding.
        del orders["sorted"]
    tokens, workloads, shares = sum(map(count_positions, rows)), {}, []
    for name, order in orders.items():
        batches = [_padded(order[at : at + batch]) for at in range(0, len(order), batch)]
        workloads[name] = Workload(batches, len(rows))
        shares.append(f"{1 - tokens / sum(map(count_positions, batches)):.0%} {name}")
    note = f"A run is {len(rows):,} of them, with {tokens:,} tokens, "
    if batch == 1:
        return workloads, f"{note}one at a time; for batches, give {option('batch', 32)}."
    return workloads, f"{note}in batches of {batch}. Padding is {' and '.join(shares)}."


def _padded(rows: list[Feeds]) -> Feeds:
    """Zeros on the right, which the mask hides."""
    length = max(map(count_positions, rows))
    return {
        name: np.stack([np.pad(row[name], (0, length - len(row[name]))) for row in rows])
        for name in rows[0]
    }


def _label(feeds: Feeds) -> str:
    return next((display.shape(array.shape) for array in feeds.values()), "no input")


def feeds_for(model: ir.Model | None, feeds: Feeds) -> Feeds:
    """Those of `feeds` that `model` takes, in its types: two exports of a model often differ."""
    if model is None:  # An engine gets them all.
        return {name: np.asarray(array) for name, array in feeds.items()}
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
