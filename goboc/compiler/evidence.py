"""What a compile goes by: examples, the user's or stand-ins, and the float model's answers."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import onnx_ir as ir

from goboc.compiler.options import CompileOptions
from goboc.compiler.reference import Reference, require_memory
from goboc.core.errors import DataError, ModelError, option
from goboc.core.examples import GENERATED, Examples
from goboc.core.io.models import ModelSource
from goboc.core.progress import Progress
from goboc.core.sessions import LoadError
from goboc.data.builtin import builtin_examples, takes_text
from goboc.data.reading import generate_examples, read_examples
from goboc.data.splitting import Data, can_calibrate, split_examples, split_stand_ins
from goboc.data.token_ids import generated_tokens, token_input
from goboc.passes.weights.weight import Weight

# Calibration's time grows with tokens times weights, so larger models get fewer stand-ins.
_TOKEN_WEIGHTS, _TOKEN_RANGE = 3.4e11, (4_000, 8_000)
_MIN_POSITIONS = 32


@dataclass(frozen=True)
class FloatModel:
    """`source`, of so many `bytes`, in its `prepared` form. A tokenizer may lie `beside` a file."""

    source: ModelSource
    bytes: int
    beside: Sequence[Path]
    prepared: ir.Model
    weights: Sequence[Weight]


@dataclass(frozen=True)
class Evidence:
    """The examples, and what to do with them.

    Attributes:
        reference: the float model on those that are held out.
        calibrates: whether the others are fitted, or only serve to choose bit widths.
        stand_in_note: says what was fitted, if that is not the user's.
    """

    data: Data
    reference: Reference
    calibrates: bool
    stand_in_note: str = ""

    def notes(self, is_calibrated: bool) -> list[str]:
        said = self.data.fit.note, self.data.held.note, self.stand_in_note * is_calibrated
        return list(dict.fromkeys(filter(None, said)))


def gather_evidence(
    floats: FloatModel, options: CompileOptions, progress: Progress, *, stands_in: bool
) -> Evidence | None:
    """With `stands_in`, goboc's own examples take the place of a missing `calibrate`.

    None for a preset whose model does not run on any that goboc can make.
    """
    try:
        return _gather(floats, options, progress, stands_in)
    except (DataError, ModelError) as error:
        if options.has_examples or options.tokenizer is not None or options.preset == "paper":
            raise
        cause = error.__cause__ or error
        warnings.warn(
            f"the float model does not run on goboc's own examples ({cause}), so it is not "
            f"calibrated and has uniform bit widths; give {option('calibrate')}",
            stacklevel=2,
        )
        return None


def _gather(
    floats: FloatModel, options: CompileOptions, progress: Progress, stands_in: bool
) -> Evidence:
    progress("reading the examples", 0, 1)
    model, beside = floats.prepared, floats.beside
    calibration, inputs = (
        None
        if given is None
        else read_examples(
            given, model, options.tokenizer, beside, options.encoding, options.text_column
        )
        for given in (options.calibrate, options.inputs)
    )

    def measured(data: Data, calibrates: bool, note: str = "") -> Evidence:
        try:
            require_memory(floats.bytes)
            reference = Reference(floats.source, data.held.batches(), data.origin, progress)
        except LoadError as error:
            raise ModelError(
                f"examples and budgets need the float model to run, but {error}; "
                "compile without them"
            ) from error
        return Evidence(data, reference, calibrates, note)

    if calibration or (inputs and not stands_in):
        data = split_examples(calibration, inputs, searches=options.has_budget)
        return measured(data, calibration is not None and can_calibrate(data))
    if stands_in and (found := _stand_ins(floats, options)):
        examples, kind, note = found
        return measured(
            split_stand_ins(examples, inputs, _tokens_to_fit(floats.weights), kind), True, note
        )
    uncalibrated = "goboc's own examples are text, and this model takes other inputs"
    if inputs:
        warnings.warn(f"{uncalibrated}; to calibrate it, give {option('calibrate')}", stacklevel=2)
        return measured(split_examples(None, inputs, searches=False), False)
    generated = split_examples(None, generate_examples(model), searches=True)
    evidence = measured(replace(generated, origin=GENERATED), False)
    warnings.warn(
        f"{uncalibrated}, so it is not calibrated, and drift is measured on generated inputs, "
        f"which may differ a lot from real ones; give {option('calibrate')}",
        stacklevel=2,
    )
    return evidence


def _stand_ins(floats: FloatModel, options: CompileOptions) -> tuple[Examples, str, str] | None:
    """Examples for a model that takes tokens, what to call them, and a note on them."""
    model, weights = floats.prepared, floats.weights
    if texts := builtin_examples(model, options.tokenizer, floats.beside):
        return texts, "built-in", "Calibrated on goboc's built-in, model-written text."
    if (ids := token_input(model)) is None or not takes_text(model):
        return None
    # A position table is the smallest one that is not of token types. RoBERTa's has two spare rows.
    entries = [w.shape[0] - 2 for w in weights if w.is_embedding and w.shape[0] >= _MIN_POSITIONS]
    note = (
        "Calibrated on generated token ids, for want of a tokenizer that goboc's built-in text "
        f"suits. With {option('tokenizer')} the drift is lower."
    )
    return generated_tokens(model, ids, min(entries, default=_MIN_POSITIONS)), "generated", note


def _tokens_to_fit(weights: Sequence[Weight]) -> int:
    multiplied = sum(w.shape[0] * w.shape[1] for w in weights if w.is_multiplied)
    return min(max(int(_TOKEN_WEIGHTS / max(multiplied, 1)), _TOKEN_RANGE[0]), _TOKEN_RANGE[1])
