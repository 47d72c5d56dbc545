"""A compiled folder's manifest, and by it, what a new result may replace in that folder."""

import filecmp
import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from goboc.core import display
from goboc.core.errors import FormatError, OutputError
from goboc.core.io.atomic import real_path
from goboc.core.io.folders import FORMAT, MANIFEST, list_files
from goboc.core.io.manifests import Format
from goboc.core.io.model_writer import is_data_of
from goboc.core.io.text_files import read_text
from goboc.sources import exports


def write_manifest(
    folder: Path, compiled: Iterable[PurePosixPath], name: str = MANIFEST, form: Format = FORMAT
) -> None:
    """List the compiled models, and every file with its SHA-256."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    files = {path.relative_to(folder).as_posix(): _digest(path) for path in paths}
    content = {"models": list(map(str, compiled)), "files": files}
    (folder / name).write_bytes(form.encode(content))


def stale_files(
    output: Path, root: Path, new: exports.Contents, name: str = MANIFEST, form: Format = FORMAT
) -> list[Path]:
    """What goboc wrote in `output` that the result of `new`, from `root`, has no place for.

    Refuses if a file that may be the user's would be replaced, or pass for part of the result.
    """
    output = real_path(output)
    if not (output / name).is_file():
        return []
    manifest, present = _read(output / name, form), set(list_files(output))
    kept = {*new.models, *new.companions}
    digests = manifest.get("files")
    if isinstance(digests, Mapping):
        written = {file for file in present if str(file) in digests}
        doubtful = {f for f in written - kept if _digest(output / f) != digests[str(f)]}
        problem = "which goboc did not write, or which changed since"
    else:  # Release 0.1.0 listed only the compiled models.
        listed = manifest["models"] if isinstance(manifest.get("models"), list) else []
        models = {file for file in present if str(file) in listed or file in new.models}
        written = models | {file for file in present if any(is_data_of(file, m) for m in models)}
        doubtful = set(filter(exports.may_be_copied, present - written - kept))
        problem = "which may be yours or an earlier model's"
    doubtful |= {f for f in (present - written) & kept if not _same(output / f, root / f)}
    if doubtful:
        raise OutputError(
            f"{output} holds {display.some_names(sorted(map(str, doubtful)))}, {problem}; "
            f"move {'them' if len(doubtful) > 1 else 'it'} away, or name a new folder"
        )
    return [output / file for file in sorted(written - kept)]


def _read(path: Path, form: Format) -> dict[str, Any]:
    """One that is damaged vouches for no file."""
    try:
        return form.decode(read_text(path, FormatError), path, "name a new folder")
    except FormatError:
        return {}


def _digest(path: Path) -> str | None:
    if path.is_symlink() or not (path.is_file() and os.access(path, os.R_OK)):
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _same(first: Path, second: Path) -> bool:
    try:
        return filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False
