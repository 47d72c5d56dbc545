"""What an exported folder holds: its models, and the files that must travel with them."""

import os
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from goboc.core.errors import ModelError
from goboc.core.io.configs import read_modules

# In every folder that `compile` writes.
MANIFEST = "goboc.json"
# More than any export holds: the sign of a home or project folder named by mistake.
MAX_FILES = 10_000

WEIGHT_SUFFIXES = {".bin", ".ckpt", ".gguf", ".h5", ".msgpack", ".onnx", ".ort", ".ot", ".pb"}
WEIGHT_SUFFIXES |= {".pt", ".pth", ".safetensors", ".tflite"}
_COMPANION_SUFFIXES = {".codes", ".jinja", ".json", ".md", ".model", ".py", ".spm", ".tiktoken"}
_COMPANION_SUFFIXES |= {".txt", ".yaml", ".yml"}
# What Optimum, sentence-transformers and Transformers.js append to a model's derived forms.
_PRECISION = r"(q?u?int[248]|q[1-8])(fp?16)?|bnb4|(b?f|fp|b?float)16|fp8"
_VARIANT = rf"(?i)[_.-](quant(ized)?|{_PRECISION}|O[1-4]|optimized|gobo)([_.-].*)?"
# The folder of a module after the first, or of a Router's that is not its transformer.
_MODULE = re.compile(r"(\w+_)?[1-9]\d*_[A-Z]\w+|\w+_0_(?!\w*Transformer)[A-Z]\w+")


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


def sort_files(
    files: Iterable[PurePosixPath], source: str, fetch: Callable[[PurePosixPath], Path]
) -> Contents:
    """`fetch` gives the place of one of the `files` on this machine."""
    visible = sorted(file for file in files if not _is_hidden(file))
    graphs = [file for file in visible if file.suffix.lower() == ".onnx"]
    if not graphs:
        raise ModelError(
            f"{source} has no ONNX file; export one (in an environment of its own, since "
            "Optimum needs transformers 4), and compile the exported folder:\n"
            '  pip install "optimum-onnx[onnxruntime]"\n'
            f"  optimum-cli export onnx --model {shlex.quote(source)} exported"
        )
    variants = [graph for graph in graphs if any(_derives(graph, other) for other in graphs)]
    listing = PurePosixPath("modules.json")
    steps = read_modules(fetch(listing) if listing in visible else None)
    modules = [PurePosixPath(folder) for _, folder in steps[1:]]  # The graph is the first step.
    companions = tuple(file for file in visible if _is_companion(file, modules))
    return Contents(
        models=tuple(graph for graph in graphs if graph not in variants),
        variants=tuple(variants),
        companions=companions,
    )


def may_be_copied(file: PurePosixPath) -> bool:
    """Whether `compile` would put a file of this name in its result."""
    return not _is_hidden(file) and (file.suffix.lower() == ".onnx" or _is_companion(file, ()))


def _is_hidden(file: PurePosixPath) -> bool:
    return any(part[0] == "." for part in file.parts)


def _derives(graph: PurePosixPath, base: PurePosixPath) -> bool:
    ending = graph.stem.removeprefix(base.stem)
    return ending != graph.stem and re.fullmatch(_VARIANT, ending) is not None


def _is_companion(file: PurePosixPath, modules: Sequence[PurePosixPath]) -> bool:
    if file.name == MANIFEST or ".onnx" in file.suffix.lower():
        return False
    # A sentence-transformers module, such as 2_Dense, runs outside the graph on its own weights.
    if any(folder in modules or _MODULE.fullmatch(folder.name) for folder in file.parents[:-1]):
        return True
    if file.name.endswith(".index.json"):
        return False
    return file.suffix in _COMPANION_SUFFIXES or file.stem in ("LICENSE", "NOTICE")


def _refuse_unreadable(error: OSError) -> None:
    raise ModelError(f"cannot list {error.filename}: {error.strerror}; check its permissions")
