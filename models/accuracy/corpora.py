"""Real text that is unlike goboc's built-in text, taken from installed packages."""

import ast
import gettext
import re
from importlib.util import find_spec
from pathlib import Path

from models.accuracy.datasets import MissingDataError

ABSTRACTS = "technical/abstracts.txt"
_MIN_PARAGRAPH_WORDS = 40
_MIN_MESSAGE_CHARACTERS = 30
_SCIPY_PARTS = ("integrate", "interpolate", "linalg", "optimize", "signal", "stats")


def technical(folder: Path) -> list[str]:
    """The lines of the data folder's `ABSTRACTS`, or else the paragraphs of SciPy's docstrings."""
    if (folder / ABSTRACTS).is_file():
        return list(filter(str.strip, (folder / ABSTRACTS).read_text("utf-8-sig").split("\n")))
    files = sorted(file for part in _SCIPY_PARTS for file in _package("scipy").glob(f"{part}/*.py"))
    docstrings = (
        ast.get_docstring(node) or ""
        for file in files
        for node in ast.parse(file.read_bytes()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    )
    # Indented lines, prompts and rules are code, formulas and lists of arguments.
    paragraphs = (part for docstring in docstrings for part in docstring.split("\n\n"))
    prose = (part.split() for part in paragraphs if not re.search(r"(?m)^\s|>>>|---|:math:", part))
    return sorted({" ".join(words) for words in prose if len(words) >= _MIN_PARAGRAPH_WORDS})


def translations(language: str, folder: Path) -> list[str]:
    """Django's longer messages, as its translators wrote them, without markup or placeholders."""
    messages = set()
    for path in _package("django").glob(f"**/locale/{language}/LC_MESSAGES/*.mo"):
        with path.open("rb") as file:
            catalogue = gettext.GNUTranslations(file)._catalog  # type: ignore[attr-defined]
        messages |= {text for source, text in catalogue.items() if source and text != source}
    bare = (" ".join(re.sub(r"%(\(\w+\))?\w|\{\w*\}|<[^>]*>", " ", m).split()) for m in messages)
    return sorted({text for text in bare if len(text) >= _MIN_MESSAGE_CHARACTERS})


def _package(name: str) -> Path:
    spec = find_spec(name)
    if not (spec and spec.origin):
        raise MissingDataError(f"this study reads text from {name}; install goboc's extra `models`")
    return Path(spec.origin).parent
