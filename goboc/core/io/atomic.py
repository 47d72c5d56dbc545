"""Write results so that a failure leaves the earlier result whole, and no litter."""

import errno
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from goboc.core.errors import OutputError

_STAGING_PREFIX = ".goboc-"
# Every marker is a manifest, which starts by naming its format. An editor may have added NULs.
_OUR_FORMAT = re.compile(rb'"format"\s*:\s*"goboc-')
_MARKER_HEAD_BYTES = 1 << 16


def real_path(target: Path) -> Path:
    """What `target` will name once its folders exist: `new/../file` is `file`."""
    return Path(os.path.realpath(target))


def check_file(target: Path, others: Iterable[Path] = ()) -> None:
    """Refuse what `atomic_file` would, and any name for the `others` that a run reads or writes."""
    real = real_path(target)
    try:
        status = real.stat()
    except FileNotFoundError:
        status = None
    except OSError as error:
        raise _unwritable(target, error) from error
    if status and stat.S_ISDIR(status.st_mode):
        raise OutputError(f"{target} is a folder; name a file to write")
    if status and not stat.S_ISREG(status.st_mode):  # Such as /dev/null: a rename would replace it.
        raise OutputError(f"{target} is a device or a pipe; name a file to write")
    if any(_same_file(real, other) for other in others):
        raise OutputError(f"{target} is an input or another output; name another file")


@contextmanager
def atomic_file(target: Path) -> Iterator[Path]:
    """Yield a path to write; it becomes `target` if the block succeeds."""
    check_file(target)
    with _staging_folder(target, target.parent) as staging:
        draft = staging / target.name
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists() and not target.is_symlink():
            shutil.copymode(target, draft)
        draft.replace(target)


def check_folder(target: Path, marker: str) -> None:
    """Refuse what `atomic_folder` would, so that long work can fail before it starts."""
    real = real_path(target)
    try:
        if not real.exists():
            return
        if not real.is_dir():
            raise OutputError(f"{target} is a file; name a folder to write")
        is_empty = all(entry.name.startswith(_STAGING_PREFIX) for entry in real.iterdir())
        if not (is_empty or _is_ours(real / marker)):
            raise OutputError(f"{target} holds other files; name a new or empty folder")
    except OSError as error:
        raise _unwritable(target, error) from error


@contextmanager
def atomic_folder(target: Path, marker: str, stale: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a folder to fill; its files move to `target` if the block succeeds.

    An existing `target` must be empty or hold goboc's manifest `marker`. It stays in place, with
    the files that the new result does not have: it may be a mount point or a working directory.
    Only the files in it that are named as `stale` go, and the folders that they leave empty.
    """
    check_folder(target, marker)
    target = real_path(target)
    with _staging_folder(target, target if target.exists() else target.parent) as staging:
        draft = staging / "new"
        draft.mkdir()
        yield draft
        gone = {file: staging / f"stale-{number}" for number, file in enumerate(stale)}
        renames = list(gone.items())
        for number, (new, place) in enumerate(_placements(draft, target)):
            if os.path.lexists(place) and place not in gone:
                renames.append((place, staging / f"earlier-{number}"))
            renames.append((new, place))
        _rename_all_or_none(renames)
    for file in gone:
        with suppress(OSError):  # It is not empty.
            for folder in file.relative_to(target).parents[:-1]:
                (target / folder).rmdir()


def _placements(draft: Path, target: Path) -> Iterator[tuple[Path, Path]]:
    """What must move where, so that no existing folder is replaced."""
    if target.is_symlink() or not target.is_dir():
        yield draft, target
    elif draft.is_dir():
        for entry in sorted(draft.iterdir()):
            yield from _placements(entry, target / entry.name)
    else:
        raise OutputError(f"{target} is a folder, where a file must go; move it away")


def _rename_all_or_none(renames: list[tuple[Path, Path]]) -> None:
    try:
        for source, destination in renames:
            source.rename(destination)
    except BaseException:
        for source, destination in reversed(renames):
            if os.path.lexists(destination) and not os.path.lexists(source):
                destination.rename(source)
        raise


@contextmanager
def _staging_folder(target: Path, place: Path) -> Iterator[Path]:
    """A scratch folder in `place`. OS errors inside become an `OutputError` for `target`."""
    missing = [folder for folder in (place, *place.parents) if not os.path.lexists(folder)]
    try:
        place.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_STAGING_PREFIX, dir=place) as folder:
            yield Path(folder)
    except OSError as error:
        raise _unwritable(target, error) from error
    finally:
        for parent in missing:
            with suppress(OSError):  # It is not empty if the result is in it.
                parent.rmdir()


def _is_ours(marker: Path) -> bool:
    """A name such as program.json does not tell: the user may have a file of their own by it."""
    if not marker.is_file():
        return False
    with marker.open("rb") as file:
        return bool(_OUR_FORMAT.search(file.read(_MARKER_HEAD_BYTES).replace(b"\0", b"")))


def _same_file(real: Path, other: Path) -> bool:
    try:
        return real.samefile(other)
    except (OSError, ValueError):  # One of them is yet to be written.
        return real == real_path(other)


def _unwritable(target: Path, error: OSError) -> OutputError:
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return OutputError(
        f"cannot write {target}: {error.strerror or error}; "
        f"{'free some space or ' * is_full}choose another place"
    )


def beside(model: Path, ending: str) -> Path:
    """`ending` in place of the compiled model's ".gobo.onnx", or of its folder's ".gobo"."""
    model = real_path(model) if model.name in ("", "..") else model
    return model.parent / (model.name.removesuffix(".onnx").removesuffix(".gobo") + ending)
