"""Turn weights into blobs on a few threads, with only a few of them in memory at a time."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from goboc.core.errors import ModelError, WeightError, option
from goboc.core.progress import Progress, silent
from goboc.core.quant import container
from goboc.core.quant.tensor import QuantizedTensor
from goboc.core.sessions import usable_cores
from goboc.passes.weights.plan_bits import WeightWidths
from goboc.passes.weights.weight import Weight

Quantizer = Callable[[np.ndarray, int], QuantizedTensor]

_MAX_THREADS = 8
# The float bytes being worked on at once, unless one weight alone has more. Work on a weight
# takes about three times its bytes.
_BYTES_IN_FLIGHT = 192 << 20


def quantize_weights(
    plan: WeightWidths, quantizer: Quantizer, progress: Progress = silent
) -> dict[Weight, np.ndarray]:
    """A blob for each weight that `plan` does not keep float, in the plan's order."""
    widths = {weight: bits for weight, bits in plan.items() if bits != "float"}
    # Taken from the end: the largest go first, so that the threads finish together.
    waiting = sorted(widths, key=lambda weight: weight.nbytes)
    total, threads = sum(weight.nbytes for weight in widths), min(usable_cores(), _MAX_THREADS)
    running: dict[Future[np.ndarray], Weight] = {}
    blobs: dict[Weight, np.ndarray] = {}
    done = 0
    with ThreadPoolExecutor(threads) as pool:
        while waiting or running:
            progress("quantizing", done, total)
            while waiting and len(running) < threads and _fits(waiting[-1], running):
                weight = waiting.pop()
                running[pool.submit(_blob, weight, widths[weight], quantizer)] = weight
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                weight = running.pop(future)
                blobs[weight] = future.result()
                done += weight.nbytes
    progress("quantizing", done, total)
    return {weight: blobs[weight] for weight in widths}


def _fits(weight: Weight, running: dict[Future[np.ndarray], Weight]) -> bool:
    in_flight = sum(other.nbytes for other in running.values())
    return not running or in_flight + weight.nbytes <= _BYTES_IN_FLIGHT


def _blob(weight: Weight, bits: int, quantizer: Quantizer) -> np.ndarray:
    matrix = weight.load()
    try:
        return container.encode(quantizer(matrix, bits))
    except WeightError as error:
        keeping = option("overrides", {weight.name: "float"})
        raise ModelError(f"{weight.name}: {error.cause}; keep it float with {keeping}") from error
