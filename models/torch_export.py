"""Export one recipe with PyTorch. `models.zoo` runs this in a process of its own."""

import sys
import warnings
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.cache_utils import DynamicCache, EncoderDecoderCache

from models.recipes import RECIPES, Recipe

TORCHSCRIPT_OPSET = 17
# Sizes of the traced inputs. They differ, and none is 1, so that the tracer confuses none.
BATCH, LENGTH, SOURCE_LENGTH, PAST_LENGTH = 2, 7, 9, 3

# A name's example tensor, and the names of its dynamic axes.
Ports = dict[str, tuple[torch.Tensor, dict[int, str]]]


class Positional(torch.nn.Module):
    """A `transformers` model with tuples in and out, as the exporters need."""

    def __init__(self, model: Any, recipe: Recipe) -> None:
        super().__init__()
        self.model, self.recipe = model, recipe

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        result = self.model(**dict(zip(self.recipe.inputs, inputs, strict=True)))
        return tuple(result[name] for name in self.recipe.outputs)


class CachedDecoder(Positional):
    """A decoder that takes and returns each layer's self-attention keys and values."""

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        input_ids, encoded, mask, *past = inputs
        cache: Any = DynamicCache()
        for layer, (keys, values) in enumerate(zip(past[::2], past[1::2], strict=True)):
            cache.update(keys, values, layer)
            # The tracer must see the graph's inputs, not their copies after an empty tensor.
            cache.layers[layer].keys, cache.layers[layer].values = keys, values
        result = self.model(
            decoder_input_ids=input_ids,
            encoder_outputs=(encoded,),
            attention_mask=mask,
            past_key_values=EncoderDecoderCache(cache, DynamicCache()),
            use_cache=True,
        )
        present = [tensor for layer in cache.layers for tensor in (layer.keys, layer.values)]
        return result.logits, *present


def export(recipe: Recipe, target: Path) -> None:
    """Write the ONNX file, and the configuration and tokenizer beside it."""
    model = getattr(transformers, recipe.architecture).from_pretrained(
        recipe.repository,
        attn_implementation=recipe.attention,
        dtype=torch.float16 if recipe.float16 else torch.float32,
    )
    model.config.use_cache = False
    model.config.to_json_file(target.with_name("config.json"), use_diff=False)
    if recipe.kind != "image":
        tokenizer = transformers.AutoTokenizer.from_pretrained(recipe.repository)
        tokenizer.backend_tokenizer.save(str(target.with_name("tokenizer.json")))
    wrapper = CachedDecoder if recipe.kind == "text-decoder" else Positional
    with torch.no_grad():
        export_module(wrapper(model, recipe).eval(), recipe, target)


def export_module(module: Positional, recipe: Recipe, target: Path) -> None:
    inputs = _inputs(recipe, module.model.config)
    examples = tuple(tensor for tensor, _ in inputs.values())
    axes = {name: dynamic for name, (_, dynamic) in inputs.items()}
    presents = [name.replace("past_key_values", "present") for name in inputs if "past" in name]
    outputs = [*recipe.outputs, *presents]
    options: dict[str, Any]
    if recipe.exporter == "dynamo":
        options = {"dynamic_shapes": (tuple(axes.values()),), "external_data": False}
        options["opset_version"] = recipe.opset
    else:
        for name, tensor in zip(outputs, module(*examples), strict=True):
            axes[name] = {0: "batch"} | ({1: "sequence"} if tensor.shape[1] == LENGTH else {})
        axes |= {name: {0: "batch", 2: "total_sequence"} for name in presents}
        options = {"dynamic_axes": axes, "opset_version": recipe.opset or TORCHSCRIPT_OPSET}
    torch.onnx.export(
        module,
        examples,
        str(target),
        input_names=list(inputs),
        output_names=outputs,
        dynamo=recipe.exporter == "dynamo",
        verbose=False,
        **options,
    )


def _inputs(recipe: Recipe, config: Any) -> Ports:
    ports: Ports = {name: _input(name, config) for name in recipe.inputs}
    if recipe.kind == "text-decoder":
        for layer in range(config.num_decoder_layers):
            for part in ("key", "value"):
                past = torch.zeros(BATCH, config.num_heads, PAST_LENGTH, config.d_kv)
                axes = {0: "batch", 2: "past_sequence"}
                ports[f"past_key_values.{layer}.decoder.{part}"] = past, axes
    return ports


def _input(name: str, config: Any) -> tuple[torch.Tensor, dict[int, str]]:
    if name == "pixel_values":
        return torch.zeros(BATCH, 3, config.image_size, config.image_size), {0: "batch"}
    if name == "input_features":
        frames = 2 * config.max_source_positions
        return torch.zeros(BATCH, config.num_mel_bins, frames), {0: "batch"}
    encoder = name.startswith("encoder_")
    axes = {0: "batch", 1: "encoder_sequence" if encoder else "sequence"}
    if name == "encoder_hidden_states":
        return torch.zeros(BATCH, SOURCE_LENGTH, config.d_model), axes
    tokens = torch.ones(BATCH, SOURCE_LENGTH if encoder else LENGTH, dtype=torch.int64)
    if name.endswith("mask"):
        tokens[0, -1] = 0  # Without padding, `transformers` may leave the mask out of the trace.
    elif name == "input_ids":
        tokens *= 5
        tokens[:, -1] = getattr(config, "eos_token_id", None) or 5  # BART classifies by this token.
    return tokens, axes


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    export(RECIPES[sys.argv[1]], Path(sys.argv[2]))
