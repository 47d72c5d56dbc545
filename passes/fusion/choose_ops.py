"""Give each fused node the op that the file will hold."""

import onnx_ir as ir

from goboc.core import ops
from goboc.core.builder import Builder
from goboc.core.graphs import UniqueNamesPass
from goboc.core.ops.fused import GENERAL, MAX_FORMS, SPECIAL_CASES, Fused
from goboc.core.ops.inlining import inline_node
from goboc.passes.fusion.rewrite import RewritePass, or_zeros, replace_with_op
from goboc.passes.symbolic.facts import Facts, UnknownError
from goboc.passes.symbolic.shape_rules import blob_header


class UseSpecialCasesPass(RewritePass):
    """A general op  →  the op of version 1 that computes the same, which more readers know"""

    anchors = tuple(f"{ops.DOMAIN}.{name}" for name in GENERAL)

    def rewrite(self, node: ir.Node, facts: Facts, build: Builder) -> None:
        call = Fused.of(node)
        if (name := call.special_case()) is None:
            raise UnknownError
        inputs, case = [], SPECIAL_CASES[name]
        for operand in case.operands.split():
            if (value := call.operands.get(operand)) is None:
                weight = call.operands["w2" if operand == "beta" else f"w{operand[1:]}"]
                value = or_zeros(build, None, blob_header(weight).rows)
            inputs.append(value)
        attributes = {attribute: call[attribute] for attribute in case.attributes}
        replace_with_op(build, facts, node.outputs[0], name, inputs, **attributes)


class LimitFormsPass(ir.passes.InPlacePass):
    """Takes apart the nodes of a general op in more forms than the kernel has names for."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        forms: dict[str, list[ops.Form]] = {name: [] for name in GENERAL}
        modified = False
        for node in [node for node in model.graph if node.domain == ops.DOMAIN]:
            if (known := forms.get(node.op_type)) is None or ops.form_of(node) in known:
                continue
            if len(known) < MAX_FORMS:
                known.append(ops.form_of(node))
            else:
                inline_node(node, model.opset_imports[""])
                modified = True
        if modified:
            UniqueNamesPass()(model)
        return ir.passes.PassResult(model, modified)
