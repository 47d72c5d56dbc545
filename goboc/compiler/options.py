"""What `compile` can be asked for, checked before any work starts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path

from goboc.core.display import parse_number
from goboc.core.errors import OptionError, option
from goboc.core.io.text_files import check_encoding
from goboc.core.quant.quantizer import METHODS
from goboc.core.quant.tensor import MAX_BITS, MIN_BITS
from goboc.data.columns import TextColumn, parse_text_column
from goboc.data.reading import ExampleSource, TokenizerSource
from goboc.passes.prepare.pool_tokens import POOLINGS
from goboc.passes.weights.plan_bits import Width

DEFAULT_BITS = 3
DEFAULT_EMBEDDING_BITS = 4
DEFAULT_OUTLIER_THRESHOLD = -4.0
PRESETS = ("paper", "small", "faithful")
ALL_WIDTHS: tuple[Width, ...] = (*range(MIN_BITS, MAX_BITS + 1), "float")
ACCELERATOR_WIDTHS: tuple[Width, ...] = (2, 3, 4)


@dataclass(frozen=True)
class CompileOptions:
    """The keywords of `goboc.compile`. `target_size` is in bytes."""

    preset: str = "paper"
    bits: int = DEFAULT_BITS
    embedding_bits: int | None = None
    method: str = "gobo"
    outlier_threshold: float | None = None
    outlier_share: float | None = None
    overrides: Mapping[str, Width] = field(default_factory=dict)
    calibrate: ExampleSource | None = None
    inputs: ExampleSource | None = None
    tokenizer: TokenizerSource | None = None
    encoding: str | None = None
    text_column: TextColumn | None = None
    max_drift: float | None = None
    target_size: int | None = None
    widths: tuple[Width, ...] | None = None
    fast: bool = False
    plan: Path | None = None
    save_plan: Path | None = None
    pooling: str | None = None
    normalize: bool = False
    outputs: tuple[str, ...] | None = None
    skip_padding: bool | None = None
    fuse: bool = True
    check: bool = True

    def __post_init__(self) -> None:
        self._check_preset()
        self._check_budget()
        self._check_examples()
        self._check_bit_widths()
        self._check_method()
        if self.pooling not in (None, *POOLINGS):
            raise OptionError(
                f"{option('pooling')} takes one of {', '.join(POOLINGS)}, not {self.pooling!r}"
            )

    @property
    def table_bits(self) -> int:
        """The bit width of embedding tables."""
        if self.embedding_bits is None:
            return max(self.bits, DEFAULT_EMBEDDING_BITS)
        return self.embedding_bits

    @property
    def threshold(self) -> float:
        given = self.outlier_threshold
        return DEFAULT_OUTLIER_THRESHOLD if given is None else given

    @property
    def has_budget(self) -> bool:
        return self.max_drift is not None or self.target_size is not None

    @property
    def chooses_widths(self) -> bool:
        return self.has_budget or self.preset != "paper"

    @property
    def has_examples(self) -> bool:
        return self.calibrate is not None or self.inputs is not None

    @property
    def suits_any_model(self) -> bool:
        return not (self.has_budget or self.plan or self.save_plan)

    def without_examples(self) -> "CompileOptions":
        """For a model that they cannot feed."""
        tokenizer = self.tokenizer if self.chooses_widths else None
        return replace(
            self, calibrate=None, inputs=None, tokenizer=tokenizer, encoding=None, text_column=None
        )

    def _check_preset(self) -> None:
        if self.preset not in PRESETS:
            raise OptionError(
                f"{option('preset')} takes one of {', '.join(PRESETS)}, not {self.preset!r}"
            )
        others = ("embedding_bits", "max_drift", "target_size", "widths", "plan")
        given = [name for name in others if getattr(self, name) is not None]
        given += ["bits"] * (self.bits != DEFAULT_BITS)
        if self.preset != "paper" and given:
            raise OptionError(
                f"{option('preset', self.preset)} chooses the size and the bit widths, so "
                f"{option(given[0])} has no part; give only one, or fix some widths with "
                f"{option('overrides')}"
            )

    def _check_budget(self) -> None:
        drift, budgets = self.max_drift, f"{option('max_drift')} or {option('target_size')}"
        if drift is not None and not (isinstance(drift, Real) and 0 < drift < math.inf):
            raise OptionError(
                f"{option('max_drift')} takes a share above 0 such as 0.1, not {drift!r}"
            )
        if self.plan and self.has_budget:
            raise OptionError(f"{option('plan')} takes the place of {budgets}; give only one")
        for keyword in ("widths", "fast"):
            if getattr(self, keyword) and not self.has_budget:
                raise OptionError(f"{option(keyword)} limits a search; add {budgets}")

    def _check_examples(self) -> None:
        check_encoding(self.encoding)
        parse_text_column(self.text_column)
        has_own_text = self.chooses_widths or self.plan
        for keyword in ("tokenizer", "encoding", "text_column")[bool(has_own_text) :]:
            if getattr(self, keyword) is not None and not self.has_examples:
                raise OptionError(
                    f"{option(keyword)} is for text; "
                    f"add {option('calibrate')} or {option('inputs')}"
                )

    def _check_bit_widths(self) -> None:
        _check_bits(option("bits"), self.bits)
        _check_bits(option("embedding_bits"), self.table_bits)
        given = self.bits != DEFAULT_BITS or self.embedding_bits is not None
        if given and (self.has_budget or self.plan):
            raise OptionError(
                f"a budget or a plan gives every bit width, so {option('bits')} and "
                f"{option('embedding_bits')} have no part; fix some widths with "
                f"{option('overrides')}, or limit a search with {option('widths')}"
            )
        overrides = option("overrides")
        if not isinstance(self.overrides, Mapping):
            raise OptionError(
                f"{overrides} takes a dictionary such as {{'pooler': 4, 'head': 'float'}}"
            )
        for pattern, width in self.overrides.items():
            if not isinstance(pattern, str) or not pattern:
                raise OptionError(f"{overrides} takes names or patterns of names, not {pattern!r}")
            if width != "float":
                _check_bits(f"{overrides} {pattern}", width, " or float")

    def _check_method(self) -> None:
        if self.method not in METHODS:
            raise OptionError(
                f"{option('method')} takes one of {', '.join(METHODS)}, not {self.method!r}"
            )
        threshold, share = self.outlier_threshold, self.outlier_share
        by_density, by_share = option("outlier_threshold"), option("outlier_share")
        if threshold is not None and share is not None:
            raise OptionError(f"{by_share} takes the place of {by_density}; give only one")
        if threshold is not None and (not isinstance(threshold, Real) or math.isnan(threshold)):
            raise OptionError(f"{by_density} takes a log density such as -4, not {threshold!r}")
        if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
            raise OptionError(f"{by_share} takes a share from 0 to 1 such as 0.001, not {share!r}")


def parse_target_size(size: int | str | None) -> int | None:
    """Bytes, from a number or a text such as "40MB" or "38.5 MiB"."""
    if size is None:
        return None
    count = parse_number(size, is_size=True) if isinstance(size, str) else size
    if not isinstance(count, Real) or not 1 <= float(count) < math.inf:
        raise OptionError(
            f"{option('target_size')} takes a size such as 40MB or 38.5MiB, not {size!r}"
        )
    return int(float(count))


def parse_widths(widths: Iterable[Width] | str | None) -> tuple[Width, ...] | None:
    """From a list, a text such as "3,4,float", or "accelerator"."""
    if widths is None:
        return None
    if isinstance(widths, str) and widths.strip().lower() == "accelerator":
        return ACCELERATOR_WIDTHS
    parts = str(widths).split(",") if isinstance(widths, str | Integral) else widths
    names = {str(part).strip().lower() for part in parts}
    if not names - {"float"} or not names <= set(map(str, ALL_WIDTHS)):
        raise OptionError(
            f"{option('widths')} takes `accelerator`, or bits from {MIN_BITS} to {MAX_BITS} and "
            f"perhaps float, as in 3,4,float; not {widths!r}"
        )
    return tuple(width for width in ALL_WIDTHS if str(width) in names)


def parse_outputs(outputs: Iterable[str] | str | None) -> tuple[str, ...] | None:
    """From a list, or a text such as "logits,pooler_output"."""
    if outputs is None:
        return None
    parts = outputs.split(",") if isinstance(outputs, str) else outputs
    names = [str(part).strip() for part in parts] if isinstance(parts, Iterable) else []
    if not names or not all(names):
        raise OptionError(
            f"{option('outputs')} takes the names of outputs, such as sentence_embedding, "
            f"not {outputs!r}"
        )
    return tuple(dict.fromkeys(names))


def _check_bits(name: str, bits: object, others: str = "") -> None:
    if not isinstance(bits, Integral) or not MIN_BITS <= int(bits) <= MAX_BITS:
        raise OptionError(f"{name} takes {MIN_BITS} to {MAX_BITS} bits{others}, not {bits!r}")
