"""What an exported folder holds: its models, and the files that must travel with them."""

import os
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from goboc.core.errors import ModelError

# In every folder that `compile` writes.
MANIFEST = "goboc.json"
# More than any export holds: the sign of a home or project folder named by mistake.
MAX_FILES = 10_000

WEIGHT_SUFFIXES = {".bin", ".ckpt", ".gguf", ".h5", ".msgpack", ".onnx", ".ort", ".ot", ".pb"}
WEIGHT_SUFFIXES |= {".pt", ".pth", ".safetensors", ".tflite"}
_COMPANION_SUFFIXES = {".codes", ".jinja", ".json", ".md", ".model", ".py", ".spm", ".tiktoken"}
_COMPANION_SUFFIXES |= {".txt", ".yaml", ".yml"}
# What Optimum, sentence-transformers and Transformers.js append to a model's derived forms.
_VARIANT = (
    r"[_.-](quant(ized)?|q?u?int[48]|q[1248](f16)?|bnb4|fp16|O[1-4]|optimized|gobo)([_.-].*)?"
)


@dataclass(frozen=True)
class Contents:
    """Paths within the folder. `variants` are quantized or optimized forms of the `models`."""

    models: tuple[PurePosixPath, ...]
    variants: tuple[PurePosixPath, ...]
    companions: tuple[PurePosixPath, ...]


def list_files(root: Path) -> list[PurePosixPath]:
    """The files under `root`, leaving out hidden folders and earlier results."""
    files: list[PurePosixPath] = []
    for folder, subfolders, names in os.walk(root, onerror=_refuse_unreadable):
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".") and not Path(folder, name, MANIFEST).exists()
        ]
        files += (PurePosixPath(*Path(folder, name).relative_to(root).parts) for name in names)
        if len(files) > MAX_FILES:
            raise ModelError(f"{root} holds over {MAX_FILES:,} files; name the model's own folder")
    return files


def sort_files(files: Iterable[PurePosixPath], source: str) -> Contents:
    visible = sorted(file for file in files if not any(part[0] == "." for part in file.parts))
    graphs = [file for file in visible if file.suffix.lower() == ".onnx"]
    if not graphs:
        raise ModelError(
            f"{source} has no ONNX file; export one (in an environment of its own, since "
            "Optimum needs transformers 4), and compile the exported folder:\n"
            '  pip install "optimum-onnx[onnxruntime]"\n'
            f"  optimum-cli export onnx --model {shlex.quote(source)} exported"
        )
    variants = [graph for graph in graphs if any(_derives(graph, other) for other in graphs)]
    return Contents(
        models=tuple(graph for graph in graphs if graph not in variants),
        variants=tuple(variants),
        companions=tuple(filter(_is_companion, visible)),
    )


def may_hold_tensors(file: PurePosixPath, model: PurePosixPath) -> bool:
    """External data is named for its model or, by older exporters, for the tensor in it."""
    if file.parent != model.parent or file.name.startswith(".") or file == model:
        return False
    if ".onnx" in file.name:
        return file.name.startswith(model.name)
    return file.suffix not in WEIGHT_SUFFIXES | _COMPANION_SUFFIXES | {".jpg", ".png", ".xml"}


def _derives(graph: PurePosixPath, base: PurePosixPath) -> bool:
    ending = graph.stem.removeprefix(base.stem)
    return ending != graph.stem and re.fullmatch(_VARIANT, ending) is not None


def _is_companion(file: PurePosixPath) -> bool:
    if file.name == MANIFEST or file.name.endswith(".index.json") or ".onnx" in file.suffix:
        return False
    # A sentence-transformers module, such as 2_Dense, runs outside the graph on its own weights.
    in_module = re.fullmatch(r"[1-9]\d*_[A-Z]\w+", file.parent.name) is not None
    return in_module or file.suffix in _COMPANION_SUFFIXES or file.stem in ("LICENSE", "NOTICE")


def _refuse_unreadable(error: OSError) -> None:
    raise ModelError(f"cannot list {error.filename}: {error.strerror}; check its permissions")
