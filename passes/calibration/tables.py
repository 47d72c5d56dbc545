"""Round an embedding table so that the entries in common use are the most exact."""

import numpy as np

from goboc.core.quant.tensor import QuantizedTensor
from goboc.passes.calibration.grid import Grid, fit_grid


def round_table(
    table: np.ndarray, lookups: np.ndarray, like: QuantizedTensor
) -> tuple[np.ndarray, np.ndarray, Grid]:
    """As `round_weights`, given how many `lookups` each entry had."""
    # An entry that the examples lack will still turn up.
    costs = (lookups + 1).astype(np.float32)
    grid = fit_grid(table, costs, like)
    losses = (np.square(table - grid.nearest(table)) * costs[:, None]).reshape(-1)
    is_outlier = np.zeros(table.shape, bool)
    if budget := len(like.outlier_positions):
        is_outlier.flat[np.argpartition(losses, -budget)[-budget:]] = True
    return table, is_outlier, grid
