"""The models in a folder that an exporter or `compile` wrote."""

import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import TypeVar

from goboc.core import display
from goboc.core.errors import FormatError, ModelError
from goboc.core.io.manifests import Format
from goboc.core.io.text_files import read_text

Source = TypeVar("Source")

# In every folder that `compile` writes.
MANIFEST, FORMAT = "goboc.json", Format("goboc-compiled-folder", version=1)
# More than any export holds: the sign of a home or project folder named by mistake.
MAX_FILES = 10_000

# What Optimum, sentence-transformers and Transformers.js append to a model's derived forms.
_PRECISION = r"(q?u?int[248]|q[1-8])(fp?16)?|bnb4|(b?f|fp|b?float)16|fp8"
_VARIANT = rf"(?i)[_.-](quant(ized)?|{_PRECISION}|O[1-4]|optimized|gobo)([_.-].*)?"


def is_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isdir(source)  # noqa: PTH112 (never raises)


def one_model(source: Source) -> Source | Path:
    """The file of a folder's only model. Whatever is no folder stays as it is."""
    if not is_folder(source):
        return source
    first, *others = models = find_models(Path(source))  # type: ignore[arg-type]
    if others:
        listed = display.some_names(list(map(str, models)))
        raise ModelError(f"{source} has several models; name one of them: {listed}")
    return first


def find_models(root: Path) -> list[Path]:
    """Those that `compile` wrote there; in any other folder, all but their derived forms."""
    found = compiled_models(root) or split_variants(list_files(root))[0]
    if not found:
        raise ModelError(f"{root} is a folder with no .onnx file; name a model, or its folder")
    return [root / file for file in found]


def compiled_models(root: Path) -> list[PurePosixPath]:
    """What the manifest lists, as far as it is still there. A damaged one lists nothing."""
    try:
        manifest = FORMAT.decode(read_text(root / MANIFEST, FormatError), MANIFEST, "")
    except FormatError:
        return []
    listed = manifest.get("models")
    present = {str(file): file for file in list_files(root)}
    names = map(str, listed) if isinstance(listed, list) else ()
    return [present[name] for name in names if name in present]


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


def split_variants(
    files: Iterable[PurePosixPath],
) -> tuple[tuple[PurePosixPath, ...], tuple[PurePosixPath, ...]]:
    """The models among `files`, and the quantized or optimized forms of those."""
    graphs = sorted(f for f in files if f.suffix.lower() == ".onnx" and not is_hidden(f))
    variants = tuple(graph for graph in graphs if any(_derives(graph, other) for other in graphs))
    return tuple(graph for graph in graphs if graph not in variants), variants


def is_hidden(file: PurePosixPath) -> bool:
    return any(part[0] == "." for part in file.parts)


def _derives(graph: PurePosixPath, base: PurePosixPath) -> bool:
    ending = graph.stem.removeprefix(base.stem)
    return ending != graph.stem and re.fullmatch(_VARIANT, ending) is not None


def _refuse_unreadable(error: OSError) -> None:
    raise ModelError(f"cannot list {error.filename}: {error.strerror}; check its permissions")
