"""`goboc.inspect`: list the tensors of a compiled model."""

import os
from dataclasses import replace
from pathlib import Path

from goboc.compiler.contents import ModelInfo, describe, totals
from goboc.core import ops
from goboc.core.errors import ModelError
from goboc.core.io.folders import find_models, is_folder
from goboc.core.io.models import ModelSource, load_model, stored_bytes
from goboc.core.ops.inlining import inline_encoder
from goboc.passes.weights.find_weights import find_weights
from goboc.passes.weights.plan_bits import kept_float


def inspect(model: ModelSource) -> ModelInfo:
    """List the tensors of a compiled model, given as its file, its folder or in memory."""
    path = Path(model) if isinstance(model, str | os.PathLike) else None
    if path and is_folder(path):
        models = [inspect(file) for file in find_models(path)]
        if len(models) == 1:
            return models[0]
        return ModelInfo(sum(each.bytes for each in models), path=path, **totals(models))
    loaded = load_model(model)
    if not ops.is_compiled(loaded):
        raise ModelError("the model holds no GOBO weights; run `goboc compile` on it first")
    survey = find_weights(inline_encoder(loaded.clone()))  # Its steps read float tables too.
    info = describe(loaded, stored_bytes(loaded), [*kept_float(survey.weights), *survey.floats])
    return replace(info, path=path, _stored=model)
