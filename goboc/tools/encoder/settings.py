"""What a model's files, sentence-transformers' among them, say about turning text into results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from goboc.core import pooling
from goboc.core.errors import ModelError, OptionError, option
from goboc.core.io.configs import find_file, read_modules, require_config
from goboc.core.records import Between
from goboc.tools.encoder import layers
from goboc.tools.encoder.layers import Layer

_PROMPT_ALIASES = {"query": (), "document": ("passage", "corpus")}  # Every model has these two.


@dataclass(frozen=True)
class _ModelConfig:
    """Of config_sentence_transformers.json."""

    model_type: str | None = None
    prompts: dict[str, str | None] = field(default_factory=dict)
    default_prompt_name: str | None = None
    truncate_dim: Annotated[int, Between(1, 1 << 30)] | None = None
    activation_fn: str | None = None


@dataclass(frozen=True)
class Modules:
    """The steps of modules.json after the graph. `modes` is empty if none of them pools."""

    modes: tuple[str, ...] = ()
    pools_prompt: bool = True
    layers: tuple[Layer, ...] = ()


@dataclass(frozen=True)
class Settings:
    """`activation` is for scores; None leaves it to their number."""

    modules: Modules
    prompts: dict[str, str]
    default_prompt: str
    dimensions: int | None
    is_scorer: bool
    activation: Layer | None
    labels: dict[str, Any]
    lower_case: bool
    cut_side: str | None

    def prompt(self, prompt: str | None, name: str | None) -> str:
        if prompt is not None and name is not None:
            raise OptionError(f"give {option('prompt')} or {option('prompt_name')}, and not both")
        if not isinstance(prompt, str | None):
            raise OptionError(f"{option('prompt')} takes a string, not {prompt!r}")
        if name is None:
            return self.default_prompt if prompt is None else prompt
        if str(name) not in self.prompts:
            raise OptionError(
                f"the model has no prompt called {name!r}; give {option('prompt_name')} one of "
                f"{', '.join(self.prompts)}, or your own text as {option('prompt')}"
            )
        return self.prompts[name]


def read_settings(folders: Sequence[Path]) -> Settings:
    """A damaged file is refused: to go on without it would give other vectors, unnoticed."""

    def config(name: str) -> dict[str, Any]:
        return require_config(path) if (path := find_file(folders, name)) else {}

    path = find_file(folders, "config_sentence_transformers.json")
    own = layers.checked_config(_ModelConfig, path) if path else _ModelConfig()
    prompts = {name: text or "" for name, text in own.prompts.items()}
    for name, aliases in _PROMPT_ALIASES.items():
        prompts.setdefault(name, next((prompts[each] for each in aliases if each in prompts), ""))
    model = config("config.json")
    # Each release of sentence-transformers has kept a reranker's activation in another place.
    named = (
        own.activation_fn
        or _table(model, "sentence_transformers").get("activation_fn")
        or model.get("sbert_ce_default_activation_function")
    )
    is_classifier = "ForSequenceClassification" in str(model.get("architectures"))
    side = config("tokenizer_config.json").get("truncation_side")
    return Settings(
        modules=_read_modules(find_file(folders, "modules.json")),
        prompts=prompts,
        default_prompt=prompts.get(own.default_prompt_name or "", ""),
        dimensions=own.truncate_dim,
        is_scorer=own.model_type == "CrossEncoder" or is_classifier,
        activation=layers.activation(named, "the model") if named else None,
        labels=_table(model, "id2label"),
        lower_case=config("sentence_bert_config.json").get("do_lower_case") is True,
        cut_side=side if side in ("left", "right") else None,
    )


def _table(config: dict[str, Any], key: str) -> dict[str, Any]:
    return config[key] if isinstance(config.get(key), dict) else {}


def _read_modules(path: Path | None) -> Modules:
    if path is None:
        return Modules()
    if not (steps := read_modules(path)):
        raise ModelError(f"{path} is no list of modules; repair it, or download it again")
    modes: list[str] = []
    later: list[Layer] = []
    pools_prompt = True
    for number, (kind, place) in enumerate(steps):
        folder = path.parent / place
        if (kind == "Transformer" and not number) or kind == "Dropout":
            continue
        if kind == "Pooling" and not (modes or later):
            config = require_config(folder / "config.json")
            modes, pools_prompt = pooling.configured_modes(config), config.get("include_prompt", 1)
            if unknown := [mode for mode in modes if mode not in pooling.MODES]:
                raise _unsupported(folder, f"the pooling {unknown[0]!r}")
        elif kind == "Normalize":
            later.append(layers.normalize)
        elif kind in ("Dense", "LayerNorm") and modes:
            later.append((layers.dense if kind == "Dense" else layers.layer_norm)(folder))
        else:
            raise _unsupported(path, f"the module {kind} as step {number + 1}")
    return Modules(tuple(modes), bool(pools_prompt), tuple(later))


def _unsupported(source: Path, what: str) -> ModelError:
    return ModelError(
        f"{source} has {what}, which goboc cannot run; run this model with sentence-transformers"
    )
