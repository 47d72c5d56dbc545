"""Lay quantized weights out in DRAM."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from goboc.backends.dram.image import Image, StoredWeight
from goboc.backends.dram.layout import (
    CUMULATIVE_COUNT,
    HEADER,
    Grid,
    Layout,
    round_up,
    storage_numbers,
)
from goboc.backends.dram.library import geometry, library
from goboc.core.errors import ModelError
from goboc.core.progress import Progress, silent
from goboc.core.quant.tensor import QuantizedTensor


def plan_image(
    weights: Mapping[str, QuantizedTensor], layout: Layout, groups: Mapping[str, Grid] | None = None
) -> Image:
    """The addresses of an image, without its bytes. Each container starts a DRAM row.

    `groups` gives, for any weight, how many strips and columns of submatrices to store together.
    """
    nothing = np.zeros(0, np.uint8)
    stored, address = {}, 0
    for name, tensor in weights.items():
        strips, across = grid = layout.grid(tensor.shape)
        group = (groups or {}).get(name, grid)
        group = min(int(group[0]), strips), min(int(group[1]), across)
        before = np.zeros(strips * across + 1, np.int64)
        if layout.form != "expanded":
            numbers, _ = _locate_outliers(tensor, layout, group)
            before = np.bincount(numbers + 1, minlength=before.size).cumsum()
        weight = StoredWeight(nothing, layout, address, tensor.shape, tensor.bits, group, before)
        stored[name], address = weight, round_up(weight.end_address, layout.row_bytes)
    return Image(nothing, address, layout, stored)


def build_image(
    weights: Mapping[str, QuantizedTensor],
    layout: Layout,
    groups: Mapping[str, Grid] | None = None,
    progress: Progress = silent,
) -> Image:
    """The image that `plan_image` describes."""
    plan = plan_image(weights, layout, groups)
    data = np.zeros(plan.size, np.uint8)
    stored = {name: replace(weight, data=data) for name, weight in plan.weights.items()}
    for done, (name, tensor) in enumerate(weights.items(), 1):
        _write_weight(stored[name], _rounded(name, tensor, layout))
        progress("laying out weights", done, len(weights))
    return Image(data, plan.size, layout, stored)


def _locate_outliers(
    tensor: QuantizedTensor, layout: Layout, group: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """For each outlier, the number of its submatrix as stored, and its (block, offset) field."""
    side = layout.submatrix
    rows, columns = np.divmod(tensor.outlier_positions, tensor.shape[1])
    numbers = storage_numbers(layout.grid(tensor.shape), group)[rows // side, columns // side]
    return numbers, np.argsort(layout.block_order())[rows % side * side + columns % side]


def _rounded(name: str, tensor: QuantizedTensor, layout: Layout) -> QuantizedTensor:
    with np.errstate(over="ignore"):
        centroids = tensor.centroids.astype(layout.dtype)
        values = tensor.outlier_values.astype(layout.dtype)
    if np.isinf(centroids).any() or np.isinf(values).any():
        raise ModelError(f"{name} has values too large for {layout.precision}; lower it to fp32")
    return replace(tensor, centroids=centroids, outlier_values=values)


def _put(data: np.ndarray, address: int, values: np.ndarray) -> None:
    data[address : address + values.nbytes] = values.ravel().view(np.uint8)


def _submatrices(matrix: np.ndarray, weight: StoredWeight) -> np.ndarray:
    """The matrix padded with zeros, as [submatrices in stored order, their weights by row]."""
    side, (strips, across) = weight.layout.submatrix, weight.grid
    padding = (0, strips * side - matrix.shape[0]), (0, across * side - matrix.shape[1])
    padded = matrix if padding == ((0, 0), (0, 0)) else np.pad(matrix, padding)
    stored = np.empty((strips * across, side, side), matrix.dtype)
    numbers = storage_numbers(weight.grid, weight.group)
    stored[numbers] = padded.reshape(strips, side, across, side).swapaxes(1, 2)
    return stored.reshape(-1, side * side)


def _write_weight(weight: StoredWeight, tensor: QuantizedTensor) -> None:
    data, layout = weight.data, weight.layout
    if layout.form == "expanded":
        values = _submatrices(tensor.dequantize(), weight)
        if layout.blocks != "row":
            values = np.take(values, layout.block_order(), axis=1)
        _put(data, weight.index_address, values)
        return
    HEADER.pack_into(data.data, weight.header_address, *tensor.shape, tensor.bits)
    _put(data, weight.header_address + HEADER.size, tensor.centroids)
    indexes = _submatrices(tensor.indexes.astype(np.uint8, copy=False), weight)
    library().goboc_write_indexes(
        geometry(layout, (len(indexes), 1), tensor.bits),
        indexes.ctypes.data,
        data[weight.index_address :].ctypes.data,
    )
    _put(data, weight.outlier_address, _outlier_section(weight, tensor))


def _outlier_section(weight: StoredWeight, tensor: QuantizedTensor) -> np.ndarray:
    layout, before = weight.layout, weight.outliers_before
    numbers, places = _locate_outliers(tensor, layout, weight.group)
    order = np.lexsort((places, numbers))
    triplets = np.empty(len(order), layout.triplet)
    triplets["place"], triplets["value"] = places[order], tensor.outlier_values[order]
    if layout.form == "indexed":
        cumulative = before.astype(CUMULATIVE_COUNT)
        return np.concatenate([cumulative.view(np.uint8), triplets.view(np.uint8)])
    counts = np.diff(before)
    if counts.max() > np.iinfo(layout.field).max:
        raise ModelError(f"{counts.max()} outliers overflow a submatrix's count; use form=indexed")
    count_offsets = np.repeat(before[:-1] * triplets.itemsize, layout.field.itemsize)
    count_bytes = counts.astype(layout.field).view(np.uint8)
    return np.insert(triplets.view(np.uint8), count_offsets, count_bytes)
