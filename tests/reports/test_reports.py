"""The pages of --report, as Chromium shows them with no network."""

import numpy as np
import onnx
import pytest

import goboc
from goboc.core import display
from goboc.core.quant.quantizer import quantize
from goboc.reports.model_page import histogram
from tests.graphs import Graph, encoder

ODD_NAME = '</svg><script>document.title="ran"</script> $x^$ & 重み'

# Every chart has drawn something, and none of its text is cut off at its edge.
_FAULTY_CHARTS = """() => [...document.querySelectorAll("svg")].filter(svg => {
  const box = svg.getBoundingClientRect();
  const outside = text => {
    const r = text.getBoundingClientRect();
    return r.left < box.left - 2 || r.right > box.right + 2
        || r.top < box.top - 2 || r.bottom > box.bottom + 2;
  };
  const texts = [...svg.querySelectorAll("text")];
  return box.height < 50 || !svg.querySelector("path") || !texts.length || texts.some(outside);
}).map(svg => svg.getAttribute("aria-label"))"""


@pytest.fixture
def show(browser):
    """Open a page, check what must hold of every page, and return its tab."""
    with browser.new_context(offline=True) as context:

        def open_page(path):
            tab, requests, complaints = context.new_page(), [], []
            tab.on("request", lambda request: requests.append(request.url))
            tab.on("console", lambda message: complaints.append(message.text))
            tab.goto(path.as_uri())
            assert (requests, complaints) == ([path.as_uri()], [])
            assert tab.locator("script").count() == 0
            assert tab.evaluate(_FAULTY_CHARTS) == []
            tab.set_viewport_size({"width": 390, "height": 800})  # A phone.
            assert tab.evaluate("document.documentElement.scrollWidth") <= 390
            return tab

        yield open_page


@pytest.fixture(scope="module")
def float_model(tmp_path_factory):
    model = encoder(layers=1)
    for item in (*model.graph.initializer, *model.graph.node):
        names = getattr(item, "input", [])
        if item.name == "pooler.dense.weight":
            item.name = ODD_NAME
        elif "pooler.dense.weight" in names:
            item.name = names[1] = ODD_NAME
    path = tmp_path_factory.mktemp("reports") / "model.onnx"
    onnx.save(model, path)
    return path


@pytest.fixture(scope="module")
def compiled(float_model):
    return goboc.compile(float_model, float_model.with_suffix(".gobo.onnx"), check=False).path


def rows(tab, heading):
    table = tab.locator(f"h2:text-is('{heading}') ~ .scroll").first
    return [row.strip().split("\t") for row in table.locator("tbody tr").all_inner_texts()]


def test_the_page_of_compile(run_goboc, show, float_model, tmp_path):
    page, out = tmp_path / "page.html", tmp_path / "out.onnx"
    arguments = "-o", out, "--set", "key=float", "--report", page, "--json"
    result = run_goboc("compile", float_model, *arguments).json()
    tab = show(page)
    assert tab.locator(".figure b").first.inner_text() == display.size(out.stat().st_size)
    assert f"{result['check']['drift']:.3f}" in tab.locator(".figures").inner_text()
    assert tab.locator(".cards svg").count() == len(result["tensors"])
    listed = [(row[1], int(row[3])) for row in rows(tab, "Compressed tensors")]
    assert listed == [(tensor["name"], tensor["bits"]) for tensor in result["tensors"]]
    assert (ODD_NAME, 3) in listed
    assert [row[3] for row in rows(tab, "What stayed float") if ".key." in row[0]] == [
        "was set to float"
    ]


def test_the_page_of_inspect_is_the_same_every_time(run_goboc, show, compiled, tmp_path):
    first, second = tmp_path / "1.html", tmp_path / "2.html"
    assert run_goboc("inspect", compiled, "--report", first).code == 0
    goboc.write_report(info := goboc.inspect(compiled), second)
    assert first.read_bytes() == second.read_bytes()
    assert show(first).locator(".cards svg").count() == len(info.tensors)


def test_a_folder_has_a_section_for_each_model(show, tmp_path):
    for name, dtype in (("a", np.float32), ("b", np.float16)):
        g = Graph(dtype=dtype)
        zeros = g.tensor(np.zeros((64, 64), dtype))
        g.op("MatMul", g.input("x", g.normal(1, 64)), zeros, outputs=["y"])
        onnx.save(g.model({"y": [1, 64]}), tmp_path / f"{name}.onnx")
    goboc.write_report(goboc.compile(tmp_path, tmp_path / "out"), tmp_path / "page.html")
    assert show(tmp_path / "page.html").locator("h1").all_inner_texts() == [
        "out",
        "a.onnx",
        "b.onnx",
    ]


def test_the_page_of_simulate(run_goboc, show, compiled, tmp_path):
    folder = goboc.lower(compiled, tmp_path / "lowered", target="gobo-accel", seq_len=8).path
    result = run_goboc("simulate", folder, "--report", tmp_path / "page.html", "--json").json()
    tab = show(tmp_path / "page.html")
    cycles = [int(row[4].replace(",", "")) for row in rows(tab, "Layers")]
    assert cycles == [layer["cycles"] for layer in result["layers"]]
    assert tab.locator(".figure b").first.inner_text() == f"{result['cycles']:,}"
    assert len(rows(tab, "Costs and their sources")) == len(result["costs"])
    assert tab.locator("svg").count() == 6


@pytest.mark.parametrize("varied", [(), ("--param", "dram.channels=1,2")])
def test_the_page_of_sweep(run_goboc, show, compiled, tmp_path, varied):
    machine = tmp_path / "<b>$mine$.toml"
    machine.write_text('extends = "gobo-accel"')
    targets = "--target", "tensor-cores+", "--target", machine, *varied
    options = "--seq-len", 8, "--timing-only", "--jobs", 1, "--report", tmp_path / "page.html"
    result = run_goboc("sweep", compiled, *targets, *options, "-o", tmp_path / "o", "--json").json()
    tab = show(tmp_path / "page.html")
    expected = [[point["label"], f"{point['cycles']:,}"] for point in result["points"]]
    assert [row[:2] for row in rows(tab, "Runs")] == expected
    charts = tab.locator("svg").all_text_contents()
    assert len(charts) == 5
    assert all("<b>$mine$" in chart for chart in charts)


def test_a_histogram_counts_every_weight_once():
    weights = np.random.default_rng(0).standard_t(3, (64, 64)).astype(np.float32) / 50
    tensor = quantize(weights, 3)
    (axes,) = histogram(tensor, weights).axes
    floats, outliers = (patch.get_data().values.sum() for patch in axes.patches)
    stems = [tuple(top) for _, top in axes.collections[0].get_segments()]
    decoded = tensor.dequantize()
    assert (floats, outliers) == (weights.size, len(tensor.outlier_values))
    assert stems == [(centroid, (decoded == centroid).sum()) for centroid in tensor.centroids]


def test_a_report_cannot_replace_a_model(run_goboc, float_model, tmp_path):
    refused = run_goboc("compile", float_model, "-o", tmp_path / "o.onnx", "--report", float_model)
    assert "ends in .html" in refused.error()
    assert not (tmp_path / "o.onnx").exists()


def test_other_results_have_no_report(tmp_path):
    with pytest.raises(goboc.OptionError, match="no report for a dict"):
        goboc.write_report({}, tmp_path / "page.html")
