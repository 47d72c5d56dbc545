"""Lower a compiled folder to int8 matmuls, with the file names that Transformers.js asks for."""

import json
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from goboc.compiler.earlier_result import stale_files, write_manifest
from goboc.compiler.folders import blaming, copy_file
from goboc.core import ops
from goboc.core.errors import ModelError, OptionError, OutputError
from goboc.core.io.atomic import atomic_folder, check_folder, real_path
from goboc.core.io.configs import read_config
from goboc.core.io.folders import find_models, list_files
from goboc.core.io.manifests import Format
from goboc.core.io.models import load_model, save_model
from goboc.core.progress import Progress
from goboc.sources import exports
from goboc.tools.int8.file import Options, lower_file

MANIFEST, FORMAT = "goboc-int8.json", Format("goboc-int8-folder", version=1)
# Transformers.js's default in a browser, and the ending of the files that it then fetches.
_DTYPE, _ENDING = "q8", "_quantized.onnx"
_CONFIG, _SETTINGS = PurePosixPath("config.json"), "transformers.js_config"


def lower_folder(
    root: Path, output: Path, options: Options, progress: Progress
) -> dict[str, object]:
    """Sizes and counts are totals, and the drift is the worst."""
    inside, outside = sorted(map(real_path, (root, output)), reverse=True)
    if inside.is_relative_to(outside):
        raise OutputError(f"{output} is the input, holds it or is in it; name another output")
    check_folder(output, MANIFEST)
    find_models(root)
    contents = exports.sort_files(list_files(root), str(root), root.joinpath)
    compiled = [file for file in contents.models if ops.is_compiled(load_model(root / file))]
    if not compiled:
        raise ModelError(f"{root} has no model with GOBO weights; run `goboc compile` on it first")
    if options.inputs and len(compiled) > 1:
        raise OptionError(
            f"inputs are for one model, and {root} has several; lower each .onnx file with its own"
        )
    places = {file: _place(file, contents.models) for file in contents.models}
    new = exports.Contents(tuple(places.values()), (), contents.companions)
    stale, results = stale_files(output, root, new, MANIFEST, FORMAT), []
    with atomic_folder(output, MANIFEST, stale) as draft:
        for file in contents.companions:
            copy_file(root / file, draft / file)
        if _CONFIG in contents.companions:
            _set_dtype(draft / _CONFIG)
        for file, place in places.items():
            with blaming(file, several=len(places) > 1):
                if file in compiled:
                    results.append(lower_file(root / file, draft / place, options, progress))
                else:
                    save_model(load_model(root / file), draft / place)
        write_manifest(draft, [places[file] for file in compiled], MANIFEST, FORMAT)
    totals = {
        key: (max if key == "added_drift" else sum)([facts[key] for facts in results])
        for key in results[0]
        if all(key in facts for facts in results)
    }
    return {**totals, "dtype": _DTYPE}


def _place(file: PurePosixPath, models: Sequence[PurePosixPath]) -> PurePosixPath:
    """Optimum leaves its models beside the tokenizer, and Transformers.js looks in onnx/."""
    moved = "onnx" / file
    is_free = len(file.parts) == 1 and moved not in models
    return (moved if is_free else file).with_name(file.stem + _ENDING)


def _set_dtype(path: Path) -> None:
    config = read_config([path.parent], path.name)
    if not config:  # It is damaged, and stays as it is.
        return
    if not isinstance(config.get(_SETTINGS), dict):
        config[_SETTINGS] = {}
    config[_SETTINGS]["dtype"] = _DTYPE
    devices = config[_SETTINGS].get("device_config")
    for group in devices.values() if isinstance(devices, dict) else ():
        if isinstance(group, dict):
            group.pop("dtype", None)
    path.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")
