"""Whether a model takes text, and which of its outputs gives the result."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from goboc.core import display
from goboc.core.errors import ModelError, option
from goboc.core.pooling import POOLING_KEY, STATE_NAMES, VECTOR_NAMES
from goboc.data.tokenizer import field_for, is_cache


@dataclass(frozen=True)
class Output:
    """It gives each token's "states", each text's "vectors", or each text's "scores"."""

    name: str
    kind: Literal["states", "vectors", "scores"]


def require_text_inputs(names: Iterable[str]) -> None:
    fields = {name: field_for(name) for name in names if not is_cache(name)}
    others = [name for name, field in fields.items() if field is None]
    if others or "ids" not in fields.values():
        raise ModelError(
            f"the model takes {display.some_names(others or list(fields))}, and so not text alone; "
            f"name its text encoder with {option('file')}, or feed it yourself with `goboc.session`"
        )


def choose_output(
    ranks: Mapping[str, int | None], metadata: Mapping[str, str], *, pools: bool, is_scorer: bool
) -> Output:
    """A rank of None is unknown. `pools` and `is_scorer` are what the model's files say of it."""

    def find(names: Iterable[str], *allowed: int | None) -> str | None:
        return next((name for name in names if name in ranks and ranks[name] in allowed), None)

    def only(*allowed: int) -> str | None:
        found = [name for name in ranks if ranks[name] in allowed and "logits" not in name.lower()]
        return found[0] if len(found) == 1 else None

    if scores := find(("logits", "scores", "score"), 1, 2, None):
        return Output(scores, "scores")
    states, vectors = find(STATE_NAMES, 3, None) or only(3), find(VECTOR_NAMES, 2, None)
    # sentence-transformers pools the states, whatever else an exporter added to the graph.
    if vectors and (POOLING_KEY in metadata or not (pools and states)):
        return Output(vectors, "vectors")
    if states:
        return Output(states, "states")
    if is_scorer and (scores := only(1, 2)):
        return Output(scores, "scores")
    if vectors := only(2):
        return Output(vectors, "vectors")
    raise ModelError(
        f"the model gives {display.some_names(list(ranks))}, and neither token states, vectors nor "
        "a score for each text; export it for feature extraction or text classification"
    )
