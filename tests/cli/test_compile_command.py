"""`goboc compile` and `goboc inspect`, and their Python forms."""

import numpy as np
import onnx
import onnx_ir as ir
import pytest
from onnx import numpy_helper

import goboc
from goboc.core.quant import container
from goboc.core.quant.quantizer import quantize
from tests.graphs import encoder

TABLE, POOLER = "embeddings.word_embeddings.weight", "pooler.dense.weight"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("float") / "model.onnx"
    onnx.save(encoder(layers=1), path)
    return path


@pytest.fixture
def compile_with(run_goboc, model, tmp_path):
    """Compile with these flags to `out.onnx`, and give each tensor's entry by its name."""

    def run(*flags):
        outcome = run_goboc(
            "compile", model, "-o", tmp_path / "out.onnx", "--json", "--no-check", *flags
        )
        return {tensor["name"]: tensor for tensor in outcome.json()["tensors"]}

    return run


def array(path, name):
    return next(
        numpy_helper.to_array(t) for t in onnx.load(path).graph.initializer if t.name == name
    )


def test_the_summary_gives_sizes_floats_and_drift(run_goboc, model):
    outcome = run_goboc("compile", model)
    output = model.with_name("model.gobo.onnx")
    assert outcome.code == 0
    assert f"{model.stat().st_size / output.stat().st_size:.2f} times smaller" in outcome.stdout
    assert "token_type_embeddings.weight (512 B): has fewer than 4,096 elements" in outcome.stdout
    assert "last_hidden_state" in outcome.stdout


def test_json_gives_the_true_sizes_and_inspect_agrees(run_goboc, model, tmp_path):
    output = tmp_path / "out.onnx"
    result = run_goboc("compile", model, "-o", output, "--json", "--no-check").json()
    sizes = model.stat().st_size, output.stat().st_size
    assert (result["input_bytes"], result["output_bytes"], result["check"]) == (*sizes, None)
    info = run_goboc("inspect", output, "--json").json()
    for key in ("tensors", "float_tensors", "other_bytes", "fused"):
        assert info[key] == result[key]
    listed = sum(tensor["bytes"] for tensor in (*info["tensors"], *info["float_tensors"]))
    assert listed + info["other_bytes"] == info["bytes"] == sizes[1]
    assert POOLER in run_goboc("inspect", output).stdout


def test_a_tensors_entry_describes_its_blob(compile_with, model, tmp_path):
    entry = compile_with()[TABLE]
    blob, weights = array(tmp_path / "out.onnx", TABLE), array(model, TABLE)
    decoded = container.decode(blob).dequantize()
    assert (entry["shape"], entry["bytes"]) == ([200, 64], blob.nbytes)
    assert entry["outliers"] == np.count_nonzero(decoded == weights)
    error = np.linalg.norm(decoded - weights) / np.linalg.norm(weights)
    assert entry["error"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", (3, 4)),
        ("--bits 2", (2, 4)),
        ("--bits 6", (6, 6)),
        ("--bits 5 --embedding-bits 3", (5, 3)),
        ("--set pooler=7 --set embeddings=2 --set word_embeddings=5", (7, 5)),
    ],
)
def test_widths(compile_with, flags, expected):
    tensors = compile_with(*flags.split())
    assert (tensors[POOLER]["bits"], tensors[TABLE]["bits"]) == expected


def test_a_weight_set_to_float_is_unchanged(compile_with, model, tmp_path):
    assert POOLER not in compile_with("--set", "pooler=float")
    np.testing.assert_array_equal(array(tmp_path / "out.onnx", POOLER), array(model, POOLER))


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--method kmeans", {"method": "kmeans"}),
        ("--method linear", {"method": "linear"}),
        ("--outlier-threshold -2", {"outlier_threshold": -2}),
        ("--outlier-share 0.05", {"outlier_share": 0.05}),
        ("--outlier-share 0.7%", {"outlier_share": 0.007}),
        ("--outlier-share 0", {"outlier_share": 0}),
    ],
)
def test_the_quantizers_flags_reach_it(compile_with, model, tmp_path, flags, arguments):
    compile_with(*flags.split())
    default, expected = (quantize(array(model, TABLE), 4, **given) for given in ({}, arguments))
    blob = array(tmp_path / "out.onnx", TABLE).tobytes()
    assert blob == container.encode(expected).tobytes() != container.encode(default).tobytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bits 8", "--bits takes 2 to 7 bits, not 8"),
        ("--embedding-bits 1", "--embedding-bits takes 2 to 7"),
        ("--method best", "--method takes one of gobo, kmeans, linear"),
        ("--outlier-share 5", "a share from 0 to 1"),
        ("--outlier-share nan", "a share from 0 to 1"),
        ("--outlier-threshold nan", "a log density"),
        ("--outlier-share 0.01 --outlier-threshold -3", "give only one"),
        ("--set pooler", "NAME=VALUE"),
        ("--set pooler=half", "2 to 7 bits or float"),
        ("--set pooler=16", "2 to 7 bits or float"),
        ("--set decoder=4", "matches no weight"),
        ("--set *=float", "keeps every weight float"),
    ],
)
def test_bad_flags(run_goboc, model, tmp_path, flags, message):
    assert message in run_goboc("compile", model, "-o", tmp_path / "o", *flags.split()).error()
    assert not list(tmp_path.iterdir())


def test_overrides_that_are_not_a_dictionary(model):
    with pytest.raises(goboc.OptionError, match="takes a dictionary"):
        goboc.compile(model, overrides=["pooler=4"])


def test_inspect_refuses_a_float_model_and_names_a_damaged_blob(run_goboc, model, tmp_path):
    assert "run `goboc compile` on it first" in run_goboc("inspect", model).error()
    compiled = goboc.compile(model, check=False).model
    blob = next(tensor for tensor in compiled.graph.initializer if tensor.name == POOLER)
    blob.raw_data = blob.raw_data[:100] + bytes(50) + blob.raw_data[150:]
    onnx.save(compiled, tmp_path / "damaged.onnx")
    message = run_goboc("inspect", tmp_path / "damaged.onnx").error()
    assert f"{POOLER}: a weight container is damaged" in message


def test_a_model_in_memory_is_not_changed_and_gives_the_same_result(model):
    proto, graph = onnx.load(model), ir.load(model)
    before = ir.to_proto(graph)
    results = [goboc.compile(source, check=False).model for source in (model, proto, graph)]
    assert results[0] == results[1] == results[2]
    assert (proto, ir.to_proto(graph)) == (onnx.load(model), before)


def test_progress_counts_every_weights_bytes(model):
    calls = []
    result = goboc.compile(model, progress=lambda *call: calls.append(call))
    stages = list(dict.fromkeys(stage for stage, _, _ in calls))
    assert stages == ["reading", "quantizing", "writing", "checking"]
    total = sum(tensor.float_bytes for tensor in result.tensors)
    assert ("quantizing", total, total) in calls


def test_minilm_shrinks_as_its_bits_promise_and_is_valid(minilm, compiled_minilm):
    info = goboc.inspect(compiled_minilm)
    assert sorted(tensor.bits for tensor in info.tensors) == [3] * 36 + [4] * 2
    promised = sum(tensor.float_bytes * tensor.bits / 32 for tensor in info.tensors)
    assert promised < info.bytes < 1.07 * promised < minilm.stat().st_size / 8
    onnx.checker.check_model(compiled_minilm, full_check=True)
