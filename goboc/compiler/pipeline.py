"""Compile one model: read, prepare, choose bit widths, quantize, rewrite, calibrate, check, write.

The graph is valid between any two passes.
"""

import math
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import onnx
import onnx_ir as ir

from goboc.compiler.check import (
    check_compiled,
    check_on_examples,
    check_upgrade,
    invalid_model_reported,
)
from goboc.compiler.contents import describe
from goboc.compiler.evidence import Evidence, FloatModel, gather_evidence
from goboc.compiler.options import DEFAULT_BITS, DEFAULT_EMBEDDING_BITS, CompileOptions
from goboc.compiler.outputs import choose_outputs
from goboc.compiler.plans import Plan, PlanFile, match_plan, read_plan, staged_plan
from goboc.compiler.result import Calibration, CompileResult
from goboc.core import display, drift, ops
from goboc.core.errors import ModelError, OutputError, option
from goboc.core.examples import examples_refused
from goboc.core.graphs import UniqueNamesPass
from goboc.core.io.atomic import check_file
from goboc.core.io.model_writer import MAX_FILE_BYTES, model_bytes, to_proto
from goboc.core.io.models import (
    ModelSource,
    load_model,
    source_files,
    staged_bytes,
    staged_model,
    stored_bytes,
)
from goboc.core.progress import Progress
from goboc.core.quant.quantizer import quantize
from goboc.core.sessions import RunError
from goboc.passes.cleanup import NormalizeGraphPass, StripAnnotationsPass, remove_unused
from goboc.passes.fusion import fuse
from goboc.passes.prepare.detect_quantized import require_float_model
from goboc.passes.prepare.expand import ExpandOpsPass
from goboc.passes.prepare.expose_weights import LookUpNormalizedTablePass, PatchConvToMatMulPass
from goboc.passes.prepare.fold_weight_queries import FoldWeightQueriesPass
from goboc.passes.prepare.infer_shapes import InferShapesPass
from goboc.passes.prepare.inline_functions import InlineFunctionsPass
from goboc.passes.prepare.upgrade_opset import UpgradeOpsetPass
from goboc.passes.weights.find_weights import Survey, find_weights
from goboc.passes.weights.fold_bias import FoldBiasPass
from goboc.passes.weights.plan_bits import (
    KEPT_ON_REQUEST,
    Width,
    Widths,
    kept_float,
    plan_bits,
    requested_widths,
)
from goboc.passes.weights.quantize_weights import Quantizer, quantize_weights
from goboc.passes.weights.rewrite_weights import RewriteWeightsPass
from goboc.passes.weights.weight import FloatTensor, Weight
from goboc.passes.zero_padding import ZeroPaddingPass

if TYPE_CHECKING:
    from goboc.passes.calibration.statistics import Statistics

_REASONS_SHOWN = 3
_KEPT_FOR_BUDGET = "was kept float by the budget"


