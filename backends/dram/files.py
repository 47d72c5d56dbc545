"""An image on disk: its bytes, and a versioned map of them in JSON."""

import hashlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from goboc.backends.dram.blocks import damaged, read_header, read_outliers
from goboc.backends.dram.image import Image, StoredWeight
from goboc.backends.dram.layout import CUMULATIVE_COUNT, Layout, header_size, section_sizes
from goboc.core.errors import FormatError
from goboc.core.io.manifests import Format
from goboc.core.quant.tensor import MAX_BITS, MIN_BITS
from goboc.core.records import Between, RecordError, validate

DATA_FILE = "image.bin"
MAP_FILE = "image.json"
FORMAT = Format("goboc-dram-image", version=1)
MAX_MAP_BYTES = 64 << 20


Count = Annotated[int, Between(0, 2**48)]
Size = Annotated[int, Between(1, 2**48)]


@dataclass(frozen=True)
class _Entry:
    """One weight in the map."""

    rows: Size
    columns: Size
    bits: Annotated[int, Between(MIN_BITS, MAX_BITS)]
    outliers: Count
    group_strips: Size
    group_across: Size
    header_address: Count
    index_address: Count
    outlier_address: Count
    end_address: Count


@dataclass(frozen=True)
class _Map:
    """Each of `weights` is an `_Entry`. They are validated in turn, to stop at the first fault."""

    layout: Layout
    bytes: Count
    sha256: str
    weights: dict[str, object]


def write_image(image: Image, folder: Path) -> None:
    """Write both files into `folder`, which exists."""
    (folder / DATA_FILE).write_bytes(image.data.data)
    checksum = hashlib.sha256(image.data.data).hexdigest()
    entries: dict[str, object] = {name: _entry(weight) for name, weight in image.weights.items()}
    contents = _Map(image.layout, image.data.size, checksum, entries)
    (folder / MAP_FILE).write_bytes(FORMAT.encode(asdict(contents)))


def read_image(folder: Path, verify: bool = True) -> Image:
    """Read and validate an image. `verify=False` skips only its checksum."""
    try:
        contents = _read_map(folder / MAP_FILE)
        size = (folder / DATA_FILE).stat().st_size
        if size != contents.bytes:
            raise damaged(f"{DATA_FILE} has {size} bytes, not the size that {MAP_FILE} gives")
        data = np.fromfile(folder / DATA_FILE, np.uint8)
        if verify and hashlib.sha256(data.data).hexdigest() != contents.sha256:
            raise damaged(f"{DATA_FILE} does not match its checksum")
        weights = {
            name: _weight(validate(_Entry, entry, f"weights.{name}"), data, contents.layout)
            for name, entry in contents.weights.items()
        }
    except OSError as error:
        raise FormatError(
            f"cannot read {error.filename or folder}: {error.strerror}; "
            "name a folder that goboc lower wrote"
        ) from error
    except RecordError as error:
        raise damaged(f"in {MAP_FILE}, {error}") from error
    return Image(data, size, contents.layout, weights)


def _entry(weight: StoredWeight) -> _Entry:
    return _Entry(
        *weight.shape,
        weight.bits,
        weight.outliers,
        *weight.group,
        weight.header_address,
        weight.index_address,
        weight.outlier_address,
        weight.end_address,
    )


def _read_map(path: Path) -> _Map:
    if path.stat().st_size > MAX_MAP_BYTES:
        raise damaged(f"{MAP_FILE} is over the limit of {MAX_MAP_BYTES >> 20} MiB")
    return validate(_Map, FORMAT.decode(path.read_bytes(), path, "lower the model again"))


def _weight(entry: _Entry, data: np.ndarray, layout: Layout) -> StoredWeight:
    address, shape, bits = entry.header_address, (entry.rows, entry.columns), entry.bits
    sizes = section_sizes(layout, shape, bits, entry.outliers)
    end = address + sum(sizes)
    if end > data.size:
        raise damaged("a weight ends past the end of the image")
    header = data[address : address + header_size(layout, bits)]
    if layout.form != "expanded" and read_header(layout, header)[:2] != (shape, bits):
        raise damaged(f"a header disagrees with {MAP_FILE}")
    strips, across = layout.grid(shape)
    if entry.group_strips > strips or entry.group_across > across:
        raise damaged(f"{MAP_FILE} gives a weight a group that is larger than the weight")
    group = entry.group_strips, entry.group_across
    before = _outliers_before(layout, strips * across, data[end - sizes[2] : end])
    weight = StoredWeight(data, layout, address, shape, bits, group, before)
    if _entry(weight) != entry:
        raise damaged(f"the addresses in {MAP_FILE} do not follow from a weight's shape")
    return weight


def _outliers_before(layout: Layout, submatrices: int, section: np.ndarray) -> np.ndarray:
    if layout.form == "expanded":
        return np.zeros(submatrices + 1, np.int64)
    if layout.form == "indexed" and section[: CUMULATIVE_COUNT.itemsize].any():
        raise damaged("cumulative outlier counts do not start at 0")
    positions, _ = read_outliers(layout, (submatrices, 1), section)
    return np.bincount(positions // layout.submatrix**2 + 1, minlength=submatrices + 1).cumsum()
