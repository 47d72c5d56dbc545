import struct
from dataclasses import replace
from itertools import accumulate, product

import numpy as np
import pytest
from hypothesis import given

from goboc.backends.dram import Layout, build_image, plan_image
from goboc.core.errors import ModelError, OptionError
from goboc.core.quant.tensor import QuantizedTensor
from goboc.core.records import from_keys
from tests.backends.dram.samples import groups, layouts, random_tensor, tensors
from tests.backends.dram.spans import outlier_counts


def submatrices(shape, layout, group):
    """The (row, column) of each weight of each submatrix, in the order of the format's text."""
    side = layout.submatrix
    strips, across = -(-shape[0] // side), -(-shape[1] // side)
    for top, left in product(range(0, strips, group[0]), range(0, across, group[1])):
        for strip in range(top, min(top + group[0], strips)):
            for column in range(left, min(left + group[1], across)):
                cells = list(product(range(side), repeat=2))
                if layout.blocks == "diagonal":
                    cells = [(slot, (slot - block) % side) for block, slot in cells]
                yield [(strip * side + r, column * side + c) for r, c in cells]


def container_by_hand(tensor, layout, group):
    value = struct.Struct("<f" if layout.precision == "fp32" else "<e").pack
    field = struct.Struct("<B" if layout.submatrix <= 16 else "<H").pack
    order = list(submatrices(tensor.shape, layout, group))
    if layout.form == "expanded":
        weights = dict(np.ndenumerate(tensor.dequantize()))
        return b"".join(value(weights.get(cell, 0)) for cells in order for cell in cells)

    header = struct.pack("<III", *tensor.shape, tensor.bits) + b"".join(
        map(value, tensor.centroids)
    )
    header += bytes(-len(header) % layout.row_bytes)
    indexes = dict(np.ndenumerate(tensor.indexes))
    bits = [int(indexes.get(c, 0)) >> b & 1 for s in order for c in s for b in range(tensor.bits)]
    outliers = {
        divmod(int(position), tensor.shape[1]): outlier
        for position, outlier in zip(tensor.outlier_positions, tensor.outlier_values, strict=True)
    }
    triplets = [
        [field(place) + value(outliers[cell]) for place, cell in enumerate(s) if cell in outliers]
        for s in order
    ]
    if layout.form == "stream":
        section = [field(len(own)) + b"".join(own) for own in triplets]
    else:
        section = [struct.pack("<I", c) for c in accumulate(map(len, triplets), initial=0)]
        section += [b"".join(own) for own in triplets]
    return header + np.packbits(bits, bitorder="little").tobytes() + b"".join(section)


@given(tensors, layouts(), groups)
def test_bytes_match_the_format_written_out_by_hand(tensor, layout, group):
    image = build_image({"w": tensor}, layout, {"w": group})
    expected = container_by_hand(tensor, layout, group)
    assert image.weights["w"].end_address == len(expected)
    assert image.data.tobytes() == expected + bytes(-len(expected) % layout.row_bytes)


def test_the_papers_example():
    """The third weight of block 0 is an outlier, with the dummy index 000."""
    indexes = np.full((16, 16), 0b101, np.uint8)
    indexes[0, 2] = indexes[15, 1] = 0
    values = np.float32([1.5, -2])
    tensor = QuantizedTensor(indexes, np.arange(8, dtype=np.float32), np.array([2, 241]), values)
    data = build_image({"w": tensor}, Layout()).data.tobytes()
    assert int.from_bytes(data[8192 : 8192 + 6], "little") == 0o5555555555555055
    assert data[8192 + 96 : 8192 + 107].hex(" ") == "02 02 00 00 c0 3f f1 00 00 00 c0"


@given(tensors, layouts(), groups)
def test_a_plan_has_the_images_addresses_and_counts(tensor, layout, group):
    arguments = {"a": random_tensor((5, 5)), "w": tensor}, layout, {"w": group}
    plan, image = plan_image(*arguments), build_image(*arguments)
    assert (plan.data.size, plan.size) == (0, image.data.size)
    planned = plan.weights["w"]
    assert (
        planned.header_address % layout.row_bytes == planned.index_address % layout.row_bytes == 0
    )
    assert planned.end_address == image.weights["w"].end_address

    expected = np.zeros(planned.grid, int)
    if layout.form != "expanded":
        for row, column in zip(*np.divmod(tensor.outlier_positions, tensor.shape[1]), strict=True):
            expected[row // layout.submatrix, column // layout.submatrix] += 1
    np.testing.assert_array_equal(outlier_counts(planned), expected)


def test_values_beyond_float16_are_refused():
    tensor = random_tensor((16, 16))
    tensor = replace(tensor, outlier_values=tensor.outlier_values * 1e6)
    with pytest.raises(ModelError, match="query has values too large for fp16"):
        build_image({"query": tensor}, Layout(precision="fp16"))


def test_a_count_that_overflows_its_field_is_refused():
    with pytest.raises(ModelError, match="256 outliers overflow"):
        build_image({"w": random_tensor((16, 16), share=1)}, Layout())


@pytest.mark.parametrize(
    "change", [{"form": "csr"}, {"submatrix": 12}, {"row_bytes": 0}, {"precision": 16}]
)
def test_impossible_layouts_are_refused_by_name(change):
    with pytest.raises(OptionError, match=next(iter(change))):
        from_keys(Layout, change)
