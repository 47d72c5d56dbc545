import copy
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
from safetensors.numpy import save_file

import goboc
from goboc.data import batching
from tests.embedders import (
    WIDTH,
    assert_close,
    compiled,
    means,
    modules,
    outputs,
    sentences,
    tokenizer,
    unit,
    write_folder,
)
from tests.graphs import Graph

TEXTS = [*sentences(30), "", " ", "東京 w1 \ud800", "w5 " * 5000]


@pytest.fixture
def make(tmp_path):
    def made(files=None, model=None, **options):
        return goboc.Encoder(write_folder(tmp_path, model or compiled(), files), **options)

    return made


@pytest.fixture
def small_windows(monkeypatch):
    for name, value in {"_CHUNK_TEXTS": 4, "_WINDOW_TEXTS": 12, "_BATCH_TOKENS": 50}.items():
        monkeypatch.setattr(batching, name, value)


def test_without_settings_it_gives_each_texts_mean_in_order(make, small_windows):
    encoder, expected = make(), means(compiled(), TEXTS)
    for given in (TEXTS, iter(TEXTS), np.array(TEXTS, object)):
        assert_close(encoder.encode(given), expected)
    assert_close(encoder.encode(TEXTS[0]), expected[0])
    assert_close(encoder.encode(TEXTS, normalize=True), unit(expected))
    assert encoder.encode([]).shape == (0, encoder.dimensions) == (0, WIDTH)
    assert encoder.encode(TEXTS).flags.writeable


@pytest.mark.parametrize(
    ("config", "pool"),
    [
        ({"pooling_mode_cls_token": True}, lambda x: x[0]),
        ({"pooling_mode": "lasttoken"}, lambda x: x[-1]),
        ({"pooling_mode": ["mean", "max"]}, lambda x: np.r_[x.mean(0), x.max(0)]),
        ({"pooling_mode_mean_sqrt_len_tokens": True}, lambda x: x.sum(0) / len(x) ** 0.5),
    ],
)
def test_it_pools_and_normalizes_as_the_files_say(make, config, pool):
    expected = unit(np.array([pool(states) for states in outputs(compiled(), TEXTS)]))
    assert_close(make(modules("Normalize", **config)).encode(TEXTS), expected)


@pytest.mark.parametrize("options", [{}, {"pooling": "mean", "outputs": "sentence_embedding"}])
def test_dense_layers_follow_pooling_in_the_graph_or_outside_it(make, tmp_path, options):
    weight, bias = np.split(np.random.default_rng(0).normal(0, 0.1, (8, WIDTH + 1)), [WIDTH], 1)
    weight, bias = weight.astype("f2"), bias[:, 0].astype("f4")
    (tmp_path / "2_Dense").mkdir()
    save_file(
        {"linear.weight": weight, "linear.bias": bias}, tmp_path / "2_Dense/model.safetensors"
    )
    files = modules("Dense") | {"2_Dense/config.json": {"in_features": WIDTH, "out_features": 8}}
    expected = np.tanh(means(compiled(), TEXTS) @ weight.T + bias)
    assert_close(make(files, compiled(**options)).encode(TEXTS), expected)
    with pytest.raises(goboc.ModelError, match="compiled with `normalize`"):
        make(files, compiled(pooling="mean", normalize=True))


def test_the_pooling_that_was_compiled_in_stands(make):
    expected = [states[0] for states in outputs(compiled(), TEXTS)]
    assert_close(make(model=compiled(pooling="cls")).encode(TEXTS), expected)


def test_prompts(make):
    prompts = {"prompts": {"query": "w1 w2 ", "passage": "w3 "}, "default_prompt_name": "query"}
    files, texts = {"config_sentence_transformers.json": prompts}, TEXTS[:4]
    encoder = make(files)
    cases = {"w1 w2 ": {}, "w3 ": {"prompt_name": "document"}, "": {"prompt": ""}}
    for prompt, options in cases.items():
        expected = means(compiled(), [prompt + text for text in texts])
        assert_close(encoder.encode(texts, **options), expected)
    with pytest.raises(goboc.OptionError, match="one of query, passage, document"):
        encoder.encode(texts, prompt_name="title")
    after = [x[3:].mean(0) for x in outputs(compiled(), [f"w1 w2 {text}" for text in texts])]
    assert_close(make(files | modules(include_prompt=False)).encode(texts), after)


