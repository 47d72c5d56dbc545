"""What an embedding model's outputs are called, and the ways to pool its token states."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

OUTPUT = "sentence_embedding"
VECTOR_NAMES = (OUTPUT, "sentence_embeddings", "text_embeds", "image_embeds", "embeddings")
STATE_NAMES = ("last_hidden_state", "token_embeddings", "sequence_output")
# In a model's metadata, so that its float original can be pooled in the same way.
POOLING_KEY, NORMALIZE_KEY = "goboc.pooling", "goboc.normalize"
SHORTEST_NORM = 1e-12  # As in PyTorch's `normalize`, so that zeros stay zeros.

# By sentence-transformers' names. Each takes states, [tokens, width], and their places from 1.
MODES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "cls": lambda states, _: states[0],
    "max": lambda states, _: states.max(axis=0),
    "mean": lambda states, _: states.mean(axis=0),
    "mean_sqrt_len_tokens": lambda states, _: states.sum(axis=0) / len(states) ** 0.5,
    "weightedmean": lambda states, places: np.average(states, 0, places),
    "lasttoken": lambda states, _: states[-1],
}
# Its older configurations have a flag for each, `pooling_mode_` and one of these.
_FLAGS = {
    "cls": "cls_token",
    "max": "max_tokens",
    "mean": "mean_tokens",
    "weightedmean": "weightedmean_tokens",
}


def configured_modes(config: Mapping[str, object]) -> list[str]:
    """Those that a Pooling module's configuration names, whether or not they are in `MODES`."""
    named = config.get("pooling_mode") or []
    listed = [str(mode) for mode in (named if isinstance(named, list) else [named])]
    flagged = [mode for mode in MODES if config.get(f"pooling_mode_{_FLAGS.get(mode, mode)}")]
    return listed or flagged or ["mean"]


def pool(states: np.ndarray, modes: Sequence[str], skipped: int = 0) -> np.ndarray:
    """The joined vectors of one text's real tokens, after the first `skipped`; zeros for none."""
    kept = states[skipped:].astype(np.float32, copy=False)
    if not len(kept):
        return np.zeros(len(modes) * states.shape[1], np.float32)
    places = np.arange(skipped, len(states)) + 1
    return np.concatenate([MODES[mode](kept, places) for mode in modes], dtype=np.float32)
