"""The target onnx-int8 of `goboc.lower`."""

import os
from pathlib import Path

from goboc.core.io.folders import is_folder, one_model
from goboc.core.io.models import ModelSource
from goboc.core.progress import Progress
from goboc.tools.int8.file import Options, lower_file
from goboc.tools.int8.folder import lower_folder

__all__ = ["Options", "lower"]


def lower(
    model: ModelSource, path: Path, options: Options, progress: Progress
) -> dict[str, object]:
    """A folder gives a folder, unless `path` names an ONNX file."""
    if isinstance(model, str | os.PathLike) and is_folder(model) and path.suffix.lower() != ".onnx":
        return lower_folder(Path(model), path, options, progress)
    return {**lower_file(one_model(model), path, options, progress)}
