"""An image on disk: its bytes, and a versioned map of them in JSON."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from goboc.backends.dram.blocks import damaged, read_header, read_outliers
from goboc.backends.dram.image import Image, StoredWeight
from goboc.backends.dram.layout import CUMULATIVE_COUNT, Layout, header_size, section_sizes
from goboc.core.errors import FormatError, OptionError
from goboc.core.io.manifests import Format
from goboc.core.quant.tensor import MAX_BITS, MIN_BITS

DATA_FILE = "image.bin"
MAP_FILE = "image.json"
FORMAT = Format("goboc-dram-image", version=1)
MAX_MAP_BYTES = 64 << 20


def write_image(image: Image, folder: Path) -> None:
    """Write both files into `folder`, which exists."""
    (folder / DATA_FILE).write_bytes(image.data.data)
    description = {
        "layout": asdict(image.layout),
        "bytes": image.data.size,
        "sha256": hashlib.sha256(image.data.data).hexdigest(),
        "weights": {name: _describe(weight) for name, weight in image.weights.items()},
    }
    (folder / MAP_FILE).write_bytes(FORMAT.encode(description))


def read_image(folder: Path, verify: bool = True) -> Image:
    """Read and validate an image. `verify=False` skips only its checksum."""
    try:
        description = _read_map(folder / MAP_FILE)
        size = (folder / DATA_FILE).stat().st_size
        if size != description["bytes"]:
            raise damaged(f"{DATA_FILE} has {size} bytes, not the size that {MAP_FILE} gives")
        data = np.fromfile(folder / DATA_FILE, np.uint8)
        if verify and hashlib.sha256(data.data).hexdigest() != description["sha256"]:
            raise damaged(f"{DATA_FILE} does not match its checksum")
        layout = Layout(**description["layout"])
        weights = {
            name: _weight(entry, data, layout) for name, entry in description["weights"].items()
        }
    except OSError as error:
        raise FormatError(
            f"cannot read {error.filename or folder}: {error.strerror}; "
            "name a folder that goboc lower wrote"
        ) from error
    except KeyError as error:
        raise damaged(f"{MAP_FILE} lacks {error}") from error
    except (AttributeError, TypeError, OptionError) as error:
        raise damaged(f"{MAP_FILE} has a malformed entry") from error
    return Image(data, size, layout, weights)


def _describe(weight: StoredWeight) -> dict[str, int]:
    return {
        "rows": weight.shape[0],
        "columns": weight.shape[1],
        "bits": weight.bits,
        "outliers": weight.outliers,
        "group_strips": weight.group[0],
        "group_across": weight.group[1],
        "header_address": weight.header_address,
        "index_address": weight.index_address,
        "outlier_address": weight.outlier_address,
        "end_address": weight.end_address,
    }


def _read_map(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_MAP_BYTES:
        raise damaged(f"{MAP_FILE} is over the limit of {MAX_MAP_BYTES >> 20} MiB")
    return FORMAT.decode(path.read_bytes(), path, "lower the model again")


def _integer(entry: dict[str, Any], key: str, low: int, high: int = 1 << 48) -> int:
    value = entry[key]
    if type(value) is not int or not low <= value <= high:
        raise damaged(f"{MAP_FILE} has an impossible value for {key}")
    return value


def _weight(entry: dict[str, Any], data: np.ndarray, layout: Layout) -> StoredWeight:
    address = _integer(entry, "header_address", 0)
    shape = _integer(entry, "rows", 1), _integer(entry, "columns", 1)
    bits = _integer(entry, "bits", MIN_BITS, MAX_BITS)
    sizes = section_sizes(layout, shape, bits, _integer(entry, "outliers", 0))
    end = address + sum(sizes)
    if end > data.size:
        raise damaged("a weight ends past the end of the image")
    header = data[address : address + header_size(layout, bits)]
    if layout.form != "expanded" and read_header(layout, header)[:2] != (shape, bits):
        raise damaged(f"a header disagrees with {MAP_FILE}")
    strips, across = layout.grid(shape)
    group = _integer(entry, "group_strips", 1, strips), _integer(entry, "group_across", 1, across)
    before = _outliers_before(layout, strips * across, data[end - sizes[2] : end])
    weight = StoredWeight(data, layout, address, shape, bits, group, before)
    if any(entry[key] != value for key, value in _describe(weight).items()):
        raise damaged(f"the addresses in {MAP_FILE} do not follow from a weight's shape")
    return weight


def _outliers_before(layout: Layout, submatrices: int, section: np.ndarray) -> np.ndarray:
    if layout.form == "expanded":
        return np.zeros(submatrices + 1, np.int64)
    if layout.form == "indexed" and section[: CUMULATIVE_COUNT.itemsize].any():
        raise damaged("cumulative outlier counts do not start at 0")
    positions, _ = read_outliers(layout, (submatrices, 1), section)
    return np.bincount(positions // layout.submatrix**2 + 1, minlength=submatrices + 1).cumsum()
