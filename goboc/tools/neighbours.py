"""How many of each example's nearest neighbours stay the same with another form of an embedder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from goboc.core.examples import Feeds, real_positions
from goboc.core.io.configs import find_file, read_config, read_modules
from goboc.core.pooling import MODES, STATE_NAMES, VECTOR_NAMES, configured_modes, pool

MAX_NEIGHBOURS = 10
# Where the neighbours are most of the examples, any vectors at all would keep them.
_OTHERS_PER_NEIGHBOUR = 5
_MAX_QUERIES = 2000
_QUERIES_PER_STEP = 256


@dataclass(frozen=True)
class Neighbours:
    """Each example as a query among the others, by the cosine of their vectors.

    Attributes:
        output, pooling: what gave the vectors; `pooling` is None if that output is pooled already.
        examples: how many distinct ones were searched.
        k: how many neighbours a query has: 10, or fewer among few examples.
        kept_new_index: the share of the first model's neighbours that the second finds, with
            everything embedded again.
        kept_old_index: the same, with the second model's queries against the first one's vectors.
    """

    output: str
    pooling: str | None
    examples: int
    k: int
    kept_new_index: float
    kept_old_index: float


class NeighbourMeter:
    """Collects both models' vectors, a batch at a time, if their `outputs` are an embedder's.

    `folders` may hold sentence-transformers' files.
    """

    def __init__(self, outputs: Sequence[str], folders: Sequence[Path]) -> None:
        self._outputs = outputs
        has_task = any("logits" in name.lower() for name in outputs)
        usable = VECTOR_NAMES if has_task else (*VECTOR_NAMES, *STATE_NAMES)
        self._output = next((name for name in usable if name in outputs), None)
        self._poolings, self._skipped = _own_pooling(folders)
        self._vectors: dict[int, np.ndarray] = {}  # [2, width] for each distinct example.

    def add(self, feeds: Feeds, reference: Sequence[object], other: Sequence[object]) -> None:
        if self._output is None:
            return
        at = self._outputs.index(self._output)
        old, new = np.asarray(reference[at]), np.asarray(other[at])
        if not self._has_a_row_for_each_example(feeds, old) or old.shape != new.shape:
            self._output = None
            return
        real = real_positions(feeds, old.shape[:2]) if old.ndim == 3 else None
        batched = [array for array in feeds.values() if array.shape[:1] == old.shape[:1]]
        for row in range(len(old)):
            sides = [old[row], new[row]]
            if old.ndim == 3:
                sides = [pool(x if real is None else x[real[row]], self._poolings) for x in sides]
            example = b"".join(array[row].tobytes() for array in batched)
            self._vectors[hash(example)] = np.array(sides, np.float32)

    def result(self) -> tuple[Neighbours | None, list[str]]:
        """None for a model that is no embedder, or with too few examples; and any notes."""
        if self._output is None or len({each.shape for each in self._vectors.values()}) != 1:
            return None, []
        count = len(self._vectors)
        if not (k := min((count - 1) // _OTHERS_PER_NEIGHBOUR, MAX_NEIGHBOURS)):
            enough = MAX_NEIGHBOURS * _OTHERS_PER_NEIGHBOUR + 1
            return None, [f"The examples are too few to compare neighbours; give {enough} or more."]
        old, new = _unit(np.stack(list(self._vectors.values()), axis=1))
        before = _nearest(old, old, k)
        kept = (_share_kept(before, _nearest(new, index, k)) for index in (new, old))
        pooling = "+".join(self._poolings) if self._output in STATE_NAMES else None
        notes = []
        if pooling and self._skipped:
            notes.append(f"Neighbours were found without {', '.join(self._skipped)}.")
        return Neighbours(self._output, pooling, count, k, *kept), notes

    def _has_a_row_for_each_example(self, feeds: Feeds, value: np.ndarray) -> bool:
        if value.dtype.kind != "f" or not value.size:
            return False
        if self._output not in STATE_NAMES:
            return value.ndim == 2 and any(x.shape[:1] == value.shape[:1] for x in feeds.values())
        # The states of a decoder, or of an image's patches, are not pooled for search.
        is_text = any(x.dtype.kind in "iu" and x.shape == value.shape[:2] for x in feeds.values())
        return value.ndim == 3 and is_text and not any("coder" in name for name in feeds)


def _own_pooling(folders: Sequence[Path]) -> tuple[list[str], list[str]]:
    """The poolings whose vectors sentence-transformers joins, and the modules that then follow."""
    modules = read_modules(find_file(folders, "modules.json"))
    place = next((folder for kind, folder in modules if kind == "Pooling"), "1_Pooling")
    config = read_config(folders, f"{place}/config.json")
    modes = [mode for mode in configured_modes(config) if mode in MODES]
    skipped = [
        f"the module {folder or kind}"
        for kind, folder in modules[1:]
        if kind not in ("Pooling", "Normalize")
    ]
    return modes or ["mean"], skipped


def _unit(vectors: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        unit = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(np.isfinite(unit), unit, 0)


def _nearest(queries: np.ndarray, index: np.ndarray, k: int) -> np.ndarray:
    """[queries, k], for an even sample of the queries. None finds its own example."""
    rows = np.arange(0, len(queries), -(-len(queries) // _MAX_QUERIES))
    found = []
    for part in np.split(rows, range(_QUERIES_PER_STEP, len(rows), _QUERIES_PER_STEP)):
        distances = -queries[part] @ index.T
        distances[np.arange(len(part)), part] = np.inf
        found.append(np.argpartition(distances, k, axis=1)[:, :k].copy())
    return np.concatenate(found)


def _share_kept(before: np.ndarray, after: np.ndarray) -> float:
    return float((before[:, :, None] == after[:, None]).any(axis=2).mean())
