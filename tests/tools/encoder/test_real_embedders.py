"""`goboc.Encoder` beside sentence-transformers, which runs the same models in PyTorch.

Uncompiled, a model must agree up to rounding, which tests all that stands around its graph.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import goboc
from goboc.tools.encoder import cache
from tests.docs.pages import ROOT
from tests.embedders import unit
from tests.weights import distance

pytestmark = pytest.mark.recipes

TEXTS = [
    "A dog is chasing a ball.",
    "",
    "  \t\n",
    " Spaces  around,\nand a line break. ",
    "The ferry left the harbour an hour late, and nobody said why. " * 2000,
    "far" + " " * 20_000 + "apart",
    "x" * 9000 + " after a long word",
    "東京は日本の首都です。" * 100,
    "Собака бежит за мячом.",
    "الكلب يطارد الكرة",
    "कुत्ता गेंद का पीछा कर रहा है",
    "Cafe\u0301 ☕ 👩‍🔬 [SEP] </s>",
]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def exported(name):
    command = [sys.executable, "-m", "models.export", name]
    return Path(subprocess.check_output(command, cwd=ROOT, text=True).strip())


def with_graph(model, graph, folder):
    """The files that sentence-transformers saves today, and the ONNX file."""
    model.save_pretrained(str(folder), create_model_card=False)
    (folder / "model.safetensors").unlink()
    (folder / "model.onnx").symlink_to(graph)
    return folder


def published(repository, graph, folder):
    """The repository's own files, which are in an older form, and the ONNX file."""
    from huggingface_hub import snapshot_download

    shutil.copytree(
        snapshot_download(repository, allow_patterns="*.json"),
        folder,
        ignore=shutil.ignore_patterns("*.safetensors"),
    )
    (folder / "model.onnx").symlink_to(graph)
    return folder


def uncompiled(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "load_compiled", lambda job, load, _: load(job.model))
        return goboc.Encoder(folder)


def load(repository):
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(repository, device="cpu")


def test_minilm(minilm, tmp_path):
    folder, expected = published(MINILM, minilm, tmp_path / "model"), load(MINILM).encode(TEXTS)
    np.testing.assert_allclose(uncompiled(folder).encode(TEXTS), expected, atol=1e-5)
    cosines = (goboc.Encoder(folder).encode(TEXTS) * expected).sum(axis=1)
    assert cosines.min() > 0.96  # Chinese, which this model mostly spells as unknown, moves most.
    assert 0.99 < cosines.mean() < 0.9999


@pytest.mark.parametrize("include_prompt", [True, False])
def test_every_pooling_layer_and_prompt(minilm, tmp_path, include_prompt):
    import torch
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules

    torch.manual_seed(0)
    modes = modules.Pooling.POOLING_MODES
    steps = [
        load(MINILM)[0],
        modules.Pooling(384, modes[::-1], include_prompt=include_prompt),
        modules.Dense(384 * len(modes), 96, activation_function=torch.nn.GELU(), use_residual=True),
        modules.LayerNorm(96),
        modules.Dropout(),
        modules.Dense(96, 96, bias=False, use_residual=True).bfloat16(),
        modules.Normalize(),
    ]
    torch.nn.init.normal_(steps[3].norm.weight), torch.nn.init.normal_(steps[3].norm.bias)
    steps[0].max_seq_length = 40
    settings = {"prompts": {"query": "Find this: "}, "truncate_dim": 80, "device": "cpu"}
    model = SentenceTransformer(modules=steps, **settings)
    model[5].bfloat16()
    ours = uncompiled(with_graph(model, minilm, tmp_path))
    model.float()
    np.testing.assert_allclose(ours.encode(TEXTS), model.encode(TEXTS), atol=1e-5)
    queries = ours.encode(TEXTS, prompt_name="query")
    np.testing.assert_allclose(queries, model.encode_query(TEXTS), atol=1e-5)


@pytest.mark.parametrize("compiles", [False, pytest.param(True, marks=pytest.mark.heavy)])
def test_a_reranker(tmp_path, compiles):
    from sentence_transformers import CrossEncoder

    model = CrossEncoder("cross-encoder/ms-marco-MiniLM-L6-v2", device="cpu")
    folder = with_graph(model, exported("minilm-reranker"), tmp_path)
    pairs = [*(("When did the ferry leave?", text) for text in TEXTS), ("", ""), (TEXTS[4], "why")]
    if compiles:
        assert 0 < distance(goboc.Encoder(folder).score(pairs), model.predict(pairs)) < 0.05
    else:
        np.testing.assert_allclose(uncompiled(folder).score(pairs), model.predict(pairs), atol=1e-3)


@pytest.mark.heavy
def test_a_multilingual_model(tmp_path):
    repository = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    folder = published(repository, exported("minilm-multilingual"), tmp_path / "model")
    expected = unit(load(repository).encode(TEXTS))
    errors = abs(uncompiled(folder).encode(TEXTS, normalize=True) - expected).max(axis=1)
    # Unigram splits a word by all of its letters, and only the start of this one is read.
    is_one_word = np.char.startswith(TEXTS, "xxx")
    assert errors[~is_one_word].max() < 1e-5
    assert errors[is_one_word].max() < 0.01


@pytest.mark.heavy
def test_a_repository_with_a_dense_layer_and_nine_onnx_files():
    repository = "sentence-transformers/distiluse-base-multilingual-cased-v2"
    expected = load(repository).encode(TEXTS)
    np.testing.assert_allclose(uncompiled(repository).encode(TEXTS), expected, atol=1e-5)
    assert 0 < distance(goboc.Encoder(repository).encode(TEXTS), expected) < 0.15
