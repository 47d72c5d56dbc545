"""Compile an exported folder or a Hugging Face repository into a folder that is ready to load."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from goboc.compiler import pipeline
from goboc.compiler.contents import totals
from goboc.compiler.earlier_result import stale_files, write_manifest
from goboc.compiler.options import CompileOptions
from goboc.compiler.result import CompileResult
from goboc.core.errors import DataError, GobocError, ModelError, OptionError, OutputError
from goboc.core.io.atomic import atomic_folder, check_folder
from goboc.core.io.configs import read_config
from goboc.core.io.folders import MANIFEST, list_files
from goboc.core.io.models import load_model, save_model
from goboc.core.progress import Progress
from goboc.passes.prepare.detect_quantized import require_float_model
from goboc.passes.weights.find_weights import find_weights
from goboc.passes.weights.names import matches
from goboc.sources import exports, hub


def compile_folder(
    source: str | os.PathLike[str],
    output: Path | None,
    options: CompileOptions,
    progress: Progress,
) -> CompileResult:
    """Compile each float model. Every file keeps its place in the folder."""
    root, contents = _open(source, progress)
    if len(contents.models) > 1 and not options.suits_any_model:
        raise OptionError(
            f"budgets and plans are for one model, and {source} has several "
            f"({_listed(contents.models)}); compile each .onnx file with its own"
        )
    if len(contents.models) > 1 and (options.pooling or options.normalize or options.outputs):
        raise OptionError(
            f"pooling and a choice of outputs are for one model, and {source} has several "
            f"({_listed(contents.models)}); compile the .onnx file of the one you want"
        )
    if output is None or output.suffix.lower() == ".onnx":
        if len(contents.models) > 1:
            raise OptionError(
                f"{source} has several models ({_listed(contents.models)}); "
                "name a folder as the output, or compile one of them"
            )
        return pipeline.compile_model(root / contents.models[0], output, options, progress)
    if root.resolve().is_relative_to(output.resolve()):
        raise OutputError(f"{output} is the input or holds it; name another output")

    check_folder(output, MANIFEST)
    stale = stale_files(output, root, contents)
    jobs = _jobs(root, contents.models, options)
    with atomic_folder(output, MANIFEST, stale) as draft:
        for file in contents.companions:
            copy_file(root / file, draft / file)
            if file.name == "config.json":
                _describe_result(draft / file, has_lost_variants=bool(contents.variants))
        for file in (file for file in contents.models if file not in jobs):
            with blaming(file, several=True):
                save_model(load_model(root / file), draft / file)
        drafts, unfed = _compile_all(root, draft, jobs, len(contents.models) > 1, progress)
        write_manifest(draft, jobs)
    results = [
        replace(drafts[file], path=output / file, _stored=output.absolute() / file) for file in jobs
    ]
    notes = _notes(contents, jobs)
    if len(jobs) > 1 and (options.has_examples or options.chooses_widths):
        notes += _notes_on_calibration(drafts, unfed, options)
    return _totals(output, results, notes)


def _compile_all(
    root: Path,
    draft: Path,
    jobs: Mapping[PurePosixPath, CompileOptions],
    several: bool,
    progress: Progress,
) -> tuple[dict[PurePosixPath, CompileResult], dict[PurePosixPath, DataError]]:
    """Each model's result, and the cause for each that went without the user's examples.

    Those come last, so that examples which feed no model are refused before any long work.
    """
    results = {}
    unfed: dict[PurePosixPath, DataError] = {}
    for file, options in jobs.items():
        with blaming(file, several=several):
            try:
                results[file] = pipeline.compile_model(root / file, draft / file, options, progress)
            except DataError as error:
                if not options.has_examples or len(unfed) + 1 == len(jobs):
                    raise
                unfed[file] = error
    for file, cause in unfed.items():
        with blaming(file, several=True):
            warnings.warn(f"compiled without your examples: {cause}", stacklevel=2)
            options = jobs[file].without_examples()
            results[file] = pipeline.compile_model(root / file, draft / file, options, progress)
    return results, unfed


def _open(source: str | os.PathLike[str], progress: Progress) -> tuple[Path, exports.Contents]:
    if hub.is_id(source):
        return hub.download(os.fspath(source), progress)
    root = Path(source)
    return root, exports.sort_files(list_files(root), os.fspath(source), root.joinpath)


def _jobs(
    root: Path, files: Sequence[PurePosixPath], options: CompileOptions
) -> dict[PurePosixPath, CompileOptions]:
    """The models that have weights to compress, each with the patterns that match in it."""
    if len(files) == 1:
        return {files[0]: options}
    # An iterator can be read only once.
    given = {"calibrate": options.calibrate, "inputs": options.inputs}
    lists: dict[str, Any] = {key: list(x) for key, x in given.items() if isinstance(x, Iterator)}
    options, jobs = replace(options, **lists), {}
    for file in files:
        with blaming(file, several=True):
            names = _weight_names(root / file)
        if names:
            matched = {key: bits for key, bits in options.overrides.items() if matches(key, names)}
            jobs[file] = replace(options, overrides=matched)
    if not jobs:
        raise ModelError(
            f"nothing to compress: {_listed(files)} are already quantized or have no weight "
            "matrix; compile the folder of the float models"
        )
    for pattern in options.overrides:
        if not any(pattern in job.overrides for job in jobs.values()):
            raise OptionError(
                f"the pattern {pattern!r} matches no weight in {_listed(files)}; "
                "use whole words, or * for any text"
            )
    return jobs


def _weight_names(path: Path) -> list[str]:
    """All that a pattern could match; nothing if the model has no weight to compress."""
    model = load_model(path)
    try:
        require_float_model(model)
    except ModelError:
        return []
    pipeline.prepare(model)
    survey = find_weights(model)
    names = [name for weight in survey.weights for name in weight.aliases]
    return names and names + [name for tensor in survey.floats for name in tensor.aliases]


def copy_file(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        file = source.open("rb") if source.is_file() else None
    except OSError as error:
        raise ModelError(f"cannot read {source}: {error.strerror}; check the file") from error
    if file is None:
        raise ModelError(f"{source} is a broken link or not a regular file; restore or remove it")
    with file, target.open("wb") as copy:
        shutil.copyfileobj(file, copy)


def _describe_result(path: Path, *, has_lost_variants: bool) -> None:
    """Transformers.js fetches the files that its settings in a config.json lead it to expect."""
    config = read_config([path.parent], path.name)
    settings, before = config.get("transformers.js_config"), json.dumps(config)
    if not isinstance(settings, dict):
        return
    devices = settings.get("device_config")
    for group in (settings, *(devices.values() if isinstance(devices, dict) else ())):
        if isinstance(group, dict) and "use_external_data_format" in group:
            group["use_external_data_format"] = False
        if isinstance(group, dict) and "dtype" in group and has_lost_variants:
            group["dtype"] = "fp32"  # Which is its word for the file with no suffix.
    if json.dumps(config) != before:
        path.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")


@contextmanager
def blaming(file: PurePosixPath, *, several: bool) -> Iterator[None]:
    """With `several` models, errors and warnings say which one they are about."""
    show = warnings.showwarning

    def show_named(message: Warning | str, *rest: Any) -> None:
        show(f"{file}: {message}", *rest)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_named if several else show  # type: ignore[assignment]
            yield
    except GobocError as error:
        if several and error.path is None:
            error.args = (f"{file}: {error}",)
        raise


def _notes(contents: exports.Contents, jobs: Mapping[PurePosixPath, object]) -> list[str]:
    groups = {
        "Copied, having no float weight to compress": [f for f in contents.models if f not in jobs],
        "Left out, as other forms of the same model": contents.variants,
    }
    return [f"{what}: {_listed(files)}." for what, files in groups.items() if files]


def _notes_on_calibration(
    results: Mapping[PurePosixPath, CompileResult],
    unfed: Mapping[PurePosixPath, DataError],
    options: CompileOptions,
) -> list[str]:
    notes = [f"Your examples do not fit {file}: {cause}." for file, cause in unfed.items()]
    if options.calibrate is None and not options.chooses_widths:
        return notes
    done = [f for f, result in results.items() if result.calibration and result.calibration.used]
    groups = {"Calibrated": done, "Not calibrated": [file for file in results if file not in done]}
    return [f"{what}: {_listed(sorted(files))}." for what, files in groups.items() if files] + notes


def _totals(output: Path, results: list[CompileResult], notes: list[str]) -> CompileResult:
    first = results[0]
    if len(results) == 1:
        return replace(first, path=output, notes=(*first.notes, *notes), models=(first,))
    before, after = sum(r.input_bytes for r in results), sum(r.output_bytes for r in results)
    checks = [result.check for result in results if result.check]
    return CompileResult(
        path=output,
        input_bytes=before,
        output_bytes=after,
        ratio=before / after,
        # An unchecked model counts as the worst, so that the total never vouches for it.
        check=max(checks, key=lambda check: (check.drift is None, check.drift or 0), default=None),
        notes=tuple(notes),
        **totals(results),
    )


def _listed(files: Sequence[PurePosixPath]) -> str:
    return ", ".join(map(str, files))
