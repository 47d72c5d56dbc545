"""`compile` with examples, budgets and plans, as users call it."""

import json
import re

import numpy as np
import onnx
import pytest

import goboc
from goboc.compiler.options import parse_target_size
from goboc.passes.calibration.layers import stored_fits
from tests.calibration import compile, drift, examples, perceptron


@pytest.fixture
def run(run_goboc, tmp_path, monkeypatch):
    """`goboc compile model.onnx -o out.onnx ...`, beside data.npz."""
    monkeypatch.chdir(tmp_path)
    onnx.save(perceptron(), "model.onnx")
    np.savez("data.npz", **examples())
    return lambda *flags: run_goboc("compile", "model.onnx", "-o", "out.onnx", *flags)


def bits(result):
    return {tensor.name: tensor.bits for tensor in result.tensors}


def test_the_closing_check_uses_examples_that_were_not_fitted(run):
    result = run("--calibrate", "data.npz", "--json").json()
    assert result["check"]["inputs"] == "40 held-out examples"
    assert (result["calibration"]["examples"], result["calibration"]["tokens"]) == (160, 2560)
    assert result["check"]["drift"] == pytest.approx(drift("model.onnx", "out.onnx"), rel=0.1)
    assert "the drift fell from" in run("--calibrate", "data.npz").stdout


def test_inputs_that_are_also_calibration_examples_are_not_fitted():
    outcome = compile(perceptron(), inputs={"x": examples()["x"][:30]})
    assert (outcome.calibration.examples, outcome.check.inputs) == (170, "30 held-out examples")


def test_only_a_large_drift_points_to_a_preset(run):
    assert "--preset faithful" in run("--bits", 2).stdout
    assert "--preset" not in run("--bits", 6).stdout


@pytest.mark.parametrize("count", [1, 2, 5])
def test_too_few_examples_warn_and_do_no_harm(count):
    model = perceptron()
    with pytest.warns(UserWarning, match="10,000"):
        result = compile(model, calibrate=examples(count))
    assert drift(model, result.model) <= drift(model, goboc.compile(model).model)


def test_a_calibration_that_does_harm_is_dropped(monkeypatch):
    def harm(model, *_):
        return {name: type(fit)(fit.blob, fit.bias + 1) for name, fit in stored_fits(model).items()}

    monkeypatch.setattr("goboc.passes.calibration.refit_weights.refit_weights", harm)
    with pytest.warns(UserWarning, match="did not lower the drift"):
        result = compile(perceptron())
    assert not result.calibration.used
    assert result.model == goboc.compile(perceptron()).model


@pytest.mark.parametrize("size", [25_000, 30_000, 60_000])
def test_a_target_size_is_kept_and_used(size):
    assert 0.85 * size < compile(perceptron(), target_size=size).output_bytes <= size


def test_chosen_widths_beat_even_ones_of_the_same_size():
    model = perceptron()
    even = goboc.compile(model, bits=4)
    chosen = goboc.compile(model, inputs=examples(), target_size=even.output_bytes + 1100)
    assert bits(chosen)["faint"] == 2
    assert drift(model, chosen.model) < 0.9 * drift(model, even.model)


@pytest.mark.parametrize("limit", [0.15, 0.03, 0.002])
@pytest.mark.parametrize("flag", ["calibrate", "inputs"])
def test_a_drift_budget_holds_on_fresh_examples(limit, flag):
    model = perceptron()
    result = goboc.compile(model, max_drift=limit, **{flag: examples()})
    assert result.check.drift <= limit
    assert drift(model, result.model) <= 1.1 * limit
    if limit == 0.002:
        assert {t.reason for t in result.float_tensors} == {"was kept float by the budget"}
    else:
        assert result.check.drift > 0.4 * limit


def test_a_budget_keeps_to_the_accelerators_widths_and_to_set():
    result = compile(perceptron(), target_size="1MB", widths="accelerator", overrides={"up": 3})
    assert bits(result) == {"up": 3, "down": 4, "faint": 4}


def test_without_examples_a_budget_warns(run):
    outcome = run("--target-size", "30kB")
    assert outcome.code == 0
    assert "generated inputs" in outcome.stderr


@pytest.mark.parametrize(
    ("flag", "value", "pattern"),
    [("--target-size", "1kB", r"\((\d+) bytes\)"), ("--max-drift", "1e-6", r"is ([\d.e-]+), at")],
)
def test_an_unreachable_budget_names_one_that_is_reachable(run, tmp_path, flag, value, pattern):
    common = "--calibrate", "data.npz", "--widths", "3,4", "--save-plan", "plan.json", flag
    message = run(*common, value).error()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.npz", "model.onnx"]
    assert run(*common, re.search(pattern, message)[1]).code == 0


def test_a_drift_may_be_given_in_percent(run):
    percent, share = (run("--inputs", "data.npz", "--max-drift", x, "--json") for x in ("3%", 0.03))
    assert percent.json() == share.json()


