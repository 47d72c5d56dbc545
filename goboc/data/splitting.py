"""Divide the examples into those that are fitted and those that judge the result."""

import warnings
from dataclasses import dataclass, replace

from goboc.core.examples import Examples, count_positions, count_tokens

# Time and memory grow in step with the tokens, and drift hardly falls beyond this many.
MAX_FIT_TOKENS = 20_000
ENOUGH_FIT_TOKENS = 2_000
MAX_HELD_TOKENS = 4_096
_HELD_SHARE = 0.2
HELD_STAND_INS = 1_024  # Tokens.
_MOST_POSITIONS = 2  # For each token wanted, padding included.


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
    held, rest = examples.split(len(examples.head(HELD_STAND_INS)))
    fit = (rest or held).head(tokens)
    # A model of fixed length pads every text. The longest then waste the least.
    if sum(map(count_positions, fit.rows)) > _MOST_POSITIONS * tokens:
        rows = sorted(rest.rows or held.rows, key=count_tokens, reverse=True)
        fit = replace(
            fit, rows=tuple(rows[: max(_MOST_POSITIONS * tokens // count_positions(rows[0]), 1)])
        )
        held = held.split(max(_MOST_POSITIONS * MAX_HELD_TOKENS // count_positions(rows[0]), 1))[0]
    if inputs is None:
        return Data(fit, held, held.counted(f"held-out {kind} "))
    held = inputs.shuffled().head(MAX_HELD_TOKENS)
    return Data(fit, held, held.counted())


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
