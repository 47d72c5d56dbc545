"""The names by which people know a weight, which is often stored as `onnx::MatMul_1234`."""

import fnmatch
import re
from collections.abc import Iterable, Iterator

import onnx_ir as ir

from goboc.passes.weights.weight import Use

CALLER_KEY = "goboc.caller"  # On an inlined node: the names of the calls it came through.

_SCOPES_KEY = "pkg.torch.onnx.name_scopes"
_GENERATED_NAME = re.compile(r"(onnx::\w+|/.*|(val|t|permute|transpose|const\w*)?_?\d*)", re.I)


def aliases_of(use: Use) -> list[str]:
    """Every name that `use` goes by, the most telling first."""
    tensors = [source.name for source in use.constant.sources if source.name]
    # The name of a tensor that holds several weights tells none of them apart.
    is_part = any(step.op_type in ("Slice", "Split") for step in use.constant.steps)
    chosen = [name for name in tensors if not is_part and not _GENERATED_NAME.fullmatch(name)]
    modules = [f"{path}.weight" for path in _module_paths(use.node)]
    nodes = [node.name for node in (use.node, *use.constant.steps)]
    values = [value.name for step in use.constant.steps for value in step.outputs]
    recorded = [use.node.metadata_props.get(CALLER_KEY)]
    names = (*chosen, *modules, *tensors, *nodes, *values, *recorded)
    return list(dict.fromkeys(name for name in names if name))


def matches(pattern: str, names: Iterable[str]) -> bool:
    """Whether a shell-style `pattern` occurs in one of `names` without cutting a word.

    So `layer.1` is in `encoder.layer.1.output` but not in `encoder.layer.10.output`.
    """
    start = r"(?<!\w)" if re.match(r"[\w\[?]", pattern) else ""
    end = r"(?!\w)" if re.search(r"[\w\]?]\Z", pattern) else ""
    unanchored = fnmatch.translate(pattern)[: -len(r"\Z")]
    expression = re.compile(f"{start}(?:{unanchored}|{re.escape(pattern)}){end}")
    return any(map(expression.search, names))


def _module_paths(node: ir.Node) -> Iterator[str]:
    """The PyTorch module that made `node`, as each exporter records it."""
    # From the dynamo exporter: ['', 'pooler', 'pooler.dense', 'linear_72'].
    scopes = re.findall(r"'([^']*)'", node.metadata_props.get(_SCOPES_KEY, ""))
    if len(scopes) > 1 and scopes[-2]:
        yield scopes[-2]
    # From the TorchScript exporter: /pooler/dense/Gemm.
    for name in (node.name, node.metadata_props.get(CALLER_KEY)):
        if found := re.fullmatch(r"/(.+)/[^/]*", name or ""):
            yield found[1].replace("/", ".")
