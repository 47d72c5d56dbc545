"""What `goboc.compile` returns."""

from dataclasses import dataclass, field
from pathlib import Path

import onnx

from goboc.compiler.check import Check
from goboc.compiler.contents import TensorInfo
from goboc.core.errors import ModelError
from goboc.core.io.model_writer import to_proto
from goboc.core.io.models import ModelSource, load_model
from goboc.passes.fusion.unfused import UnfusedLayer
from goboc.passes.weights.weight import FloatTensor


@dataclass(frozen=True)
class Calibration:
    """What calibration did.

    Attributes:
        examples, tokens: how much was fitted.
        weights: how many weights were fitted.
        drift, uncalibrated_drift: with and without calibration, on the held-out examples.
        used: False if calibration gained nothing, so that the model was written without it.
    """

    examples: int
    tokens: int
    weights: int
    drift: float
    uncalibrated_drift: float
    used: bool


@dataclass(frozen=True)
class CompileResult:
    """What `compile` made. For a folder, the figures cover all its compiled models.

    Attributes:
        path: the file or folder written, if an output was named.
        input_bytes, output_bytes: the sizes of both models, with any external data.
        ratio: how many times smaller the output is.
        tensors, float_tensors, other_bytes, fused, skipped, unfused: as in `ModelInfo`.
        check: how far the outputs moved; None if no check was asked for.
        notes: what examples were read and what else changed in the model, in sentences.
        calibration: what calibration did; None without it.
        models: for a folder, the result of each model in it; otherwise empty.
    """

    path: Path | None
    input_bytes: int
    output_bytes: int
    ratio: float
    tensors: tuple[TensorInfo, ...]
    float_tensors: tuple[FloatTensor, ...]
    other_bytes: int
    fused: dict[str, int]
    check: Check | None
    notes: tuple[str, ...]
    calibration: Calibration | None = None
    models: tuple["CompileResult", ...] = ()
    skipped: tuple[str, ...] = field(default=(), kw_only=True)
    unfused: tuple[UnfusedLayer, ...] = field(default=(), kw_only=True)
    _source: ModelSource | None = field(default=None, repr=False, compare=False)
    _stored: Path | onnx.ModelProto | None = field(default=None, repr=False, compare=False)

    @property
    def model(self) -> onnx.ModelProto:
        """The compiled model. If it was written to `path`, each use reads it from there."""
        stored = self._stored
        if stored is None:
            raise ModelError("the folder has several models; take one of the result's `models`")
        return to_proto(load_model(stored)) if isinstance(stored, Path) else stored
