"""Small workloads and machines for the accelerator's tests."""

import functools
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

import goboc
from goboc.backends import accel
from tests import graphs
from tests.weights import matmul_model, random_tensor

# Each family, small enough that small layers take several folds or waves.
SMALL_MACHINES = {
    "gobo-accel": {"array.tiles": 12},
    "tpu": {"array.rows": 32, "array.columns": 32, "array.accumulator_bytes": 4096},
    "eyeriss": {},
    "tensor-cores": {"array.units": 6},
    "dlp": {},
}


def small_machine(name, **params):
    """`params` has a double underscore for each dot."""
    changes = {key.replace("__", "."): value for key, value in params.items()}
    return accel.load_machine(name, SMALL_MACHINES[name.rstrip("+")] | changes)


def clustered_tensor(rows, columns, bits=3, seed=0):
    """Scattered outliers, and runs of them down a few columns and along a row."""
    tensor, random = random_tensor(rows, columns, bits, seed=seed), np.random.default_rng(seed)
    chosen = random.random((rows, columns)) < 0.01
    chosen[:, random.integers(columns, size=3)] |= random.random((rows, 3)) < 0.5
    chosen[random.integers(rows)] |= random.random(columns) < 0.5
    return with_outliers(tensor, chosen)


def with_outliers(tensor, chosen):
    positions = np.flatnonzero(chosen)
    values = np.random.default_rng(0).normal(0, 1, len(positions)).astype(np.float32)
    indexes = np.where(chosen, 0, tensor.indexes).astype(np.uint8)
    return replace(tensor, indexes=indexes, outlier_positions=positions, outlier_values=values)


def layer(weight, tokens, seed=0):
    """The workload of one matmul, and inputs for it."""
    x = np.random.default_rng(seed).normal(0, 1, (tokens, weight.shape[1])).astype(np.float32)
    return accel.partition(matmul_model(weight, x), shapes={"x": x.shape}), {"x": x}


@functools.cache
def compiled_encoder(hidden=64):
    return goboc.compile(graphs.encoder(hidden=hidden), check=False).model


@functools.cache
def encoder(hidden=64, batch=2, length=9):
    workload = accel.partition(compiled_encoder(hidden), batch=batch, seq_len=length)
    return workload, graphs.encoder_inputs(batch, length)


def timed(workload, machine):
    return accel.simulate(accel.lower(workload, machine, values=False), values=False)


@st.composite
def layers(draw, most_tokens, most_side):
    sides = st.integers(1, most_side)
    weight = clustered_tensor(
        draw(sides), draw(sides), draw(st.integers(2, 4)), draw(st.integers(0, 99))
    )
    return weight, draw(st.integers(1, most_tokens))
