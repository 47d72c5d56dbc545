"""Divide the examples into those that are fitted and those that judge the result."""

import warnings
from dataclasses import dataclass

from goboc.core.examples import Examples

# Time and memory grow in step with the tokens, and drift hardly falls beyond this many.
MAX_FIT_TOKENS = 20_000
ENOUGH_FIT_TOKENS = 2_000
MAX_HELD_TOKENS = 4_096
_HELD_SHARE = 0.2
_HELD_STAND_INS = 1_024  # Tokens.


@dataclass(frozen=True)
class Data:
    """`held` is never fitted, unless the examples are only one. `origin` describes it."""

    fit: Examples
    held: Examples
    origin: str


def split_examples(
    calibration: Examples | None, inputs: Examples | None, *, searches: bool
) -> Data:
    """`inputs` only judge the result, unless a budget `searches` and has no others to go by."""
    if calibration and inputs:
        # The same file is often given twice.
        held = inputs.shuffled().head(MAX_HELD_TOKENS)
        if len(fit := calibration.without(held)) * 2 >= len(calibration):
            return Data(fit.shuffled().head(MAX_FIT_TOKENS), held, held.counted("held-out "))
        return _split(calibration)
    if calibration:
        return _split(calibration)
    assert inputs is not None
    if searches:
        return _split(inputs)
    held = inputs.shuffled().head(MAX_HELD_TOKENS)
    return Data(held, held, held.counted())


def split_stand_ins(examples: Examples, inputs: Examples | None, tokens: int, kind: str) -> Data:
    """Fit so many `tokens` of goboc's own examples, and judge by the user's `inputs` or others."""
    examples = examples.shuffled()
    held, rest = examples.split(len(examples.head(_HELD_STAND_INS)))
    if inputs is None:
        return Data(rest.head(tokens), held, held.counted(f"held-out {kind} "))
    held = inputs.shuffled().head(MAX_HELD_TOKENS)
    return Data(rest.head(tokens), held, held.counted())


def can_calibrate(data: Data) -> bool:
    if data.fit is data.held:
        warnings.warn(
            "one distinct example is too few to calibrate on, so the model is not calibrated; "
            "give about 10,000 tokens",
            stacklevel=2,
        )
        return False
    if data.fit.tokens < ENOUGH_FIT_TOKENS:
        warnings.warn(
            f"calibrating on only {data.fit.tokens:,} tokens gains little; give about 10,000",
            stacklevel=2,
        )
    return True


def _split(examples: Examples) -> Data:
    examples = examples.shuffled()
    if len(examples) == 1:
        return Data(examples, examples, examples.counted())
    most = max(round(len(examples) * _HELD_SHARE), 1)
    held, rest = examples.split(min(most, len(examples.head(MAX_HELD_TOKENS))))
    return Data(rest.head(MAX_FIT_TOKENS), held, held.counted("held-out "))
