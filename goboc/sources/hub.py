"""Download a Hugging Face repository's ONNX models, and not its other forms of the weights."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from goboc.core.errors import ModelError, first_line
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
    return os.path.isdir(source) or is_id(source)  # noqa: PTH112 (never raises)


def download(source: str, progress: Progress) -> tuple[Path, exports.Contents]:
    """The repository's folder in the Hugging Face cache, and what in it is to be compiled."""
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
        files = [PurePosixPath(entry.rfilename) for entry in listing.siblings or ()]
    except Exception as error:
        files = _cached_files(repository, revision, error)
    contents = exports.sort_files(files, repository)
    models = contents.models
    data = [file for file in files if any(exports.may_hold_tensors(file, m) for m in models)]
    wanted = list(dict.fromkeys([*contents.companions, *data, *models]))
    for done, file in enumerate(wanted):
        progress(f"downloading {file}", done, len(wanted))
        try:
            with _no_progress_bars():
                path = hub.hf_hub_download(repository, str(file), revision=revision or None)
        except Exception as error:
            raise ModelError(f"cannot download {file} of {source}: {_cause(error)}") from error
    return Path(path).parents[len(wanted[-1].parts) - 1], contents


def _cached_files(repository: str, revision: str, error: Exception) -> list[PurePosixPath]:
    """What an earlier download left, for when the hub cannot be asked."""
    import huggingface_hub as hub

    config = hub.try_to_load_from_cache(repository, "config.json", revision=revision or None)
    files = exports.list_files(Path(config).parent) if isinstance(config, str) else []
    if not any(file.suffix == ".onnx" for file in files):
        raise ModelError(
            f"there is no file or folder {repository}, and it cannot be had from Hugging Face: "
            f"{_cause(error)}"
        ) from error
    warnings.warn(f"Hugging Face cannot be reached; using the cached {repository}", stacklevel=2)
    return files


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
