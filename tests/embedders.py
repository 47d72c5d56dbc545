"""Folders of tiny text models, and what each text's states are without `goboc.Encoder`."""

import json
from functools import cache

import numpy as np
import onnx
from tokenizers import Tokenizer, models, pre_tokenizers, processors

import goboc
from tests.graphs import encoder

WIDTH, POSITIONS = 64, 128
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", *(f"w{number}" for number in range(196))]


def sentences(count, longest=20, seed=0):
    random = np.random.default_rng(seed)
    return [" ".join(random.choice(WORDS[4:], random.integers(1, longest))) for _ in range(count)]


def tokenizer():
    """It pads and cuts, as saved ones often do."""
    made = Tokenizer(models.WordLevel({word: at for at, word in enumerate(WORDS)}, "[UNK]"))
    made.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    made.post_processor = processors.BertProcessing(("[SEP]", 3), ("[CLS]", 2))
    made.enable_padding(length=40)
    made.enable_truncation(40)
    return made


@cache
def float_model(*, scores=False, seed=0):
    """With `scores`, its only output is `logits`."""
    model = encoder(layers=1, seed=seed)
    if scores:
        model.graph.node[-1].output[0] = model.graph.output[1].name = "logits"
        del model.graph.output[0]
    return model


@cache
def compiled(*, scores=False, **options):
    return goboc.compile(float_model(scores=scores), check=False, **options).model


def write_folder(folder, model, files=None):
    """`files` are JSON values by their paths."""
    (folder / "onnx").mkdir(parents=True, exist_ok=True)
    onnx.save(model, folder / "onnx/model.onnx")
    tokenizer().save(str(folder / "tokenizer.json"))
    for name, content in (
        {"config.json": {"max_position_embeddings": POSITIONS}} | (files or {})
    ).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(json.dumps(content))
    return folder


def modules(*kinds, **pooling):
    """sentence-transformers' files for a transformer, pooling, and then modules of these kinds."""
    listed = [
        {"path": f"{at}_{kind}" * bool(at), "type": f"sentence_transformers.models.{kind}"}
        for at, kind in enumerate(["Transformer", "Pooling", *kinds])
    ]
    return {"modules.json": listed, "1_Pooling/config.json": pooling}


def outputs(model, texts, length=POSITIONS):
    """The first output for each text or pair, run alone on ids that are spelt out here."""
    session, results = goboc.session(model), []
    for text in texts:
        parts = [text] if isinstance(text, str) else text
        ids = [
            [WORDS.index(w) if w in WORDS else 1 for w in p.split()][: length - 2] for p in parts
        ]
        ids = [[2, *ids[0], 3], *([*part, 3] for part in ids[1:])]
        types = np.array([[kind for kind, part in enumerate(ids) for _ in part]])
        feeds = {"input_ids": np.concatenate(ids)[None], "token_type_ids": types}
        results.append(session.run(None, feeds | {"attention_mask": np.ones_like(types)})[0][0])
    return results


def means(model, texts, length=POSITIONS):
    return np.array([states.mean(axis=0) for states in outputs(model, texts, length)])


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def assert_close(actual, expected):
    assert (actual.dtype, actual.shape) == (np.float32, np.shape(expected))
    np.testing.assert_allclose(actual, expected, atol=2e-5)
