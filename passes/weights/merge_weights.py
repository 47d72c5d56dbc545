"""Group the uses of equal matrices, whatever their names and orientations, into weights."""

import dataclasses
from collections import defaultdict
from functools import partial

import numpy as np

from goboc.core.graphs import unused_name
from goboc.passes.weights.names import aliases_of
from goboc.passes.weights.weight import Use, Weight

_FINGERPRINT_ELEMENTS = 64
_COMPARED_ROWS = 64


def merge_uses(uses: list[Use]) -> list[Weight]:
    """One weight for each distinct matrix, in the order of first use."""
    similar: dict[tuple, list[Weight]] = defaultdict(list)
    # Lookups come first and so fix the orientation: a table is fastest with entries as rows.
    for use in sorted(uses, key=lambda use: not use.is_lookup):
        matrix = _load(use)
        # Transposing leaves this alone, and it reads only a few pages of the file.
        diagonal = matrix.diagonal()[:_FINGERPRINT_ELEMENTS]
        candidates = similar[matrix.dtype, *sorted(matrix.shape), diagonal.tobytes()]
        if not any(_join(weight, use, matrix) for weight in candidates):
            rows, columns = matrix.shape
            load = partial(_load, use)
            candidates.append(Weight("", [], (rows, columns), matrix.dtype, load, [use]))
    order = {use.node: index for index, use in enumerate(uses)}
    weights = [weight for group in similar.values() for weight in group]
    weights.sort(key=lambda weight: min(order[use.node] for use in weight.uses))
    _name(weights)
    return weights


def _join(weight: Weight, use: Use, matrix: np.ndarray) -> bool:
    stored = weight.load()
    if _equal(stored, matrix):
        weight.uses.append(use)
    elif _equal(stored, matrix.T):
        weight.uses.append(dataclasses.replace(use, transposed=True))
    else:
        return False
    return True


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    blocks = (slice(row, row + _COMPARED_ROWS) for row in range(0, len(a), _COMPARED_ROWS))
    return a.shape == b.shape and all(np.array_equal(a[rows], b[rows]) for rows in blocks)


def _load(use: Use) -> np.ndarray:
    """The matrix W for which the use is x·Wᵀ, W·x or a lookup in W."""
    matrix = use.constant.read().reshape(use.constant.shape[-2:])
    with np.errstate(over="ignore"):  # The quantizer reports what has become infinite.
        matrix = matrix.astype(use.stored_dtype, copy=False)
    return matrix.T if use.is_stored_turned else matrix


def _name(weights: list[Weight]) -> None:
    taken: set[str] = set()
    for weight in weights:
        aliases = [alias for use in weight.uses for alias in aliases_of(use)]
        weight.name = unused_name(aliases[0], taken)
        weight.aliases = list(dict.fromkeys([weight.name, *aliases]))
        taken.add(weight.name)
