"""What each weight sees, and what its errors do to the outputs, from one pass forward and back.

That gives each weight a `Metric` to be rounded in, and the drift to expect of it at any bit width.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx_ir as ir
from threadpoolctl import threadpool_limits

from goboc.core import ops
from goboc.core.examples import Feeds, count_positions, count_tokens, real_positions
from goboc.core.progress import Progress, silent
from goboc.core.sessions import usable_cores
from goboc.passes.calibration.backpropagation import Backpropagation
from goboc.passes.calibration.layers import (
    MAX_INPUTS,
    TIED_DAMPING,
    blob_of,
    is_lookup,
    owns_bias,
    readers,
)
from goboc.passes.calibration.rounding import Factor, Metric, blocks
from goboc.passes.weights.weight import weight_of

BATCH_TOKENS = 256  # The forward pass keeps about 1 MB for each, in BERT-base.
# Shares of the mean variance that are added to each direction's, with as many rows as directions.
# They were chosen by held-out drift.
_INPUT_DAMPING, _OUTPUT_DAMPING, _DOUBT_POWER = 0.5, 1.0, 0.7
# A token counts by this power of its effect. In full, a few tokens would decide everything.
_TEMPER = 0.5
_DISCOUNT = 0.75  # Of a count of look-ups, which goes to the entries that the examples lack.
_UNSEEN_SHARE = 0.1  # Of a table's whole cost, which goes to them too: other text has other words.
_STRIP = 512  # Rows of H that are summed together. Only those left of the diagonal's end are.
_SKETCH = 8  # Random directions of the gradient, along which the tokens' joint effect is measured.
_SUMS_WAITING = 8  # Layers whose values may wait to be summed.


@dataclass(frozen=True, eq=False)
class Statistics:
    """One weight, as `node` reads it.

    Attributes:
        drift: the squared drift from rounding in `metric` with errors of unit variance.
        mean: of the inputs, if the node has a bias of its own to make up for the mean error.
    """

    node: ir.Node
    metric: Metric
    drift: float
    mean: np.ndarray | None = None


class _Gradients:
    """The sums for G."""

    def __init__(self, width: int) -> None:
        self._blocks = blocks(width)
        self._sums = [np.zeros((b.stop - b.start,) * 2, np.float32) for b in self._blocks]
        self.total = self._squares = self.effect = 0.0

    @property
    def rows(self) -> float:
        """As many tokens of equal weight would tell as much."""
        return self.total**2 / self._squares

    def add(self, gradient: np.ndarray) -> np.ndarray:
        """Returns each token's squared gradient."""
        effects = np.einsum("ij,ij->i", gradient, gradient) + np.float32(1e-30)
        scaled = gradient * (effects ** ((_TEMPER - 1) / 2))[:, None]
        for block, total in zip(self._blocks, self._sums, strict=True):
            total += scaled[:, block].T @ scaled[:, block]
        weights = effects.astype(np.float64) ** _TEMPER
        self.total += weights.sum()
        self._squares += weights @ weights
        self.effect += float(effects.sum(dtype=np.float64))
        return effects

    def factors(self, damping: float = 0.0) -> list[Factor]:
        """Scaled so that the diagonal's mean is 1."""
        mean = np.concatenate([total.diagonal() for total in self._sums]).mean()
        damping += _OUTPUT_DAMPING * (len(self._sums[0]) / self.rows) ** _DOUBT_POWER
        return [_damped(total, mean, damping) for total in self._sums]


