"""Folders that a release wrote, which every later release must run. Never regenerate them."""

from pathlib import Path

import numpy as np
import pytest

import goboc
from goboc.backends import accel
from goboc.backends.accel import manifest
from tests.weights import distance

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSIONS = range(1, manifest.FORMAT.version + 1)
MACHINES = ["tiles", "decompressor"]


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("version", VERSIONS)
def test_a_folder_of_each_version_gives_the_outputs_of_its_day(version, machine):
    folder = FIXTURES / f"program-v{version}"
    example = np.load(folder / "example.npz")
    run = goboc.simulate(folder / machine, {"x": example["x"]})
    assert distance(run.outputs["y"], example["y"]) < 1e-6
    assert run.check.passed
    assert run.macs == 2 * 9 * 72 * 60


def test_the_folders_use_every_instruction_of_version_1():
    programs = (accel.read_program(FIXTURES / "program-v1" / machine) for machine in MACHINES)
    assert {each.opcode for program in programs for each in program.trace} == set(range(1, 10))
