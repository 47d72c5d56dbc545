import json
import re
from collections import Counter
from dataclasses import astuple, replace
from itertools import pairwise

import numpy as np
import pytest

import goboc
from goboc.backends import accel
from goboc.backends.accel import isa
from goboc.core.errors import DataError, FormatError, OptionError
from tests import graphs
from tests.backends.accel import samples
from tests.weights import distance, random_tensor


@pytest.fixture(scope="module", params=["gobo-accel", "tensor-cores", "tensor-cores+"])
def case(request):
    """A program of one layer that uses each instruction that its machine has, and its inputs."""
    workload, inputs = samples.layer(samples.clustered_tensor(48, 64), tokens=20)
    return accel.lower(workload, samples.small_machine(request.param, buffer__bytes=6000)), inputs


@pytest.fixture(scope="module")
def encoder():
    workload, inputs = samples.encoder()
    return accel.lower(workload, samples.small_machine("gobo-accel", buffer__bytes="16KiB")), inputs


def with_byte_flipped(program, address):
    data = program.image.data.copy()
    data[address] ^= 0x44
    return replace(program, image=replace(program.image, data=data))


def test_a_changed_weight_byte_changes_the_result(case):
    program, inputs = case
    weight = program.image.weights["weight"]
    addresses = [weight.index_address + 7, weight.end_address - 1]
    if program.machine.layout.form != "expanded":
        addresses.append(weight.header_address + 15)  # The top byte of a centroid.
    assert accel.simulate(program, inputs).check.passed
    for address in addresses:
        assert not accel.simulate(with_byte_flipped(program, address), inputs).check.passed


def test_no_instruction_can_be_dropped(case):
    program, inputs = case
    assert {isa.Load, isa.Store, isa.MatMul} <= set(map(type, program.trace))
    expected = accel.simulate(program, inputs).outputs["y"]
    for number in range(len(program.trace)):
        shorter = replace(program, trace=program.trace[:number] + program.trace[number + 1 :])
        try:
            y = accel.simulate(shorter, inputs, check=False).outputs["y"]
        except FormatError:
            continue
        assert not np.array_equal(y, expected), program.trace[number]


def test_a_dropped_matmul_is_missed_in_the_cycles_too(case):
    program, inputs = case
    last = max(n for n, each in enumerate(program.trace) if isinstance(each, isa.MatMul))
    shorter = replace(program, trace=program.trace[:last] + program.trace[last + 1 :])
    whole, cut = (accel.simulate(each, inputs) for each in (program, shorter))
    assert cut.time.phase1 < whole.time.phase1
    assert not cut.check.passed


def test_stalls_come_from_the_outliers_in_the_image():
    column, row = np.zeros((2, 16, 16), bool)
    column[:, 3] = row[3] = True
    stalls = [
        samples.timed(
            samples.layer(samples.with_outliers(random_tensor(16, 16), chosen), tokens=24)[0],
            samples.small_machine("gobo-accel"),
        ).time.outlier_stalls
        for chosen in (column, row)
    ]
    assert stalls == [2 * 15, 0]  # Two waves of 12 tokens.


def test_layers_and_causes_add_up_to_the_totals(encoder):
    result = accel.simulate(*encoder)
    for totals in (result, *result.layers):
        assert totals.cycles == sum(astuple(totals.time)) > 0
        assert totals.dram_bytes == sum(astuple(totals.traffic))
        assert totals.energy_joules == pytest.approx(sum(astuple(totals.energy)))
        assert 0 < totals.utilization < 1
    for name in ("cycles", "dram_bytes", "energy_joules", "macs"):
        assert getattr(result, name) == pytest.approx(sum(getattr(x, name) for x in result.layers))


def test_a_faster_clock_waits_more_cycles_for_the_same_dram():
    workload, _ = samples.layer(random_tensor(512, 512), tokens=1)
    slow, fast = (
        samples.timed(workload, accel.load_machine("tensor-cores", {"clock_ghz": ghz}))
        for ghz in (1, 2)
    )
    assert fast.cycles == pytest.approx(2 * slow.cycles, rel=0.02)
    assert fast.seconds == pytest.approx(slow.seconds, rel=0.02)


def test_the_timeline_accounts_for_every_cycle_and_instruction(encoder, tmp_path):
    result = accel.simulate(*encoder, timeline=tmp_path / "t.json")
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    names = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    tracks = {
        name: [e for e in events if e["ph"] == "X" and e["tid"] == tid]
        for tid, name in names.items()
    }
    for slices in tracks.values():
        assert all(a["ts"] + a["dur"] <= b["ts"] + 1e-9 for a, b in pairwise(slices))
    assert sum(each["dur"] for each in tracks["array"]) == pytest.approx(result.seconds * 1e6)
    assert [each["name"] for each in tracks["layers"]] == [layer.name for layer in result.layers]
    numbers = [e["args"]["instruction"] for e in events if "instruction" in e["args"]]
    assert numbers == list(range(result.instructions))


