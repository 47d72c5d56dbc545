"""Reading and writing models, and each way in which a file can be wrong."""

import gzip
import io
import json
import os
import pickle
import struct
import zipfile

import numpy as np
import onnx
import onnx_ir as ir
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from goboc import ModelError, OutputError
from goboc.core.io import model_writer
from goboc.core.io.model_writer import model_bytes, to_proto
from goboc.core.io.models import load_model, save_model, source_files, stored_bytes
from tests.graphs import Graph, require_opset, run_stock


def sample():
    """Large tensors as an initializer, in a Constant and in a branch; and odd small ones."""
    g = Graph(21)
    x = g.op("MatMul", g.input("x", g.normal(2, 128)), g.weight(128, 160, name="first"))
    x = g.op("MatMul", x, g.op("Constant", value=onnx.numpy_helper.from_array(g.normal(160, 128))))
    then, otherwise = g.subgraph("then"), g.subgraph("else")
    y = g.op(
        "If",
        g.input("condition", True),
        then_branch=then.graph({then.op("MatMul", x, then.weight(128, 128)): [2, 128]}),
        else_branch=otherwise.graph({otherwise.op("Neg", x): [2, 128]}),
    )
    labels = g.op("Identity", np.array(["né", "oui"], object))
    nibbles = onnx.numpy_helper.from_array(np.arange(-4, 5).astype(ir.DataType.INT4.numpy()), "q")
    g.initializers.append(nibbles)
    numbers = g.op("DequantizeLinear", "q", g.scalar(0.5))
    return g.model({y: [2, 128], labels: np.array(["", ""], object), numbers: [9]}), g.feeds


def assert_same_outputs(path):
    require_opset(21)
    model, feeds = sample()
    for actual, expected in zip(run_stock(path, feeds), run_stock(model, feeds), strict=True):
        np.testing.assert_array_equal(actual, expected)


def save_external(folder, **options):
    folder.mkdir(exist_ok=True)
    options = {"location": "weights.bin", "size_threshold": 0, "convert_attribute": True} | options
    onnx.save(sample()[0], folder / "model.onnx", save_as_external_data=True, **options)
    return folder / "model.onnx"


def relocate(path, location):
    """Point every tensor of the main graph at `location`."""
    model = onnx.load(path, load_external_data=False)
    for tensor in model.graph.initializer:
        for entry in tensor.external_data:
            if entry.key == "location":
                entry.value = location
    path.write_bytes(model.SerializeToString())


@pytest.fixture
def whole(tmp_path):
    onnx.save(sample()[0], tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


@pytest.mark.parametrize("form", ["path", "text path", "proto", "ir"])
def test_a_model_survives_loading_and_saving(whole, tmp_path, form):
    source = {
        "path": whole,
        "text path": str(whole),
        "proto": onnx.load(whole),
        "ir": ir.load(whole),
    }
    model = load_model(source[form])
    save_model(model, tmp_path / "copy.onnx")
    assert_same_outputs(tmp_path / "copy.onnx")
    assert onnx.load(tmp_path / "copy.onnx") == to_proto(model)
    assert (tmp_path / "copy.onnx").stat().st_size == model_bytes(model)


@pytest.mark.parametrize("one_file", [True, False])
def test_external_data_is_read_and_no_longer_needed(tmp_path, one_file):
    path = save_external(tmp_path / "in", all_tensors_to_one_file=one_file)
    model = load_model(path)
    assert source_files(model) == set(path.parent.iterdir())
    assert stored_bytes(model) == sum(file.stat().st_size for file in path.parent.iterdir())
    save_model(model, tmp_path / "out" / "copy.onnx")
    path.parent.rename(tmp_path / "gone")
    assert_same_outputs(tmp_path / "out" / "copy.onnx")


def test_an_ir_model_with_external_data(tmp_path):
    onnx.save(sample()[0], tmp_path / "model.onnx", save_as_external_data=True, location="data")
    save_model(load_model(ir.load(tmp_path / "model.onnx")), tmp_path / "out" / "copy.onnx")
    assert_same_outputs(tmp_path / "out" / "copy.onnx")


def test_a_proto_whose_data_was_not_loaded(tmp_path):
    with pytest.raises(ModelError, match="give the model's path instead"):
        load_model(onnx.load(save_external(tmp_path), load_external_data=False))


@pytest.mark.parametrize(
    "location",
    ["../weights.bin", "sub/../../weights.bin", "..\\weights.bin", "C:\\weights.bin", None],
)
def test_data_outside_the_models_folder_is_refused(tmp_path, location):
    path = save_external(tmp_path / "in")
    (tmp_path / "weights.bin").write_bytes(path.with_name("weights.bin").read_bytes())
    relocate(path, location or str(tmp_path / "weights.bin"))
    with pytest.raises(ModelError, match="outside the model's folder"):
        load_model(path)


def test_data_in_a_subfolder(tmp_path):
    (tmp_path / "sub").mkdir()
    save_model(load_model(save_external(tmp_path, location="sub/w.bin")), tmp_path / "copy.onnx")
    assert_same_outputs(tmp_path / "copy.onnx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, r"weights\.bin, which holds tensor .* is missing"),
        (bytes(1000), r"weights\.bin is cut off"),
        (b"version https://git-lfs.github.com/spec/v1\n", r"weights\.bin is a Git LFS pointer"),
    ],
)
def test_bad_external_data(tmp_path, content, message):
    path = save_external(tmp_path)
    path.with_name("weights.bin").unlink()
    if content:
        path.with_name("weights.bin").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        load_model(path)


