"""Raise a model of opset 7 to 10 to opset 11, the oldest in which the ops' bodies are written."""

import onnx
import onnx.version_converter
import onnx_ir as ir

from goboc.core.errors import ModelError, root_cause
from goboc.core.graphs import is_standard
from goboc.passes.prepare.skeleton import Skeleton

OLDEST_OPSET = 7
TARGET_OPSET = 11


class UpgradeOpsetPass(ir.passes.InPlacePass):
    """Runs ONNX's version converter on a model below opset 11, and leaves newer ones alone.

    The converter is not always right, so the caller should check that the outputs still agree.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        opset = model.opset_imports.setdefault("", TARGET_OPSET)
        if opset >= TARGET_OPSET:
            return ir.passes.PassResult(model, modified=False)
        if opset < OLDEST_OPSET:
            raise upgrade_error(opset, f"the oldest that goboc reads is {OLDEST_OPSET}")
        skeleton = Skeleton(model)
        try:
            proto = onnx.version_converter.convert_version(skeleton.proto, TARGET_OPSET)
        except Exception as error:  # The converter raises half a dozen unrelated types.
            raise upgrade_error(opset, root_cause(error)) from error
        # The converter drops metadata, and writes inferred shapes over the declared ones.
        upgraded = skeleton.restore(proto).graph
        for old, new in zip(model.graph.outputs, upgraded.outputs, strict=True):
            new.shape, new.doc_string = old.shape, old.doc_string
        upgraded.metadata_props.update(model.graph.metadata_props)
        model.graph = upgraded
        for node in upgraded.all_nodes():
            if is_standard(node, "Resize"):
                _keep_old_sampling(node)
        return ir.passes.PassResult(model, modified=True)


def upgrade_error(opset: int, cause: str) -> ModelError:
    return ModelError(
        f"cannot upgrade the model from opset {opset} to {TARGET_OPSET}: {cause}; "
        f"export it again at opset {TARGET_OPSET} or later"
    )


def _keep_old_sampling(resize: ir.Node) -> None:
    """Opset 11 changed these defaults, and older converters do not spell out the old ones."""
    resize.attributes.add(ir.AttrString("coordinate_transformation_mode", "asymmetric"))
    resize.attributes.add(ir.AttrString("nearest_mode", "floor"))
