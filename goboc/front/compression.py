"""Settle each weight's width, and compress a prepared model."""

from dataclasses import dataclass

import onnx_ir as ir

from goboc.core.errors import ModelError
from goboc.core.model_io import ModelSource
from goboc.core.progress import Progress
from goboc.front import pipeline
from goboc.front.options import CompileOptions
from goboc.front.reference import Reference
from goboc.front.tuning.outcome import Calibration, Trial, Widths
from goboc.front.tuning.plans import read_plan
from goboc.passes.find_weights import Survey
from goboc.passes.plan_bits import KEPT_ON_REQUEST, kept_float, plan_bits, requested_widths
from goboc.passes.quantize_weights import quantize_weights
from goboc.passes.weights import FloatTensor

_KEPT_FOR_BUDGET = "was kept float by the budget"


@dataclass(frozen=True)
class Compressed:
    """`reference` is the float model on the held-out examples, if there are any."""

    model: ir.Model
    widths: Widths
    floats: list[FloatTensor]
    calibration: Calibration | None = None
    reference: Reference | None = None
    notes: tuple[str, ...] = ()


def compress(
    model: ir.Model, source: ModelSource, size: int, options: CompileOptions, progress: Progress
) -> Compressed:
    """`model` is `source`, of `size` bytes, prepared. It may be changed."""
    survey = pipeline.survey(model)
    fixed = _fixed_widths(survey, options)
    if all(fixed.get(weight.name) == "float" for weight in survey.weights):
        raise ModelError(
            "nothing to compress: --set or --plan keeps every weight float; give some weight bits"
        )
    if options.request.has_examples or options.request.has_budget:
        # Here, so that a plain compile loads neither SciPy nor the runtime.
        from goboc.front.tuning.tune import start_trials, tune

        trials = start_trials(model, source, size, options, progress)
        trial = tune(trials, survey.weights, fixed)
        floats = _floats(survey, trial.widths, fixed)
        notes = () if options.request.widths else _notes_on_speed(survey, trial, fixed)
        return Compressed(
            trial.model, trial.widths, floats, trial.calibration, trials.reference, notes
        )
    plan = {weight: fixed[weight.name] for weight in survey.weights}
    pipeline.rewrite(model, quantize_weights(plan, pipeline.quantizer(options), progress))
    pipeline.complete(model, options)
    return Compressed(model, fixed, _floats(survey, fixed, fixed))


def _fixed_widths(survey: Survey, options: CompileOptions) -> Widths:
    """Every weight's, unless a budget is to choose those that `--set` leaves open."""
    request = options.request
    if not (request.plan or request.has_budget):
        plan = plan_bits(survey, options.bits, options.table_bits, options.overrides)
        return {weight.name: width for weight, width in plan.items()}
    names = dict.fromkeys(weight.name for weight in survey.weights)
    widths = read_plan(request.plan, names) if request.plan else {}
    return widths | {
        w.name: width for w, width in requested_widths(survey, options.overrides).items()
    }


def _notes_on_speed(survey: Survey, trial: Trial, fixed: Widths) -> tuple[str, ...]:
    """Only calibration puts 5-bit centroids on the kernel's fast levels."""
    fast = (2, 3, 4, 5) if trial.calibration and trial.calibration.used else (2, 3, 4)
    chosen = [w for w in survey.weights if w.is_multiplied and w.name not in fixed]
    slow = sum(trial.widths[weight.name] not in fast for weight in chosen)
    if not slow:
        return ()
    return (
        f"The budget gave {slow} weight{'s' * (slow > 1)} more than {fast[-1]} bits. On a CPU "
        "without VNNI those run at about half the speed or less; "
        f"--widths {','.join(map(str, fast))} avoids them.",
    )


def _floats(survey: Survey, widths: Widths, fixed: Widths) -> list[FloatTensor]:
    kept = [
        kept_float([weight], KEPT_ON_REQUEST if weight.name in fixed else _KEPT_FOR_BUDGET)[0]
        for weight in survey.weights
        if widths[weight.name] == "float"
    ]
    return [*kept, *survey.floats]
