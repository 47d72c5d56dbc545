"""ONNX Runtime's transformer optimizer, which makes a model of the zoo and a peer."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def optimize(source: Path, target: Path, config: dict[str, Any]) -> None:
    """Rewrite a BERT-like model to the runtime's fused ops."""
    from onnxruntime.transformers.optimizer import optimize_model

    with quiet():
        optimized = optimize_model(
            str(source),
            model_type="bert",
            num_heads=config["num_attention_heads"],
            hidden_size=config["hidden_size"],
        )
        optimized.save_model_to_file(str(target))


@contextmanager
def quiet() -> Iterator[None]:
    """The runtime's tools log a warning for each node that they pass over."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
