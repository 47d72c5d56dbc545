"""CTranslate2's int8 form of the zoo's models: BERT-like encoders, and T5."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from huggingface_hub import hf_hub_download

from models import zoo
from models.cache import build_once, cache_folder
from models.recipes import RECIPES

_CONVERT = "from ctranslate2.converters.transformers import main; main()"


def can_run(name: str) -> bool:
    """Not BART's classifier, since CTranslate2 gives no states of a decoder."""
    return zoo.config(name)["model_type"] in ("bert", "distilbert", "roberta", "xlm-roberta", "t5")


def converted(name: str) -> Path:
    """The folder that `ctranslate2.Encoder`, or for T5 `ctranslate2.Translator`, loads."""
    recipe = RECIPES[name]
    checkpoint = recipe.checkpoint or recipe.repository

    def convert(target: Path) -> None:
        # In its own process, so that PyTorch's threads and memory do not stay with the caller.
        arguments = ["--model", checkpoint, "--quantization", "int8", "--output_dir", str(target)]
        environment = os.environ | {"TRANSFORMERS_VERBOSITY": "error"}
        command = [sys.executable, "-c", _CONVERT, *arguments]
        subprocess.run(command, check=True, stdout=2, env=environment)

    return build_once(cache_folder() / "ctranslate2" / checkpoint.replace("/", "--"), convert)


def load_encoder(name: str, threads: int = 0) -> Any:
    """A `ctranslate2.Encoder`, whose `forward_batch` takes unpadded lists of token ids."""
    import ctranslate2

    return ctranslate2.Encoder(str(converted(name)), compute_type="int8", intra_threads=threads)


def load_translator(name: str, threads: int = 0) -> Any:
    import ctranslate2

    return ctranslate2.Translator(str(converted(name)), compute_type="int8", intra_threads=threads)


class EncoderSession:
    """An encoder with the inputs and outputs of its ONNX export, for batches without padding.

    CTranslate2 converts no task's head, so that runs here in float.
    """

    def __init__(self, name: str, threads: int = 0) -> None:
        self._encoder = load_encoder(name, threads)
        self._outputs, self._family = RECIPES[name].outputs, zoo.config(name)["model_type"]
        self._head = {} if self._outputs == ("last_hidden_state",) else _head_weights(name)

    def run(self, names: None, feeds: dict[str, np.ndarray]) -> list[np.ndarray]:
        types = feeds["token_type_ids"].tolist() if "token_type_ids" in feeds else None
        result = self._encoder.forward_batch(feeds["input_ids"].tolist(), token_type_ids=types)
        states = np.array(result.last_hidden_state)
        if not self._head:
            return [states]
        if self._outputs == ("start_logits", "end_logits"):
            return list(np.moveaxis(self._linear("qa_outputs", states), -1, 0))
        if self._family == "distilbert":
            pooled = np.maximum(self._linear("pre_classifier", states[:, 0]), 0)
        else:
            pooled = np.array(result.pooler_output)
        return [self._linear("classifier", pooled)]

    def _linear(self, layer: str, rows: np.ndarray) -> np.ndarray:
        return rows @ self._head[f"{layer}.weight"].T + self._head[f"{layer}.bias"]


def _head_weights(name: str) -> dict[str, np.ndarray]:
    from safetensors import safe_open

    path = hf_hub_download(RECIPES[name].repository, "model.safetensors")
    with safe_open(path, "numpy") as file:
        keys = file.keys()
        return {key: file.get_tensor(key) for key in keys if key.count(".") == 1}