def test_a_file_that_changes_while_it_is_read(whole):
    model = load_model(whole)
    whole.write_bytes(b"other")
    with pytest.raises(ModelError, match="changed while it was being read"):
        to_proto(model)


def _zip():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps({}))
    return buffer.getvalue()


def _safetensors(padding):
    header = json.dumps({"w": {"dtype": "F32", "shape": [1], "data_offsets": [0, 4]}}).ljust(
        padding
    )
    return struct.pack("<Q", len(header)) + header.encode() + bytes(4)


FOREIGN = [
    ("is empty", b""),
    ("Git LFS pointer", b"version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 9\n"),
    ("PyTorch checkpoint", _zip()),
    ("PyTorch checkpoint", pickle.dumps(0x1950A86A20F9469CFC6C, 2)),
    ("safetensors", _safetensors(72)),
    ("safetensors", _safetensors(264)),  # It starts with the same byte as a model.
    ("gzip", gzip.compress(b"model", mtime=0)),
    ("web page", b"\n<!DOCTYPE html><html>"),
    ("text, not a binary", b'{"architectures": ["BertModel"]}'),
    ("not an ONNX model", bytes(5000)),
    ("not an ONNX model", b"\x89PNG\r\n\x1a\n" + bytes(100)),
]


@pytest.mark.parametrize(("message", "content"), FOREIGN, ids=[name for name, _ in FOREIGN])
def test_a_file_that_is_no_model_is_named_for_what_it_is(tmp_path, message, content):
    (tmp_path / "model.onnx").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        load_model(tmp_path / "model.onnx")


def test_a_model_may_start_like_another_format(tmp_path):
    model = sample()[0]
    model.producer_name = "ORTModule"
    onnx.save(model, tmp_path / "model.onnx")
    assert load_model(tmp_path / "model.onnx").producer_name == "ORTModule"


def test_what_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    cases = {"does not exist": "no.onnx", "is a folder": "", "not a regular file": "pipe"}
    for message, name in (cases | {"name too long": "x" * 300}).items():
        with pytest.raises(ModelError, match=message):
            load_model(tmp_path / name)


def test_a_file_cut_off_anywhere(whole):
    data = whole.read_bytes()
    for size in (*range(1, 9), *range(9, len(data), 20_011), *range(len(data) - 6, len(data))):
        whole.write_bytes(data[:size])
        with pytest.raises(ModelError, match="cut off"):
            load_model(whole)


@given(st.lists(st.tuples(st.integers(-400, 400), st.integers(0, 255)), min_size=1, max_size=4))
@example(changes=[(31, 0x80)])  # In the first op's type, which is then not UTF-8.
def test_damaged_bytes_are_refused_or_read(tmp_path_factory, changes):
    data = bytearray(sample()[0].SerializeToString())
    for place, byte in changes:
        data[place] = byte
    path = tmp_path_factory.getbasetemp() / "damaged.onnx"
    path.write_bytes(data)
    try:
        model = load_model(path)
    except ModelError as error:
        assert "; " in str(error)
    else:
        assert to_proto(model).ByteSize() == model_bytes(model)


@pytest.mark.parametrize("shape", [[128, 161], [2**40, 2**40], [-128, -160]])
def test_a_tensor_whose_shape_does_not_fit_its_data(whole, shape):
    model = onnx.load(whole)
    model.graph.initializer[0].dims[:] = shape
    onnx.save(model, whole)
    with pytest.raises(ModelError, match="tensor 'first' is damaged"):
        load_model(whole)


@pytest.mark.parametrize(("field", "message"), [("name", "has no value"), ("type", "has no type")])
def test_a_constant_with_a_damaged_attribute(field, message):
    model = sample()[0]
    model.graph.node[1].attribute[0].ClearField(field)
    with pytest.raises(ModelError, match=message):
        load_model(model)


class TestPastTwoGigabytes:
    """With the limit lowered, so that a small model is past it."""

    @pytest.fixture(autouse=True)
    def low_limit(self, monkeypatch):
        monkeypatch.setattr(model_writer, "MAX_FILE_BYTES", 200_000)

    def test_large_tensors_go_to_a_second_file_and_an_older_one_is_removed(self, whole, tmp_path):
        path, other = tmp_path / "out" / "big.onnx", load_model(whole)
        other.graph.initializers["first"].const_value = ir.Tensor(np.zeros((128, 160), np.float32))
        save_model(other, path)
        older = set(path.parent.iterdir())
        save_model(load_model(whole), path)
        assert (
            len(set(path.parent.iterdir()) - older) == len(older - set(path.parent.iterdir())) == 1
        )
        assert_same_outputs(path)

    def test_data_that_a_renamed_copy_needs_is_kept(self, whole, tmp_path):
        path, other = tmp_path / "big.onnx", load_model(whole)
        save_model(other, path)
        copy = path.rename(tmp_path / "big.onnx.old")
        other.graph.initializers["first"].const_value = ir.Tensor(np.zeros((128, 160), np.float32))
        save_model(other, path)
        assert_same_outputs(copy)

    def test_what_cannot_leave_the_file_is_refused(self, whole, tmp_path, monkeypatch):
        monkeypatch.setattr(model_writer, "MAX_FILE_BYTES", 100_000)
        with pytest.raises(OutputError, match="subgraphs and Constant nodes hold over 2 GB"):
            save_model(load_model(whole), tmp_path / "big.onnx")
        assert list(tmp_path.iterdir()) == [whole]
