"""Build typed, frozen records from dotted keys, refusing each wrong key or value by name."""

import dataclasses
import difflib
import functools
import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from goboc.core.display import parse_number
from goboc.core.errors import OptionError

Record = TypeVar("Record")


@dataclass(frozen=True)
class Between:
    """Annotates a number with its limits, both included."""

    low: float
    high: float


def build(
    kind: type[Record], values: Mapping[str, object], chosen: Mapping[str, type] | None = None
) -> Record:
    """The dataclass `kind`, filled from `values`, which may be text as typed on a command line.

    `chosen` gives the subclass to use for a table, by the table's key.
    """
    leaves = _leaves(kind, "", chosen or {})
    for key in values:
        if key not in leaves:
            raise OptionError(f"{reprlib.repr(key)} is not a key{_suggestion(key, list(leaves))}")
    return _build(kind, "", values, chosen or {})


def flatten(table: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """Nested tables as one table with dotted keys."""
    flat: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def choose(key: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise OptionError(f"{key} must be one of {', '.join(choices)}, not {reprlib.repr(value)}")
    return value.strip().lower()


@functools.cache
def _field_types(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _leaves(kind: Any, prefix: str, chosen: Mapping[str, type]) -> list[str]:
    leaves = []
    for name, hint in _field_types(kind).items():
        hint = chosen.get(prefix + name, hint)
        is_table = dataclasses.is_dataclass(hint)
        leaves += _leaves(hint, f"{prefix}{name}.", chosen) if is_table else [prefix + name]
    return leaves


def _suggestion(key: str, leaves: list[str]) -> str:
    table = key.rpartition(".")[0]
    within = [leaf for leaf in leaves if leaf.startswith(f"{key}.") or leaf.endswith(f".{key}")]
    if close := within or difflib.get_close_matches(key[:100], leaves, n=1, cutoff=0.8):
        return f"; did you mean {' or '.join(close[:4])}?"
    start = f"{table}." if any(leaf.startswith(f"{table}.") for leaf in leaves) else ""
    names = (leaf[len(start) :].split(".")[0] for leaf in leaves if leaf.startswith(start))
    return f"; {f'[{table}]' if start else 'the top level'} has {', '.join(dict.fromkeys(names))}"


def _build(kind: Any, prefix: str, values: Mapping[str, object], chosen: Mapping[str, type]) -> Any:
    arguments = {}
    for field in dataclasses.fields(kind):
        key = prefix + field.name
        hint = chosen.get(key, _field_types(kind)[field.name])
        if dataclasses.is_dataclass(hint):
            arguments[field.name] = _build(hint, f"{key}.", values, chosen)
        elif key in values:
            arguments[field.name] = _convert(key, values[key], hint)
        elif field.default is dataclasses.MISSING:
            raise OptionError(f"{key} is missing; set it, or extend a machine that does")
    return kind(**arguments)


def _convert(key: str, value: object, hint: Any) -> object:
    if get_origin(hint) is Annotated:
        number_type, limits = get_args(hint)
        number = _number(key, value, number_type)
        if not limits.low <= number <= limits.high:
            raise OptionError(f"{key} must be from {limits.low:,} to {limits.high:,}, not {number}")
        return number
    if get_origin(hint) is Literal:
        return choose(key, value, get_args(hint))
    if hint is bool:
        return choose(key, str(value), ("true", "false")) == "true"
    if hint is str:
        if not isinstance(value, str):
            raise OptionError(f"{key} must be text in quotes, not {reprlib.repr(value)}")
        return value
    return _number(key, value, hint)


def _number(key: str, value: object, number_type: type) -> float:
    is_size = key.endswith("bytes")
    number = parse_number(value, is_size=is_size) if isinstance(value, str) else value
    if isinstance(number, Real) and not isinstance(number, bool):
        if isinstance(number, Integral) and abs(int(number)) > 2**62:
            raise OptionError(f"{key} is far too large")
        if math.isfinite(number) and (number_type is float or float(number).is_integer()):
            return number_type(number)
    wanted = "a number" if number_type is float else "a whole number"
    units = " of bytes, or a size such as 108KiB or 2MiB" if is_size else ""
    raise OptionError(f"{key} must be {wanted}{units}, not {reprlib.repr(value)}")
