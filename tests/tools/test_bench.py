import os
import re

import numpy as np
import onnx
import psutil
import pytest
from tokenizers import Tokenizer
from tokenizers.models import WordLevel
from tokenizers.pre_tokenizers import Whitespace

import goboc
from goboc.backends.ort import cpu_path
from goboc.tools.bench.inputs import batched
from goboc.tools.bench.result import summarize
from tests.engines import Recorder
from tests.graphs import Graph, encoder, encoder_inputs

QUICK = "--seconds", 0.003, "--loads", 1, "--threads", 1
_BRIEFLY = {"seconds": 0.003, "loads": 1}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    onnx.save(encoder(layers=1), folder / "float.onnx")
    goboc.compile(folder / "float.onnx", folder / "gobo.onnx", check=False)
    return folder / "gobo.onnx", folder / "float.onnx"


def test_json_has_each_model_on_each_input(run_goboc, models):
    compiled, plain = models
    arguments = compiled, "--against", plain, compiled, "--exact", "--stock", "--batch", 2
    result = run_goboc(
        "bench", *arguments, "--seq-len", "3,5", "--seq-len", 3, *QUICK, "--json"
    ).json()
    assert [(model["path"], model["runtime"], model["cpu_path"]) for model in result["models"]] == [
        (str(compiled), "kernel", cpu_path()),
        (str(compiled), "exact", cpu_path()),
        (str(compiled), "stock", None),
        (str(plain), "stock", None),
        (str(compiled), "kernel", cpu_path()),
    ]
    assert result["threads"] == 1
    assert result["models"][3]["bytes"] == plain.stat().st_size
    for model in result["models"]:
        assert [timing["input"] for timing in model["timings"]] == ["2 x 3", "2 x 5"]
        for timing, first in zip(model["timings"], result["models"][0]["timings"], strict=True):
            assert 0 < timing["quartiles"][0] <= timing["seconds"] <= timing["quartiles"][1]
            assert timing["speedup"] == pytest.approx(timing["seconds"] / first["seconds"])
            assert timing["runs"] >= 3
            low, median, high = timing["speedup_by_round"]
            assert 0 < low <= median <= high


def test_the_speedup_by_round_is_not_misled_by_a_busy_spell():
    # The host halves both models' speed from the middle of the third round on.
    first = [[1.0] * 4] * 3 + [[2.0] * 2] * 5
    other = [[1.5] * 2] * 2 + [[3.0]] * 6
    timing = summarize("x", other, first)
    assert (timing.seconds, timing.runs, timing.speedup) == (3.0, 10, 3.0)
    assert timing.speedup_by_round == (1.5, 1.5, 1.5)


def test_the_table_has_the_speedup_by_round_with_its_spread(run_goboc, models):
    outcome = run_goboc("bench", models[0], "--against", models[1], "--seq-len", 3, *QUICK)
    median, low, high = map(float, re.search(r"(\S+) \((\S+) to (\S+)\)", outcome.stdout).groups())
    assert low <= median <= high


def test_the_table_names_the_cpu_path_and_takes_stored_inputs(run_goboc, models, tmp_path):
    np.savez(tmp_path / "inputs.npz", **encoder_inputs(3, 7))
    outcome = run_goboc("bench", models[0], "--inputs", tmp_path / "inputs.npz", *QUICK)
    assert (outcome.code, outcome.stderr) == (0, "")
    assert f"kernel ({cpu_path()})" in outcome.stdout
    assert "3 x 7" in outcome.stdout


def test_inputs_may_be_arrays_by_name_as_for_the_other_functions(models):
    result = goboc.bench(models[0], inputs=encoder_inputs(3, 7), threads=1, seconds=0.003, loads=1)
    assert [timing.input for timing in result.models[0].timings] == ["3 x 7"]


