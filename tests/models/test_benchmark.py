import json
from types import SimpleNamespace

import pytest

from models import benchmark
from models.measurements import Study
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


def test_speed_is_the_median_round_against_the_closest_peer(monkeypatch, tmp_path):
    def timed(seconds, by_round):
        timing = SimpleNamespace(seconds=seconds, speedup_by_round=by_round)
        return SimpleNamespace(timings=[timing])

    # The pooled times would give 2, and either outer quartile would pick the other peer.
    models = [timed(0.001, (1, 1, 1)), timed(0.002, (1.1, 1.7, 1.8)), timed(0.003, (1.4, 1.5, 1.9))]
    monkeypatch.setattr(Study, "bench", lambda *_, **__: SimpleNamespace(models=models))
    study = Study("bert", tmp_path, tmp_path, [8], 1, 1)
    contenders = dict.fromkeys(["goboc", "a", "b"], tmp_path)
    (figure,) = study.speeds("speed", contenders, {"1 x 8": {}}, [1.6])
    assert (figure.result, figure.met) == (1.5, False)
    assert (figure.ours, figure.others) == (1, {"a": 2, "b": 3})


@pytest.mark.heavy
def test_every_part_runs(capfd):
    benchmark.main(["minilm", "--lengths", "8", "--seconds", "0.01", "--repeats", "1", "--json"])
    figures = {row["measure"]: row for row in json.loads(capfd.readouterr().out)["figures"]}
    assert tuple(figures["speed, 1 x 8"]["others"]) == PEERS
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
