import json

import pytest

from models import benchmark
from models.peers import PEERS
from models.targets import Figure


@pytest.mark.parametrize(
    ("result", "bound", "target", "met"),
    [
        (1.5, ">=", 1.4, True),
        (1.3, ">=", 1.4, False),
        (0.7, "<=", 0.6, False),
        (9, "<=", None, None),
    ],
)
def test_a_figure_is_held_to_its_target(result, bound, target, met):
    assert Figure("bert", "speed", "ms", 1, {}, result, bound, target).met is met


@pytest.mark.heavy
def test_every_part_runs_and_speed_is_over_the_fastest_peer(capfd):
    benchmark.main(["minilm", "--lengths", "8", "--seconds", "0.01", "--repeats", "1", "--json"])
    figures = {row["measure"]: row for row in json.loads(capfd.readouterr().out)["figures"]}
    speed = figures["speed, 1 x 8"]
    assert tuple(speed["others"]) == PEERS
    assert speed["result"] == pytest.approx(min(speed["others"].values()) / speed["ours"])
    assert figures.keys() >= {
        "float's size / ours",
        "compile time / int8's",
        "load time / int8's",
        "memory / int8's",
        "speed on one thread, 1 x 8",
        "speed, 32 x 128 padded",
        "speed of exact mode, 1 x 128",
        "speed of 4 bits, 1 x 8",
        "speed of a stock runtime, 1 x 8",
        "peak of a stock runtime's load",
    }
