"""Find the shared libraries that `pip install` builds, and describe their structures."""

import ctypes
import importlib
from pathlib import Path
from typing import Any

from goboc.core.errors import GobocError


def find_library(package: str, name: str) -> Path:
    """The library `name` in `package`, whose files an editable install spreads over two folders."""
    for folder in importlib.import_module(package).__path__:
        for filename in (f"lib{name}.so", f"lib{name}.dylib", f"{name}.dll", f"lib{name}.dll"):
            if (path := Path(folder, filename)).is_file():
                return path
    raise GobocError(f"the native library {name} is missing; install goboc with pip to build it")


def int64_fields(names: str) -> list[tuple[str, Any]]:
    """The `_fields_` of a ctypes structure, from names that spaces separate."""
    return [(name, ctypes.c_int64) for name in names.split()]