class _MatMulSums:
    def __init__(self, node: ir.Node, inputs: np.ndarray, outputs: int, centred: bool) -> None:
        self.node, self.gradients, self._centred = node, _Gradients(outputs), centred
        width = inputs.shape[1]
        # Sums are taken about a first estimate of the mean, or float32 would lose the variance.
        self._origin = inputs.mean(axis=0)
        self._strips = blocks(width, _STRIP)
        self._sums = [np.zeros((s.stop - s.start, s.stop), np.float32) for s in self._strips]
        self._input_sum = np.zeros(width)
        # ‖Σ g (x - m)ᵀ‖² over the batches, as a constant, a linear and a square term in m.
        self._joint: list[Any] = [0.0, np.zeros(width), 0.0]
        self._random = np.random.default_rng(0)

    def add(self, inputs: np.ndarray, gradient: np.ndarray) -> None:
        weights = self.gradients.add(gradient) ** _TEMPER
        inputs = inputs - self._origin
        signs = self._random.integers(2, size=(gradient.shape[1], _SKETCH)) * 2 - 1
        sketch = gradient @ (signs / _SKETCH**0.5).astype(np.float32)
        joint, total = (sketch.T @ inputs).astype(np.float64), sketch.sum(axis=0, dtype=np.float64)
        for at, term in enumerate((np.vdot(joint, joint), total @ joint, total @ total)):
            self._joint[at] += term
        self._input_sum += weights @ inputs
        inputs *= np.sqrt(weights)[:, None]
        for strip, sums in zip(self._strips, self._sums, strict=True):
            own = inputs[:, strip]
            sums[:, strip] += own.T @ own
            if strip.start:
                sums[:, : strip.start] += own.T @ inputs[:, : strip.start]

    def finish(self, is_tied: bool) -> Statistics:
        offset = (self._input_sum / self.gradients.total).astype(np.float32)
        mean, hessian = self._origin + offset, np.empty((len(offset),) * 2, np.float32)
        for strip in self._strips:
            part = self._sums.pop(0) / np.float32(self.gradients.total)
            part -= np.outer(offset[strip], offset[: strip.stop])
            hessian[strip, : strip.stop], hessian[: strip.stop, strip] = part, part.T
        variance = hessian.diagonal().clip(0).mean()
        for strip in () if self._centred else self._strips:
            hessian[strip] += np.outer(mean[strip], mean)
        energy = hessian.diagonal().mean()
        doubt = _INPUT_DAMPING * (len(hessian) / self.gradients.rows) ** _DOUBT_POWER
        inputs = _damped(hessian, energy, (doubt + TIED_DAMPING * is_tied) * variance / energy)
        metric = Metric(inputs, self.gradients.factors(TIED_DAMPING * is_tied))
        centre = (offset if self._centred else -self._origin).astype(np.float64)
        constant, linear, square = self._joint
        unaided = max(constant - 2 * centre @ linear + square * (centre @ centre), 0)
        gain = inputs.costs.mean() * metric.output_costs.mean()
        return Statistics(self.node, metric, unaided * gain, mean if self._centred else None)


class _LookupSums:
    def __init__(self, node: ir.Node, entries: int, features: int) -> None:
        self.node, self.gradients = node, _Gradients(features)
        self._counts, self._effects = np.zeros(entries), np.zeros(entries)

    def add(self, indexes: np.ndarray, gradient: np.ndarray) -> None:
        np.add.at(self._effects, indexes, self.gradients.add(gradient))
        np.add.at(self._counts, indexes, 1)

    def finish(self, is_tied: bool) -> Statistics:
        """An entry that the examples lack will still turn up, about as often as their rare ones."""
        seen = self._counts > 0
        effects = np.divide(self._effects, self._counts, out=np.zeros(len(seen)), where=seen)
        lacking = _DISCOUNT * effects.sum() + _UNSEEN_SHARE * self._effects.sum()
        costs = self._effects - _DISCOUNT * effects + lacking / len(seen)
        entries = Factor.diagonal(costs / costs.mean())
        metric = Metric(entries, self.gradients.factors(TIED_DAMPING * is_tied))
        return Statistics(self.node, metric, costs.sum() * metric.output_costs.mean())


_Sums = _MatMulSums | _LookupSums


