"""JSON as people edit it: with comments, and commas before a closing bracket."""

import re

_STRING = r'"(?:[^"\\]|\\.)*+"?'
# A comment that is never closed stays, for the parser to refuse.
_COMMENT = re.compile(rf"{_STRING}|((?://|#)[^\n]*|/\*.*?\*/)|/\*.*", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"{_STRING}|(,)(?=\s*+[\]}}])", re.DOTALL)


def strict_json(text: str) -> str:
    """`text` with those blanked, so that a parser's line and column numbers still hold."""
    return _TRAILING_COMMA.sub(_blanked, _COMMENT.sub(_blanked, text))


def _blanked(found: re.Match[str]) -> str:
    return re.sub(".", " ", found[1]) if found[1] else found[0]
