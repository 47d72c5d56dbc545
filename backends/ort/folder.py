"""A folder that any ONNX Runtime binding can load: the model, and the kernel library."""

import platform
import shutil
from pathlib import Path

import onnx_ir as ir

from goboc.backends.ort import get_library_path
from goboc.core.io.atomic import atomic_folder, check_file
from goboc.core.io.manifests import Format
from goboc.core.io.models import save_model, source_files

MANIFEST_FILE = "goboc-ort.json"
MODEL_FILE = "model.onnx"
FORMAT = Format("goboc-ort-folder", version=1)


def write_folder(model: ir.Model, folder: Path) -> dict[str, str]:
    """Write `folder` atomically, and return what its manifest says of it."""
    check_file(folder / MODEL_FILE, source_files(model))
    library = Path(get_library_path())
    contents = {
        "model": MODEL_FILE,
        "library": library.name,
        "platform": f"{platform.system()} {platform.machine()}",
    }
    with atomic_folder(folder, MANIFEST_FILE) as draft:
        save_model(model, draft / MODEL_FILE)
        shutil.copy(library, draft / library.name)
        (draft / MANIFEST_FILE).write_bytes(FORMAT.encode(contents))
    return contents
