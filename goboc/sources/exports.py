"""What an exported folder holds: its models, and the files that must travel with them."""

import json
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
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
# As protobuf writes them: the domain of goboc's opset, and the key of a tensor's external file.
_OUR_OPSET, _LOCATION_KEY = b"\x0a\x07ai.gobo\x10", b"\x0a\x08location"
_BLOCK_BYTES = 1 << 20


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
    listing = PurePosixPath("modules.json")
    steps = read_modules(fetch(listing) if listing in visible else None)
    if not models:
        raise _needs_export(source, pools=any(kind == "Pooling" for kind, _ in steps))
    modules = [PurePosixPath(folder) for _, folder in steps[1:]]  # The graph is the first step.
    companions = tuple(file for file in visible if _is_companion(file, modules))
    return Contents(models, variants, companions)


def _needs_export(source: str, *, pools: bool) -> ModelError:
    packages = '"optimum-onnx[onnxruntime]" "transformers<5" "huggingface_hub<1"'
    command = f"optimum-cli export onnx --model {shlex.quote(source)} exported"
    if pools:  # That command would lose the model's prompts and its `max_seq_length`.
        packages += ' "sentence-transformers<6"'
        script = (
            "from sentence_transformers import SentenceTransformer as S; "
            f'S({json.dumps(source)}, backend="onnx").save_pretrained("exported")'
        )
        command = f"python -c {shlex.quote(script)}"
    return ModelError(
        f"{source} has no ONNX file; export one (in an environment of its own, since Optimum needs "
        f"transformers 4), and name the exported folder:\n  pip install {packages}\n  {command}"
    )


def may_be_copied(file: PurePosixPath) -> bool:
    """Whether `compile` would put a file of this name in its result."""
    return not is_hidden(file) and (file.suffix.lower() == ".onnx" or _is_companion(file, ()))


def is_compiled(model: Path) -> bool:
    """Told without the onnx package, which takes a second and 45 MB to import."""
    return _holds(model, _OUR_OPSET)


def data_locations(model: Path) -> set[str]:
    """The files that a model names for its data. Only a model that has any is parsed."""
    if not _holds(model, _LOCATION_KEY):
        return set()
    from goboc.core.io.models import external_locations

    return {location.replace("\\", "/") for location in external_locations(model)}


def _holds(path: Path, mark: bytes) -> bool:
    """False for what cannot be read, which the loading of a model reports."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                seen = b""
                while block := file.read(_BLOCK_BYTES):
                    if mark in (seen := seen[-len(mark) :] + block):
                        return True
    return False


def _is_companion(file: PurePosixPath, modules: Sequence[PurePosixPath]) -> bool:
    if file.name == MANIFEST or ".onnx" in file.suffix.lower():
        return False
    # A sentence-transformers module, such as 2_Dense, runs outside the graph on its own weights.
    if any(folder in modules or _MODULE.fullmatch(folder.name) for folder in file.parents[:-1]):
        return True
    if file.name.endswith(".index.json"):
        return False
    return file.suffix in _COMPANION_SUFFIXES or file.stem in ("LICENSE", "NOTICE")
