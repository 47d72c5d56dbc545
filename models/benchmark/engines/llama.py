"""llama.cpp, through the C interface in llama-cpp-python, which pip builds for this CPU."""

import ctypes
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import llama_cpp
import numpy as np

from models import zoo
from models.benchmark.engines import unpadded
from models.benchmark.workloads import RERANKER
from models.cache import build_once
from models.examples import Feeds
from models.recipes import RECIPES

VERSION = f"llama-cpp-python {llama_cpp.__version__}"

_MAX_TOKENS, _MAX_TEXTS = 512, 64
# Texts are packed into calls of this many tokens. Attention is over the whole call and then
# masked, so longer calls gain nothing: on MiniLM, 128 and 256 were the fastest of 32 to 512.
_TOKENS_PER_CALL = 128

logging.getLogger("llama-cpp-python").setLevel(logging.CRITICAL)


def convert(name: str, form: str, data: Path) -> Path:
    """A GGUF file in the form "Q8_0" or "Q4_0", by llama.cpp's own quantizer."""

    def quantize(target: Path) -> None:
        _write_float(name, floats := target.with_name("float.gguf"))
        settings = llama_cpp.llama_model_quantize_default_params()
        settings.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{form}")
        if llama_cpp.llama_model_quantize(bytes(floats), bytes(target), ctypes.byref(settings)):
            raise RuntimeError(f"llama.cpp could not quantize {name} to {form}")
        floats.unlink()

    return build_once(zoo.model_path(name).with_name(f"{form}.gguf"), quantize)


def _write_float(name: str, target: Path) -> None:
    """A BERT checkpoint under GGUF's names. llama.cpp's converter is not a package."""
    import gguf
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    config, recipe = zoo.config(name), RECIPES[name]
    writer = gguf.GGUFWriter(target, "bert")
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_layer_norm_eps(config["layer_norm_eps"])
    writer.add_causal_attention(False)
    writer.add_token_type_count(config["type_vocab_size"])
    writer.add_tokenizer_model("none")  # Like the other files, it holds no tokenizer.
    writer.add_vocab_size(config["vocab_size"])
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.BERT, config["num_hidden_layers"])
    head = {"pooler.dense": "cls", "classifier": "cls.output"}
    path = hf_hub_download(recipe.checkpoint or recipe.repository, "model.safetensors")
    for key, array in load_file(path).items():
        layer, _, part = key.removeprefix("bert.").rpartition(".")
        part = {"gamma": "weight", "beta": "bias"}.get(part, part)
        if layer.startswith(("embeddings.", "encoder.")):
            writer.add_tensor(f"{names.get_name(layer)}.{part}", array)
        elif layer in head and name == RERANKER:
            writer.add_tensor(f"{head[layer]}.{part}", array)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


class Engine:
    """llama.cpp takes no token types, so a reranker's passage counts as part of its query."""

    def __init__(self, name: str, path: str, threads: int) -> None:
        llama_cpp.llama_backend_init()
        self._ranks = name == RERANKER
        model = llama_cpp.llama_model_load_from_file(
            path.encode(), llama_cpp.llama_model_default_params()
        )
        if model is None:
            raise RuntimeError(f"llama.cpp could not load {path}")
        settings = llama_cpp.llama_context_default_params()
        settings.n_ctx = settings.n_batch = settings.n_ubatch = _MAX_TOKENS
        settings.n_threads = settings.n_threads_batch = threads
        settings.n_seq_max, settings.kv_unified, settings.embeddings = _MAX_TEXTS, True, True
        settings.flash_attn_type = llama_cpp.LLAMA_FLASH_ATTN_TYPE_ENABLED
        settings.pooling_type = (
            llama_cpp.LLAMA_POOLING_TYPE_RANK if self._ranks else llama_cpp.LLAMA_POOLING_TYPE_NONE
        )
        context = llama_cpp.llama_init_from_model(model, settings)
        if context is None:
            raise RuntimeError(f"llama.cpp could not make a context for {path}")
        self._context, self._width = context, llama_cpp.llama_model_n_embd(model)

    def bind(self, feeds: Feeds) -> Callable[[], list[np.ndarray]]:
        calls = [(_batch(texts), len(texts)) for texts in _packed(unpadded(feeds, "input_ids"))]
        return lambda: [self._encode(*call) for call in calls]

    def results(self, feeds: Feeds) -> np.ndarray:
        return np.vstack(self.bind(feeds)())

    def _encode(self, batch: llama_cpp.llama_batch, texts: int) -> np.ndarray:
        context = self._context
        if llama_cpp.llama_encode(context, batch):
            raise RuntimeError("llama.cpp could not encode the batch")
        if self._ranks:
            scores = (llama_cpp.llama_get_embeddings_seq(context, text) for text in range(texts))
            return np.array([[score[0]] for score in scores])
        shape = batch.n_tokens, self._width
        return np.ctypeslib.as_array(llama_cpp.llama_get_embeddings(context), shape).copy()


def _packed(texts: list[list[int]]) -> Iterator[list[list[int]]]:
    call: list[list[int]] = []
    for text in texts:
        if call and sum(map(len, call)) + len(text) > _TOKENS_PER_CALL:
            yield call
            call = []
        call.append(text)
    yield call


def _batch(texts: list[list[int]]) -> llama_cpp.llama_batch:
    tokens = [(row, *each) for row, text in enumerate(texts) for each in enumerate(text)]
    batch = llama_cpp.llama_batch_init(len(tokens), 0, 1)
    batch.n_tokens = len(tokens)
    for at, (row, position, token) in enumerate(tokens):
        batch.token[at], batch.pos[at], batch.logits[at] = token, position, True
        batch.n_seq_id[at], batch.seq_id[at][0] = 1, row
    return batch
