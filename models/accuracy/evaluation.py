"""Score a form on a task, and hold it against another with a paired bootstrap."""

import math
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from models.accuracy.forms import FLOAT, Form
from models.accuracy.task import Result, Task
from models.cache import build_once

_RESAMPLES = 2000


@dataclass(frozen=True)
class Outcome:
    """A form against a base form, on the same rows.

    Attributes:
        change, low, high: of the score, in points, with its 95% confidence interval.
        drift: the relative L2 change of the output that moved most; NaN if the form gives none.
        bytes: of the form's files.
    """

    rows: int
    score: float
    change: float
    low: float
    high: float
    drift: float
    bytes: int


def evaluate(task: Task, form: Form, base: Form = FLOAT, *, subset: bool = False) -> Outcome:
    theirs, ours = (results(task, each, subset=subset) for each in (base, form))
    score = task.score(ours.marks)
    low, high = interval(task, ours.marks, theirs.marks)
    pairs = zip(ours.outputs, theirs.outputs, strict=True) if ours.outputs else ()
    drifts = (float(np.linalg.norm(new - old) / np.linalg.norm(old)) for new, old in pairs)
    drift = max(drifts, default=math.nan)
    size = sum(path.stat().st_size for path in form.paths(task, 0))
    return Outcome(len(ours.marks), score, score - task.score(theirs.marks), low, high, drift, size)


def results(task: Task, form: Form, *, subset: bool = False) -> Result:
    return _joined([_part(task, form, at) for at in range(1 if subset else len(task.parts))])


def interval(task: Task, ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float]:
    """The middle 95% of the difference in score, over resamples of the rows."""
    samples = np.random.default_rng(0).integers(len(ours), size=(_RESAMPLES, len(ours)))
    differences = [task.score(ours[rows]) - task.score(theirs[rows]) for rows in samples]
    low, high = np.percentile(differences, [2.5, 97.5])
    return float(low), float(high)


def _part(task: Task, form: Form, part: int) -> Result:
    path = form.folder(task) / f"{task.key}.{form.runtime}.{part}.npz"
    with np.load(build_once(path, partial(_run, task, form, part))) as arrays:
        marks, *outputs = arrays.values()
    return Result(marks, outputs)


def _run(task: Task, form: Form, part: int, target: Path) -> None:
    print(f"{task.title}, part {part + 1} of {len(task.parts)}: {form}", file=sys.stderr)
    result = task.run(form.runners(task, task.fold_of(part)), task.parts[part])
    np.savez(target, result.marks, *result.outputs)


def _joined(results: list[Result]) -> Result:
    outputs = zip(*(result.outputs for result in results), strict=True)
    marks = np.concatenate([result.marks for result in results])
    return Result(marks, [np.concatenate(parts) for parts in outputs])
