"""Sessions of ONNX Runtime that run a compiled model through the kernel."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from goboc.backends.ort.library import cpu_path, get_library_path, take_load_error
from goboc.core.errors import (
    GobocError,
    ModelError,
    OptionError,
    option,
    runtime_cause,
)
from goboc.core.io.folders import one_model
from goboc.core.sessions import CPU, LoadError, Provider, create_session

if TYPE_CHECKING:
    import onnx
    import onnx_ir as ir
    import onnxruntime

_ON_THE_CPU = {CPU, "AzureExecutionProvider", "DnnlExecutionProvider", "XnnpackExecutionProvider"}
_EXACT_KEY, _REGISTERED_KEY = "ai.gobo.exact", "ai.gobo.registered"


def session(
    model: "str | os.PathLike[str] | bytes | onnx.ModelProto | ir.Model",
    options: "onnxruntime.SessionOptions | None" = None,
    providers: Sequence[Provider] | None = None,
    *,
    exact: bool | None = None,
) -> "onnxruntime.InferenceSession":
    """Load a compiled model, given as its file, its folder or in memory, with goboc's kernel.

    Args:
        options: your own session options. The kernel's library is registered on them.
        providers: as `onnxruntime.InferenceSession` takes them; by default the CPU.
        exact: multiply in float, without quantizing activations to 8 bits. By default
            it is off, unless the options or GOBOC_EXACT=1 turn it on.
    """
    import onnxruntime

    cpu_path()  # A wrong GOBOC_CPU_PATH is not the model's fault.
    options = onnxruntime.SessionOptions() if options is None else options
    _register(options, exact)
    providers = [providers] if isinstance(providers, str) else list(providers or [CPU])
    _warn_of_other_devices(providers)
    source = _loadable(one_model(model))
    take_load_error()
    try:
        return create_session(source, options, providers)
    except LoadError as error:
        raise take_load_error() or _explained(error, source) from error.__cause__


def _register(options: "onnxruntime.SessionOptions", exact: bool | None) -> None:
    library = get_library_path()
    if exact is not None:
        wanted = "1" if exact else "0"
        if _entry(options, _REGISTERED_KEY) not in (None, wanted):
            raise OptionError("these options already hold another value of `exact`; make new ones")
        if _entry(options, _EXACT_KEY) != wanted:
            options.add_session_config_entry(_EXACT_KEY, wanted)
    try:
        options.register_custom_ops_library(library)
    except Exception as error:
        raise OptionError(runtime_cause(error)) from error


def _entry(options: "onnxruntime.SessionOptions", key: str) -> str | None:
    try:
        return options.get_session_config_entry(key)
    except RuntimeError:
        return None


def _warn_of_other_devices(providers: Sequence[Provider]) -> None:
    names = [provider if isinstance(provider, str) else provider[0] for provider in providers]
    if devices := [name for name in names if name not in _ON_THE_CPU]:
        warnings.warn(
            f"{devices[0]} cannot run goboc's ops, so they stay on the CPU; to use that device, "
            f"write a plain model with `lower` and {option('target', 'onnx')}",
            stacklevel=3,
        )


def _loadable(model: Any) -> str | bytes:
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    if isinstance(model, bytes):
        return model
    if hasattr(model, "SerializeToString"):
        return model.SerializeToString()
    import onnx_ir as ir

    if isinstance(model, ir.Model):
        return ir.to_proto(model).SerializeToString()
    raise ModelError(f"a model is a path, bytes or an ONNX model, not {type(model).__name__}")


def _explained(error: LoadError, source: str | bytes) -> GobocError:
    if isinstance(source, str):
        from goboc.core.io.models import load_model

        try:
            load_model(source)
        except ModelError as plainer:
            return plainer
    return ModelError(f"ONNX Runtime cannot load the model: {error}")
