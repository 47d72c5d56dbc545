"""Time today's encoders at their published sizes, beside ONNX Runtime's int8 forms.

    python -m models.benchmark.encoders --prepare         # export, quantize and compile, once
    python -m models.benchmark.encoders                   # every model, at 16, 128 and 512 tokens
    python -m models.benchmark.encoders modernbert --tokens 4096 --memory 8192
    python -m models.benchmark.encoders --padding

The weights are seeded random numbers, so this says nothing of accuracy.
"""

import argparse
import functools
import tempfile
import timeit
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

import goboc
from models.benchmark.footprints import apart, resident
from models.benchmark.measurements import lead, say
from models.cache import build_once, cache_folder
from models.examples import Feeds
from models.families import FAMILIES, build, export, family_path
from models.peers import peer_label, quantize_int8

TITLES = {"modernbert": "ModernBERT-base", "nomic-bert": "nomic-bert", "gemma3": "EmbeddingGemma"}
_LONGEST_BENCHED = 1024  # Past it a run takes many seconds, and the better of two counts.
_IDS = 30_000  # Every vocabulary has as many.
_FUSED_OPSET = 23  # Which has Attention, RotaryEmbedding and RMSNormalization.


def peers(name: str, plain_only: bool) -> list[Path]:
    """`quantize_dynamic` of the leanest plain export, and of one with ONNX's fused ops."""
    exports = [_plain(name)]
    if not plain_only:
        exports.append(family_path(name, "published", "dynamo", "sdpa", _FUSED_OPSET))
    return [_quantized(source) for source in exports]


def _quantized(source: Path) -> Path:
    # The quantizer would take ONNX's Attention for the runtime's, and write an invalid model.
    write = functools.partial(quantize_int8, source, op_types=["MatMul", "Gather"])
    return build_once(source.with_name(f"{peer_label('int8')}.onnx"), write)


def _plain(name: str) -> Path:
    return family_path(name, "published", "torchscript", "eager")


def compiled(name: str, folder: Path) -> Path:
    target = folder / f"{name}.gobo.onnx"
    if not target.exists():
        goboc.compile(_plain(name), target, preset="paper", check=False)
    return target


def one_text(tokens: int) -> Feeds:
    ids = np.random.default_rng(tokens).integers(3, _IDS, (1, tokens))
    return {"input_ids": ids, "attention_mask": np.ones_like(ids)}


def added_bytes(model: Path, tokens: int, threads: int) -> int:
    """What a loaded session's process grows by in one run, in a new process."""
    return apart(_added_bytes, model, tokens, threads)


def _added_bytes(model: Path, tokens: int, threads: int) -> int:
    session, feeds = _session(model, threads), one_text(tokens)
    before = resident()
    outputs = session.run(None, feeds)  # The runtime and the kernel keep all that a run takes.
    added = resident() - before
    del outputs
    return added


def _time(name: str, model: Path, given: argparse.Namespace) -> None:
    def show(tokens: object, seconds: list[float], ratio: float) -> None:
        times = " | ".join(f"{each * 1e3:,.1f}" for each in seconds) + " |" * given.plain_only
        print(f"| {TITLES.get(name, name)} | {tokens} | {times} | {ratio:.2f}x |", flush=True)

    others = peers(name, given.plain_only)
    if inputs := {str(n): one_text(n) for n in given.tokens if n <= _LONGEST_BENCHED}:
        measured = goboc.bench(
            model, others, inputs=inputs, threads=given.threads, seconds=given.seconds, loads=1
        ).models
        for ours, *theirs in zip(*(each.timings for each in measured), strict=True):
            ratio = lead(ours.round_seconds, [each.round_seconds for each in theirs])
            show(ours.input, [each.seconds for each in (ours, *theirs)], ratio)
    for tokens in (n for n in given.tokens if n > _LONGEST_BENCHED):
        sessions = [_session(path, given.threads) for path in (model, *others)]
        runs = [functools.partial(session.run, None, one_text(tokens)) for session in sessions]
        best = _in_turns(runs, 2).min(axis=0).tolist()
        show(tokens, best, min(best[1:]) / best[0])


def _in_turns(runs: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """Seconds, by round and run."""
    return np.array([[timeit.timeit(run, number=1) for run in runs] for _ in range(rounds)])


def _time_padding(folder: Path, given: argparse.Namespace) -> None:
    """One batch, padded on either side, through four causal layers of Qwen3-Embedding's size."""

    def write(target: Path) -> None:
        model = build("qwen3", "published", num_hidden_layers=4, vocab_size=_IDS)
        export(model, target, "torchscript")

    source = build_once(cache_folder() / "families" / "qwen3-four-layers" / "model.onnx", write)
    last = {"pooling": "last", "outputs": ["sentence_embedding"]}
    forms: dict[str, dict[str, Any]] = {"last token": last, "every position": {}}
    for label, options in forms.items():
        if not (model := folder / f"qwen3 {label}.gobo.onnx").exists():
            goboc.compile(source, model, preset="paper", check=False, **options)
    if given.prepare:
        return
    ids = one_text(8 * 64)["input_ids"].reshape(8, 64)
    mask = (np.arange(64) < np.arange(8, 65, 8)[:, None]).astype(np.int64)
    right = {"input_ids": ids, "attention_mask": mask}
    sides = right, {name: np.ascontiguousarray(x[:, ::-1]) for name, x in right.items()}
    for label in forms:
        session = _session(folder / f"qwen3 {label}.gobo.onnx", given.threads)
        runs = [functools.partial(session.run, None, feeds) for feeds in sides]
        rounds = _in_turns(runs, 10)[1:]
        ratio = np.median(rounds[:, 1] / rounds[:, 0])
        print(f"Qwen3, {label}: left padding takes {ratio:.2f} of right padding's time.")


def _session(model: Path, threads: int) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    return goboc.session(model, options)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m models.benchmark.encoders",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"of {', '.join(FAMILIES)}")
    add("--tokens", type=int, nargs="*", default=[16, 128, 512], help="the lengths to time")
    add("--memory", type=int, nargs="+", default=[], help="the lengths to measure memory at")
    add("--padding", action="store_true", help="instead, time left against right padding")
    add("--plain-only", action="store_true", help="leave out opset 23, which exports slowly")
    add("--threads", type=int, default=2, help="of each timed session (%(default)s)")
    add("--seconds", type=float, default=2.0, help="for each form at each length (%(default)s)")
    add("--folder", type=Path, help="keeps the compiled models, and uses those that it has")
    add("--prepare", action="store_true", help="only export, quantize and compile")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in FAMILIES]:
        parser.error(f"there is no family {unknown[0]!r}; choose from {', '.join(FAMILIES)}")
    if given.tokens and not (given.prepare or given.padding):
        print("| Model | Tokens | goboc, ms | int8, ms | int8 at opset 23, ms | Lead |")
        print("| --- | ---: | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory(prefix="goboc-benchmark-") as scratch:
        (folder := given.folder or Path(scratch)).mkdir(parents=True, exist_ok=True)
        if given.padding:
            _time_padding(folder, given)
            return
        for name in given.names or TITLES:
            say(f"{name}: exporting, quantizing and compiling")
            model = compiled(name, folder)
            if given.prepare:
                peers(name, given.plain_only)
                continue
            if given.tokens:
                _time(name, model, given)
            for tokens in given.memory:
                added = added_bytes(model, tokens, given.threads)
                print(f"{name} adds {added / 1e6:,.0f} MB at {tokens:,} tokens.", flush=True)


if __name__ == "__main__":
    main()