def compile_model(
    source: ModelSource, path: Path | None, options: CompileOptions, progress: Progress
) -> CompileResult:
    progress("reading", 0, 1)
    model = load_model(source)
    input_bytes = stored_bytes(model)
    _check_outputs(model, path, options)

    with invalid_model_reported(source):
        require_float_model(model)
        opset, notes = model.opset_imports.get(""), []
        prepare(model)
        if opset not in (None, model.opset_imports[""]):
            progress("checking the opset upgrade", 0, 1)
            notes.append(check_upgrade(source, model, input_bytes))
        original = choose_outputs(model, source, options)
        inputs = [value.name or "" for value in model.graph.inputs]

        saved = read_plan(options.plan) if options.plan else None
        if _exposes_weights(model, options, saved):
            expose_weights(model)
        survey = _survey(model)
        given = _given_plan(survey, options, saved)
        evidence = None
        if options.has_examples or options.chooses_widths or given.calibrated:
            beside = [Path(source)] if isinstance(source, str | os.PathLike) else []
            floats = FloatModel(original, input_bytes, beside, model, survey.weights)
            evidence = gather_evidence(floats, options, progress, stands_in=given.calibrated)
        if options.skip_padding is None and options.preset != "paper":
            given = replace(given, skip_padding=bool(evidence and evidence.reference.masks_padding))
        compressor = Compressor(model, survey.weights, given, evidence, options, progress)
        if options.chooses_widths:
            from goboc.compiler import budgets  # Only this and calibration load SciPy.

            best = budgets.choose(compressor, input_bytes)
        else:
            best = compressor.compress(given)
        _warn_of_calibration(best.calibration, options)
        notes += evidence.notes(best.is_calibrated) if evidence else ()
        notes += best.notes
        notes += _notes_on_inputs(inputs, best.model)

    progress("writing", 0, 1)
    plan = replace(best.plan, skip_padding=given.skip_padding)
    with staged_plan(plan, options.save_plan), _written(best.model, path) as (draft, size):
        info = describe(best.model, size, _floats(survey, plan.widths, given.widths))
        if not options.check:
            outcome = None
        elif evidence:
            outcome = check_on_examples(evidence.reference, draft, progress)
        else:
            outcome = check_compiled(original, draft, best.model, input_bytes, progress)
    return CompileResult(
        path=path,
        input_bytes=input_bytes,
        output_bytes=size,
        ratio=input_bytes / size,
        tensors=info.tensors,
        float_tensors=info.float_tensors,
        other_bytes=info.other_bytes,
        fused=info.fused,
        skipped=info.skipped,
        unfused=info.unfused,
        check=outcome,
        notes=tuple(notes),
        calibration=best.calibration,
        _source=Path(source).absolute() if isinstance(source, str | os.PathLike) else source,
        _stored=path.absolute() if path else draft,
    )


def prepare(model: ir.Model) -> None:
    """Bring any export to a float graph in which each weight feeds a MatMul, Gemm or Gather."""
    for step in (
        InlineFunctionsPass(),
        NormalizeGraphPass(),
        remove_unused,
        UniqueNamesPass(),
        UpgradeOpsetPass(),
        InferShapesPass(),
        FoldWeightQueriesPass(),
    ):
        step(model)
    if ExpandOpsPass()(model).modified:
        for step in (UniqueNamesPass(), InferShapesPass()):
            step(model)


def expose_weights(model: ir.Model) -> None:
    """Do the same for the weights that a plain compile leaves float."""
    if ir.passes.Sequential(PatchConvToMatMulPass(), LookUpNormalizedTablePass())(model).modified:
        InferShapesPass()(model)


def rewrite(model: ir.Model, blobs: Mapping[Weight, np.ndarray]) -> None:
    """Give the plain compiled form: GoboMatMul with its bias, GoboGather and standard ops."""
    for step in (RewriteWeightsPass(blobs), FoldBiasPass(), UniqueNamesPass()):
        step(model)


@dataclass(frozen=True)
class Candidate:
    """One compiled form of a model, with its drift on the held-out examples if there are any."""

    model: ir.Model
    plan: Plan
    drift: float = math.nan
    calibration: Calibration | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_calibrated(self) -> bool:
        return self.calibration is not None and self.calibration.used


