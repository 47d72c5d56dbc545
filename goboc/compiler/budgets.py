"""Choose the bit widths that meet a budget. Estimates propose a plan; measurements accept it."""

import math
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from goboc.compiler.options import ALL_WIDTHS
from goboc.core import display
from goboc.core.errors import OptionError, option
from goboc.core.examples import Examples, take_largest
from goboc.core.io.model_writer import model_bytes
from goboc.core.quant import container
from goboc.passes.calibration.fit_weights import fit_weights
from goboc.passes.calibration.layers import stored_fits
from goboc.passes.calibration.sensitivity import PROBE_TOKENS, drift_by_weight
from goboc.passes.weights.allocate_bits import Choice, Frontier
from goboc.passes.weights.plan_bits import Width, Widths
from goboc.passes.weights.quantize_weights import Quantizer
from goboc.passes.weights.weight import Weight

if TYPE_CHECKING:
    from goboc.compiler.pipeline import Candidate, Compressor

# Each weight's drift is measured at this width, and scaled by the weight's own error at others.
_PROBE_BITS = 3
_FIT_TOKENS = 4096
_SAMPLE_SHAPE = (256, 256)
# No weight counts as harmless, or as ruinous at every width, on the evidence of a few examples.
_DRIFT_RANGE = (1e-5, 10.0)
# The share of the allowed drift to aim at, after no failure, one failure and so on. Estimates
# leave out the kernel's own rounding, so repeated failures call for bolder steps.
_AIMS = (0.97, 0.95, 0.85, 0.6, 0.0)
_CLOSE_ENOUGH = 0.9
_MAX_TRIALS = len(_AIMS)


def meet_budget(compiler: "Compressor", weights: Sequence[Weight], pinned: Widths) -> "Candidate":
    """The best model found, in which the `pinned` weights have their given widths."""
    options = compiler.options
    assert compiler.data is not None
    allowed = options.widths or ALL_WIDTHS
    frontier = Frontier(_estimate_choices(compiler, weights, allowed, pinned, compiler.data.fit))
    if options.target_size is not None:
        return _meet_size(compiler, frontier, options.target_size, options.max_drift)
    assert options.max_drift is not None
    return _meet_drift(compiler, frontier, options.max_drift)


def _estimate_choices(
    compiler: "Compressor",
    weights: Sequence[Weight],
    allowed: Sequence[Width],
    pinned: Widths,
    examples: Examples,
) -> dict[str, list[Choice]]:
    model = compiler.rewritten({weight.name: _PROBE_BITS for weight in weights})
    plain = fits = stored_fits(model)
    probe, rest = take_largest(examples.batches(), PROBE_TOKENS)
    if compiler.calibrates and rest:
        fits = plain | fit_weights(
            model, take_largest(rest, _FIT_TOKENS)[0], compiler.progress, alone=True
        )
    drifts = drift_by_weight(model, fits, probe, compiler.progress)
    # For a weight that the examples do not reach.
    typical = statistics.median(drifts.values()) if drifts else 1.0
    choices = {}
    for weight in weights:
        name = weight.name
        widths = [pinned[name]] if name in pinned else allowed
        errors = _errors(weight, {_PROBE_BITS, *widths}, compiler.quantizer)
        drift = float(np.clip(drifts.get(name, typical), *_DRIFT_RANGE))
        outliers = container.read_header(plain[name].blob).outliers if name in plain else 0
        choices[name] = [
            Choice(width, _bytes(weight, width, outliers), (drift * errors[width]) ** 2)
            for width in widths
        ]
    return choices


def _errors(weight: Weight, widths: set[Width], quantizer: Quantizer) -> dict[Width, float]:
    """The error of a sample of the weight at each width, over that at the probe's."""
    sample = weight.load()
    if sample.size > math.prod(_SAMPLE_SHAPE):
        random = np.random.default_rng(0)
        sample = sample[tuple(random.integers(side, size=_SAMPLE_SHAPE) for side in sample.shape)]
    errors = {
        width: 0.0 if width == "float" else quantizer(sample, width).error for width in widths
    }
    return {width: error / max(errors[_PROBE_BITS], 1e-6) for width, error in errors.items()}


def _bytes(weight: Weight, width: Width, outliers: int) -> int:
    if width == "float":
        return weight.nbytes
    return container.encoded_size(weight.shape, width, outliers, weight.dtype)


def _meet_size(
    compiler: "Compressor", frontier: Frontier, limit: int, max_drift: float | None
) -> "Candidate":
    """The plan with the least estimated drift whose file has at most `limit` bytes."""
    smallest = model_bytes(compiler.build(frontier.plan(0)))
    if smallest > limit:
        raise OptionError(
            f"{option('target_size')} {display.size(limit)} is out of reach: the smallest "
            f"file with these widths is {display.size(smallest)} ({smallest} bytes); "
            "ask for at least that"
        )
    index, size = 0, smallest
    ceiling = _last(frontier)
    # The graph's own bytes vary a little with the plan, since a float layer is not fused.
    while True:
        room = frontier.sizes[index] + limit - size
        index = int(np.clip(np.searchsorted(frontier.sizes, room, side="right") - 1, 0, ceiling))
        size, ceiling = model_bytes(compiler.build(frontier.plan(index))), index - 1
        if size <= limit:
            break
    candidate = compiler.compress(frontier.plan(index))
    if max_drift is not None and candidate.drift > max_drift:
        raise OptionError(
            f"{option('max_drift', max_drift)} is out of reach within {display.size(limit)}: "
            f"that size drifts {_rounded_up(candidate.drift)}; "
            f"raise either budget{_advice(compiler)}"
        )
    return candidate


def _meet_drift(compiler: "Compressor", frontier: Frontier, limit: float) -> "Candidate":
    """The smallest plan found whose measured drift is at most `limit`."""
    low, high = 0, _last(frontier)
    best, least = None, None
    scale, failures = 1.0, 0  # `scale` is the measured drift over the estimated one.
    for _ in range(_MAX_TRIALS):
        aim = _AIMS[0 if best else failures] * limit / scale
        index = int(np.clip(np.searchsorted(-frontier.errors, -(min(aim, 1e6) ** 2)), low, high))
        candidate = compiler.compress(frontier.plan(index))
        scale = max(candidate.drift, 1e-12) / max(math.sqrt(frontier.errors[index]), 1e-12)
        if candidate.drift <= limit:
            best, high = candidate, index - 1
        else:
            low, failures = index + 1, failures + 1
            least = candidate if least is None or candidate.drift < least.drift else least
        if low > high or _CLOSE_ENOUGH * limit <= candidate.drift <= limit:
            break
    if best:
        return best
    assert least is not None
    raise OptionError(
        f"{option('max_drift', limit)} is out of reach: the least drift with these widths "
        f"is {_rounded_up(least.drift)}, at {display.size(least.bytes)}; ask for at least that"
        f"{_advice(compiler)}"
    )


def _last(frontier: Frontier) -> int:
    """The largest plan that compresses anything."""
    last = len(frontier.sizes) - 1
    return max(last - (set(frontier.plan(last).values()) == {"float"}), 0)


def _rounded_up(drift: float) -> str:
    return f"{drift * 1.005:.3g}"


def _advice(compiler: "Compressor") -> str:
    return "" if compiler.calibrates else f", or add {option('calibrate')}"
