"""What an exported folder holds: its models, and the files that must travel with them."""

import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from goboc.core.errors import ModelError
from goboc.core.io.configs import read_modules
from goboc.core.io.folders import MANIFEST, is_hidden, split_variants

WEIGHT_SUFFIXES = {".bin", ".ckpt", ".gguf", ".h5", ".msgpack", ".onnx", ".ort", ".ot", ".pb"}
WEIGHT_SUFFIXES |= {".pt", ".pth", ".safetensors", ".tflite"}
_COMPANION_SUFFIXES = {".codes", ".jinja", ".json", ".md", ".model", ".py", ".spm", ".tiktoken"}
_COMPANION_SUFFIXES |= {".txt", ".yaml", ".yml"}
# The folder of a module after the first, or of a Router's that is not its transformer.
_MODULE = re.compile(r"(\w+_)?[1-9]\d*_[A-Z]\w+|\w+_0_(?!\w*Transformer)[A-Z]\w+")


@dataclass(frozen=True)
class Contents:
    """Paths within the folder. `variants` are quantized or optimized forms of the `models`."""

    models: tuple[PurePosixPath, ...]
    variants: tuple[PurePosixPath, ...]
    companions: tuple[PurePosixPath, ...]


def sort_files(
    files: Iterable[PurePosixPath], source: str, fetch: Callable[[PurePosixPath], Path]
) -> Contents:
    """`fetch` gives the place of one of the `files` on this machine."""
    visible = sorted(file for file in files if not is_hidden(file))
    models, variants = split_variants(visible)
    if not models:
        raise ModelError(
            f"{source} has no ONNX file; export one (in an environment of its own, since "
            "Optimum needs transformers 4), and name the exported folder:\n"
            '  pip install "optimum-onnx[onnxruntime]"\n'
            f"  optimum-cli export onnx --model {shlex.quote(source)} exported"
        )
    listing = PurePosixPath("modules.json")
    steps = read_modules(fetch(listing) if listing in visible else None)
    modules = [PurePosixPath(folder) for _, folder in steps[1:]]  # The graph is the first step.
    companions = tuple(file for file in visible if _is_companion(file, modules))
    return Contents(models, variants, companions)


def may_be_copied(file: PurePosixPath) -> bool:
    """Whether `compile` would put a file of this name in its result."""
    return not is_hidden(file) and (file.suffix.lower() == ".onnx" or _is_companion(file, ()))


def _is_companion(file: PurePosixPath, modules: Sequence[PurePosixPath]) -> bool:
    if file.name == MANIFEST or ".onnx" in file.suffix.lower():
        return False
    # A sentence-transformers module, such as 2_Dense, runs outside the graph on its own weights.
    if any(folder in modules or _MODULE.fullmatch(folder.name) for folder in file.parents[:-1]):
        return True
    if file.name.endswith(".index.json"):
        return False
    return file.suffix in _COMPANION_SUFFIXES or file.stem in ("LICENSE", "NOTICE")
