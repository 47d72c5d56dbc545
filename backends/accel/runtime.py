"""ONNX Runtime as the host of a machine, and as the reference for its outputs."""

from collections.abc import Mapping
from typing import Any

import onnxruntime

from goboc.backends.ort import session
from goboc.core import sessions


def open_session(model: bytes) -> onnxruntime.InferenceSession:
    """A session for a single run, which neither optimizing nor a thread pool would repay."""
    options = sessions.brief_options(threads=1)
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return session(model, options, exact=True)


def run(opened: onnxruntime.InferenceSession, values: Mapping[str, Any]) -> dict[str, Any]:
    """Every output by name, given `values` that include the inputs."""
    feeds = {each.name: values[each.name] for each in opened.get_inputs() if each.name in values}
    results = sessions.run(opened, feeds)
    return {each.name: value for each, value in zip(opened.get_outputs(), results, strict=True)}
