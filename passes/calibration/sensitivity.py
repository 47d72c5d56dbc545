"""How far a model's outputs move when one weight alone is replaced."""

import math
import statistics
from collections.abc import Mapping, Sequence

import numpy as np
import onnx_ir as ir

from goboc.core import drift
from goboc.core.examples import Feeds, take_largest
from goboc.core.progress import Progress, silent
from goboc.core.quant import container
from goboc.passes.calibration.layers import Fit, Layer, blob_of, operand_of, readers, stored_fits
from goboc.passes.calibration.lockstep import Lockstep
from goboc.passes.calibration.refit_weights import refit_weights
from goboc.passes.weights.allocate_bits import Choice
from goboc.passes.weights.plan_bits import Width
from goboc.passes.weights.quantize_weights import Quantizer
from goboc.passes.weights.weight import Weight, weight_of

PROBE_TOKENS = 512  # Enough to rank weights, at a run of half the model for each.
# Each is a stream that leaves the reference at its weight, and holds its own values from there.
_WEIGHTS_AT_ONCE = 12
# Each weight's drift is measured at this width, and scaled by the weight's own error at others.
PROBE_BITS = 3
_FIT_TOKENS = 4096
_SAMPLE_SHAPE = (256, 256)
# No weight counts as harmless, or as ruinous at every width, on the evidence of a few examples.
_DRIFT_RANGE = (1e-5, 10.0)


def drift_by_weight(
    model: ir.Model, fits: Mapping[str, Fit], batches: Sequence[Feeds], progress: Progress = silent
) -> dict[str, float]:
    """The drift that each of `fits` causes, in a model whose other weights are the originals.

    Weights that the examples never reach, or only in a loop, are left out.
    """
    names = list(fits)
    drifts: dict[str, float] = {}
    for start in range(0, len(names), _WEIGHTS_AT_ONCE):
        progress("measuring each weight's effect", start, len(names))
        group = {name: fits[name] for name in names[start : start + _WEIGHTS_AT_ONCE]}
        drifts |= _measure(model, group, batches)
    return drifts


def probe_choices(
    model: ir.Model,
    batches: Sequence[Feeds],
    allowed: Mapping[str, Sequence[Width]],
    quantizer: Quantizer,
    refits: bool,
    progress: Progress = silent,
) -> dict[str, list[Choice]]:
    """The bytes and the squared drift of each weight at each of its `allowed` widths.

    `model` was just rewritten, at `PROBE_BITS`. With `refits`, calibration's gain is counted.
    """
    plain = fits = stored_fits(model)
    probe, rest = take_largest(list(batches), PROBE_TOKENS)
    if refits and rest:
        fits = plain | refit_weights(
            model, take_largest(rest, _FIT_TOKENS)[0], progress, alone=True
        )
    drifts = drift_by_weight(model, fits, probe, progress)
    # For a weight that the examples do not reach.
    typical = statistics.median(drifts.values()) if drifts else 1.0
    choices = {}
    for name, (node, *_) in readers(model).items():
        weight, widths = weight_of(blob_of(node)), allowed[name]
        errors = _errors(weight, {PROBE_BITS, *widths}, quantizer)
        drift = float(np.clip(drifts.get(name, typical), *_DRIFT_RANGE))
        outliers = container.read_header(plain[name].blob).outliers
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
    return {width: error / max(errors[PROBE_BITS], 1e-6) for width, error in errors.items()}


def _bytes(weight: Weight, width: Width, outliers: int) -> int:
    if width == "float":
        return weight.nbytes
    return container.encoded_size(weight.shape, width, outliers, weight.dtype)


def _measure(model: ir.Model, fits: dict[str, Fit], batches: Sequence[Feeds]) -> dict[str, float]:
    run = Lockstep(model, batches, to_end=True)
    streams: dict[str, int] = {}
    for node in run:
        name = str(blob_of(node).name)
        if name in fits and name not in streams:
            run.fork()
            streams[name] = len(streams) + 1
        layers = [Layer.original(node)] * (len(streams) + 1)
        if name in fits:
            layers[streams[name]] = Layer.fitted(node, fits[name])
        inputs = zip(layers, run[operand_of(node)], strict=True)
        run.store(node.outputs[0], [[layer(x) for x in stream] for layer, stream in inputs])
    outputs = [run[value] for value in model.graph.outputs]
    labels = [str(value.name) for value in model.graph.outputs]

    def results(stream: int) -> list[tuple[object, ...]]:
        return list(zip(*(output[stream] for output in outputs), strict=True))

    return {
        name: drift.worst(drift.measure(labels, zip(batches, results(0), results(at), strict=True)))
        for name, at in streams.items()
    }
