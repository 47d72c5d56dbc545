"""Today's encoder families with seeded random weights, as either PyTorch exporter writes them.

    python -m models.families modernbert --size published --exporter dynamo

The tiny size has two layers and is for tests. The published size is for speed and memory only.
"""

import argparse
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from models.cache import build_once, cache_folder

Size = Literal["tiny", "published"]
Exporter = Literal["torchscript", "dynamo"]
Attention = Literal["eager", "sdpa"]

TINY_VOCABULARY = 256
_TINY = {
    "vocab_size": TINY_VOCABULARY,
    "hidden_size": 128,
    "intermediate_size": 192,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
_TINY_GROUPS = {**_TINY, "num_key_value_heads": 2, "head_dim": 48}
_TINY_T5 = {"vocab_size": TINY_VOCABULARY, "d_model": 128, "d_ff": 192, "d_kv": 32, "num_heads": 4}
_TWO_KINDS = ["sliding_attention", "full_attention"]


@dataclass(frozen=True)
class Family:
    """A `transformers` class, and what its configuration has besides the defaults.

    Attributes:
        common: at both sizes.
        opset: the one to export at, if not the exporter's usual one.
    """

    architecture: str
    tiny: Mapping[str, Any]
    published: Mapping[str, Any] = field(default_factory=dict)
    common: Mapping[str, Any] = field(default_factory=dict)
    opset: int | None = None
    float16: bool = False


FAMILIES = {
    "bert": Family("BertModel", _TINY),
    "bert-opset23": Family("BertModel", _TINY, opset=23),
    "bert-float16": Family("BertModel", _TINY, float16=True),
    "modernbert": Family(
        "ModernBertModel", {**_TINY, "local_attention": 8, "cls_token_id": 1, "sep_token_id": 2}
    ),
    "nomic-bert": Family("NomicBertModel", _TINY),
    "gte": Family("GteModel", _TINY),
    "eurobert": Family("EuroBertModel", {**_TINY, "num_key_value_heads": 4, "mask_token_id": 3}),
    # EmbeddingGemma
    "gemma3": Family(
        "Gemma3TextModel",
        {**_TINY_GROUPS, "sliding_window": 8, "layer_types": _TWO_KINDS},
        {
            "vocab_size": 262144,
            "hidden_size": 768,
            "intermediate_size": 1152,
            "num_hidden_layers": 24,
            "num_attention_heads": 3,
            "num_key_value_heads": 1,
            "head_dim": 256,
            "sliding_window": 512,
        },
        {"use_bidirectional_attention": True},
    ),
    # Qwen3-Embedding-0.6B
    "qwen3": Family(
        "Qwen3Model",
        _TINY_GROUPS,
        {
            "vocab_size": 151669,
            "hidden_size": 1024,
            "intermediate_size": 3072,
            "num_hidden_layers": 28,
            "num_attention_heads": 16,
            "num_key_value_heads": 8,
            "head_dim": 128,
        },
    ),
    "qwen3-opset23": Family("Qwen3Model", _TINY_GROUPS, opset=23),
    "t5": Family("T5EncoderModel", {**_TINY_T5, "num_layers": 2}),
    "t5-gated": Family(
        "T5EncoderModel",
        {**_TINY_T5, "num_layers": 2},
        {"d_ff": 1024, "num_layers": 8, "num_heads": 6},
        {"feed_forward_proj": "gated-gelu"},
    ),
    "clip-text": Family("CLIPTextModel", _TINY),
    "albert": Family(
        "AlbertModel",
        {**_TINY, "embedding_size": 64},
        {"hidden_size": 768, "intermediate_size": 3072, "num_attention_heads": 12},
    ),
    "deberta-v3": Family(
        "DebertaV2Model",
        {**_TINY, "position_buckets": 32},
        {
            "hidden_size": 768,
            "intermediate_size": 3072,
            "num_hidden_layers": 12,
            "num_attention_heads": 12,
            "position_buckets": 256,
        },
        {
            "relative_attention": True,
            "norm_rel_ebd": "layer_norm",
            "share_att_key": True,
            "pos_att_type": ["p2c", "c2p"],
            "position_biased_input": False,
        },
    ),
}


def build(name: str, size: Size = "tiny", attention: Attention = "sdpa", **changes: Any) -> Any:
    """The PyTorch model, the same on every call. `changes` go to its configuration."""
    import torch
    import transformers

    family = FAMILIES[name]
    architecture = getattr(transformers, family.architecture)
    config = architecture.config_class(**{**family.common, **getattr(family, size), **changes})
    config.use_cache = False
    config._attn_implementation = attention if architecture._supports_sdpa else "eager"
    torch.manual_seed(0)
    model = architecture(config).eval()
    # Fresh norms and biases are all ones or zeros, which would hide a mix-up of two of them.
    with torch.no_grad():
        for parameter in model.parameters():
            if parameter.ndim == 1:
                parameter += 0.1 * torch.randn_like(parameter)
    return model.half() if family.float16 else model


def export(model: Any, target: Path, exporter: Exporter, opset: int | None = None) -> None:
    """From `input_ids` and `attention_mask` to `last_hidden_state`, with `config.json` beside."""
    import torch

    from models.recipes import Recipe
    from models.torch_export import Positional, export_module

    recipe = Recipe("", exporter=exporter, opset=opset)
    model.config.to_json_file(target.with_name("config.json"), use_diff=False)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        export_module(Positional(model, recipe).eval(), recipe, target)


def family_path(
    name: str,
    size: Size = "tiny",
    exporter: Exporter = "torchscript",
    attention: Attention = "sdpa",
    opset: int | None = None,
) -> Path:
    """The float model, exported on first use. Only `dynamo` writes opsets from 21 on."""

    def write(target: Path) -> None:
        export(build(name, size, attention), target, exporter, opset or FAMILIES[name].opset)

    label = f"{name}-{size}-{exporter}-{attention}" + (f"-{opset}" if opset else "")
    return build_once(cache_folder() / "families" / label / "model.onnx", write)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m models.families", description=__doc__)
    parser.add_argument("names", nargs="+", choices=FAMILIES, metavar="NAME", help="%(choices)s")
    for option, kind in ("size", Size), ("exporter", Exporter):
        parser.add_argument(f"--{option}", choices=get_args(kind), default=get_args(kind)[0])
    parser.add_argument("--attention", choices=get_args(Attention), default="sdpa")
    given = parser.parse_args()
    for name in given.names:
        print(family_path(name, given.size, given.exporter, given.attention), flush=True)


if __name__ == "__main__":
    main()
