from dataclasses import fields

import numpy as np
import pytest

from goboc.backends import accel
from goboc.backends.accel.costs import EventCosts
from tests.backends.accel import samples
from tests.weights import random_tensor

TOKENS, ROWS, COLUMNS, OUTLIERS = 8, 32, 64, 5


def run(name, **params):
    chosen = np.zeros((ROWS, COLUMNS), bool)
    chosen[0, :OUTLIERS] = True
    weight = samples.with_outliers(random_tensor(ROWS, COLUMNS), chosen)
    return samples.timed(samples.layer(weight, TOKENS)[0], accel.load_machine(name, params))


def count(name, event, **params):
    """How often an event happens: the energy when it costs a joule and all else is free."""
    costs = {f"energy.{cost.name}.pj": 1e9 * (cost.name == event) for cost in fields(EventCosts)}
    return round(run(name, **costs, **params).energy_joules * 1e3)


def test_a_baseline_multiplies_each_weight_and_tiles_only_centroids_and_outliers():
    assert count("tensor-cores", "multiply_fp32") == TOKENS * ROWS * COLUMNS
    assert count("dlp", "multiply_fp16") == TOKENS * ROWS * COLUMNS
    tiles = {"array.tiles": 16}
    assert count("gobo-accel", "multiply_fp32", **tiles) == TOKENS * (ROWS * 8 + OUTLIERS)
    assert count("gobo-accel", "add_fp32", **tiles) == TOKENS * ROWS * (COLUMNS + 8)


def test_wide_accumulators_pay_for_wide_additions():
    assert count("dlp", "add_fp32") == 0
    assert count("dlp", "add_fp32", accumulators="fp32") == count("dlp", "add_fp16") > 0


def test_dram_is_charged_by_the_byte():
    spilling = {"host.policy": "dram"}
    assert count("tpu", "dram_read", **spilling) == 4 * COLUMNS * (ROWS + TOKENS)
    assert count("tpu", "dram_write", **spilling) == 4 * ROWS * TOKENS


def test_the_buffer_is_charged_for_transfers_the_array_and_the_host():
    each_once = 4 * (ROWS * COLUMNS + TOKENS * COLUMNS + TOKENS * ROWS)
    assert count("tpu", "buffer_write") == count("tpu", "buffer_read") == each_once


def test_the_decompressor_trades_dram_energy_for_some_on_the_chip():
    plain, plus = run("tensor-cores").energy, run("tensor-cores+").energy
    assert plus.dram < plain.dram / 3
    assert plus.registers > plain.registers
    assert plus.arithmetic == plain.arithmetic


def test_static_energy_is_power_times_time_and_stands_apart():
    plain, leaky = run("gobo-accel"), run("gobo-accel", **{"static.buffer_mib.watts": 1.4})
    assert leaky.static_energy_joules == pytest.approx((2 * 0.58 + 2.8) * leaky.seconds)
    assert leaky.energy_joules == plain.energy_joules


def test_the_result_names_the_source_of_each_cost_it_used():
    costs = run("gobo-accel", **{"energy.dram_read.pj": 20}).costs
    assert "Horowitz" in costs["energy.add_fp32"].source
    assert "energy.add_fp16" not in costs
    assert (costs["energy.dram_read"].source, costs["energy.dram_read"].estimate) == (
        "set by the user",
        True,
    )


@pytest.mark.parametrize(
    ("name", "mm2", "estimate"),
    [
        ("gobo-accel", 768 * 0.13, False),
        ("gobo-accel-fp16", 768 * 0.05, False),
        ("tensor-cores+", 128 * 0.84, False),
        ("tensor-cores-fp16", 160 * 0.27, False),
        ("eyeriss", 168 * (4149 + 9379) / 1e6, True),
        ("tpu", 256 * 256 * (4149 + 9379) / 1e6, True),
    ],
)
def test_areas_follow_from_the_papers_tables(name, mm2, estimate):
    result = run(name)
    assert (result.area_mm2, result.area_is_estimate) == (pytest.approx(mm2), estimate)
