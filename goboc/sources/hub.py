"""Download a Hugging Face repository's ONNX models, and not its other forms of the weights."""

import os
import posixpath
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from goboc.core.errors import ModelError, first_line
from goboc.core.io.folders import is_folder, list_files
from goboc.core.progress import Progress
from goboc.sources import exports

_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*(@[\w./-]+)?", re.ASCII)


def is_id(source: str | os.PathLike[str]) -> bool:
    """Whether `source` reads as OWNER/NAME[@REVISION] and not as a path, mistyped or otherwise."""
    if not isinstance(source, str) or _ID.fullmatch(source) is None:
        return False
    return (
        not os.path.lexists(source) and Path(source).suffix.lower() not in exports.WEIGHT_SUFFIXES
    )


def is_folder_or_id(source: str | os.PathLike[str]) -> bool:
    return is_folder(source) or is_id(source)


def download(
    source: str,
    progress: Progress,
    narrow: Callable[[exports.Contents], exports.Contents] = lambda contents: contents,
) -> tuple[Path, exports.Contents]:
    """The repository's folder in the Hugging Face cache, and what in it is to be compiled.

    `narrow` may leave some of that out, before it is downloaded.
    """
    try:
        import huggingface_hub as hub
    except ImportError:
        raise ModelError(
            f"there is no file or folder {source}; to download it from Hugging Face, first "
            "install goboc's extra `text` (pip install huggingface_hub tokenizers)"
        ) from None

    repository, _, revision = source.partition("@")
    progress(f"looking up {repository}", 0, 1)
    # Which errors the hub's client raises depends on the HTTP library that its release uses.
    try:
        listing = hub.HfApi().model_info(repository, revision=revision or None)
    except Exception as error:
        root = _cached_snapshot(repository, revision or "main", error)
        return root, narrow(exports.sort_files(list_files(root), repository, root.joinpath))

    # Every file comes from the commit that was listed, though the branch may move meanwhile.
    def fetch(file: PurePosixPath, at: str | None = listing.sha or revision) -> Path:
        try:
            with _no_progress_bars():
                return Path(hub.hf_hub_download(repository, str(file), revision=at or None))
        except Exception as error:
            raise ModelError(f"cannot download {file} of {source}: {_cause(error)}") from error

    files = {PurePosixPath(entry.rfilename) for entry in listing.siblings or ()}
    contents = narrow(exports.sort_files(files, repository, fetch))
    wanted = [*contents.companions, *contents.models]
    for done, file in enumerate(wanted):  # Each model adds its external data to the list.
        progress(f"downloading {file}", done, len(wanted))
        path = fetch(file)
        if file in contents.models:
            wanted += sorted(_external_data(file, path) & files - {*wanted})
    # The cache learns which commit a branch names only by a request for the branch.
    with suppress(ModelError):
        fetch(wanted[0], revision)
    return path.parents[len(file.parts) - 1], contents


def _external_data(model: PurePosixPath, path: Path) -> set[PurePosixPath]:
    locations = exports.data_locations(path)
    return {PurePosixPath(posixpath.normpath(model.parent / location)) for location in locations}


def _cached_snapshot(repository: str, revision: str, error: Exception) -> Path:
    """What an earlier download left, for when the hub cannot be asked."""
    import huggingface_hub as hub

    try:
        cached = hub.scan_cache_dir(hub.constants.HF_HUB_CACHE).repos
    except (hub.errors.CacheNotFound, OSError, ValueError):
        cached = frozenset()
    for each in cached:
        for commit in (
            each.revisions if (each.repo_type, each.repo_id) == ("model", repository) else ()
        ):
            has_model = any(file.file_name.lower().endswith(".onnx") for file in commit.files)
            if has_model and revision in (*commit.refs, commit.commit_hash):
                warnings.warn(
                    f"Hugging Face cannot be reached; using the cached {repository}", stacklevel=2
                )
                return commit.snapshot_path
    raise ModelError(
        f"there is no file or folder {repository}, and it cannot be had from Hugging Face: "
        f"{_cause(error)}"
    ) from error


def _cause(error: Exception) -> str:
    from huggingface_hub import errors

    if isinstance(error, errors.GatedRepoError):
        return "the model is gated; accept its terms on its page, and set HF_TOKEN"
    if isinstance(error, errors.RepositoryNotFoundError):
        return "there is no such model; check the name, or set HF_TOKEN if it is private"
    if isinstance(error, errors.RevisionNotFoundError):
        return "there is no such revision; name a branch, tag or commit after the @"
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set and the model is not cached; unset it"
    return f"{first_line(error)}; check the name, the network and the free disk space"


@contextmanager
def _no_progress_bars() -> Iterator[None]:
    from huggingface_hub import constants, utils

    # The user's own setting, either way, stands.
    if constants.HF_HUB_DISABLE_PROGRESS_BARS is not None or utils.are_progress_bars_disabled():
        yield
        return
    utils.disable_progress_bars()
    try:
        yield
    finally:
        utils.enable_progress_bars()
