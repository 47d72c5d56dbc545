"""Run a model on onnxruntime-web in Chromium, each in a page of its own."""

import base64
import json
import shutil
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from playwright.sync_api import Browser, sync_playwright
from playwright.sync_api import Page as BrowserPage

from models.examples import Feeds

PACKAGES = Path(__file__).parents[2] / "build/web/node_modules"
_LOADS = 3

# WebAssembly's memory never shrinks, so its size after a load is also the peak.
_PAGE = """<!doctype html><script type="module">
import * as ort from "./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs";
let memory, session;
WebAssembly.Memory = new Proxy(WebAssembly.Memory, {
  construct: (Memory, options) => (memory = new Memory(...options)),
});
const tensors = (feeds) => Object.fromEntries(Object.entries(feeds).map(([name, rows]) =>
  [name, new ort.Tensor("int64", rows.flat().map(BigInt), [rows.length, rows[0].length])]));
window.bench = {
  async load(url) {
    const file = await (await fetch(url)).arrayBuffer(), start = performance.now();
    session = await ort.InferenceSession.create(file);
    return [(performance.now() - start) / 1000, memory.buffer.byteLength];
  },
  async time([feeds, seconds]) {
    const inputs = tensors(feeds), start = performance.now();
    let runs = 0;
    do { await session.run(inputs); runs++; } while (performance.now() - start < 1000 * seconds);
    return (performance.now() - start) / 1000 / runs;
  },
  async run(feeds) {
    const { data, dims } = (await session.run(tensors(feeds)))[session.outputNames[0]];
    return [new Uint8Array(data.buffer, data.byteOffset, data.byteLength).toBase64(), dims];
  },
};
</script>"""


class Page:
    """One session, on the one thread that a page has unless it is cross-origin isolated.

    Attributes:
        load_seconds: from the file's bytes to a session, which includes starting the runtime; the
            median of `_LOADS` new pages.
        load_bytes: the size of WebAssembly's memory after that.
    """

    _page: BrowserPage

    def __init__(self, browser: Browser, address: str, file: str) -> None:
        times: list[float] = []
        for _ in range(_LOADS):
            if times:
                self._page.close()
            self._page = browser.new_page()
            self._page.goto(address)
            seconds, self.load_bytes = self._call("load", file)
            times.append(seconds)
        self.load_seconds = float(np.median(times))

    def time(self, feeds: Feeds, seconds: float) -> float:
        """The mean time of the runs, at least one, that fill `seconds`."""
        return float(self._call("time", [_listed(feeds), seconds]))

    def run(self, feeds: Feeds) -> np.ndarray:
        """The first output."""
        data, shape = self._call("run", _listed(feeds))
        return np.frombuffer(base64.b64decode(data), np.float32).reshape(shape)

    def _call(self, method: str, argument: object) -> Any:
        return self._page.evaluate(f"given => bench.{method}(given)", argument)


@contextmanager
def pages(models: Sequence[Path]) -> Iterator[tuple[list[Page], str]]:
    """A page for each model, and the versions of the runtime and the browser."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    manifest = PACKAGES / "onnxruntime-web/package.json"
    if not program or not manifest.exists():
        sys.exit(
            "this needs Chromium on PATH, and `npm install --prefix build/web onnxruntime-web`"
        )
    with TemporaryDirectory() as folder, serving(Path(folder)) as address:
        Path(folder, "index.html").write_text(_PAGE)
        Path(folder, "node_modules").symlink_to(PACKAGES)
        for number, model in enumerate(models):
            Path(folder, f"{number}.onnx").symlink_to(model.absolute())
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])
            runtime = json.loads(manifest.read_bytes())["version"]
            yield (
                [Page(browser, address, f"{number}.onnx") for number in range(len(models))],
                f"onnxruntime-web {runtime} in Chromium {browser.version.partition('.')[0]}",
            )


@contextmanager
def serving(folder: Path) -> Iterator[str]:
    """Serve `folder` to this machine, and yield its address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


class _QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_: object, **__: object) -> None:
        pass


def _listed(feeds: Feeds) -> dict[str, Any]:
    return {name: array.tolist() for name, array in feeds.items()}