@dataclass
class Compressor:
    """Turns a prepared model into a compiled one, by any plan.

    With `evidence` it works on copies, since it may be asked again. `given` has the widths that
    the user fixed.
    """

    prepared: ir.Model
    weights: list[Weight]
    given: Plan
    evidence: Evidence | None
    options: CompileOptions
    progress: Progress
    _blobs: dict[tuple[str, Width], np.ndarray] = field(default_factory=dict)
    _latest: tuple[Widths, ir.Model] | None = None

    def compress(self, plan: Plan, fallback: Widths | None = None) -> Candidate:
        """Calibrated if that was asked for, and if it beats uncalibrated weights.

        Those have the `fallback` widths, by default the plan's own.
        """
        widths = fallback or plan.widths
        plain = self._judged(self.build(widths), Plan(widths))
        if self.evidence is None or not (self.evidence.calibrates or plan.calibrated):
            return plain
        from goboc.passes.calibration.layers import apply_fits
        from goboc.passes.calibration.refit_weights import refit_weights
        from goboc.passes.calibration.round_weights import round_weights

        examples = self.evidence.data.fit
        if plan.calibrated and self.statistics is not None:
            model = self.rewritten(widths)
            fits = round_weights(model, self.statistics, plan.widths, plan.outliers, self.progress)
        else:
            model = self.rewritten(plan.widths)
            fits = refit_weights(model, examples.batches(), self.progress)
        apply_fits(model, fits)
        fitted = self._judged(self._finished(model), plan)
        used = fitted.drift < plain.drift
        outcome = Calibration(
            examples.count, examples.tokens, len(fits), fitted.drift, plain.drift, used
        )
        best = fitted if used else plain
        return replace(best, calibration=outcome) if self.evidence.calibrates else best

    @cached_property
    def uniform_widths(self) -> Widths:
        """Those given, and for the other weights what the preset would have without a search."""
        bits = 4 if self.options.preset == "faithful" else DEFAULT_BITS
        usual = plan_bits(Survey(self.weights, []), bits, DEFAULT_EMBEDDING_BITS, {})
        return {weight.name: self.given.widths.get(weight.name, usual[weight]) for weight in usual}

    @cached_property
    def statistics(self) -> "dict[str, Statistics] | None":
        """Empty without examples to calibrate on; None if the graph has no backward pass."""
        from goboc.passes.calibration.backpropagation import NotDifferentiableError
        from goboc.passes.calibration.statistics import BATCH_TOKENS, measure_statistics

        if self.evidence is None or not self.evidence.calibrates:
            return {}
        batches = self.evidence.data.fit.padded_batches(BATCH_TOKENS)
        try:
            return measure_statistics(self.rewritten(self.uniform_widths), batches, self.progress)
        except NotDifferentiableError:
            return None
        except RunError as error:
            raise examples_refused(error) from error

    def build(self, widths: Widths) -> ir.Model:
        """Uncalibrated, and ready to save."""
        if self._latest is None or self._latest[0] != widths:
            self._latest = widths, self._finished(self.rewritten(widths))
        return self._latest[1]

    def plain_bytes(self, widths: Widths) -> int:
        """The size of `build`'s model without the few nodes that zero its padding."""
        plain = replace(self, given=replace(self.given, skip_padding=False), _latest=None)
        return model_bytes((plain if self.given.skip_padding else self).build(widths))

    def rewritten(self, widths: Widths) -> ir.Model:
        """With its weights as blobs, neither calibrated nor fused."""
        model, weights = self.prepared, self.weights
        if self.evidence:
            weights = find_weights(model := model.clone()).weights
        keys = {w: (w.name, widths[w.name]) for w in weights if widths[w.name] != "float"}
        missing = {weight: key[1] for weight, key in keys.items() if key not in self._blobs}
        for weight, blob in quantize_weights(missing, self.quantizer, self.progress).items():
            self._blobs[keys[weight]] = blob
        rewrite(model, {weight: self._blobs[key] for weight, key in keys.items()})
        return model

    @property
    def quantizer(self) -> Quantizer:
        options = self.options
        return partial(
            quantize,
            method=options.method,
            outlier_threshold=options.threshold,
            outlier_share=options.outlier_share,
        )

    def _finished(self, model: ir.Model) -> ir.Model:
        if self.given.skip_padding:
            ZeroPaddingPass()(model)
        if self.options.fuse:
            fuse(model)
        for step in (StripAnnotationsPass(), UniqueNamesPass(), ops.add_functions):
            step(model)
        return model

    def _judged(self, model: ir.Model, plan: Plan) -> Candidate:
        if self.evidence is None:
            return Candidate(model, plan)
        outputs = self.evidence.reference.measure(model, self.progress)
        return Candidate(model, plan, drift.worst(outputs))


def _exposes_weights(model: ir.Model, options: CompileOptions, saved: PlanFile | None) -> bool:
    """A plan was made with them if it names more weights than the model has without."""
    if saved:
        return len(saved.widths) > len(find_weights(model).weights)
    return options.chooses_widths


