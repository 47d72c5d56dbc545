"""ONNX for runtimes that lack the kernel: with float matmuls, or with their own int8 ones."""

from goboc.backends.onnx.float_channels import Range
from goboc.backends.onnx.integer import lower_to_int8
from goboc.backends.onnx.lowering import WEIGHT_FORMS, lower_to_plain

__all__ = ["WEIGHT_FORMS", "Range", "lower_to_int8", "lower_to_plain"]
