"""The values that `sweep` and `bench` give one setting: lists and ranges."""

import re
import reprlib
from collections.abc import Iterable
from itertools import islice

from goboc.core.display import parse_number
from goboc.core.errors import OptionError

MAX_POINTS = 4096

_FORMS = "START:STOP, START:STOP:STEP or START:STOP:xFACTOR"


def expand(key: str, given: object) -> list[object]:
    """Text is a list such as "1,2,4" whose items may be ranges, which include both ends."""
    if isinstance(given, str):
        items = [item.strip() for item in given.split(",")]
        if not all(items):
            raise OptionError(f"{key} has an empty value in {reprlib.repr(given)}; remove a comma")
        values: Iterable[object] = (value for item in items for value in _item(key, item))
    else:
        values = given if isinstance(given, Iterable) else [given]
    listed = list(islice(values, MAX_POINTS + 1))
    if not 0 < len(listed) <= MAX_POINTS:
        raise OptionError(f"{key} must take from 1 to {MAX_POINTS:,} values")
    return listed


def expand_counts(name: str, given: object) -> list[int]:
    """The distinct whole numbers from 1 that `given` lists."""
    texts = [str(value) for value in expand(name, given)]
    for text in texts:
        if not re.fullmatch("0*[1-9][0-9]{0,8}", text):
            raise OptionError(f"{name} takes whole numbers from 1, not {reprlib.repr(text)}")
    return list(dict.fromkeys(map(int, texts)))


def _item(key: str, text: str) -> Iterable[object]:
    if ":" not in text:
        yield text
        return
    start, stop, step, geometric = _parse_range(key, text)
    for count in range(MAX_POINTS + 1):
        # Twelve digits hide the rounding of steps such as 0.1.
        value = float(f"{start * step**count if geometric else start + step * count:.12g}")
        if value > stop:
            return
        yield int(value) if value.is_integer() else value


def _parse_range(key: str, text: str) -> tuple[float, float, float, bool]:
    parts = [part.strip() for part in text.lower().split(":")]
    if len(parts) == 2:
        parts.append("1")
    geometric = parts[-1].startswith("x")
    parts[-1] = parts[-1].removeprefix("x")
    parsed = (parse_number(part, is_size=key.endswith("bytes")) for part in parts)
    numbers = [number for number in parsed if number is not None and abs(number) < 1e12]
    if len(parts) != 3 or len(numbers) != 3:
        raise OptionError(f"{key} has the range {reprlib.repr(text)}; write {_FORMS}")
    start, stop, step = numbers
    if start > stop or not (step > 1 and start > 0 if geometric else step > 0):
        raise OptionError(f"the range {text} of {key} does not rise to its end; write {_FORMS}")
    return start, stop, step, geometric
