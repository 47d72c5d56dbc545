"""`make demo`: compile MiniLM, search real sentences with it, and simulate the accelerator."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from rich import box
from rich.console import Console
from rich.table import Table

import goboc
from models import peers, zoo
from models.examples import SENTENCES

QUERIES = (
    "Bad weather delayed the boat.",
    "A puppy is playing on the ice.",
    "How should I cook this?",
    "Is the new medicine effective?",
)
TOKENS = 32
MACHINE = "gobo-accel"


def main(folder: Path = Path("build/demo")) -> None:
    print(
        "Downloading Xenova/all-MiniLM-L6-v2 (90 MB, once), compiling and calibrating it...",
        flush=True,
    )
    source, compiled = zoo.model_path("minilm"), folder / "minilm.gobo.onnx"
    result = goboc.compile(source, compiled, preset="faithful")
    goboc.write_report(result, folder / "model.html")
    print(f"Wrote {compiled}, {result.ratio:.1f} times smaller, with the preset `faithful`.")

    vectors = embed(goboc.session(compiled), [*QUERIES, *SENTENCES])
    _search(vectors)
    print("\nQuantizing it to int8 too, and timing the three models...", flush=True)
    _compare(compiled, vectors, {"float": source, "int8": peers.peer_path("minilm", "int8")})
    print(f"\nCompiling it to the paper's 3 bits for {MACHINE}, and simulating...", flush=True)
    _simulate(goboc.compile(source, check=False).model, folder)
    print(f"\nFor charts, open {folder / 'model.html'} and {folder / 'simulation.html'}.")


def tokenize(sentences: Sequence[str]) -> dict[str, np.ndarray]:
    tokenizer = zoo.tokenizer("minilm")
    tokenizer.enable_padding()
    encodings = tokenizer.encode_batch(list(sentences))
    return {
        "input_ids": np.array([encoding.ids for encoding in encodings]),
        "attention_mask": np.array([encoding.attention_mask for encoding in encodings]),
        "token_type_ids": np.array([encoding.type_ids for encoding in encodings]),
    }


def embed(session: onnxruntime.InferenceSession, sentences: Sequence[str]) -> np.ndarray:
    """A unit vector for each sentence: the mean of its tokens' states."""
    inputs = tokenize(sentences)
    (states,) = session.run(None, inputs)
    vectors = (states * inputs["attention_mask"][..., None]).sum(axis=1)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _nearest(vectors: np.ndarray) -> np.ndarray:
    return (vectors[: len(QUERIES)] @ vectors[len(QUERIES) :].T).argmax(axis=1)


def _search(vectors: np.ndarray) -> None:
    print(f"\nThe nearest of {len(SENTENCES)} sentences, through the kernel:")
    for query, nearest in zip(QUERIES, _nearest(vectors), strict=True):
        print(f"  {query}\n    -> {SENTENCES[nearest]}")


def _compare(compiled: Path, vectors: np.ndarray, others: dict[str, Path]) -> None:
    timed = goboc.bench(compiled, list(others.values()), seq_len=TOKENS, loads=1)
    embedded = {"goboc": vectors} | {
        name: embed(onnxruntime.InferenceSession(path), [*QUERIES, *SENTENCES])
        for name, path in others.items()
    }
    floats = embedded["float"]
    table = Table("", box=box.SIMPLE_HEAD, show_edge=False)
    for header in ("Size", "Memory", f"{TOKENS} tokens", "Cosine to float", "Same answers"):
        table.add_column(header, justify="right")
    for (name, each), model in zip(embedded.items(), timed.models, strict=True):
        table.add_row(
            name,
            f"{model.bytes / 1e6:.1f} MB",
            f"{model.memory_bytes / 1e6:.0f} MB",
            f"{model.timings[0].seconds * 1e3:.2f} ms",
            f"{(each * floats).sum(axis=1).mean():.3f}",
            f"{(_nearest(each) == _nearest(floats)).sum()} of {len(QUERIES)}",
        )
    path = timed.models[0].cpu_path
    print(f"\nSize, speed and agreement on {timed.cpu} ({path}), {timed.threads} threads:\n")
    Console().print(table)
    print("\nint8 is ONNX Runtime's own, at its most accurate. `--preset small` is smaller still.")


def _simulate(compiled: onnx.ModelProto, folder: Path) -> None:
    inputs = tokenize(SENTENCES[:1])
    tokens = inputs["input_ids"].shape[1]
    lowered = goboc.lower(compiled, folder / MACHINE, target=MACHINE, seq_len=tokens)
    run = goboc.simulate(lowered.path, inputs)
    goboc.write_report(run, folder / "simulation.html")
    assert run.check is not None
    print(
        f"\nLowered to {lowered.path}, and simulated one sentence of {tokens} tokens:\n"
        f"  {run.cycles:,} cycles, {run.dram_bytes / 1e6:.1f} MB of DRAM traffic, "
        f"{run.energy_joules * 1e3:.2f} mJ\n"
        f"  outputs within {run.check.distance:.1e} (relative L2) of ONNX Runtime's"
    )
    if not run.check.passed:
        sys.exit("The simulated outputs are wrong.")


if __name__ == "__main__":
    main()
