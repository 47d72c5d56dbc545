"""Fill frozen dataclasses from JSON, TOML and the command line, refusing each fault by its key.

pydantic validates. The annotations here give it a field's limits, and the words for a refusal.
"""

import dataclasses
import difflib
import functools
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, TypeVar, get_args

from pydantic import FailFast, GetCoreSchemaHandler, TypeAdapter, ValidationError
from pydantic_core import CoreSchema, core_schema

from goboc.core.display import parse_number
from goboc.core.errors import OptionError

Record = TypeVar("Record")
Item = TypeVar("Item")

# A list in a file. Only its first fault is reported, and a damaged one may have millions.
Items = Annotated[tuple[Item, ...], FailFast()]

# By the first word of pydantic's error type. An annotation's own error says what it requires.
_REQUIREMENTS = {
    "bool": "true or false",
    "string": "text in quotes",
    "tuple": "a list",
    "dataclass": "a table",
    "dict": "a table",
    "mapping": "a table",
}


class RecordError(OptionError):
    """The value of a dotted `key` is wrong, or `is_missing`."""

    def __init__(self, key: str, problem: str, is_missing: bool = False) -> None:
        super().__init__(key, problem, is_missing)
        self.key, self.problem, self.is_missing = key, problem, is_missing

    def __str__(self) -> str:
        return f"{self.key} {self.problem}"


@dataclass(frozen=True)
class Between:
    """Annotates a number with its limits, both included. It may be given as text.

    A size, in bytes, may have a unit.
    """

    low: float
    high: float
    is_size: bool = False
    is_power_of_two: bool = False

    def __get_pydantic_core_schema__(self, source: type, _: GetCoreSchemaHandler) -> CoreSchema:
        number: CoreSchema
        if source is float:
            kind = "a number"
            number = core_schema.float_schema(ge=self.low, le=self.high, allow_inf_nan=False)
        else:
            kind = "a whole number"
            number = core_schema.int_schema(ge=int(self.low), le=int(self.high))
        if self.is_power_of_two:
            kind = "a power of two"
            powers = core_schema.literal_schema([2**n for n in range(int(self.high).bit_length())])
            number = core_schema.chain_schema([number, powers])
        units = " (bytes, or a size such as 8KiB or 2MiB)" if self.is_size else ""
        return _requiring(f"{kind} from {self.low:,} to {self.high:,}{units}", self._read, number)

    def _read(self, value: object) -> float | None:
        """pydantic alone would take `true` for 1, and knows no units."""
        if isinstance(value, str):
            return parse_number(value, is_size=self.is_size)
        if isinstance(value, bool) or not isinstance(value, Real):
            return None
        return int(value) if isinstance(value, Integral) else float(value)


@dataclass(frozen=True)
class AnyCase:
    """Annotates a `Literal` of lower-case words, which people may type in capitals."""

    def __get_pydantic_core_schema__(self, source: Any, handle: GetCoreSchemaHandler) -> CoreSchema:
        return _requiring(f"one of {', '.join(get_args(source))}", _folded, handle(source))


def validate(kind: type[Record], data: object, key: str = "") -> Record:
    """`data`, which is what a parser gave for `key`, as the dataclass `kind`."""
    try:
        return _adapter(kind).validate_python(data)  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
    key = ".".join(str(part)[:100] for part in (key, *first["loc"]) if part != "")
    if first["type"] == "missing":
        raise RecordError(key, "is missing", is_missing=True)
    if first["type"] == "unexpected_keyword_argument":
        raise RecordError(key, "is not a key")
    requirement = _REQUIREMENTS.get(first["type"].partition("_")[0], first["msg"])
    raise RecordError(key, f"must be {requirement}, not {shown(first['input'])}")


def from_keys(
    kind: type[Record], values: Mapping[str, object], subclasses: Mapping[str, type] | None = None
) -> Record:
    """The dataclass `kind`, from dotted keys that a person typed. An unknown key is refused.

    `subclasses` gives the class of each top-level table whose field has an abstract one.
    """
    subclasses = subclasses or {}
    known = _keys(kind, subclasses)
    tables: dict[str, Any] = {}
    for key, value in values.items():
        if key not in known:
            raise RecordError(shown(key), f"is not a key; {_suggestion(key, known)}")
        *path, name = key.split(".")
        functools.reduce(lambda table, part: table.setdefault(part, {}), path, tables)[name] = value
    for key, subclass in subclasses.items():
        tables[key] = validate(subclass, tables.get(key, {}), key)
    return validate(kind, tables)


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
    """For a word that decides how the rest is read, and so belongs to no record."""
    if not isinstance(word := _folded(value), str) or word not in choices:
        raise RecordError(key, f"must be one of {', '.join(choices)}, not {shown(value)}")
    return word


def shown(value: object) -> str:
    """A value of any size, cut short for a message."""
    try:
        return reprlib.repr(value)
    except ValueError:  # Python does not print such an integer.
        return "a number of thousands of digits"


@functools.cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _requiring(requirement: str, read: Any, schema: CoreSchema) -> CoreSchema:
    reading = core_schema.no_info_before_validator_function(read, schema)
    return core_schema.custom_error_schema(reading, "requirement", custom_error_message=requirement)


def _folded(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _keys(kind: Any, subclasses: Mapping[str, type]) -> list[str]:
    keys = []
    for field in dataclasses.fields(kind):
        if dataclasses.is_dataclass(table := subclasses.get(field.name, field.type)):
            keys += [f"{field.name}.{key}" for key in _keys(table, {})]
        else:
            keys.append(field.name)
    return keys


def _suggestion(key: str, known: list[str]) -> str:
    table = key.rpartition(".")[0]
    within = [each for each in known if each.startswith(f"{key}.") or each.endswith(f".{key}")]
    if close := within or difflib.get_close_matches(key[:100], known, n=1, cutoff=0.8):
        return f"did you mean {' or '.join(close[:4])}?"
    start = f"{table}." if any(each.startswith(f"{table}.") for each in known) else ""
    names = (each[len(start) :].split(".")[0] for each in known if each.startswith(start))
    return f"{f'[{table}]' if start else 'the top level'} has {', '.join(dict.fromkeys(names))}"
