"""Example inputs for a model, and which of their positions are real rather than padding."""

import hashlib
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from goboc.core.errors import DataError

Feeds = dict[str, np.ndarray]
GENERATED = "generated inputs"  # What a result says it ran on, when there were no examples.

_MASK_NAME = re.compile(r"(^|[._/])(attention_|attn_|input_)?masks?(:\d+)?$", re.IGNORECASE)
_TOKENS_PER_BATCH = 1024
# An input that is not text counts as a token for each of this many values: a ViT patch.
_VALUES_PER_TOKEN = 768


class FixedBatch(Feeds):
    """The feeds of a model whose batch size is fixed. Past `count` examples, they repeat."""

    def __init__(self, feeds: Feeds, count: int) -> None:
        super().__init__(feeds)
        self.count = count


@dataclass(frozen=True, eq=False)
class Examples:
    """Inputs that the model can run one at a time.

    Attributes:
        rows: one set of feeds for each example, or each `FixedBatch` of them.
        stackable: the inputs along whose first axis examples can be joined; the others are then
            the same in every example. Empty if the model's batch size is fixed.
        note: what was read from a file, for the user to check; otherwise empty.
    """

    rows: tuple[Feeds, ...]
    stackable: frozenset[str] = frozenset()
    note: str = ""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def count(self) -> int:
        """Of examples, where `len` is of rows."""
        return sum(row.count if isinstance(row, FixedBatch) else 1 for row in self.rows)

    @cached_property
    def tokens(self) -> int:
        return sum(map(count_tokens, self.rows))

    def counted(self, kind: str = "") -> str:
        """As in "200 held-out examples"."""
        return f"{self.count:,} {kind}example{'s' * (self.count > 1)}"

    def batches(self) -> list[Feeds]:
        """Examples of one shape joined together, so that no work is spent on padding."""
        if not self.stackable:
            return list(self.rows)
        by_shape = defaultdict(list)
        for row in self.rows:
            by_shape[_shapes(row)].append(row)
        batches = []
        for rows in by_shape.values():
            size = max(_TOKENS_PER_BATCH // max(count_positions(rows[0]), 1), 1)
            batches += [self._stack(rows[at : at + size]) for at in range(0, len(rows), size)]
        return batches

    def padded_batches(self, tokens: int) -> list[Feeds]:
        """Batches of about `tokens`, in which texts of similar lengths are padded to the same.

        Only examples that consist of rows of tokens and a mask can be; others are not mixed.
        """
        batches: list[list[Feeds]] = []
        pads = self.stackable == self.rows[0].keys() and all(map(_can_be_padded, self.rows))
        for row in sorted(self.rows, key=count_positions):
            last = batches[-1] if batches else []
            fits = self.stackable and (len(last) + 1) * count_positions(row) <= tokens
            if last and fits and (pads or _shapes(row) == _shapes(last[0])):
                last.append(row)
            else:
                batches.append([row])
        return [self._stack([_padded(row, rows[-1]) for row in rows]) for rows in batches]

    def shuffled(self) -> "Examples":
        """The distinct examples, in a seeded order, so that any part is a fair sample."""
        distinct = list({_digest(row): row for row in self.rows}.values())
        order = np.random.default_rng(0).permutation(len(distinct))
        return replace(self, rows=tuple(distinct[index] for index in order))

    def without(self, others: "Examples") -> "Examples":
        excluded = set(map(_digest, others.rows))
        return replace(self, rows=tuple(row for row in self.rows if _digest(row) not in excluded))

    def split(self, count: int) -> tuple["Examples", "Examples"]:
        """The first `count` examples, and the rest."""
        return replace(self, rows=self.rows[:count]), replace(self, rows=self.rows[count:])

    def head(self, tokens: int) -> "Examples":
        """As many of the first examples as fit in `tokens`, and at least one."""
        totals = np.cumsum([count_tokens(row) for row in self.rows])
        return self.split(max(int(np.searchsorted(totals, tokens, side="right")), 1))[0]

    def _stack(self, rows: list[Feeds]) -> Feeds:
        joined = {name: np.concatenate([row[name] for row in rows]) for name in self.stackable}
        return rows[0] | joined


def take_largest(batches: list[Feeds], tokens: int) -> tuple[list[Feeds], list[Feeds]]:
    """The fewest batches that reach `tokens`, which run the most efficiently, and the rest."""
    ranked = sorted(batches, key=count_tokens, reverse=True)
    count = int(np.searchsorted(np.cumsum([count_tokens(feeds) for feeds in ranked]), tokens)) + 1
    return ranked[:count], ranked[count:]


def examples_refused(cause: object) -> DataError:
    return DataError(
        f"the model does not run on the examples ({cause}); "
        "check that they, and any tokenizer, are meant for it"
    )


def is_mask(name: str, array: np.ndarray) -> bool:
    """Whether this input is an attention mask: [batch, positions], 1 for real and 0 for padding."""
    return bool(is_mask_name(name) and array.ndim == 2 and ((array == 0) | (array == 1)).all())


def is_mask_name(name: str) -> bool:
    """A padding mask does not count: PyTorch's is true for padding."""
    return bool(_MASK_NAME.search(name)) and "padding" not in name.lower()


def real_positions(feeds: Feeds, shape: tuple[int, ...]) -> np.ndarray | None:
    """Which entries of a value with these leading axes are not padding; None if all are real.

    A mask applies to a value laid out as [batch, positions], the reverse, or the two flattened.
    """
    real = None
    for name, array in feeds.items():
        if not is_mask(name, array) or array.all():
            continue
        layouts = (array, array.T, array.reshape(-1))
        mask = next((layout != 0 for layout in layouts if layout.shape == shape), None)
        if mask is not None:
            real = mask if real is None else real & mask
    return real


def real_rows(feeds: Feeds, value: np.ndarray) -> np.ndarray:
    """`value` as a matrix with one row for each real position."""
    real = real_positions(feeds, value.shape[:-1])
    return value.reshape(-1, value.shape[-1]) if real is None else value[real]


def count_tokens(feeds: Feeds) -> int:
    masks = [np.count_nonzero(array) for name, array in feeds.items() if is_mask(name, array)]
    return int(max(masks)) if masks else count_positions(feeds)


def count_positions(feeds: Feeds) -> int:
    """The tokens of a batch, padding included. ONNX's sequences are not counted."""

    def positions(array: np.ndarray) -> int:
        if array.dtype.kind != "f":
            return int(np.prod(array.shape[:2]))
        rows = int(np.prod(array.shape[:-1])) if array.ndim <= 3 else 0
        return max(rows, array.size // _VALUES_PER_TOKEN)

    return max([1, *(positions(x) for x in feeds.values() if isinstance(x, np.ndarray))])


def _shapes(feeds: Feeds) -> tuple[tuple[int, ...], ...]:
    return tuple(array.shape for array in feeds.values())


def _can_be_padded(feeds: Feeds) -> bool:
    return len(set(_shapes(feeds))) == 1 and any(is_mask(*pair) for pair in feeds.items())


def _padded(feeds: Feeds, like: Feeds) -> Feeds:
    if _shapes(feeds) == _shapes(like):
        return feeds
    return {
        name: np.pad(array, [(0, 0), (0, like[name].shape[1] - array.shape[1])])
        for name, array in feeds.items()
    }


def _digest(feeds: Feeds) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for array in feeds.values():
        digest.update(repr(array.shape).encode())
        digest.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return digest.digest()
