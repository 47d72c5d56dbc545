"""What people use in place of goboc: ONNX Runtime's own quantizers."""

import platform
from pathlib import Path
from typing import Any

import onnx

from models import zoo
from models.cache import build_once
from models.optimizer import optimize, quiet
from models.recipes import RECIPES

PEERS = ("int8", "int8-optimized", "4bit")
_INT4_OPSET, _INT4_IR_VERSION = 21, 10


def peer_path(name: str, peer: str) -> Path:
    """The zoo's model `name` in one of the `PEERS`' forms."""
    source = zoo.model_path(name)
    build = {
        "int8": lambda target: quantize_int8(source, target, RECIPES[name].wide_inputs),
        "int8-optimized": lambda target: _optimize_int8(source, target, zoo.config(name)),
        "4bit": lambda target: quantize_4bit(source, target),
    }[peer]
    return build_once(source.with_name(f"{peer_label(peer)}.onnx"), build)


def peer_label(peer: str) -> str:
    """The peer with its settings on this CPU, by which its files and results are cached."""
    if not peer.startswith("int8"):
        return peer
    return f"{peer}-per-channel{'-reduced' * needs_reduced_range()}"


def needs_reduced_range() -> bool:
    """Without VNNI, x86 sums pairs of 8-bit products in 16 bits, which 8-bit weights overflow."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return False
    cpus = Path("/proc/cpuinfo")
    return not (cpus.exists() and {"avx_vnni", "avx512_vnni"} & set(cpus.read_text().split()))


def quantize_int8(
    source: Path, target: Path, kept_float: str | None = None, op_types: list[str] | None = None
) -> None:
    """`quantize_dynamic` at its best: signed weights, the fastest on x86, scaled by channel.

    The layers called `kept_float` are left out, and with `op_types`, all other ops.
    """
    from onnxruntime.quantization import QuantType, quantize_dynamic

    nodes = [node.name for node in onnx.load(source).graph.node] if kept_float else []
    # Shape inference stops at the optimizer's fused ops, so name the type of what follows them.
    options = {"DefaultTensorType": onnx.TensorProto.FLOAT}
    with quiet():
        quantize_dynamic(
            source,
            target,
            nodes_to_exclude=[name for name in nodes if kept_float in name.split("/")],
            op_types_to_quantize=op_types,
            per_channel=True,
            reduce_range=needs_reduced_range(),
            weight_type=QuantType.QInt8,
            extra_options=options,
        )


def quantize_4bit(source: Path, target: Path) -> None:
    """`MatMulNBits` with blocks of 128 and int8 arithmetic, and 4-bit embedding tables."""
    from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

    # The quantizer declares this opset, for its 4-bit types, without converting the graph to it.
    model = onnx.load(source)
    if next(each.version for each in model.opset_import if not each.domain) < _INT4_OPSET:
        model = onnx.version_converter.convert_version(model, _INT4_OPSET)
        model.ir_version = max(model.ir_version, _INT4_IR_VERSION)
    with quiet():
        quantizer = MatMulNBitsQuantizer(
            model,
            block_size=128,
            is_symmetric=True,
            accuracy_level=4,
            op_types_to_quantize=("MatMul", "Gather"),
        )
        quantizer.process()
    onnx.save(quantizer.model.model, target)


def _optimize_int8(source: Path, target: Path, config: dict[str, Any]) -> None:
    optimized = target.with_name("optimized.onnx")
    optimize(source, optimized, config)
    quantize_int8(optimized, target)
    optimized.unlink()
