"""The files that travel with an exported model, such as its configuration and tokenizer."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from goboc.core.errors import DataError, ModelError
from goboc.core.io.text_files import read_text, strict_json


def folders_of(models: Sequence[Path]) -> list[Path]:
    """Each model's folder, and the one above it in a layout such as the hub's `onnx/model.onnx`."""
    folders = [model.absolute().parent for model in models]
    return folders + [folder.parent for folder in folders if folder.name == "onnx"]


def find_file(folders: Sequence[Path], name: str) -> Path | None:
    return next((folder / name for folder in folders if (folder / name).is_file()), None)


def read_config(folders: Sequence[Path], name: str) -> dict[str, Any]:
    """The object in the first file of this name; empty if there is none that can be read."""
    config = _read_json(find_file(folders, name))
    return config if isinstance(config, dict) else {}


def require_config(path: Path) -> dict[str, Any]:
    """The object in a file that must not be passed over."""
    if not isinstance(config := _read_json(path), dict):
        problem = "holds no valid JSON object" if path.exists() else "is missing"
        raise ModelError(f"{path} {problem}; restore it, or download the model again")
    return config


def read_modules(path: Path | None) -> list[tuple[str, str]]:
    """The class and the folder of each step that sentence-transformers' modules.json lists."""
    modules = _read_json(path)
    return [
        (str(module.get("type")).rpartition(".")[2], str(module.get("path") or ""))
        for module in (modules if isinstance(modules, list) else ())
        if isinstance(module, dict)
    ]


def _read_json(path: Path | None) -> object:
    try:
        return json.loads(strict_json(read_text(path))) if path else None
    except (DataError, ValueError, RecursionError):
        return None