def test_lengths(make):
    long, files = (
        sentences(1, 2)[0] + " w7 w8" * 200,
        {"sentence_bert_config.json": {"max_seq_length": 16}},
    )
    assert_close(make(files).encode([long]), means(compiled(), [long], 16))
    assert_close(make(files, max_length=100).encode([long]), means(compiled(), [long], 100))
    sparse = long.replace(" ", " " * 100)  # The first characters hold too few tokens.
    assert_close(make(files).encode([sparse]), means(compiled(), [long], 16))
    from_left = make(files | {"tokenizer_config.json": {"truncation_side": "left"}})
    assert_close(from_left.encode([long + " w9"]), means(compiled(), ["w8" + " w7 w8" * 6 + " w9"]))
    with pytest.raises(goboc.OptionError, match="at most 128 tokens"):
        make(max_length=129)
    wide = {"config.json": {}, "sentence_bert_config.json": {"max_seq_length": 8192}}
    assert make(wide).max_length == 8192
    with pytest.raises(goboc.DataError, match="lower `max_length`"):
        make(wide).encode([long])


def test_lower_case_and_fewer_dimensions(make):
    files = {
        "sentence_bert_config.json": {"do_lower_case": True},
        "config_sentence_transformers.json": {"truncate_dim": 5},
    }
    assert_close(make(files).encode(["W1 W2"]), means(compiled(), ["w1 w2"])[:, :5])


def test_scores(make):
    model, pairs = compiled(scores=True), [*zip(TEXTS[:9], TEXTS[9:18], strict=True), ("w1", "")]
    scorer = make({"config.json": {"id2label": {"0": "no", "1": "yes"}}}, model)
    assert scorer.labels[:3] == ("no", "yes", "LABEL_2")
    assert_close(scorer.score(map(list, pairs)), outputs(model, pairs))
    assert_close(scorer.score(pairs[0]), outputs(model, pairs)[0])
    assert_close(scorer.score(list(pairs[0])), outputs(model, pairs[0]))
    with pytest.raises(goboc.ModelError, match="call `score`"):
        scorer.encode(TEXTS)
    with pytest.raises(goboc.ModelError, match="call `encode`"):
        make().score(pairs)


def test_a_long_pair_loses_the_end_of_its_longer_part(make):
    model = compiled(scores=True)
    scores = make(model=model, max_length=15).score([("w1 " * 3, "w2 " * 900), ("w1 " * 99,) * 2])
    assert_close(scores, outputs(model, [("w1 " * 3, "w2 " * 9), ("w1 " * 6,) * 2]))


def lookup(shape=("batch", "tokens"), *, mask=True, cache=False, score=False):
    """A model whose states are the rows of a table, in a form that other graphs lack."""
    g, ids = Graph(), np.ones((2, 12), np.int32)
    x = g.op("Gather", g.weight(200, WIDTH), g.input("input_ids", ids, shape))
    if mask:
        g.input("attention_mask", ids, shape)
    else:  # Every position has a part in every state, so padding would show.
        x = g.op("Add", x, g.with_axes("ReduceMean", x, [1]))
    if cache:
        past = g.input("past_key_values.0.key", g.normal(2, 0, WIDTH), ["batch", "past", WIDTH])
        x = g.op("Concat", past, x, axis=1)
    if score:
        g.op("Gather", g.op("Gather", x, np.array(1), axis=1), [0], axis=1, outputs=["logits"])
        return goboc.compile(g.model({"logits": [shape[0], 1]}), check=False).model
    g.op("Identity", x, outputs=["hidden"])
    return goboc.compile(g.model({"hidden": [*shape, WIDTH]}), check=False).model


def table():
    ids = np.arange(200, dtype=np.int32)[None]
    return goboc.session(lookup()).run(None, {"input_ids": ids, "attention_mask": ids})[0][0]


@pytest.mark.parametrize(
    "form",
    [{"shape": (4, 12)}, {"shape": (1, "tokens")}, {"cache": True}, {"mask": False}],
    ids=str,
)
def test_other_forms_of_inputs(make, form):
    texts, rows, plain = sentences(10, 9), table(), tokenizer()
    plain.no_padding()
    expected = np.array([rows[plain.encode(text).ids].mean(axis=0) for text in texts])
    assert_close(
        make(model=lookup(**form)).encode(texts), expected * (1 if form.get("mask", 1) else 2)
    )


