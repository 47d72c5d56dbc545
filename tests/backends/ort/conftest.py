"""The `kernel` fixture, which runs a model of one node on each CPU path in turn.

GOBOC_CPU_PATH keeps the tests to one path. GOBOC_RUN_NODE names a command to run the node in place
of ONNX Runtime, such as a build of native/testing/run_node.cpp under an emulator.
"""

import os
import shlex
import subprocess

import numpy as np
import onnx
import onnxruntime
import pytest

import goboc
from goboc.backends.ort import cpu_path

PATHS = ["avx512-vbmi", "avx512-vnni", "avx-vnni", "avx2", "neon-dot", "portable"]
FORCED = os.environ.get("GOBOC_CPU_PATH")
RUN_NODE = os.environ.get("GOBOC_RUN_NODE")


def _runs_here(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GOBOC_CPU_PATH", path)
        try:
            return cpu_path() == path
        except goboc.OptionError:
            return False


@pytest.fixture(params=[FORCED] if FORCED else list(filter(_runs_here, PATHS)))
def kernel(request, monkeypatch):
    """`kernel(model, exact=False, threads=1)` gives a function from feeds to the first output."""
    monkeypatch.setenv("GOBOC_CPU_PATH", request.param)
    return _piped if RUN_NODE else _in_runtime


def _in_runtime(model, exact=False, threads=1):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 4
    session = goboc.session(model, options, exact=exact)

    def run(**feeds):
        # An op learns the number of threads in its first call.
        return [session.run(None, feeds)[0] for _ in range(min(threads, 2))][-1]

    return run


def _piped(model, exact=False, threads=1):
    (node,) = model.graph.node
    constants = {each.name: onnx.numpy_helper.to_array(each) for each in model.graph.initializer}
    head = [node.op_type, int(exact), threads, len(node.attribute)]
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        values = value.decode().split() if attribute.s else np.atleast_1d(value).tolist()
        head += [attribute.name, len(values), *values]

    def run(**feeds):
        request = _line(*head, len(node.input))
        for array in map((constants | feeds).get, node.input):
            kind = onnx.helper.np_dtype_to_tensor_dtype(array.dtype)
            request += _line(kind, array.ndim, *array.shape, array.nbytes) + array.tobytes()
        done = subprocess.run(shlex.split(RUN_NODE), input=request, capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        line, data = done.stdout.split(b"\n", 1)
        kind, _, *shape, size = map(int, line.split())
        return np.frombuffer(data[:size], onnx.helper.tensor_dtype_to_np_dtype(kind)).reshape(shape)

    return run


def _line(*words):
    return " ".join(map(str, words)).encode() + b"\n"
