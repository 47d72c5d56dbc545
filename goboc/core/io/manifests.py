"""The JSON files that goboc writes. Each starts with the name of its format, and a version."""

import dataclasses
import enum
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from goboc.core.errors import FormatError


@dataclass(frozen=True)
class Format:
    """`name` starts with "goboc-". `version` is the one written, and the newest that is read."""

    name: str
    version: int

    def encode(self, content: Mapping[str, object]) -> bytes:
        whole = {"format": self.name, "version": self.version, **content}
        return json.dumps(whole, indent=1).encode() + b"\n"

    def decode(self, data: bytes | str, file: object, remedy: str) -> dict[str, Any]:
        """The whole object. A refusal names `file`, and ends in `remedy`."""
        try:
            whole = json.loads(data)
        except RecursionError:
            raise FormatError(f"{file} is nested too deeply; {remedy}") from None
        except ValueError as error:
            raise FormatError(f"{file} is not valid JSON ({error}); {remedy}") from error
        if not isinstance(whole, dict) or whole.get("format") != self.name:
            raise FormatError(f"{file} is not a {self.name} file; {remedy}")
        version = whole.get("version")
        if type(version) is not int or version < 1:
            raise FormatError(f"{file} has no valid format version; {remedy}")
        if version > self.version:
            raise FormatError(
                f"{file} has format version {version}, and this goboc reads up to {self.version}; "
                "upgrade goboc"
            )
        return whole


def to_json(value: object) -> object:
    """`value` as strict JSON data: NaN and infinity become null.

    A dataclass gives its fields, except those declared with `repr=False`, which hold bulk data.
    """
    if dataclasses.is_dataclass(value):
        shown = (field.name for field in dataclasses.fields(value) if field.repr)
        return {name: to_json(getattr(value, name)) for name in shown}
    if isinstance(value, Mapping):
        return {str(to_json(key)): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars.
        return to_json(value.tolist())
    return value
