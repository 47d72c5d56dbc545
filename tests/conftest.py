"""Fixtures that tests of every part share."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import onnx_ir as ir
import pytest
from hypothesis import settings

from goboc.cli import program
from tests.checked_passes import checked

MINILM = "Xenova/all-MiniLM-L6-v2"

# The runtime and the hub's client read these when they are imported.
os.environ["ORT_DISABLE_TELEMETRY"] = os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def checked_passes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ir.passes.PassBase, "__call__", checked(ir.passes.PassBase.__call__))
        yield


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """What `Encoder` compiles stays out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GOBOC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@dataclass(frozen=True)
class Outcome:
    code: int
    stdout: str
    stderr: str

    def json(self):
        assert self.code == 0, self.stderr
        return json.loads(self.stdout, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    def error(self):
        """The message of a clean refusal: a non-zero exit, and nothing on stdout."""
        assert self.code != 0
        assert self.stdout == ""
        return self.stderr


@pytest.fixture
def run_goboc(capfd):
    """Run the command line in this process. What would be a traceback fails the test."""

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            program.main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capfd.readouterr())

    return run


@pytest.fixture(scope="module")
def browser():
    """The system's Chromium, driven by Playwright. CI must have it; elsewhere its tests skip."""
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])


def _download(filename):
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download(MINILM, filename))


@pytest.fixture(scope="session")
def minilm():
    """The float MiniLM (opset 11), in the Hugging Face cache: write nothing beside it."""
    return _download("onnx/model.onnx")


@pytest.fixture(scope="session")
def minilm_tokenizer():
    return _download("tokenizer.json")


@pytest.fixture(scope="session")
def compiled_minilm(minilm, tmp_path_factory):
    """MiniLM compiled once with the defaults. Copy it before changing it."""
    path = tmp_path_factory.mktemp("minilm") / "minilm.gobo.onnx"
    with pytest.raises(SystemExit, match=r"^0$"):
        program.main(["compile", str(minilm), "-o", str(path), "--no-check"])
    return path
