"""Recognise the files that people mistake for ONNX models."""

import re
from pathlib import Path

HEAD_BYTES = 64
LFS_POINTER = "a Git LFS pointer, not the file itself; run `git lfs pull` to get it"

_LFS_START = b"version https://git-lfs"
_EXPORT = "export the model to ONNX first, for example with `optimum-cli export onnx`"
_SIGNATURES = {
    _LFS_START: LFS_POINTER,
    rb"PK\x03\x04": f"a zip archive such as a PyTorch checkpoint, not an ONNX model; {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a pickle such as a PyTorch checkpoint, not an ONNX model; {_EXPORT}",
    rb".{4}\0{4}\{": f"a safetensors file, which holds weights but no ONNX graph; {_EXPORT}",
    rb"GGUF": f"a GGUF file, not an ONNX model; {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file such as a Keras model, not an ONNX model; {_EXPORT}",
    rb".{4}TFL3": f"a TensorFlow Lite model, not an ONNX model; {_EXPORT}",
    rb".{4}ORTM": "in ONNX Runtime's .ort format; give the .onnx file that it was made from",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"(?i)\s*<(!doctype|html)": "a web page, not an ONNX model; download the raw file instead",
    rb"(\xef\xbb\xbf)?[\t\n\r -~]{8,}\Z": "text, not a binary ONNX model; give the .onnx file",
}


def is_lfs_pointer(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_LFS_START)) == _LFS_START


def describe_foreign_file(head: bytes) -> str | None:
    """What a file that starts with `head` is, and the way out; None if it may be a model."""
    for signature, description in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return description
    return None
