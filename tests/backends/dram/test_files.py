import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from goboc.backends.dram import Layout, build_image, read_image, write_image
from goboc.core.errors import FormatError
from tests.backends.dram.samples import groups, layouts, random_tensor, tensors
from tests.backends.dram.spans import outlier_counts

FIXTURE = Path(__file__).parents[2] / "fixtures" / "dram-image-v1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("image")


def write_sample(folder, form="stream"):
    image = build_image({"w": random_tensor((20, 40))}, Layout(form, row_bytes=64))
    write_image(image, folder)
    return image


def edit_map(folder, edit):
    description = json.loads((folder / "image.json").read_bytes())
    edit(description)
    (folder / "image.json").write_text(json.dumps(description))


def reads_or_is_refused(folder):
    try:
        return all(w.dense().shape == w.shape for w in read_image(folder, False).weights.values())
    except FormatError:
        return True


@given(tensors, layouts(), groups)
def test_reading_back_gives_the_weights_exactly(folder, tensor, layout, group):
    written = build_image({"ü": random_tensor((3, 3)), "w": tensor}, layout, {"w": group})
    write_image(written, folder)
    weight = read_image(folder).weights["w"]
    np.testing.assert_array_equal(weight.dense(), tensor.dequantize())
    np.testing.assert_array_equal(outlier_counts(weight), outlier_counts(written.weights["w"]))
    if layout.form != "expanded":
        np.testing.assert_array_equal(weight.tensor().indexes, tensor.indexes)
        np.testing.assert_array_equal(weight.tensor().outlier_positions, tensor.outlier_positions)


def test_a_version_1_image_still_opens():
    image = read_image(FIXTURE)
    expected = np.load(FIXTURE / "weights.npz")
    assert list(image.weights) == ["first", "second"]
    for name, weight in image.weights.items():
        np.testing.assert_array_equal(weight.dense(), expected[name])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_map_saved_by_a_windows_editor_reads(folder, encoding):
    image = write_sample(folder)
    path = folder / "image.json"
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert read_image(folder).weights["w"].outliers == image.weights["w"].outliers


def test_the_checksum_catches_a_changed_index(folder):
    image = write_sample(folder)
    original = image.weights["w"].dense()
    image.data[image.weights["w"].index_address] ^= 255
    image.data.tofile(folder / "image.bin")
    with pytest.raises(FormatError, match="checksum"):
        read_image(folder)
    assert (read_image(folder, verify=False).weights["w"].dense() != original).any()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(version=2), "upgrade goboc"),
        (lambda d: d.update(format="other"), "not a goboc-dram-image"),
        (lambda d: d.update(bytes=1), "not the size"),
        (lambda d: d.pop("layout"), "in image.json, layout is missing"),
        (lambda d: d["layout"].update(order="z"), "layout.order is not a key"),
        (lambda d: d["layout"].update(submatrix=12), "layout.submatrix must be a power of two"),
        (lambda d: d.update(weights=[]), "weights must be a table"),
        (lambda d: d["weights"]["w"].update(bits=8), "weights.w.bits must be .* 2 to 7, not 8"),
        (lambda d: d["weights"]["w"].update(group_strips=3), "larger than the weight"),
        (lambda d: d["weights"]["w"].update(rows=1 << 40, columns=1 << 40), "past the end"),
        (lambda d: d["weights"]["w"].update(rows=19), "header disagrees"),
        (lambda d: d["weights"]["w"].update(outliers=0), "counts"),
        (lambda d: d["weights"]["w"].update(index_address=0), "addresses"),
    ],
)
def test_a_wrong_map_is_named(folder, edit, message):
    write_sample(folder)
    edit_map(folder, edit)
    with pytest.raises(FormatError, match=message):
        read_image(folder)


@pytest.mark.parametrize("content", [b"", b"{", b"\xff\xfe\xfd", b"[" * 100_000])
def test_a_map_that_is_not_json(folder, content):
    (folder / "image.json").write_bytes(content)
    with pytest.raises(FormatError, match=r"not valid JSON|nested too deeply"):
        read_image(folder)


def test_a_folder_without_an_image(tmp_path):
    with pytest.raises(FormatError, match=r"cannot read .*image\.json"):
        read_image(tmp_path)


@settings(max_examples=200)
@given(st.sampled_from(["stream", "indexed"]), st.data())
def test_changed_bytes_read_or_are_refused(folder, form, data):
    image = write_sample(folder, form)
    weight = image.weights["w"]
    fields = st.integers(0, 11) | st.integers(weight.outlier_address, weight.end_address - 1)
    for address in data.draw(st.lists(fields, min_size=1, max_size=3)):
        image.data[address] = data.draw(st.integers(0, 255))
    image.data.tofile(folder / "image.bin")
    assert reads_or_is_refused(folder)


@settings(max_examples=200)
@given(
    st.sampled_from([None, True, -1, 0, 1, 4, 1 << 70, 1.5, "fp16", "expanded", [], {}]), st.data()
)
def test_changed_map_entries_read_or_are_refused(folder, value, data):
    def edit(description):
        tables = description, description["layout"], description["weights"]
        table = data.draw(st.sampled_from([*tables, description["weights"]["w"]]))
        table[data.draw(st.sampled_from(sorted(table)))] = value

    write_sample(folder)
    edit_map(folder, edit)
    assert reads_or_is_refused(folder)