@pytest.mark.parametrize(("flag", "fast"), [("inputs", "2,3,4"), ("calibrate", "2,3,4,5")])
def test_a_budget_says_when_it_chose_widths_that_run_slower(flag, fast):
    model, given = perceptron(), {flag: examples(), "target_size": 45_000}
    free = goboc.compile(model, **given)
    slow = sum(width > int(fast[-1]) for width in bits(free).values())
    (note,) = free.notes
    assert f"{slow} weights" in note
    assert "`fast=True` avoids" in note
    kept = goboc.compile(model, fast=True, **given)
    assert (max(bits(kept).values()), kept.notes) == (int(fast[-1]), ())
    assert not goboc.compile(model, widths="3,6", **given).notes
    assert not goboc.compile(
        model, inputs=examples(), target_size=25_000, overrides={"faint": 5}
    ).notes


def test_both_budgets_must_hold(run):
    flags = "--inputs", "data.npz", "--target-size", "28kB", "--max-drift"
    assert "that size drifts" in run(*flags, "0.001").error()
    assert run(*flags, "0.5", "--json").json()["output_bytes"] <= 28_000


@pytest.mark.parametrize("flag", ["--calibrate", "--inputs"])
def test_a_saved_plan_gives_the_same_file_again(run, tmp_path, flag):
    assert run(flag, "data.npz", "--target-size", "28kB", "--save-plan", "plan.json").code == 0
    first = (tmp_path / "out.onnx").read_bytes()
    again = (flag, "data.npz") if flag == "--calibrate" else ()
    assert run("--plan", "plan.json", *again).code == 0
    assert (tmp_path / "out.onnx").read_bytes() == first


def plan(version=1, **widths):
    given = {name: n for name, n in ({"up": 5, "down": 2, "faint": "float"} | widths).items() if n}
    return json.dumps({"format": "goboc-plan", "version": version, "widths": given})


def test_a_plan_of_version_1_is_read_and_set_overrides_it(run, tmp_path):
    (tmp_path / "plan.json").write_text("// Mine.\n" + plan().replace("}", ",}"), "utf-16")
    tensors = run("--plan", "plan.json", "--set", "down=6", "--json").json()["tensors"]
    assert {tensor["name"]: tensor["bits"] for tensor in tensors} == {"up": 5, "down": 6}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (plan(version=3), "upgrade goboc"),
        (plan(other=3), "another model"),
        (plan(up=None), "no width for 'up'"),
        (plan(up=8), "2 to 7"),
        (plan(2)[:-1] + ', "outliers": {"up": 20000}}', "use 0 to 16384"),
        (plan(2)[:-1] + ', "outliers": {"up": -1}}', "outliers.up must be a whole number"),
        (plan(2)[:-1] + ', "outliers": {"up": 1}}', 'need "calibrated"'),
        (plan(2)[:-1] + ', "calibrate": true}', "calibrate is not a key"),
        (plan(2)[:-1] + ', "outliers": {"other": 1}}', "another model"),
        (plan(2)[:-1] + ', "calibrated": "soon"}', "true or false"),
        (plan(up="float", down="float"), "nothing to compress"),
        (plan()[:-5], "not valid JSON"),
        ("[]", "not a goboc-plan"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_plan_is_refused(run, tmp_path, content, cause):
    (tmp_path / "plan.json").write_text(content)
    assert cause in run("--plan", "plan.json").error()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--max-drift 0", "above 0"),
        ("--max-drift nan", "above 0"),
        ("--max-drift 0%", "above 0"),
        ("--max-drift low", "0.1 or 10%"),
        ("--target-size big", "40MB"),
        ("--widths 3,4", "add --max-drift"),
        ("--fast", "add --max-drift"),
        ("--fast --widths 6,7 --max-drift 1 --inputs data.npz", "has none of those"),
        ("--preset tiny", "paper, small, faithful"),
        ("--preset small --bits 4", "--bits has no part"),
        ("--preset faithful --target-size 1MB", "--target-size has no part"),
        ("--widths 3,9 --max-drift 1", "2 to 7"),
        ("--widths float --max-drift 1", "2 to 7"),
        ("--bits 4 --max-drift 1", "--set"),
        ("--plan p.json --max-drift 1", "only one"),
        ("--tokenizer t.json", "--calibrate"),
        ("--encoding cp1251", "--calibrate"),
        ("--calibrate data.npz --encoding cyrilic", "such as cp1251"),
        ("--calibrate data.npz --encoding base64", "such as cp1251"),
        ("--calibrate absent.txt", "check the path"),
        ("--save-plan model.onnx", "name another"),
        ("--save-plan out.onnx", "name another"),
        ("--calibrate data.npz --save-plan data.npz", "name another"),
        ("--save-plan .", "folder"),
        ("--calibrate data.npz -o data.npz", "name another"),
        ("--inputs data.npz -o new/../data.npz", "name another"),
        ("--plan plan.json -o plan.json", "name another"),
    ],
)
def test_bad_options_are_refused(run, flags, cause):
    assert cause in run(*flags.split()).error()


def test_sizes_are_decimal_unless_they_say_otherwise():
    sizes = "40MB", "1.5 kb", "2MiB", "1G", "77", 9e3
    assert list(map(parse_target_size, sizes)) == [40_000_000, 1500, 2 << 20, 10**9, 77, 9000]
