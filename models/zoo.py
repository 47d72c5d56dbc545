"""Real models by name. Each is exported on first use and then comes from the cache."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

from models.cache import build_once, cache_folder
from models.optimizer import optimize
from models.recipes import RECIPES, Recipe


def model_path(name: str) -> Path:
    """The float model. `config.json` is beside it, and `tokenizer.json` if it reads text."""
    recipe = RECIPES[name]
    return build_once(cache_folder() / name / "model.onnx", lambda to: _build(name, recipe, to))


def config(name: str) -> dict[str, Any]:
    """The model's `transformers` configuration."""
    return json.loads(Path(hf_hub_download(RECIPES[name].repository, "config.json")).read_bytes())


def tokenizer(name: str) -> Tokenizer:
    """The model's tokenizer, which neither pads nor truncates."""
    loaded = Tokenizer.from_file(str(model_path(name).with_name("tokenizer.json")))
    loaded.no_padding()
    loaded.no_truncation()
    return loaded


def _build(name: str, recipe: Recipe, target: Path) -> None:
    if recipe.exporter == "hub":
        shutil.copyfile(hf_hub_download(recipe.repository, "onnx/model.onnx"), target)
        for file in ("config.json", "tokenizer.json"):
            shutil.copyfile(hf_hub_download(recipe.repository, file), target.with_name(file))
    elif recipe.optimized_from:
        source = model_path(recipe.optimized_from)
        optimize(source, target, config(name))
        for sibling in source.parent.glob("*.json"):
            shutil.copyfile(sibling, target.with_name(sibling.name))
    else:
        # In its own process, so that PyTorch's threads and memory do not stay with the caller.
        command = [sys.executable, "-m", "models.torch_export", name, str(target)]
        subprocess.run(command, check=True, cwd=Path(__file__).parent.parent, stdout=2)
    if recipe.encoder:  # Where an exported folder has it, and so a preset finds it.
        target.with_name("encoder_model.onnx").symlink_to(model_path(recipe.encoder))