def _survey(model: ir.Model) -> Survey:
    """The weights of a prepared model, which must have some."""
    survey = find_weights(model)
    if survey.weights:
        return survey
    counts = Counter(tensor.reason for tensor in survey.floats)
    examples = {tensor.reason: tensor.name for tensor in reversed(survey.floats)}
    reasons = [
        f"{examples[reason]!r} {reason}" + (f" (and {count - 1} more)" if count > 1 else "")
        for reason, count in counts.most_common(_REASONS_SHOWN)
    ]
    raise ModelError(
        f"nothing to compress: {'; '.join(reasons) or 'the model has no float weight matrix'}. "
        "goboc is for models with large constant matrices in MatMul, Gemm or Gather"
    )


def _given_plan(survey: Survey, options: CompileOptions, saved: PlanFile | None) -> Plan:
    """Every weight's width, unless a search is to choose those that the overrides leave open."""
    if saved and options.plan:
        plan = match_plan(saved, options.plan, {w.name: math.prod(w.shape) for w in survey.weights})
    else:
        # A budget with the user's examples refits the weights, or leaves them uncalibrated.
        without_data = options.has_budget and not options.has_examples
        plan = Plan({}, calibrated=options.preset != "paper" or without_data)
    if options.plan or options.chooses_widths:
        given = requested_widths(survey, options.overrides)
    else:
        given = plan_bits(survey, options.bits, options.table_bits, options.overrides)
    widths = {**plan.widths, **{weight.name: width for weight, width in given.items()}}
    if all(widths.get(weight.name) == "float" for weight in survey.weights):
        raise ModelError(
            f"nothing to compress: {option('overrides')} or {option('plan')} keeps every weight "
            "float; give some weight bits"
        )
    skips = plan.skip_padding if options.skip_padding is None else options.skip_padding
    return replace(plan, widths=widths, skip_padding=bool(skips))


def _warn_of_calibration(outcome: Calibration | None, options: CompileOptions) -> None:
    if outcome and not outcome.used:
        own = f"your own examples with {option('calibrate')}"
        warnings.warn(
            f"calibration did not lower the drift on held-out examples ({outcome.drift:.3g}, "
            f"against {outcome.uncalibrated_drift:.3g}), so the model is not calibrated; "
            f"give {own if options.calibrate is None else 'more examples'}",
            stacklevel=2,
        )


def _floats(survey: Survey, widths: Widths, fixed: Widths) -> list[FloatTensor]:
    kept = [
        kept_float([weight], KEPT_ON_REQUEST if weight.name in fixed else _KEPT_FOR_BUDGET)[0]
        for weight in survey.weights
        if widths[weight.name] == "float"
    ]
    return [*kept, *survey.floats]


def _check_outputs(model: ir.Model, path: Path | None, options: CompileOptions) -> None:
    """Neither the model nor the plan may replace an input. Only a plan may replace a plan."""
    given = options.calibrate, options.inputs, options.tokenizer
    taken = [*source_files(model), *(Path(x) for x in given if isinstance(x, str | os.PathLike))]
    if path:
        check_file(path, [*taken, *filter(None, [options.plan])])
        taken.append(path)
    if options.save_plan:
        check_file(options.save_plan, taken)


def _notes_on_inputs(before: list[str], model: ir.Model) -> Iterator[str]:
    remaining = {value.name for value in model.graph.inputs}
    dropped = [name for name in before if name not in remaining]
    if not dropped:
        return
    yield f"Weights that were listed as inputs can no longer be fed: {display.some_names(dropped)}."
    if defaults := [value.name or "" for value in model.graph.inputs if value.is_initializer()]:
        yield (
            "Other tensors can still be fed, so no op that reads one is fused: "
            f"{display.some_names(defaults)}. For speed, export without "
            "keep_initializers_as_inputs."
        )


@contextmanager
def _written(model: ir.Model, path: Path | None) -> Iterator[tuple[Path | onnx.ModelProto, int]]:
    """Yield the serialized model and its size. It reaches `path` only if the block succeeds."""
    if path:
        with staged_model(model, path) as draft:
            yield draft, staged_bytes(draft)
        return
    size = model_bytes(model)
    if size > MAX_FILE_BYTES:
        raise OutputError("a compiled model over 2 GB does not fit in one message; name an output")
    yield to_proto(model), size
