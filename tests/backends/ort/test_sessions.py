"""`goboc.session`, and what the kernel needs of the runtime."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest
from onnx import helper

import goboc
from goboc.core.quant import container
from tests.fused import feed_forward_case, normal
from tests.weights import distance, matmul_model, random_tensor

WEIGHT, X = random_tensor(40, 200), normal(5, 200)
MODEL = matmul_model(WEIGHT, X)


def mode(session, tensor=WEIGHT, **feeds):
    """Which arithmetic a session of MODEL uses, told by its error."""
    error = distance(session.run(None, {"x": X, **feeds})[0], X @ tensor.dequantize().T)
    assert error < 0.02
    return "exact" if error < 1e-5 else "8-bit"


def test_paths_and_models_in_memory(tmp_path):
    path = tmp_path / "modèle 模型.onnx"
    onnx.save(MODEL, path)
    for source in (path, str(path), MODEL, MODEL.SerializeToString(), ir.from_proto(MODEL)):
        session = goboc.session(source)
        assert isinstance(session, onnxruntime.InferenceSession)
        assert mode(session) == "8-bit"


@pytest.mark.parametrize("level", ["ORT_DISABLE_ALL", "ORT_ENABLE_ALL"])
def test_the_library_takes_over_from_the_functions(level):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
    assert mode(onnxruntime.InferenceSession(MODEL.SerializeToString(), options)) == "exact"
    options.register_custom_ops_library(goboc.get_library_path())
    assert mode(onnxruntime.InferenceSession(MODEL.SerializeToString(), options)) == "8-bit"
    assert mode(goboc.session(MODEL, options)) == "8-bit"


def test_exact_mode_by_argument_options_or_environment(monkeypatch):
    assert mode(goboc.session(MODEL, exact=True)) == "exact"
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("ai.gobo.exact", "1")
    assert mode(goboc.session(MODEL, options)) == "exact"
    monkeypatch.setenv("GOBOC_EXACT", "1")
    assert mode(goboc.session(MODEL)) == "exact"
    assert mode(goboc.session(MODEL, exact=False)) == "8-bit"


def test_options_serve_many_sessions_of_one_mode():
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 3
    sessions = [goboc.session(MODEL, options, exact=True) for _ in range(2)]
    with pytest.raises(goboc.OptionError, match="another value of `exact`"):
        goboc.session(MODEL, options, exact=False)
    del options
    gc.collect()
    assert [mode(session) for session in sessions] == ["exact", "exact"]
    assert sessions[0].get_session_options().intra_op_num_threads == 3


@pytest.mark.parametrize(
    ("name", "cause"), [("GOBOC_CPU_PATH", "choose from: .*portable"), ("GOBOC_EXACT", "0 or 1")]
)
def test_a_wrong_environment_variable_is_named(monkeypatch, name, cause):
    monkeypatch.setenv(name, "fastest")
    with pytest.raises(goboc.OptionError, match=f"^{name} .*{cause}"):
        goboc.session(MODEL)


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_gpu_provider_is_pointed_to_the_onnx_target():
    providers = [("CUDAExecutionProvider", {}), "CPUExecutionProvider"]
    with pytest.warns(UserWarning, match="CUDAExecutionProvider.*target='onnx'"):
        assert mode(goboc.session(MODEL, providers=providers)) == "8-bit"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (MODEL.SerializeToString()[:2000], "cut off"),
    ],
    ids=["missing", "pointer", "cut"],
)
def test_a_file_that_is_no_model_is_explained(tmp_path, content, cause):
    path = tmp_path / "model.onnx"
    if content:
        path.write_bytes(content)
    with pytest.raises(goboc.ModelError, match=cause):
        goboc.session(path)


def test_concurrent_runs_give_what_lone_runs_do():
    case = feed_forward_case(normal(1, 1, 200), hidden=400, epsilon=1e-5)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 3
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = goboc.session(case.model, options)
    inputs = [{"x": normal(1, tokens, 200)} for tokens in (1, 9, 33, 150, 300)] * 20
    alone = [session.run(None, feeds)[0] for feeds in inputs]
    with ThreadPoolExecutor(4) as pool:
        together = pool.map(lambda feeds: session.run(None, feeds)[0], inputs)
    assert all(map(np.array_equal, together, alone))


def test_a_container_that_a_subgraph_captures():
    model = matmul_model(WEIGHT, X)
    (node,) = model.graph.node
    node.output[0] = "inner"
    result = helper.make_tensor_value_info("inner", onnx.TensorProto.FLOAT, None)
    branch = helper.make_graph([node], "branch", [], [result])
    choice = helper.make_node("If", ["which"], ["y"], then_branch=branch, else_branch=branch)
    model.graph.node[0].CopyFrom(choice)
    model.graph.input.append(helper.make_tensor_value_info("which", onnx.TensorProto.BOOL, []))
    session = goboc.session(model)
    assert [mode(session, which=np.array(which)) for which in (True, False, True)] == ["8-bit"] * 3


def test_a_container_that_is_fed_is_checked_each_time_it_changes():
    model = matmul_model(WEIGHT, X)
    del model.graph.initializer[:]
    model.graph.input.append(helper.make_tensor_value_info("weight", onnx.TensorProto.UINT8, ["n"]))
    session, other = goboc.session(model), random_tensor(40, 200, seed=1)
    for weight in (WEIGHT, other, WEIGHT):
        assert mode(session, weight, weight=container.encode(weight)) == "8-bit"
    with pytest.raises(Exception, match="container is damaged"):
        mode(session, weight=container.encode(WEIGHT)[:-4])


@pytest.mark.parametrize("exact", [False, True])
def test_options_copied_from_a_session_keep_the_kernel(exact, capfd):
    # Only the kernel refuses a wrong checksum, and exact mode gives the stock runtime's values.
    damaged = container.encode(WEIGHT)
    damaged[28] ^= 1
    session = goboc.session(MODEL, exact=exact)
    for _ in range(4):
        session = goboc.session(MODEL, session.get_session_options())
        assert mode(session) == ("exact" if exact else "8-bit")
    with pytest.raises(goboc.FormatError, match="checksum"):
        goboc.session(matmul_model(damaged, X), session.get_session_options())
    assert "overwritten" not in capfd.readouterr().err


def test_copied_options_can_be_registered_by_hand():
    options = goboc.session(MODEL).get_session_options()
    options.register_custom_ops_library(goboc.get_library_path())
    assert mode(onnxruntime.InferenceSession(MODEL.SerializeToString(), options)) == "8-bit"


def test_a_load_error_takes_its_kind_from_the_kernel_and_not_from_its_text():
    model = matmul_model(WEIGHT, X)
    (node,) = model.graph.node
    node.name = "weight container"
    next(each for each in node.attribute if each.name == "perm").ints[:] = [1, 1]
    with pytest.raises(goboc.ModelError, match=r"GoboMatMul 'weight container': perm must") as info:
        goboc.session(model)
    assert not isinstance(info.value, goboc.FormatError)
