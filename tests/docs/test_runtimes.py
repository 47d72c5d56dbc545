"""The recipes of docs/runtimes.md, taken from the page and compared with Python's results."""

import os
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from tests.docs.pages import ROOT, blocks
from tests.graphs import run_kernel, run_stock

PAGE = ROOT / "docs/runtimes.md"
WEB_PACKAGES = ROOT / "build/web/node_modules"
HELLO_WORLD = {
    "input_ids": np.array([[101, 7592, 2088, 102]]),
    "attention_mask": np.ones((1, 4), np.int64),
    "token_type_ids": np.zeros((1, 4), np.int64),
}


def recipe(language):
    (block,) = (block for block in blocks(PAGE) if block.language == language)
    return block.code


@pytest.mark.recipes
def test_a_native_program_runs_the_ort_folder(readers_folder, run_goboc):
    assert run_goboc("lower", "model.gobo.onnx", "--target", "ort", "-o", "deploy").code == 0
    (library,) = Path(onnxruntime.__file__).parent.glob("capi/libonnxruntime.so.*")
    Path("libonnxruntime.so.1").symlink_to(library)
    Path("embed.c").write_text(recipe("c"))
    include = os.environ["ORT_INCLUDE"]  # `make test-recipes` fetches the runtime's header.
    flags = ["-Wall", "-Werror", "-I", include, f"-Wl,-rpath,{readers_folder}"]
    subprocess.run(["cc", "embed.c", library, *flags, "-o", "embed"], check=True)
    printed = np.array(subprocess.check_output(["./embed"]).split(), float)
    # Only the kernel gives these to five places; the stock runtime's are a few percent away.
    (expected,) = run_kernel("model.gobo.onnx", HELLO_WORLD)
    np.testing.assert_allclose(printed, expected[0, 0, :8], atol=1e-5)


@pytest.mark.recipes
def test_a_browser_runs_the_file_with_no_library(readers_folder, browser):
    Path("node_modules").symlink_to(WEB_PACKAGES.resolve(strict=True))
    Path("index.html").write_text(recipe("html"))
    handler = partial(SimpleHTTPRequestHandler, directory=readers_folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, browser.new_page() as tab:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            tab.on("pageerror", print)
            tab.goto(f"http://127.0.0.1:{server.server_port}/")
            printed = tab.locator("#result:not(:empty)").inner_text(timeout=180_000)
        finally:
            server.shutdown()
    (expected,) = run_stock("model.gobo.onnx", HELLO_WORLD)
    np.testing.assert_allclose(np.array(printed.split(","), float), expected[0, 0, :8], atol=1e-4)


@pytest.mark.recipes
def test_sentence_transformers_and_optimum_load_a_compiled_folder(readers_folder):
    names = {}
    for block in blocks(PAGE):
        if block.language == "python" and block.excuse:
            block.execute(PAGE, names)

    floats = names["exported"].encode(["A dog is chasing a ball.", "The library opens at nine."])
    cosines = (floats * names["vectors"]).sum(axis=1)
    assert ((cosines > 0.8) & (cosines < 0.999)).all()

    # Both went through the kernel, or they would not agree with it this closely.
    feeds = {name: tensor.numpy() for name, tensor in names["tokens"].items()}
    states = run_kernel("minilm/onnx/model.onnx", feeds)[0]
    np.testing.assert_allclose(names["states"], states, atol=1e-5)
    mean = states[0].mean(axis=0)
    np.testing.assert_allclose(names["vectors"][0], mean / np.linalg.norm(mean), atol=1e-3)
