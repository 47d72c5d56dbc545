"""Examples from arrays that are keyed by input name, with examples along the first axis."""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx_ir as ir

from goboc.core.errors import DataError
from goboc.core.examples import Examples, Feeds, FixedBatch, is_mask


def from_arrays(batches: Sequence[Mapping[str, np.ndarray]], inputs: list[ir.Value]) -> Examples:
    rows: list[Feeds] = []
    stackable: frozenset[str] = frozenset()
    for batch in batches:
        arrays = _convert(batch, inputs)
        examples, stackable = _split(arrays, inputs)
        rows += [_trim_padding(example, inputs) for example in examples if _has_tokens(example)]
    if not rows:
        raise DataError("there are no examples, or nothing but padding; give at least one")
    shared = [name for name in rows[0] if name not in stackable]
    if not all(np.array_equal(row[name], rows[0][name]) for row in rows for name in shared):
        stackable = frozenset()
    return Examples(tuple(rows), stackable)


def _convert(batch: Mapping[str, np.ndarray], inputs: list[ir.Value]) -> Feeds:
    """The arrays that the model takes, in its types. Others, such as labels, are left out."""
    names = [str(value.name) for value in inputs]
    if missing := [name for name in names if name not in batch]:
        raise DataError(
            f"the examples have no array for the input {missing[0]!r}; the model takes "
            f"{', '.join(names)} and they hold {', '.join(map(str, batch)) or 'nothing'}"
        )
    return {name: _cast(batch[name], value) for name, value in zip(names, inputs, strict=True)}


def _cast(given: np.ndarray, value: ir.Value) -> np.ndarray:
    if not isinstance(value.type, ir.TensorType):
        raise DataError(f"the input {value.name!r} is not a tensor, so examples cannot feed it")
    try:
        array = np.asarray(given)
        with np.errstate(all="ignore"):
            cast = array.astype(value.type.dtype.numpy(), copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"the examples for {value.name!r} are not an array of {value.type.dtype.name.lower()}; "
            "pad them to one length and convert them"
        ) from error
    if cast.dtype.kind == "f" and np.isnan(cast).any():
        raise DataError(f"the examples for {value.name!r} hold NaN; remove those rows")
    if cast.dtype.kind in "iub" and cast is not array and not np.array_equal(cast, array):
        raise DataError(
            f"the input {value.name!r} takes {cast.dtype}, which cannot hold its examples' values; "
            "check that the arrays have the right names"
        )
    return cast


def _split(arrays: Feeds, inputs: list[ir.Value]) -> tuple[list[Feeds], frozenset[str]]:
    """The examples, and the inputs along which they can be stacked again."""
    count = max((len(array) for array in arrays.values() if array.ndim), default=1)
    parts, batched, fixed = {}, set(), set()
    for value, (name, array) in zip(inputs, arrays.items(), strict=True):
        dims = list(value.shape) if value.shape is not None else [None] * array.ndim
        if array.ndim and len(array) == count and _fits(array.shape[1:], dims):
            parts[name] = [array[index, ...] for index in range(count)]
        elif array.ndim and dims and len(array) == count and _fits(array.shape[1:], dims[1:]):
            batched.add(name)
            fixed |= {dims[0]} if isinstance(dims[0], int) else set()
        elif _fits(array.shape, dims) and (not dims or isinstance(dims[0], int)):
            parts[name] = [array] * count
        else:
            raise DataError(
                f"the examples for {name!r} have shape {list(array.shape)}, but the model takes "
                f"{value.shape}; give {count} examples along the first axis of every array"
            )
    size = max(fixed, default=1)
    starts = range(0, count, size)
    examples = [
        {
            name: _take(array, start, size) if name in batched else parts[name][start]
            for name, array in arrays.items()
        }
        for start in starts
    ]
    if not fixed:
        return examples, frozenset(batched)
    counts = (min(size, count - start) for start in starts)
    return list(map(FixedBatch, examples, counts)), frozenset()


def _take(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """A batch that is not full repeats its own examples: those of another may be held out."""
    if start + size <= len(array):
        return array[start : start + size]
    return array[start:].take(range(size), axis=0, mode="wrap")


def _fits(shape: tuple[int, ...], dims: Sequence[object]) -> bool:
    return len(shape) == len(dims) and all(
        not isinstance(dim, int) or dim < 0 or dim == size
        for size, dim in zip(shape, dims, strict=True)
    )


def _has_tokens(feeds: Feeds) -> bool:
    masks = [array for name, array in feeds.items() if is_mask(name, array)]
    return not masks or any(mask.any() for mask in masks)


def _trim_padding(feeds: Feeds, inputs: list[ir.Value]) -> Feeds:
    """Cut trailing padding off every input that shares the mask's named axis."""
    axes = {
        str(value.name): [getattr(dim, "value", None) for dim in value.shape or ()]
        for value in inputs
    }
    for name in axes:
        mask = feeds[name]
        if not (is_mask(name, mask) and mask.any() and axes[name][1:] and axes[name][1]):
            continue
        symbol, padded = axes[name][1], mask.shape[1]
        alike = [
            (other, axis)
            for other, array in feeds.items()
            for axis in range(1, len(axes[other]))
            if array.shape[axis] == padded
        ]
        shared = [(other, axis) for other, axis in alike if axes[other][axis] == symbol]
        # Token inputs of the same length under another name for the axis may be tied to it too.
        doubtful = any(feeds[other].ndim == 2 for other, axis in set(alike) - set(shared))
        if len(shared) > 1 and not doubtful:
            length = int(np.flatnonzero(mask.any(axis=0))[-1]) + 1
            for other, axis in shared:
                feeds[other] = feeds[other].take(range(length), axis=axis)
    return feeds
