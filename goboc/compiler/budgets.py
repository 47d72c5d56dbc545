"""Choose the bit widths for a preset or a budget. Estimates propose; measurements accept."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from goboc.compiler.contents import describe
from goboc.compiler.options import ACCELERATOR_WIDTHS, ALL_WIDTHS
from goboc.compiler.plans import Plan
from goboc.core import display
from goboc.core.errors import OptionError, option
from goboc.core.io.model_writer import model_bytes
from goboc.passes.calibration.round_weights import estimate_choices
from goboc.passes.calibration.sensitivity import (
    PROBE_BITS,
    probe_choices,
)
from goboc.passes.weights.allocate_bits import Frontier
from goboc.passes.weights.plan_bits import Width

if TYPE_CHECKING:
    from goboc.compiler.pipeline import Candidate, Compressor

# The share of the allowed drift to aim at, after no failure, one failure and so on. Estimates
# leave out the kernel's own rounding, so repeated failures call for bolder steps.
_AIMS = (0.97, 0.95, 0.85, 0.6, 0.0)
_CLOSE_ENOUGH = 0.9
_MAX_TRIALS = len(_AIMS)

_FAITHFUL_RATIO = 6.5
_FAITHFUL_BITS: tuple[Width, ...] = (3, 4, 5)
_FAST_BITS, _FAST_CALIBRATED_BITS = 4, 5  # The most. Calibration puts centroids on the fast levels.
_LENGTH_BYTES = 4  # The most by which the fields that hold a blob's length grow with it.

Allowed = Mapping[str, Sequence[Width]]


def choose(compiler: "Compressor", input_bytes: int) -> "Candidate":
    """The best model found for the preset or the budget."""
    options = compiler.options
    if options.preset != "paper":
        return _meet_preset(compiler, input_bytes)
    assert compiler.evidence is not None
    most = _FAST_CALIBRATED_BITS if compiler.evidence.calibrates else _FAST_BITS
    listed = options.widths or ALL_WIDTHS
    fast = [width for width in listed if width != "float" and width <= most]
    if options.fast and not fast:
        raise OptionError(
            f"{option('fast')} allows up to {most} bits, and {option('widths')} has none of those; "
            "leave one of them out"
        )
    search = _Search(compiler, _allowed(compiler, fast if options.fast else listed, listed))
    if options.target_size is not None:
        best = search.meet_size(options.target_size, options.max_drift)
    else:
        assert options.max_drift is not None
        best = search.meet_drift(options.max_drift)
    return best if options.widths else replace(best, notes=_notes_on_speed(compiler, best))


def _meet_preset(compiler: "Compressor", input_bytes: int) -> "Candidate":
    """No preset is made smaller, or drifts more, than uncalibrated weights of uniform widths."""
    uniform, is_faithful = compiler.uniform_widths, compiler.options.preset == "faithful"
    if compiler.evidence is None:
        return compiler.compress(Plan(uniform))
    limit = model_bytes(compiler.build(uniform)) if is_faithful else compiler.plain_bytes(uniform)
    halves = sum(weight.nbytes for weight in compiler.weights if weight.dtype == np.float16)
    promised = int((input_bytes + halves) / _FAITHFUL_RATIO)
    if not is_faithful:
        allowed = _allowed(compiler, ACCELERATOR_WIDTHS, ACCELERATOR_WIDTHS)
    else:
        limit = max(limit, promised)
        # Without examples nothing shows that a weight can do with fewer bits than the others.
        least = 0 if compiler.evidence.calibrates else 1
        allowed = _allowed(compiler, _FAITHFUL_BITS[least:], (*_FAITHFUL_BITS[least:], 6, 7))
    plan = Plan(uniform, calibrated=is_faithful or compiler.evidence.calibrates)
    if plan.calibrated:
        plan = _Search(compiler, allowed).largest_within(limit) or plan
    best = compiler.compress(plan, uniform)
    if is_faithful and limit > promised:
        note = (
            f"The model is less than {_FAITHFUL_RATIO} times smaller, because of what stays "
            f"float or exact. In place of the preset, {option('target_size')} gives a smaller one."
        )
        return replace(best, notes=(note,))
    return best


def _allowed(compiler: "Compressor", matmuls: Sequence[Width], tables: Sequence[Width]) -> Allowed:
    pinned = compiler.given.widths
    return {
        w.name: [pinned[w.name]] if w.name in pinned else matmuls if w.is_multiplied else tables
        for w in compiler.weights
    }


class _Search:
    """The plans of least estimated drift, one for each size, and the way to try them."""

    def __init__(self, compiler: "Compressor", allowed: Allowed) -> None:
        assert compiler.evidence is not None
        self._compiler, self._calibrates = compiler, compiler.evidence.calibrates
        is_preset = compiler.options.preset != "paper"
        self._rounds_at_once = compiler.given.calibrated and (self._calibrates or is_preset)
        self._built: dict[frozenset[str], tuple[int, dict[str, int]]] = {}
        if self._rounds_at_once and compiler.statistics is not None:
            model = compiler.rewritten(compiler.uniform_widths)
            choices = estimate_choices(model, compiler.statistics, allowed)
        else:
            model = compiler.rewritten(dict.fromkeys(allowed, PROBE_BITS))
            batches = compiler.evidence.data.fit.batches()
            choices = probe_choices(
                model, batches, allowed, compiler.quantizer, self._calibrates, compiler.progress
            )
        self._frontier = Frontier(choices)
        # The largest plan that compresses anything.
        last = len(self._frontier.sizes) - 1
        self._last = max(last - (set(self._plan(last).widths.values()) == {"float"}), 0)

    def largest_within(self, limit: int) -> Plan | None:
        """The plan with the least estimated drift whose file has at most `limit` bytes."""
        sizes, index, size, ceiling = self._frontier.sizes, 0, self._size(0), self._last
        if size > limit:
            return None
        # The graph's own bytes vary a little with the plan, since a float layer is not fused.
        while True:
            room = sizes[index] + limit - size
            index = int(np.clip(np.searchsorted(sizes, room, side="right") - 1, 0, ceiling))
            size, ceiling = self._size(index), index - 1
            if size <= limit:
                return self._plan(index)

    def meet_size(self, limit: int, max_drift: float | None) -> "Candidate":
        if (plan := self.largest_within(limit)) is None:
            smallest = self._size(0)
            raise OptionError(
                f"{option('target_size')} {display.size(limit)} is out of reach: the smallest "
                f"file with these widths is {display.size(smallest)} ({smallest} bytes); "
                "ask for at least that"
            )
        candidate = self._compiler.compress(plan)
        if max_drift is not None and candidate.drift > max_drift:
            raise OptionError(
                f"{option('max_drift', max_drift)} is out of reach within {display.size(limit)}: "
                f"that size drifts {_rounded_up(candidate.drift)}; "
                f"raise either budget{self._advice()}"
            )
        return candidate

    def meet_drift(self, limit: float) -> "Candidate":
        """The smallest plan found whose measured drift is at most `limit`."""
        errors, low, high = self._frontier.errors, 0, self._last
        best, least = None, None
        scale, failures = 1.0, 0  # `scale` is the measured drift over the estimated one.
        for _ in range(_MAX_TRIALS):
            aim = _AIMS[0 if best else failures] * limit / scale
            index = int(np.clip(np.searchsorted(-errors, -(min(aim, 1e6) ** 2)), low, high))
            candidate = self._compiler.compress(self._plan(index))
            scale = max(candidate.drift, 1e-12) / max(math.sqrt(errors[index]), 1e-12)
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
            f"is {_rounded_up(least.drift)}, at {display.size(model_bytes(least.model))}; "
            f"ask for at least that{self._advice()}"
        )

    def _plan(self, index: int) -> Plan:
        choices = self._frontier.plan(index)
        widths = {name: choice.width for name, choice in choices.items()}
        outliers = {name: c.outliers for name, c in choices.items() if c.outliers is not None}
        return Plan(widths, self._rounds_at_once, outliers)

    def _size(self, index: int) -> int:
        """Of the plan's file, or a few bytes more."""
        choices, compiler = self._frontier.plan(index), self._compiler
        floats = frozenset(name for name, choice in choices.items() if choice.width == "float")
        if floats not in self._built:
            model = compiler.build({**compiler.uniform_widths, **dict.fromkeys(floats, "float")})
            blobs = {tensor.name: tensor.bytes for tensor in describe(model, 0, ()).tensors}
            self._built[floats] = model_bytes(model), blobs
        size, blobs = self._built[floats]
        changes = [choices[name].bytes - blobs[name] for name in blobs]
        return size + sum(change + _LENGTH_BYTES * (change > 0) for change in changes)

    def _advice(self) -> str:
        return "" if self._calibrates else f", or add {option('calibrate')}"


def _notes_on_speed(compiler: "Compressor", best: "Candidate") -> tuple[str, ...]:
    most = _FAST_CALIBRATED_BITS if best.is_calibrated else _FAST_BITS
    chosen = [
        w for w in compiler.weights if w.is_multiplied and w.name not in compiler.given.widths
    ]
    slow = sum(best.plan.widths[weight.name] not in range(most + 1) for weight in chosen)
    if not slow:
        return ()
    return (
        f"The budget gave {slow} weight{'s' * (slow > 1)} more than {most} bits. On a CPU without "
        f"VNNI those run at about half the speed or less; {option('fast', True)} avoids them.",
    )


def _rounded_up(drift: float) -> str:
    return f"{drift * 1.005:.3g}"
