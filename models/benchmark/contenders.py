"""goboc's compiled forms and their peers: where each file comes from, and what runs it."""

import functools
import importlib
import importlib.util
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import goboc
from models import zoo
from models.peers import PEERS, peer_path

# The flags of `goboc compile` for each of goboc's forms.
OURS = {"paper": ("--skip-padding",), "faithful": ("--preset", "faithful")}
# The module in `engines`, the packages that it needs, and the form.
OPTIONAL = {
    "CTranslate2 int8": ("ctranslate2", ("ctranslate2",), "int8"),
    "OpenVINO int8": ("openvino", ("openvino", "nncf"), "int8"),
    "llama.cpp Q8_0": ("llama", ("llama_cpp", "gguf"), "Q8_0"),
    "llama.cpp Q4_0": ("llama", ("llama_cpp", "gguf"), "Q4_0"),
}
RUNTIMES = {f"ONNX Runtime {peer}": peer for peer in PEERS}


@dataclass(frozen=True)
class Form:
    """One of the zoo's models, as a file or folder, and the module in `engines` that runs it."""

    model: str
    label: str
    path: Path
    library: str = "onnxruntime"

    @property
    def is_ours(self) -> bool:
        return self.label.startswith("goboc")

    def contender(self) -> goboc.Contender:
        if self.library == "onnxruntime":
            return goboc.Contender(self.path)
        return goboc.Contender(self.path, engine=engine_of(self))


def engine_of(form: Form) -> functools.partial:
    return functools.partial(library(form.library).Engine, form.model)


def library(name: str) -> ModuleType:
    return importlib.import_module(f"models.benchmark.engines.{name}")


def installed_peers() -> list[str]:
    usable = (
        k for k, (_, needs, _) in OPTIONAL.items() if all(map(importlib.util.find_spec, needs))
    )
    return [*RUNTIMES, *usable]


def peer(model: str, label: str, data: Path) -> Form:
    """Converted on first use, and then from the zoo's cache. Imports the peer's library."""
    if label in RUNTIMES:
        return Form(model, label, peer_path(model, RUNTIMES[label]))
    module, _, form = OPTIONAL[label]
    return Form(model, label, library(module).convert(model, form, data), module)


def ours(model: str, preset: str, folder: Path) -> Form:
    target = folder / f"{model}-{preset}.gobo.onnx"
    compile_model(model, target, OURS[preset])
    return Form(model, f"goboc {preset}", target)


def compile_model(model: str, target: Path, flags: Sequence[str] = ()) -> float:
    """The seconds it took. Not in this process, which would keep the memory."""
    source = zoo.model_path(model)
    return run_python("-m", "goboc", "compile", source, "-o", target, "--no-check", *flags)


def run_python(*arguments: str | Path) -> float:
    """The seconds that Python takes with these arguments."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start
