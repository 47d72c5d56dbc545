"""Give a model the outputs that were asked for: a pooled one, and perhaps no other."""

from collections.abc import Sequence

import onnx_ir as ir

from goboc.compiler.options import CompileOptions
from goboc.core.errors import OptionError, option
from goboc.core.io.models import ModelSource, load_model
from goboc.core.pooling import NORMALIZE_KEY, OUTPUT, POOLING_KEY
from goboc.passes.cleanup import NormalizeGraphPass, remove_unused
from goboc.passes.prepare import pool_tokens
from goboc.passes.prepare.pool_tokens import PoolTokensPass
from goboc.passes.prepare.upgrade_opset import UpgradeOpsetPass


def choose_outputs(model: ir.Model, source: ModelSource, options: CompileOptions) -> ModelSource:
    """Change the prepared `model`, and return the float model to hold its results against.

    That is `source` with the same outputs, and without the other changes that preparing made.
    """
    if not (options.pooling or options.normalize or options.outputs):
        return source
    reference = load_model(source)
    for each in (model, reference):
        if options.pooling or options.normalize:
            _pool(each, options.pooling, options.normalize)
        if options.outputs:
            keep_outputs(each, options.outputs)
    return reference


def keep_outputs(model: ir.Model, names: Sequence[str]) -> None:
    """In the order of `names`. What only the other outputs needed is removed."""
    outputs = {value.name: value for value in model.graph.outputs}
    for name in names:
        if name not in outputs:
            way = f"add {option('pooling', 'mean')}" if name == OUTPUT else "name those"
            raise OptionError(
                f"{option('outputs')} names {name!r}, but the model's outputs are "
                f"{', '.join(map(str, outputs))}; {way}"
            )
    model.graph.outputs.clear()
    model.graph.outputs.extend(outputs[name] for name in names)
    NormalizeGraphPass()(model)
    remove_unused(model)
    if OUTPUT not in names:
        for key in (POOLING_KEY, NORMALIZE_KEY):
            model.metadata_props.pop(key, None)


def pool_like(model: ir.Model, other: ir.Model) -> bool:
    """Pool and normalize `model` where goboc did so in `other`. Returns whether it changed."""
    is_pooled = pool_tokens.find_embedding(model) is not None
    pooling = None if is_pooled else other.metadata_props.get(POOLING_KEY)
    has_own_way = POOLING_KEY in model.metadata_props or NORMALIZE_KEY in model.metadata_props
    normalize = NORMALIZE_KEY in other.metadata_props and not has_own_way
    if pooling in pool_tokens.POOLINGS or (is_pooled and normalize):
        _pool(model, pooling, normalize)
        return True
    return False


def _pool(model: ir.Model, pooling: str | None, normalize: bool) -> None:
    for step in (NormalizeGraphPass(), UpgradeOpsetPass(), PoolTokensPass(pooling, normalize)):
        step(model)
