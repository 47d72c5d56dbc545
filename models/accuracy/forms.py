"""The forms in which a task's models are scored: float, the peers', and goboc's."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import goboc
from models import ctranslate, zoo
from models.accuracy.runner import Runner, Runtime, open_session, threads
from models.accuracy.task import Task
from models.cache import build_once, cache_folder
from models.peers import peer_label, peer_path

_BATCH = 16


@dataclass(frozen=True)
class Form:
    """`options` are those of `goboc.compile`; without them it is the `peer`, or the float model.

    With `sized_as`, the target size is that of this peer's file. With `widths_of`, each weight has
    the bit width that this other form gave it.
    """

    options: dict[str, Any] | None = None
    calibrated: bool = False
    peer: str | None = None
    sized_as: str | None = None
    widths_of: "Form | None" = None
    runtime: Runtime = field(default="kernel", kw_only=True)

    def folder(self, task: Task) -> Path:
        """Where its files and results are cached. Tasks share it, unless it is fitted to one."""
        peers = [peer and peer_label(peer) for peer in (self.peer, self.sized_as)]
        text = json.dumps([self.options, self.calibrated and task.key, *peers], sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()[:12]
        if self.widths_of:  # Inside the other's, so that the two are made anew together.
            return self.widths_of.folder(task) / digest
        name = self.options["preset"] if self.options and self in (SMALL, FAITHFUL) else digest
        return cache_folder() / "accuracy" / task.models[-1] / name

    def can_run(self, task: Task) -> bool:
        return self != CTRANSLATE2 or ctranslate.can_run(task.models[0])

    def paths(self, task: Task, fold: int) -> list[Path]:
        if self == CTRANSLATE2:
            return [ctranslate.converted(task.models[0]) / "model.bin"]
        return [self._path(task, model, fold * self.calibrated) for model in task.models]

    def runners(self, task: Task, fold: int) -> list[Runner]:
        if self == CTRANSLATE2:
            load = ctranslate.load_translator if task.models[1:] else ctranslate.EncoderSession
            return [Runner(load(task.models[0], threads()), _BATCH)]
        # The runtime's int8 takes one range over a whole batch, so it is at its best alone.
        batch = 1 if self.peer == "int8" and len(task.models) == 1 else _BATCH
        runtime = "stock" if self.options is None else self.runtime
        return [Runner(open_session(path, runtime), batch) for path in self.paths(task, fold)]

    def _path(self, task: Task, model: str, fold: int) -> Path:
        if self.options is None:
            return peer_path(model, self.peer) if self.peer else zoo.model_path(model)

        def build(target: Path) -> None:
            options = dict(self.options or {})
            if self.calibrated:
                options["calibrate"] = task.calibration(fold, model)
            if self.sized_as:
                options["target_size"] = peer_path(model, self.sized_as).stat().st_size
            if self.widths_of:
                tensors = goboc.inspect(self.widths_of._path(task, model, fold)).tensors
                options["overrides"] = {"*": "float"} | {each.name: each.bits for each in tensors}
            goboc.compile(zoo.model_path(model), target, check=False, **options)

        return build_once(self.folder(task) / f"{model}.{fold}.onnx", build)


def compiled(*, calibrated: bool = False, runtime: Runtime = "kernel", **options: Any) -> Form:
    """The defaults are written out, so that equal forms share their cache."""
    defaults = {"bits": 3, "embedding_bits": max(options.get("bits", 3), 4), "method": "gobo"}
    return Form(defaults | options, calibrated, runtime=runtime)


FLOAT, INT8, FOUR_BIT = Form(), Form(peer="int8"), Form(peer="4bit")
CTRANSLATE2 = Form(peer="ctranslate2")
PLAIN, CALIBRATED = compiled(), compiled(calibrated=True)
SMALL, FAITHFUL = Form({"preset": "small"}), Form({"preset": "faithful"})
