"""Examples for the decoder of a translator or a summarizer, from the encoder beside it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx_ir as ir

from goboc.core import sessions
from goboc.core.errors import DataError, GobocError
from goboc.core.examples import Examples, Feeds
from goboc.core.generated_inputs import generate_inputs, required_inputs
from goboc.core.io.configs import find_file, folders_of, read_config
from goboc.core.io.models import load_model
from goboc.data.arrays import from_arrays
from goboc.data.builtin import builtin_examples
from goboc.data.tokenizer import TokenizerSource
from goboc.data.tokens import text_inputs

ENCODER_FILE = "encoder_model.onnx"  # As Optimum and Transformers.js name it.
_IDS, _STATES, _MASK = "input_ids", "encoder_hidden_states", "encoder_attention_mask"


def decoder_examples(
    model: ir.Model, tokenizer: TokenizerSource | None, beside: Sequence[Path], tokens: int
) -> Examples | None:
    """About `tokens` of the built-in texts, which the decoder is fed as if it copied them.

    Noise in place of the encoder's states would do harm. So this is None unless the model is such
    a decoder, and an encoder of text lies `beside` it.
    """
    folders, names = folders_of(beside), {value.name for value in text_inputs(model)}
    path = find_file(folders, ENCODER_FILE)
    if path is None or names - {_MASK} != {_IDS, _STATES}:
        return None
    start = read_config(folders, "config.json").get("decoder_start_token_id")
    try:
        texts = builtin_examples(load_model(path), tokenizer, beside)
        if texts is None:
            return None
        encoder = sessions.create_session(str(path), sessions.brief_options())
        batches = [
            _copying(model, feeds[_IDS], sessions.run(encoder, feeds)[0], start)
            for feeds in texts.shuffled().head(tokens).batches()
            if _IDS in feeds
        ]
        return from_arrays(batches, required_inputs(model))
    except GobocError as error:
        raise DataError(f"{path} gives the decoder no examples: {error}") from error


def _copying(model: ir.Model, ids: np.ndarray, states: np.ndarray, start: object) -> Feeds:
    first = np.full_like(ids[:, :1], start if isinstance(start, int) else 0)
    empty_caches = generate_inputs(model, batch=len(ids), length=ids.shape[1])
    return empty_caches | {_IDS: np.hstack([first, ids[:, :-1]]), _STATES: states}
