"""Go through a graph's weights in order, and fit each to what the float model computes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from goboc.core import ops
from goboc.core.examples import Feeds, real_positions, real_rows
from goboc.core.graphs import is_standard
from goboc.core.progress import Progress, silent
from goboc.core.quant import container
from goboc.passes.calibration.layers import (
    MAX_INPUTS,
    TIED_DAMPING,
    Fit,
    Layer,
    array_of,
    blob_of,
    encode,
    is_lookup,
    operand_of,
    owns_bias,
    readers,
)
from goboc.passes.calibration.lockstep import Batches, Lockstep
from goboc.passes.calibration.regression import Objective, Regression, one_blas_thread
from goboc.passes.calibration.rounding import Capacity, Factor, Metric, round_matrix


def refit_weights(
    model: ir.Model, batches: Sequence[Feeds], progress: Progress = silent, *, alone: bool = False
) -> dict[str, Fit]:
    """Better contents for the blobs of a model that was just rewritten. It is not changed.

    Each weight sees what the fitted weights before it make, and makes up for their errors.
    With `alone`, it sees the float model's values instead. Weights that the examples never reach
    are left out.
    """
    nodes = readers(model)
    shared = {name for name in nodes if len(nodes[name]) > 1}
    fits = _fit_shared(model, batches, shared) if shared else {}
    run = Lockstep(model, batches)
    if not alone:
        run.fork()
    for done, node in enumerate(run):
        progress("calibrating", done, sum(map(len, nodes.values())))
        name, original = str(blob_of(node).name), Layer.original(node)
        exact, *seen = run[operand_of(node)]
        needed = run.needs(node.outputs[0])
        outputs = [original(x) for x in exact] if needed or is_lookup(node) else None
        if name not in shared:
            fit = _fit_layer(original, run, batches, outputs)
            fits |= {name: fit} if fit else {}
        if outputs is not None:
            fitted = Layer.fitted(node, fits.get(name) or Fit(array_of(blob_of(node))))
            run.store(node.outputs[0], [outputs, *([fitted(x) for x in own] for own in seen)])
    return fits


@np.errstate(all="ignore")  # What is not finite is found in the results.
def _fit_layer(
    layer: Layer, run: Lockstep, batches: Sequence[Feeds], outputs: Batches | None
) -> Fit | None:
    """`outputs` are the float layer's, if they are kept anyway; a head's may be too large."""
    exact, *seen = run[operand_of(layer.node)]
    if is_lookup(layer.node):
        return _fit_table(layer, _count_lookups(layer, batches, exact))
    if layer.matrix.shape[1] > MAX_INPUTS:
        return None
    regression = Regression(layer.matrix, centred=owns_bias(layer.node))
    residual = _residual(layer.node, run)
    for at, feeds in enumerate(batches):
        y = layer(exact[at]) if outputs is None else outputs[at]
        if not seen:
            regression.add(real_rows(feeds, exact[at]))
            continue
        target = np.subtract(y, 0 if layer.bias is None else layer.bias, dtype=np.float32)
        if residual and residual[0][at].shape == y.shape:
            target += np.nan_to_num(residual[0][at] - residual[1][at], posinf=0, neginf=0)
        regression.add(real_rows(feeds, seen[0][at]), real_rows(feeds, target))
    fit = _fit_matmul(layer, regression.solve())
    if fit is None or layer.bias is None or not owns_bias(layer.node):
        return fit
    change = regression.bias_change(Layer.fitted(layer.node, fit).matrix)
    bias = (layer.bias + change).astype(layer.bias.dtype)
    return Fit(fit.blob, bias) if np.isfinite(bias).all() else None


@np.errstate(all="ignore")
def _fit_shared(model: ir.Model, batches: Sequence[Feeds], names: set[str]) -> dict[str, Fit]:
    """A weight with several readers must suit them all, so a run of the float model comes first."""
    matmuls: dict[str, dict[bool, Regression]] = defaultdict(dict)
    lookups: dict[tuple[str, bool], np.ndarray] = {}
    nodes: dict[tuple[str, bool], ir.Node] = {}
    run = Lockstep(model, batches)
    run.keep_to(node for name, group in readers(model).items() if name in names for node in group)
    for node in run:
        name, turned, layer = str(blob_of(node).name), ops.is_transposed(node), Layer.original(node)
        (inputs,) = run[operand_of(node)]
        if run.needs(node.outputs[0]) or is_lookup(node):
            run.store(node.outputs[0], [[layer(x) for x in inputs]])
        if name not in names:
            continue
        nodes[name, turned] = node
        if is_lookup(node):
            counts = _count_lookups(layer, batches, inputs)
            lookups[name, turned] = lookups.get((name, turned), 0) + counts
        elif layer.matrix.shape[1] <= MAX_INPUTS:
            if turned not in matmuls[name]:
                matmuls[name][turned] = Regression(layer.matrix)
            for feeds, x in zip(batches, inputs, strict=True):
                matmuls[name][turned].add(real_rows(feeds, x))
    tables = {name for name, _ in lookups}
    fits = {
        name: _fit_table(Layer.original(nodes[name, turned]), counts)
        for (name, turned), counts in lookups.items()
        if name not in matmuls
    }
    for name, ways in matmuls.items():
        turned = max(ways, key=lambda way: ways[way].rows)
        objective = ways[turned].solve(TIED_DAMPING * (len(ways) > 1 or name in tables))
        fits[name] = _fit_matmul(Layer.original(nodes[name, turned]), objective)
    return {name: fit for name, fit in fits.items() if fit}


def _fit_matmul(layer: Layer, objective: Objective | None) -> Fit | None:
    if objective is None:
        return None
    try:
        with one_blas_thread():
            metric = Metric.of_inputs(Factor.of(objective.hessian), len(layer.matrix))
    except np.linalg.LinAlgError:
        return None
    return _rounded(layer, objective.weights.T, metric)


def _fit_table(layer: Layer, lookups: np.ndarray) -> Fit | None:
    """The entries in common use are the most exact. One that the examples lack will turn up too."""
    metric = Metric.of_inputs(Factor.diagonal(lookups + 1), layer.matrix.shape[1])
    return _rounded(layer, layer.matrix, metric)


def _rounded(layer: Layer, weights: np.ndarray, metric: Metric) -> Fit | None:
    """With no more bits or outliers than the layer's blob has now."""
    header = container.read_header(array_of(blob_of(layer.node)))
    capacity = Capacity(header.bits, header.outliers, header.dtype, not is_lookup(layer.node))
    blob = encode(layer, round_matrix(weights, metric, capacity))
    return None if blob is None else Fit(blob)


def _count_lookups(layer: Layer, batches: Sequence[Feeds], indexes: Batches) -> np.ndarray:
    counts = np.zeros(len(layer.matrix))
    for feeds, asked in zip(batches, indexes, strict=True):
        real = real_positions(feeds, asked.shape)
        np.add.at(counts, asked if real is None else asked[real], 1)
    return counts


def _residual(node: ir.Node, run: Lockstep) -> list[Batches] | None:
    """What the layer's output is added to, in each stream. The layer can mend its error too."""
    y = node.outputs[0]
    if y.is_graph_output() or len(y.uses()) != 1:
        return None
    [(add, operand)] = y.uses()
    other = add.inputs[1 - operand] if is_standard(add, "Add") else None
    return run[other] if other is not None and other in run else None
