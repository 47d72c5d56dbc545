import pytest
from hypothesis import given
from hypothesis import strategies as st

from goboc.backends import accel
from goboc.backends.accel.arrays import Block
from goboc.backends.accel.arrays.base import multicast_reads
from tests.backends.accel import samples
from tests.weights import random_tensor

# SCALE-Sim 3.0.0's compute cycles: the array's side, M, N, K, and the count.
SCALE_SIM = [
    ("weight-stationary", 128, 128, 768, 768, 18_359),
    ("weight-stationary", 32, 128, 768, 768, 127_871),
    ("weight-stationary", 32, 20, 70, 50, 683),
    ("weight-stationary", 256, 128, 768, 768, 8_045),
    ("weight-stationary", 128, 128, 3072, 768, 73_439),
    ("output-stationary", 128, 128, 768, 768, 6_131),
    ("output-stationary", 32, 128, 768, 768, 79_679),
    ("output-stationary", 32, 20, 70, 50, 335),
]


def busy(name, *block, **params):
    machine = accel.load_machine(name, {f"array.{key}": value for key, value in params.items()})
    return machine.array.cycles(Block(*block), machine.widths)


@pytest.mark.parametrize(("dataflow", "side", "m", "n", "k", "expected"), SCALE_SIM)
def test_the_systolic_array_is_within_a_cycle_of_scale_sim(dataflow, side, m, n, k, expected):
    array = {"rows": side, "columns": side, "dataflow": dataflow, "overlap_folds": False}
    assert abs(sum(busy("tpu", m, n, k, 3, **array)) - expected) <= 1

    workload, _ = samples.layer(random_tensor(n, k), tokens=m)
    instant_dram = {"clock_ns": 0.01, "channels": 16}
    result = samples.timed(
        workload, accel.load_machine("tpu", {"array": array, "dram": instant_dram})
    )
    assert abs(result.cycles - result.time.memory_stalls - expected) <= 1


def test_overlapped_folds_hide_the_loading_of_weights_only_behind_enough_tokens():
    # Nine folds. The first load and the last drain are always paid.
    assert sum(busy("tpu", 256, 768, 768, 3)) == 9 * 256 + 256 + 510
    assert sum(busy("tpu", 1, 768, 768, 3)) == 8 * 256 + 1 + 256 + 510


def test_the_accumulators_limit_the_tokens_of_a_fold():
    options = {"overlap_folds": False, "accumulator_bytes": 256 * 4 * 100}
    assert busy("tpu", 101, 256, 256, 3, **options).fill == 2 * (256 + 510)


def test_a_tensor_core_multiplies_two_4x4_matrices_a_cycle():
    assert busy("tensor-cores", 4, 4, 400, 3, units=1).phase1 == 100
    assert busy("tensor-cores", 128, 768, 768, 3).phase1 == 128 * 768 * 768 // (128 * 64)


def test_eyeriss_keeps_every_pe_busy_on_a_block_that_fills_its_scratchpads():
    rows, columns = 14 * 18, 12 * 12
    cycles = busy("eyeriss", 10, rows, columns, 3)
    assert cycles.phase1 == 10 * rows * columns // 168
    assert cycles.fill == rows * columns // 4 + 11


def test_four_bits_halve_the_tiles_throughput():
    assert busy("gobo-accel", 128, 768, 768, 3).phase1 == 8 * 768
    assert busy("gobo-accel", 128, 768, 768, 4).phase1 == 16 * 768


def test_tiles_split_the_columns_only_when_there_are_few_tokens():
    machine = accel.load_machine("gobo-accel")
    few, many = (
        machine.array.best_splits(Block(tokens, 768, 768, 3), machine.widths) for tokens in (1, 128)
    )
    assert (few, many) == (16, 1)


@given(*[st.integers(1, 40)] * 3)
def test_units_of_one_wave_share_each_read(groups, tokens, slots):
    pairs = [(group, token) for group in range(groups) for token in range(tokens)]
    waves = [pairs[first : first + slots] for first in range(0, len(pairs), slots)]
    expected = [sum(len({pair[side] for pair in wave}) for wave in waves) for side in (0, 1)]
    assert list(multicast_reads(groups, tokens, slots)) == expected


@given(
    st.sampled_from(accel.machine_names()),
    st.tuples(*[st.integers(1, 700)] * 3),
    st.integers(2, 4),
)
def test_no_array_beats_its_peak_or_skips_an_event(name, shape, bits):
    machine, block = accel.load_machine(name), Block(*shape, bits)
    block = block._replace(splits=int(machine.array.best_splits(block, machine.widths)))
    macs = block.tokens * block.rows * block.columns
    assert machine.array.cycles(block, machine.widths).phase1 * machine.peak_macs >= macs
    events = machine.array.events(block, machine.widths)
    assert events.adds >= macs
    assert events.buffer_read >= block.tokens * block.columns * machine.widths.value
    assert events.buffer_write >= block.tokens * block.rows * machine.widths.value
