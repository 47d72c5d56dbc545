"""Fix the shape of each of a model's inputs."""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx_ir as ir

from goboc.core.errors import DataError, OptionError, option
from goboc.core.generated_inputs import (
    check_shapes,
    generate_inputs,
    is_size,
    required_inputs,
    size_options,
)


def sample_inputs(
    model: ir.Model, seq_len: int, batch: int, shapes: Mapping[str, Sequence[int]]
) -> dict[str, np.ndarray]:
    for keyword, size in (("seq_len", seq_len), ("batch", batch)):
        if not is_size(size) or size < 1:
            raise OptionError(f"{option(keyword)} must be a whole number from 1 up, not {size!r}")
    check_shapes(shapes, required_inputs(model))
    try:
        return generate_inputs(model, batch=batch, length=seq_len, shapes=shapes)
    except DataError as error:
        raise OptionError(f"{error}; change {size_options()}") from error
