"""Read and write arrays by name, as NumPy's .npz files."""

import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from goboc.core.errors import DataError
from goboc.core.examples import Feeds
from goboc.core.io.atomic import atomic_file

MAX_ARRAY_BYTES = 4 << 30
_HOW_TO_SAVE = "save arrays of numbers with numpy.savez(FILE, input_name=array, ...)"


def is_npz(path: Path) -> bool:
    """By its name, or as an archive of arrays: a workbook is an archive too."""
    if path.suffix.lower() in (".npz", ".npy"):
        return True
    with suppress(OSError, ValueError, RuntimeError, zipfile.BadZipFile):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return any(name.endswith(".npy") for name in archive.namelist())
    return False


def read_npz(path: Path) -> Feeds:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > MAX_ARRAY_BYTES:
                raise DataError(
                    f"{path} holds more than the limit of {MAX_ARRAY_BYTES >> 30} GiB; "
                    "save fewer examples"
                )
            return {
                member.filename.removesuffix(".npy"): np.lib.format.read_array(archive.open(member))
                for member in members
            }
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}; check the path") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
    ) as error:
        raise DataError(f"{path} is not a sound .npz file ({error}); {_HOW_TO_SAVE}") from error


def write_npz(outputs: Mapping[str, Any], path: Path) -> None:
    """Not `numpy.savez`, whose own parameters an output's name might be."""
    with atomic_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, value in outputs.items():
            items = enumerate(value) if isinstance(value, list) else ()
            arrays = {f"{name}.{at}": item for at, item in items} or {name: value}
            for key, array in arrays.items():
                array = np.asarray([] if array is None else array)
                with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as file:
                    np.lib.format.write_array(
                        file, array.astype(str) if array.dtype == object else array
                    )
