"""Where the kernel's library is, which of its paths this CPU runs, and why it refused a node."""

import ctypes

from goboc.core.errors import FormatError, GobocError, ModelError, OptionError
from goboc.core.native import find_library

_MESSAGE_BYTES = 1024
_INVALID_GRAPH = 10  # The status code with which the kernel refuses a container.


def get_library_path() -> str:
    """The library to give to `onnxruntime.SessionOptions.register_custom_ops_library`."""
    return str(find_library("goboc.backends.ort", "goboc_ort"))


def cpu_path() -> str:
    """The instruction set that a new session would use, such as "avx2"."""
    text = ctypes.create_string_buffer(_MESSAGE_BYTES)
    library = ctypes.CDLL(get_library_path())
    if library.goboc_cpu_path(text, ctypes.c_size_t(len(text))):
        raise OptionError(text.value.decode())
    return text.value.decode()


def take_load_error() -> GobocError | None:
    """Why the kernel last refused a node on this thread, if it has since the last call."""
    text = ctypes.create_string_buffer(_MESSAGE_BYTES)
    code = ctypes.CDLL(get_library_path()).goboc_take_load_error(text, ctypes.c_size_t(len(text)))
    message = text.value.decode(errors="replace")
    if code == _INVALID_GRAPH:
        return FormatError(message)
    return ModelError(f"ONNX Runtime cannot load the model: {message}") if code else None