@pytest.mark.parametrize("policy", ["buffer", "dram"])
@pytest.mark.parametrize("name", ["gobo-accel", "tensor-cores+"])
@pytest.mark.parametrize("ending", ["whole", "on a store"])
def test_the_timelines_layers_take_the_cycles_of_the_results(name, policy, ending, tmp_path):
    machine = samples.small_machine(name, buffer__bytes="16KiB", host__policy=policy)
    program = accel.lower(samples.encoder()[0], machine, values=False)
    if ending == "on a store":
        last = max(n for n, each in enumerate(program.trace) if isinstance(each, isa.Store))
        program = replace(program, trace=program.trace[: last + 1])
    result = accel.simulate(program, values=False, timeline=tmp_path / "t.json")
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    tracks = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    cycles = {track: Counter() for track in tracks.values()}
    for each in (e for e in events if e["ph"] == "X"):
        cycles[tracks[each["tid"]]][each["name"]] += each["args"]["cycles"]
    assert cycles["layers"] == Counter({layer.name: layer.cycles for layer in result.layers})
    assert cycles["array"].total() == result.cycles
    assert cycles["array"]["memory stall"] == result.time.memory_stalls


def test_the_dram_trace_has_a_line_for_each_burst(encoder, tmp_path):
    result = accel.simulate(*encoder, dram_trace=tmp_path / "dram.trace")
    lines = (tmp_path / "dram.trace").read_text().splitlines()
    requests = [re.fullmatch(r"(0x[0-9a-f]+) (READ|WRITE) (\d+)", line).groups() for line in lines]
    assert 64 * len(requests) == result.dram_bytes
    written = [address for address, kind, _ in requests if kind == "WRITE"]
    assert 64 * len(written) == result.traffic.activations_written > 0
    clocks = [int(clock) for *_, clock in requests]
    assert clocks == sorted(clocks)
    assert clocks[-1] * 0.625 < result.cycles


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"attention_mask": None}, "lack 'attention_mask'"),
        ({"labels": np.zeros(2)}, "hold 'labels', which is not an input"),
        ({"input_ids": np.ones((2, 8), int)}, r"shape \[2, 8\].*lowered for \[2, 9\].*seq_len"),
        ({"input_ids": np.full((2, 9), 0.5)}, "takes int64"),
        ({"input_ids": np.full((2, 9), "1")}, "takes int64"),
        ({"input_ids": [[1], [1, 2]]}, "ragged"),
        ({"input_ids": np.full((2, 9), 200)}, "cannot run on these inputs.*200"),
    ],
)
def test_wrong_inputs_are_named(encoder, change, message, tmp_path):
    inputs = {name: value for name, value in (encoder[1] | change).items() if value is not None}
    with pytest.raises(DataError, match=message):
        accel.simulate(encoder[0], inputs, timeline=tmp_path / "t.json")
    assert not list(tmp_path.iterdir())


def test_inputs_of_another_type_or_order_are_converted(encoder):
    program, inputs = encoder
    other = {name: np.asfortranarray(array, ">i4") for name, array in inputs.items()}
    other["attention_mask"] = inputs["attention_mask"].tolist()
    first, second = (accel.simulate(program, each).outputs for each in (inputs, other))
    np.testing.assert_array_equal(first["pooler_output"], second["pooler_output"])


def test_an_overflow_of_half_precision_fails_the_check():
    workload, inputs = samples.layer(random_tensor(16, 16), tokens=1)
    program = accel.lower(workload, accel.load_machine("gobo-accel-fp16"))
    assert accel.simulate(program, {"x": inputs["x"] * 1e6}).check.distance == np.inf


def test_options_that_cannot_be_honoured_are_refused(tmp_path):
    program = accel.lower(samples.encoder()[0], accel.load_machine("tpu"), values=False)
    for attempt, message in (
        (lambda: accel.simulate(program), "timing only"),
        (lambda: accel.write_program(program, tmp_path), "timing only"),
        (lambda: accel.simulate(program, values=False, engine="reference"), "tpu has none"),
        (lambda: accel.simulate(program, values=False, engine="fast"), "native, reference"),
    ):
        with pytest.raises(OptionError, match=message):
            attempt()


def test_minilm_at_13_tokens_matches_the_stock_runtime(compiled_minilm):
    inputs = graphs.encoder_inputs(1, 13, vocabulary=30_000)
    workload = accel.partition(compiled_minilm, seq_len=13)
    result = accel.simulate(accel.lower(workload, accel.load_machine("gobo-accel")), inputs)
    (expected,) = graphs.run_stock(compiled_minilm, inputs)
    assert distance(result.outputs["last_hidden_state"], expected) < 1e-4
    assert result.memory_bound_cycles < result.cycles < 1.15 * result.memory_bound_cycles


@pytest.mark.heavy
def test_bert_base_at_128_tokens_on_every_machine(tmp_path):
    from models import zoo

    path = goboc.compile(zoo.model_path("bert"), tmp_path / "bert.onnx", check=False).path
    inputs = graphs.encoder_inputs(1, 128, vocabulary=30_000)
    workload, expected = accel.partition(path), graphs.run_stock(path, inputs)
    for name in accel.PAPER_MACHINES:
        result = accel.simulate(
            accel.lower(workload, accel.load_machine(name)), inputs, check=False
        )
        errors = [distance(*pair) for pair in zip(result.outputs.values(), expected, strict=True)]
        assert max(errors) < (1e-4 if result.precision == "fp32" else 2e-2), name
        assert result.cycles > max(result.compute_bound_cycles, result.memory_bound_cycles)
    assert result.machine == "gobo-accel"
    assert 1_000_000 < result.cycles <= 1_500_000
