"""`goboc.inspect`: list the tensors of a compiled model."""

from dataclasses import replace

from goboc.compiler.contents import ModelInfo, describe
from goboc.core import ops
from goboc.core.errors import ModelError
from goboc.core.io.models import ModelSource, load_model, stored_bytes
from goboc.passes.weights.find_weights import find_weights
from goboc.passes.weights.plan_bits import kept_float


def inspect(model: ModelSource) -> ModelInfo:
    """List the tensors of a compiled model, given as a path or in memory."""
    loaded = load_model(model)
    if not ops.is_compiled(loaded):
        raise ModelError("the model holds no GOBO weights; run `goboc compile` on it first")
    survey = find_weights(loaded)
    info = describe(loaded, stored_bytes(loaded), [*kept_float(survey.weights), *survey.floats])
    return replace(info, _stored=model)
