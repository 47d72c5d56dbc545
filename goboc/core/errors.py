"""The exceptions goboc raises, and the parts of their messages: a cause, and the way out."""

import re
from collections.abc import Callable
from pathlib import Path

# Writes an option, given its keyword and a value for it or `...`.
Speller = Callable[[str, object], str]

_MAX_CHARACTERS = 400
_RUNTIME_NOISE = re.compile(
    r"^\[ONNXRuntimeError\] : \d+ : \w+ : |Non-zero status code returned while running "
    r"|Status Message: |Name:'' |Please fix either the inputs/outputs or the model\."
    # A place in its own source, with the function's signature and the assertion that failed.
    r"|\S+\.(cc|h):\d+ ([^(\n]*\([^)\n]*\)( const)?( \[with [^]\n]*\])? )?(.*? was false\. )?"
)


class GobocError(Exception):
    """The base of every error that bad input can cause."""

    path: Path | None = None  # The model's file, if the message names it.


class OptionError(GobocError):
    """An option, or a combination of options, that cannot be honoured."""


class ModelError(GobocError):
    """A model that cannot be read, compiled, lowered or run."""


class FormatError(GobocError):
    """A container, image or trace that is damaged or comes from a newer release."""


class DataError(GobocError):
    """Example inputs or text that cannot be read or do not fit the model."""


class OutputError(GobocError):
    """A result that cannot be written."""


class WeightError(ModelError):
    """A matrix that cannot be quantized, and can stay float."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause}; keep it float"


def as_keyword(keyword: str, value: object) -> str:
    return f"`{keyword}`" if value is ... else f"`{keyword}={value!r}`"


speller: Speller = as_keyword


def use_speller(new: Speller) -> Speller:
    """Set how this process names options, as the command line does. Returns the earlier way."""
    global speller
    earlier, speller = speller, new
    return earlier


def option(keyword: str, value: object = ...) -> str:
    """A public function's argument, as the user gives it: by its keyword, or by a flag."""
    return speller(keyword, value)


def first_line(error: BaseException) -> str:
    return _clause(str(error).strip().partition("\n")[0], error)


def root_cause(error: BaseException) -> str:
    """The first line of the innermost exception's message."""
    while error.__cause__:
        error = error.__cause__
    return first_line(error)


def runtime_cause(error: BaseException) -> str:
    """ONNX Runtime's message on one line, without its status code and its own source."""
    return _clause(" ".join(_RUNTIME_NOISE.sub("", str(error)).split()), error)


def _clause(text: str, error: BaseException) -> str:
    return text[:_MAX_CHARACTERS].rstrip(". ") or type(error).__name__