def test_a_single_score_goes_through_the_models_activation(make):
    logits, model = table()[[5, 6], 0], lookup(score=True)
    assert_close(make(model=model).score(["w1", "w2"]), 1 / (1 + np.exp(-logits)))
    raw = {"sbert_ce_default_activation_function": "torch.nn.modules.linear.Identity"}
    assert_close(make({"config.json": raw}, model).score(["w1", "w2"]), logits)


def test_threads_share_an_encoder(make, small_windows):
    encoder, jobs = make(), [(sentences(60, seed=seed), f"w{seed} ") for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda job: encoder.encode(job[0], prompt=job[1]), jobs))
    for (texts, prompt), result in zip(jobs, together, strict=True):
        np.testing.assert_array_equal(result, encoder.encode(texts, prompt=prompt))


def test_an_iterable_is_read_a_window_ahead_and_the_result_is_held_once(make, monkeypatch):
    monkeypatch.setattr(batching, "_WINDOW_TEXTS", 512)
    encoder, taken, leads = make(model=compiled(pooling="cls")), [0], []

    def texts():
        for taken[0] in range(1, 20_001):
            yield "w1"

    tracemalloc.start()
    try:
        result = encoder.encode(texts(), progress=lambda _, done, __: leads.append(taken[0] - done))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (len(result), max(leads) < 512) == (20_000, True)
    assert peak < 1.5 * result.nbytes


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["w1", None], "index 1 is a NoneType"),
        ([float("nan")], "index 0 is a float"),
        ([("a", "b", "c")], "nor a pair"),
        ({"text": ["w1"]}, "from a dict"),
        (7, "from a int"),
    ],
)
def test_what_is_no_text_is_refused(make, texts, message):
    with pytest.raises(goboc.DataError, match=message):
        make().encode(texts)


DENSE = modules("Dense") | {"2_Dense/config.json": {"in_features": WIDTH, "out_features": 8}}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (modules("LSTM"), "the module LSTM as step 3"),
        (modules(pooling_mode="median"), "the pooling 'median'"),
        ({"modules.json": modules()["modules.json"]}, r"1_Pooling/config\.json is missing"),
        ({"modules.json": "cut off"}, "no list of modules"),
        ({"sentence_bert_config.json": []}, "holds no valid JSON object"),
        ({"config_sentence_transformers.json": {"prompts": 3}}, "prompts must be a table"),
        (DENSE, r"cannot read .*model\.safetensors"),
        (DENSE | {"2_Dense/pytorch_model.bin": 0}, "only in PyTorch's format"),
    ],
)
def test_files_that_it_cannot_follow_are_refused(make, files, message):
    with pytest.raises(goboc.ModelError, match=message):
        make(files)


def test_choosing_among_several_files(tmp_path):
    write_folder(tmp_path, compiled())
    for name in ("scorer", "other"):
        onnx.save(compiled(scores=True), tmp_path / f"{name}.onnx")
    assert goboc.Encoder(tmp_path).path == tmp_path / "onnx/model.onnx"
    assert goboc.Encoder(tmp_path, file="scorer.onnx").labels
    assert goboc.Encoder(tmp_path / "onnx/model.onnx").max_length == 128
    (tmp_path / "onnx/model.onnx").unlink()
    with pytest.raises(goboc.OptionError, match=r"give `file` one of other\.onnx, scorer\.onnx"):
        goboc.Encoder(tmp_path)


def test_a_model_that_is_not_for_text_is_refused(make, tmp_path):
    model = copy.deepcopy(compiled())
    model.graph.input.append(onnx.helper.make_tensor_value_info("pixel_values", 1, [1]))
    with pytest.raises(goboc.ModelError, match="takes pixel_values"):
        make(model=model)
    (tmp_path / "onnx/model.onnx").unlink()
    with pytest.raises(goboc.ModelError, match="optimum-cli export onnx"):
        goboc.Encoder(tmp_path)
    with pytest.raises(goboc.ModelError, match="OWNER/NAME"):
        goboc.Encoder("all-MiniLM-L6-v2")


def test_encoding_imports_neither_pytorch_nor_the_compiler(tmp_path):
    script = "import goboc, sys; goboc.Encoder(sys.argv[1]).encode(['w1']); print(*sys.modules)"
    command = [sys.executable, "-c", script, write_folder(tmp_path, compiled())]
    imported = set(subprocess.check_output(command, text=True).split())
    assert imported & {"onnxruntime", "torch", "onnx", "scipy"} == {"onnxruntime"}
