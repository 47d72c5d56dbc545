"""Choose each weight's bit width."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Literal

from goboc.core.errors import OptionError
from goboc.passes.weights.find_weights import Survey
from goboc.passes.weights.names import matches
from goboc.passes.weights.weight import FloatTensor, Weight

Width = int | Literal["float"]
WeightWidths = dict[Weight, Width]
Widths = Mapping[str, Width]  # By the name of each weight.

KEPT_ON_REQUEST = "was set to float"


def plan_bits(
    survey: Survey, bits: int, embedding_bits: int, widths: Mapping[str, Width]
) -> WeightWidths:
    """The default bit widths, except where a pattern of `widths` matches."""
    defaults: WeightWidths = {
        weight: max(bits * weight.is_multiplied, embedding_bits * weight.is_embedding)
        for weight in survey.weights
    }
    return defaults | requested_widths(survey, widths)


def requested_widths(survey: Survey, widths: Mapping[str, Width]) -> WeightWidths:
    """The weights that the patterns match; the last pattern to match a weight counts."""
    plan: WeightWidths = {}
    for pattern, width in widths.items():
        matched = [weight for weight in survey.weights if matches(pattern, weight.aliases)]
        if not matched:
            _require_float_match(survey, pattern, width)
        plan |= dict.fromkeys(matched, width)
    return plan


def kept_float(weights: Iterable[Weight], reason: str = KEPT_ON_REQUEST) -> list[FloatTensor]:
    return [FloatTensor(weight.name, weight.shape, weight.nbytes, reason) for weight in weights]


def _require_float_match(survey: Survey, pattern: str, width: Width) -> None:
    """A pattern that matches no weight is in order only if it asks for what is so already."""
    other = next((other for other in survey.floats if matches(pattern, other.aliases)), None)
    if other is None:
        names = [weight.name for weight in survey.weights]
        nearest = difflib.get_close_matches(pattern, names, n=3, cutoff=0)
        raise OptionError(
            f"the pattern {pattern!r} matches no weight; use whole words, or * for any text. "
            f"The nearest names are {', '.join(nearest)}"
        )
    if width != "float":
        raise OptionError(
            f"the pattern {pattern!r} matches only what must stay float: {other.name} "
            f"{other.reason}; leave the pattern out"
        )
