"""Divide the examples into those that are fitted and those that judge the result."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import onnx_ir as ir

from goboc.core.examples import Examples
from goboc.front.examples import generate_examples, read_examples
from goboc.front.reference import GENERATED, counted
from goboc.front.tuning.request import Request

# Time and memory grow in step with the tokens, and drift hardly falls beyond this many.
MAX_FIT_TOKENS = 20_000
ENOUGH_FIT_TOKENS = 2_000
MAX_HELD_TOKENS = 4_096
_HELD_SHARE = 0.2


@dataclass(frozen=True)
class Data:
    """`held` is never fitted, unless the examples are only one. `origin` describes it."""

    fit: Examples
    held: Examples
    origin: str


def load_data(request: Request, model: ir.Model, beside: list[Path]) -> Data:
    calibration, inputs = (
        None
        if source is None
        else read_examples(source, model, request.tokenizer, beside, request.encoding)
        for source in (request.calibrate, request.inputs)
    )
    if calibration and inputs:
        # The same file is often given twice.
        held = inputs.shuffled().head(MAX_HELD_TOKENS)
        if len(fit := calibration.without(held)) * 2 >= len(calibration):
            return Data(fit.shuffled().head(MAX_FIT_TOKENS), held, counted(held, "held-out "))
        return _split(calibration)
    if calibration:
        return _split(calibration)
    if inputs and request.has_budget:
        return _split(inputs)
    if inputs:
        held = inputs.shuffled().head(MAX_HELD_TOKENS)
        return Data(held, held, counted(held))
    warnings.warn(
        "without examples, drift is measured on generated inputs, which may differ a lot from "
        "real ones; add --calibrate FILE or --inputs FILE",
        stacklevel=2,
    )
    data = _split(generate_examples(model))
    return Data(data.fit, data.held, GENERATED)


def _split(examples: Examples) -> Data:
    examples = examples.shuffled()
    if len(examples) == 1:
        return Data(examples, examples, counted(examples))
    most = max(round(len(examples) * _HELD_SHARE), 1)
    held, rest = examples.split(min(most, len(examples.head(MAX_HELD_TOKENS))))
    return Data(rest.head(MAX_FIT_TOKENS), held, counted(held, "held-out "))
