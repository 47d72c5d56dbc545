"""Sort what is added to attention's scores into masks, a window and a position bias."""

import contextlib
from dataclasses import dataclass, replace

import onnx_ir as ir

from goboc.passes.fusion.distances import PositionBias
from goboc.passes.fusion.masks import Mask, Window, describe_mask, filled, read_mask
from goboc.passes.fusion.patterns import either_order
from goboc.passes.fusion.relative_positions import RelativePositions, mask_of_both
from goboc.passes.symbolic.dims import Shape, broadcast, product
from goboc.passes.symbolic.facts import Facts, UnknownError, because, kind, operands, require
from goboc.passes.symbolic.layouts import Layout

# Scores are lost in the rounding of a float32 this low, so adding it is the same as writing it.
_SWALLOWS_SCORES = -1e30
_LOWEST_HALF = -65504  # The same holds for this in the float16 model.
OTHER_POSITIONS = "its scores have further products or masks than those of DeBERTa-v2 and v3"


@dataclass(frozen=True)
class _Term:
    """A mask, and if it can be read so, the same within a window."""

    mask: Mask
    windowed: tuple[Mask, Window] | None


@dataclass(frozen=True)
class Terms:
    terms: tuple[_Term, ...] = ()
    bias: PositionBias | None = None
    positions: RelativePositions | None = None

    def masks_and_window(self) -> tuple[list[Mask], Window | None]:
        """A window's fill stands in for every mask, so it must be the only one."""
        if len(self.terms) == 1 and (windowed := self.terms[0].windowed):
            return [windowed[0]], windowed[1]
        return [term.mask for term in self.terms], None

    def sources(self) -> list[ir.Value]:
        masks = [mask.source for mask in self.masks_and_window()[0] if mask.source is not None]
        return [*masks, self.positions.table] if self.positions else masks

    def added(self, facts: Facts, value: ir.Value, scores: Layout) -> "Terms":
        require(self.positions is None, OTHER_POSITIONS)
        with contextlib.suppress(UnknownError):
            return self._with_bias(facts, value, scores)
        masks = describe_mask(facts, value), read_mask(facts, value, bands=True)
        return self._with_mask(facts, *masks, facts.shape(value), scores)

    def filled(
        self, facts: Facts, condition: ir.Value, fill: ir.Value, where: bool, scores: Layout
    ) -> "Terms":
        """The scores give way to `fill` where the condition is as given."""
        number = facts.scalar(fill)
        if number is None or not (number <= _SWALLOWS_SCORES or number == _LOWEST_HALF):
            raise UnknownError("it overwrites masked scores with a number above -1e30")
        require(not self.terms, "it overwrites scores that are masked already")
        number = min(number, _SWALLOWS_SCORES)
        if self.positions:
            with because(OTHER_POSITIONS):
                require(where)
                keys = mask_of_both(facts, condition, number)
            return self._with_mask(facts, keys, keys, facts.shape(condition), scores)
        masks = describe_mask(facts, condition), read_mask(facts, condition, bands=True)
        plain, banded = (filled(mask, number, where) for mask in masks)
        return self._with_mask(facts, plain, banded, facts.shape(condition), scores)

    def _with_bias(self, facts: Facts, value: ir.Value, scores: Layout) -> "Terms":
        """Read a position bias, which may come with the mask in one value."""
        require(self.bias is None and scores.is_("B HG S T"))
        node = value.producer()
        if node and kind(node) == "Where":
            condition, bias, fill = operands(node)
            return self._bias_alone(facts, bias, scores).filled(
                facts, condition, fill, False, scores
            )
        for bias, mask in either_order(value, "Add") if kind(node) == "Add" else ():
            with contextlib.suppress(UnknownError):
                return self._bias_alone(facts, bias, scores).added(facts, mask, scores)
        return self._bias_alone(facts, value, scores)

    def _bias_alone(self, facts: Facts, value: ir.Value, scores: Layout) -> "Terms":
        sizes, shape = scores.sizes, facts.shape(value)
        if not isinstance(heads := product([sizes["H"], sizes["G"]]), int):
            raise UnknownError
        require(sizes["S"] == sizes["T"] and shape[:-3] in ((), (1,), (sizes["B"],)))
        return replace(self, bias=PositionBias.of(facts, value, heads, sizes["S"]))

    def _with_mask(
        self, facts: Facts, plain: Mask, banded: Mask, shape: Shape, scores: Layout
    ) -> "Terms":
        require(scores.is_("B HG S T"))
        with because("its mask may be larger than its scores"):
            _require_fit(facts, plain, shape, scores)
        windowed = None
        with contextlib.suppress(UnknownError):
            if (plane := banded.plane) is None:
                raise UnknownError
            keys = {scores.sizes["T"], *(facts.shape(banded.source)[-1:] if banded.source else ())}
            require(plane.axes == (-2, -1) and keys.issuperset(plane.lengths))
            require(scores.sizes["S"] == scores.sizes["T"])
            within, window = banded.windowed()
            _require_fit(facts, within, shape, scores)
            windowed = within, window
        return replace(self, terms=(*self.terms, _Term(plain, windowed)))


def _require_fit(facts: Facts, mask: Mask, shape: Shape, scores: Layout) -> None:
    """Require that a mask of `shape` does not enlarge the scores, or that the kernel would notice.

    Two free sizes often differ in name alone, so the sizes of the mask's source pass: should it
    turn out to be larger, the kernel refuses it. Those that Expand adds never reach the kernel.
    """
    require(len(shape) <= 4)
    source = () if mask.source is None else facts.shape(mask.source)
    checked = {place: source[axis] for axis, place in mask.axes}
    for place, word in zip(range(-1, -len(shape) - 1, -1), ("T", "S", "HG", "B"), strict=False):
        size, own = shape[place], product(scores.sizes[name] for name in word)
        require(size == 1 or own != 1)
        require(word != "B" or not isinstance(size, int) or size in (1, own))
        # More keys than V has, or other heads, are an error in the float model too.
        if word in ("S", "B"):
            known = broadcast((own,), (checked.get(place, 1),))
            require(broadcast(known, (size,)) == known)
