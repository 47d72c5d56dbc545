"""How many tokens a text model takes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from goboc.core.io.configs import read_config

if TYPE_CHECKING:
    import onnx_ir as ir

# Time and memory grow with the square of the length.
MAX_TOKENS_PER_TEXT = 512
MIN_TOKENS = 8  # Room for a pair's special tokens, and some text.
# The files that a limit may come from.
CONFIGS = _SENTENCES, _TOKENIZER, _MODEL = (
    "sentence_bert_config.json",
    "tokenizer_config.json",
    "config.json",
)
_POSITION_KEYS = ("max_position_embeddings", "n_positions", "max_seq_len")
# These number their positions from one past the padding token's id, as fairseq did.
_OFFSET_FAMILIES = (
    *("roberta", "camembert", "mpnet", "longformer", "data2vec-text", "ibert", "luke", "xmod"),
    *("esm", "clap_text", "altclip_text", "bridgetower_text"),
)
_USUAL_PADDING_ID = 1


def max_length(graph: "ir.Graph", folders: Sequence[Path], stored: object) -> int:
    """For examples: the `configured_length`, within the model's table and `MAX_TOKENS_PER_TEXT`."""
    caps = configured_length(folders, stored), positions(folders) or _table_positions(graph)
    return max(min([MAX_TOKENS_PER_TEXT, *filter(None, caps)]), MIN_TOKENS)


def configured_length(folders: Sequence[Path], stored: object) -> int | None:
    """The limit that sentence-transformers or transformers would apply.

    `stored` is the tokenizer's own truncation. It comes last, since it is only what was in use
    when the file was saved.
    """
    limits = (
        read_config(folders, _SENTENCES).get("max_seq_length"),
        read_config(folders, _TOKENIZER).get("model_max_length"),
        positions(folders),
        stored,
    )
    return next(filter(None, map(_count, limits)), None)


def positions(folders: Sequence[Path]) -> int | None:
    """The most tokens that the model can take, by its configuration."""
    return _configured_positions(read_config(folders, _MODEL))


def _configured_positions(config: dict[str, Any]) -> int | None:
    if isinstance(config.get("text_config"), dict):  # As in CLIP, which has a model of images too.
        config = config | config["text_config"]
    rows = next(filter(None, (_count(config.get(key)) for key in _POSITION_KEYS)), None)
    if not rows or not any(family in str(config.get("model_type")) for family in _OFFSET_FAMILIES):
        return rows
    padding = config.get("pad_token_id")
    return rows - 1 - (padding if isinstance(padding, int) else _USUAL_PADDING_ID)


def _table_positions(graph: "ir.Graph") -> int | None:
    """For a model without a configuration. RoBERTa's kind counts its positions with a CumSum."""
    for name, table in graph.initializers.items():
        if "position_embedding" in name and table.const_value and len(table.const_value.shape) == 2:
            is_offset = any(node.op_type == "CumSum" for node in graph)
            return table.const_value.shape.numpy()[0] - is_offset * (_USUAL_PADDING_ID + 1)
    return None


def _count(value: object) -> int | None:
    """transformers writes 1e30 for no limit."""
    return int(value) if isinstance(value, int | float) and 1 <= value < 1e9 else None
