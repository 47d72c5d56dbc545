"""The paper's models, compiled as it compiles them."""

from dataclasses import dataclass
from pathlib import Path

import goboc
from models import zoo
from models.hardware import synthetic

# Gaussian weights have too few outliers, so synthetic ones get the paper's typical share.
_SYNTHETIC_OUTLIER_SHARE = 0.001


@dataclass(frozen=True)
class Workload:
    """One model of the evaluation.

    Attributes:
        recipe: its name in the zoo, or None for synthetic weights in `layers` of size `hidden`.
        wide_layers: how many of the first layers have 4-bit value and intermediate weights.
        shaped_as: another model whose matmuls have the same shapes.
    """

    title: str
    recipe: str | None = None
    wide_layers: int = 0
    shaped_as: str | None = None
    layers: int = 24
    hidden: int = 1024

    @property
    def is_large(self) -> bool:
        return self.recipe is None

    def compile(self, path: Path) -> Path:
        overrides = {
            f"layer.{layer}.{part}": 4
            for layer in range(self.wide_layers)
            for part in ("attention.self.value", "intermediate")
        }
        goboc.compile(
            zoo.model_path(self.recipe)
            if self.recipe
            else synthetic.encoder(self.layers, self.hidden),
            path,
            overrides=overrides,
            outlier_share=None if self.recipe else _SYNTHETIC_OUTLIER_SHARE,
            check=False,
        )
        return path


# SpanBERT-large has BERT-large's shapes and widths, so it is BERT-large on the FP16 machines.
WORKLOADS = {
    "bert": Workload("BERT-base", "bert"),
    "distilbert": Workload("DistilBERT", "distilbert"),
    "roberta": Workload("RoBERTa-base", "roberta", wide_layers=6, shaped_as="bert"),
    "bert-large": Workload("BERT-large (synthetic)"),
    "roberta-large": Workload("RoBERTa-large (synthetic)", wide_layers=14, shaped_as="bert-large"),
}
