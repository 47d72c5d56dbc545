"""Find the one model that a file, a folder or a Hugging Face id stands for."""

import os
from dataclasses import replace
from pathlib import Path, PurePosixPath

from goboc.core.errors import ModelError, OptionError, option
from goboc.core.io.folders import is_folder, list_files
from goboc.core.progress import Progress
from goboc.sources import exports, hub

# In the order in which sentence-transformers looks for them.
_USUAL_FILES = "onnx/model.onnx", "model.onnx"


def locate(source: str | os.PathLike[str], file: str | None, progress: Progress) -> list[Path]:
    """The model's file, and then the folder that was named, if any. `file` is a path in that."""
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"cannot take a model's files from an object of type {type(source).__name__}; "
            "give its folder, its .onnx file or its Hugging Face id"
        )
    name = os.fspath(source)

    def narrowed(contents: exports.Contents) -> exports.Contents:
        return replace(contents, models=(_choose(contents, file, name),))

    if hub.is_id(source):
        root, contents = hub.download(name, progress, narrowed)
    elif is_folder(source):
        root = Path(source)
        contents = narrowed(exports.sort_files(list_files(root), name, root.joinpath))
    elif not os.path.lexists(source):
        raise ModelError(f"{name} does not exist; check the path, or give a hub id as OWNER/NAME")
    elif file is not None:
        raise OptionError(f"{option('file')} chooses among a folder's models, and {name} is a file")
    else:
        return [Path(source)]
    return [root / contents.models[0], root]


def _choose(contents: exports.Contents, file: str | None, source: str) -> PurePosixPath:
    if file is None:
        usual = (PurePosixPath(name) for name in _USUAL_FILES)
        found = [path for path in usual if path in contents.models][:1] or list(contents.models)
        problem, choices = "has several models", contents.models
    else:
        choices, wanted = (*contents.models, *contents.variants), Path(file).as_posix()
        found = [p for p in choices if str(p) == wanted] or [p for p in choices if p.name == wanted]
        problem = f"has {'several models' if found else 'no model'} called {file}"
    if len(found) != 1:
        raise OptionError(
            f"{source} {problem}; give {option('file')} one of {', '.join(map(str, choices))}"
        )
    return found[0]