def test_memory_is_each_sessions_own_and_fixed_shapes_run_once(models, tmp_path):
    g = Graph()
    y = g.op("Add", g.input("x", g.normal(1)), np.ones(10_000_000, np.float32))
    onnx.save(g.model({g.op("ReduceSum", y): [1]}), tmp_path / "large.onnx")
    forced = goboc.Contender(models[0], cpu_path="portable")
    result = goboc.bench(forced, tmp_path / "large.onnx", seq_len=[4, 4], seconds=0.003, loads=2)
    small, large = result.models
    assert small.cpu_path == "portable"
    assert len(large.timings) == 1
    assert small.memory_bytes < 40e6 < min(large.memory_bytes, large.peak_load_bytes)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["missing.onnx"], 2, "write --against missing.onnx"),
        (["--against", "missing.onnx"], 3, "missing.onnx does not exist"),
        (["--seq-len", 0], 2, "--seq-len takes whole numbers"),
        (["--seconds", "nan"], 2, "--seconds takes a positive number"),
        (["--threads", 100_000], 2, "at most 1024"),
        (["--shape", "ids=1x4"], 2, "the inputs are input_ids, "),
        (["--shape", "input_ids=1x4x2"], 2, "the shape [1, 4, 2], but the model takes"),
        (["--inputs", "a.npz", "--batch", 2], 2, "--inputs sets every size"),
        (["--inputs", "a.txt"], 5, "not an .npz file"),
        (["--texts", "a.txt", "--seq-len", 3], 2, "--texts sets the inputs; leave out --seq-len"),
        (["--tokenizer", "a.json"], 2, "--tokenizer is for text; add --texts"),
        (["--texts", "a.txt"], 5, "a.txt"),
        (["--seq-len", 200], 5, "gobo.onnx cannot run the input 1 x 200"),
    ],
)
def test_bad_input_gets_one_message(run_goboc, models, arguments, code, message):
    children = psutil.Process().children()
    outcome = run_goboc("bench", models[0], *QUICK, *arguments)
    assert message in outcome.error()
    assert (outcome.code, outcome.stderr.count("\n")) == (code, 1)
    assert psutil.Process().children() == children


def test_a_float_model_has_no_exact_mode(run_goboc, models):
    assert "holds no GOBO weights" in run_goboc("bench", models[1], "--exact").error()


def test_a_path_that_the_cpu_lacks_is_named(models):
    with pytest.raises(goboc.OptionError, match="choose from"):
        goboc.bench(goboc.Contender(models[0], cpu_path="mmx"))


WORDS = [f"w{number}" for number in range(20)]
TEXTS = [" ".join(WORDS[:count]) for count in (2, 10, 4, 8, 6)]


@pytest.fixture(scope="module")
def tokenizer(models):
    made = Tokenizer(WordLevel({word: at for at, word in enumerate(["?", *WORDS])}, "?"))
    made.pre_tokenizer = Whitespace()
    made.save(str(models[0].with_name("tokenizer.json")))
    return made


def test_texts_run_as_they_arrive_and_sorted(run_goboc, models, tokenizer, tmp_path):
    (texts := tmp_path / "texts.txt").write_text("\n".join(TEXTS))
    arguments = "bench", models[0], "--texts", texts, "--batch", 2, *QUICK
    result = run_goboc(*arguments, "--json").json()
    timings = result["models"][0]["timings"]
    assert [timing["input"] for timing in timings] == ["as they arrive", "sorted"]
    assert all(t["texts_per_second"] == pytest.approx(5 / t["seconds"]) for t in timings)
    # 30 tokens, in batches of 20 + 16 + 6 positions, and of 8 + 16 + 10.
    assert "Padding is 29% as they arrive and 12% sorted." in result["notes"][0]
    assert "Texts a second" in run_goboc(*arguments).stdout


def test_many_texts_give_an_even_sample_of_whole_batches():
    rows = [{"input_ids": np.full(64, number)} for number in range(6400)]
    workloads, _ = batched(rows, 16)
    firsts = [feeds["input_ids"][:, 0] for feeds in workloads["as they arrive"].batches]
    assert np.concatenate(firsts).tolist() == list(range(0, 6400, 100))
    assert list(batched(rows, 1)[0]) == ["as they arrive"]


def test_an_engine_gets_the_same_batches_in_a_process_of_its_own(models, tokenizer, tmp_path):
    (log := tmp_path / "log").touch()
    other = goboc.Contender(log, engine=Recorder)
    result = goboc.bench(models[0], other, texts=TEXTS[:3], batch=2, threads=1, **_BRIEFLY)
    assert (result.models[1].runtime, result.models[1].cpu_path) == ("engine", None)
    assert len(result.models[1].timings[0].round_seconds) == 3
    process, *lengths = log.read_text().splitlines()
    assert int(process) != os.getpid()
    assert lengths == ["[2, 10]", "[4]", "[2, 4]", "[10]"]


@pytest.mark.parametrize(
    ("engine", "error", "message"),
    [
        (lambda path, threads: None, goboc.OptionError, "does not pickle"),
        (divmod, goboc.ModelError, "its engine cannot load it: unsupported operand"),
    ],
)
def test_an_engine_that_fails_is_named(models, engine, error, message):
    with pytest.raises(error, match=message):
        goboc.bench(goboc.Contender(models[0], engine=engine), inputs=encoder_inputs(), **_BRIEFLY)
