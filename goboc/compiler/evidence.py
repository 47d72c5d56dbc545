"""What a compile goes by: examples, the user's or stand-ins, and the float model's answers."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import onnx_ir as ir

from goboc.compiler.options import CompileOptions
from goboc.compiler.reference import Reference, require_memory
from goboc.core.errors import DataError, ModelError, option
from goboc.core.examples import GENERATED, Examples
from goboc.core.generated_inputs import table_entries
from goboc.core.io.models import ModelSource
from goboc.core.progress import Progress
from goboc.core.sessions import LoadError
from goboc.data.builtin import builtin_examples
from goboc.data.decoders import decoder_examples
from goboc.data.reading import ExampleSource, generate_examples, read_examples
from goboc.data.splitting import (
    HELD_STAND_INS,
    Data,
    can_calibrate,
    split_examples,
    split_stand_ins,
)
from goboc.data.token_ids import generated_tokens, takes_only_tokens, token_input
from goboc.data.tokenizer import load_tokenizer
from goboc.passes.weights.weight import Weight

# Calibration's time grows with tokens times weights, so larger models get fewer stand-ins.
_TOKEN_WEIGHTS, _TOKEN_RANGE = 3.4e11, (4_000, 8_000)
_GENERATED_LENGTHS = 128, 64, 24  # The longest text, tried in turn: a model may have few positions.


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
    progress("reading the examples", 0, 1)
    calibration, inputs = (
        None if given is None else _read(given, floats, options)
        for given in (options.calibrate, options.inputs)
    )
    if calibration or (inputs and not stands_in):
        data = split_examples(calibration, inputs, searches=options.has_budget)
        calibrates = calibration is not None and can_calibrate(data)
        return Evidence(data, _reference(floats, data, progress), calibrates)
    if options.tokenizer is not None:
        load_tokenizer(options.tokenizer, floats.beside)  # A wrong path is a fault, used or not.
    cause = "goboc's own examples are text, and this model takes other inputs"
    for examples, kind, note in _stand_ins(floats, options) if stands_in else ():
        data = split_stand_ins(examples, inputs, _tokens_to_fit(floats.weights), kind)
        try:
            return Evidence(data, _reference(floats, data, progress), True, note)
        except (DataError, ModelError) as error:
            if inputs:
                raise
            cause = f"the float model does not run on goboc's own examples ({error.__cause__})"
    return _without_stand_ins(floats, inputs, options, progress, cause)


def _read(source: ExampleSource, floats: FloatModel, options: CompileOptions) -> Examples:
    how = options.tokenizer, floats.beside, options.encoding, options.text_column
    return read_examples(source, floats.prepared, *how)


def _reference(floats: FloatModel, data: Data, progress: Progress) -> Reference:
    try:
        require_memory(floats.bytes)
        return Reference(floats.source, data.held.batches(), data.origin, progress)
    except LoadError as error:
        raise ModelError(
            f"examples and budgets need the float model to run, but {error}; compile without them"
        ) from error


def _stand_ins(floats: FloatModel, options: CompileOptions) -> Iterator[tuple[Examples, str, str]]:
    """For a model that takes tokens, the best first: examples, what to call them, and a note."""
    model, ids = floats.prepared, token_input(floats.prepared)
    try:
        texts = builtin_examples(model, options.tokenizer, floats.beside) or decoder_examples(
            model, options.tokenizer, floats.beside, _tokens_to_fit(floats.weights) + HELD_STAND_INS
        )
        if texts:
            _require_in_table(texts, ids)
            yield texts, "built-in", "Calibrated on goboc's built-in, model-written text."
    except DataError as error:
        if options.tokenizer is not None:
            raise
        warnings.warn(f"the built-in text is not used: {error}", stacklevel=2)
    if ids is None or not takes_only_tokens(model):
        return
    note = (
        "Calibrated on generated token ids, for want of a tokenizer that goboc's built-in text "
        f"suits. With {option('tokenizer')} the drift is lower."
    )
    for length in _GENERATED_LENGTHS:
        with suppress(DataError):
            yield generated_tokens(model, ids, length), "generated", note


def _require_in_table(texts: Examples, ids: ir.Value | None) -> None:
    if ids is None:
        return
    largest, entries = max(row[str(ids.name)].max() for row in texts.rows), table_entries(ids) or 0
    if largest >= entries:
        raise DataError(
            f"the tokenizer gives the id {largest:,}, and the model's table has {entries:,} rows; "
            f"name the model's own with {option('tokenizer')}"
        )


def _without_stand_ins(
    floats: FloatModel,
    inputs: Examples | None,
    options: CompileOptions,
    progress: Progress,
    cause: str,
) -> Evidence | None:
    """Examples that can only measure: the user's `inputs`, or random ones."""
    warning, evidence = f"{cause}, so it is not calibrated", None
    try:
        if inputs:
            data = split_examples(None, inputs, searches=False)
        else:
            generated = split_examples(None, generate_examples(floats.prepared), searches=True)
            data = replace(generated, origin=GENERATED)
            warning += (
                ", and drift is measured on generated inputs, which may be far from real ones"
            )
        evidence = Evidence(data, _reference(floats, data, progress), calibrates=False)
    except (DataError, ModelError) as error:
        if inputs or options.preset == "paper":
            raise
        warning = (
            f"the float model does not run on generated inputs ({error.__cause__ or error}), so it "
            "is not calibrated and has uniform bit widths"
        )
    warnings.warn(f"{warning}; give {option('calibrate')}", stacklevel=2)
    return evidence


def _tokens_to_fit(weights: Sequence[Weight]) -> int:
    multiplied = sum(w.shape[0] * w.shape[1] for w in weights if w.is_multiplied)
    return min(max(int(_TOKEN_WEIGHTS / max(multiplied, 1)), _TOKEN_RANGE[0]), _TOKEN_RANGE[1])