def measure_statistics(
    model: ir.Model, batches: Sequence[Feeds], progress: Progress = silent
) -> dict[str, Statistics]:
    """For the blobs of a model that was just rewritten, but those that the examples never reach.

    Raises `NotDifferentiableError`.
    """
    nodes = readers(model)
    sums: dict[str, dict[tuple[bool, bool], _Sums]] = defaultdict(dict)

    @np.errstate(all="ignore")  # What is not finite is found in the results.
    def add(feeds: Feeds, node: ir.Node, operand: np.ndarray, gradient: np.ndarray) -> None:
        name, way = str(blob_of(node).name), (is_lookup(node), ops.is_transposed(node))
        operand, gradient = _by_token(feeds, node, operand, gradient)
        if not len(gradient) or (not is_lookup(node) and operand.shape[1] > MAX_INPUTS):
            return
        if way not in sums[name]:
            sums[name][way] = _start_sums(node, operand, gradient, len(nodes[name]) == 1)
        sums[name][way].add(operand, gradient)

    # The forward pass, the backward pass and the sums run side by side, each in its own order.
    with threadpool_limits(max(usable_cores() // 2, 1), "blas"), ThreadPoolExecutor(1) as summer:
        waiting: deque[Future[None]] = deque()
        for layer in _layers(model, batches, progress):
            waiting.append(summer.submit(add, *layer))
            if len(waiting) > _SUMS_WAITING:
                waiting.popleft().result()
        for future in waiting:
            future.result()

    measured: dict[str, Statistics] = {}
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(usable_cores()) as pool:
        finished = pool.map(_finish, [list(ways.values()) for ways in sums.values()])
        for done, (name, found) in enumerate(zip(sums, finished, strict=True)):
            progress("weighing each layer", done, len(sums))
            measured |= {name: found} if found else {}
    return measured


def _layers(
    model: ir.Model, batches: Sequence[Feeds], progress: Progress
) -> Iterator[tuple[Feeds, ir.Node, np.ndarray, np.ndarray]]:
    """Each weight's operand and gradient in each batch. The gradients are of the squared drift."""
    passes, tokens = Backpropagation(model), np.cumsum([count_tokens(feeds) for feeds in batches])
    energies: dict[ir.Value, float] = defaultdict(float)
    with ThreadPoolExecutor(1) as forward:
        coming: Future[dict[ir.Value, np.ndarray]] | None = None
        for at, feeds in enumerate(batches):
            progress("running the examples", int(tokens[at]), int(tokens[-1]))
            tape, gradients = coming.result() if coming else passes.run(feeds), {}
            # Two long batches at once would take too much memory.
            pair = batches[at : at + 2]
            overlaps = len(pair) == 2 and sum(map(count_positions, pair)) <= 2 * BATCH_TOKENS
            coming = forward.submit(passes.run, pair[1]) if overlaps else None
            for output, signs, energy in passes.signs(feeds, tape, seed=at):
                energies[output] += energy
                expected = energies[output] * tokens[-1] / tokens[at]
                gradients[output] = signs * np.float32(expected**-0.5 if expected else 0)
            for layer in passes.pull(tape, gradients):
                yield feeds, *layer


def _by_token(
    feeds: Feeds, node: ir.Node, operand: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One row of each, or one index, for each position that is not padding."""
    if is_lookup(node) and ops.is_transposed(node):
        gradient = np.moveaxis(gradient, 0, -1)
    if (real := real_positions(feeds, gradient.shape[:-1])) is not None:
        return operand[real], gradient[real]
    shape = (-1,) if is_lookup(node) else (-1, operand.shape[-1])
    return operand.reshape(shape), gradient.reshape(-1, gradient.shape[-1])


def _start_sums(node: ir.Node, operand: np.ndarray, gradient: np.ndarray, alone: bool) -> _Sums:
    if not is_lookup(node):
        return _MatMulSums(node, operand, gradient.shape[1], centred=alone and owns_bias(node))
    entries = weight_of(blob_of(node)).shape[ops.is_transposed(node)]
    return _LookupSums(node, entries, gradient.shape[1])


@np.errstate(all="ignore")
def _finish(ways: list[_Sums]) -> Statistics | None:
    """A weight that is read in several ways is rounded for the one in which it matters most."""
    try:
        each = [sums.finish(is_tied=len(ways) > 1) for sums in ways]
    except np.linalg.LinAlgError:
        return None
    drift = sum(found.drift for found in each)
    return replace(max(each, key=lambda s: s.drift), drift=drift) if np.isfinite(drift) else None


def _damped(hessian: np.ndarray, mean: float, damping: float) -> Factor:
    """The factor of `hessian` / `mean` + `damping`, scaled to a mean diagonal of 1. In place."""
    hessian /= np.float32(mean * (1 + damping))
    hessian[np.diag_indices_from(hessian)] += damping / (1 + damping)
    if not np.isfinite(hessian.diagonal()).all():
        raise np.linalg.LinAlgError
    return Factor.of(hessian)
