"""Read a text file however it was saved."""

import codecs
import gzip
import re
import warnings
import zlib
from pathlib import Path

from goboc.core.errors import DataError, GobocError, OptionError, option

MAX_TEXT_BYTES = 64 << 20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GZIP_START = b"\x1f\x8b"
_TAR_MARK = slice(257, 263)
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
# Signs of a code page that the bytes cannot tell: whole words outside ASCII, and Shift JIS kana.
_FOREIGN_WORD = re.compile(rb"[\xa1-\xff]{4}")
_KANA = re.compile(rb"(?:[\x81-\x83][\x40-\xfc]){3}")
_CHARACTERS_PER_STRAY_NUL = 200
_STRING = r'"(?:[^"\\]|\\.)*+"?'
# A comment that is never closed stays, for the parser to refuse.
_COMMENT = re.compile(rf"{_STRING}|((?://|#)[^\n]*|/\*.*?\*/)|/\*.*", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"{_STRING}|(,)(?=\s*+[\]}}])", re.DOTALL)


def read_text(
    path: Path,
    error: type[GobocError] = DataError,
    limit: int = MAX_TEXT_BYTES,
    *,
    encoding: str | None = None,
    remedy: str = "save it as UTF-8",
) -> str:
    """The text, with "\\n" for every line end and no byte-order mark. Faults raise `error`.

    A file may be compressed with gzip; `limit` is then for its unpacked bytes.
    `encoding` is for a file that is not plainly Unicode. `remedy` is the advice for such a file.
    """
    try:
        with path.open("rb") as file:
            is_packed = file.peek(len(_GZIP_START)).startswith(_GZIP_START)
            data = (gzip.GzipFile(fileobj=file) if is_packed else file).read(limit + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as cause:
        raise error(f"{path} is a damaged gzip file ({cause}); download it again") from cause
    except OSError as cause:
        raise error(f"cannot read {path}: {cause.strerror or cause}; check the path") from cause
    if data[_TAR_MARK] in (b"ustar\0", b"ustar ") and b"\0" in data[: _TAR_MARK.start]:
        raise error(f"{path} is a tar archive; unpack it, and name a file from it")
    if len(data) > limit:
        size = f"{limit >> 20} MiB{' unpacked' * is_packed}"
        raise error(f"{path} is larger than the limit of {size}; give a smaller file")
    not_text = error(f"{path} is not a text file; check the path, or save it as UTF-8")
    known = _known_encoding(data, encoding)
    try:
        text = (data.decode(known) if known else _guess(data, path, remedy)).rstrip("\0\x1a")
    except UnicodeError as cause:
        if known and known != encoding:
            raise error(f"{path} is damaged {known.upper()}{_place(cause)}; repair it") from cause
        if b"\0" in data.rstrip(b"\0") and not known:
            raise not_text from cause
        tried = encoding or "UTF-8, UTF-16 or Windows-1252"
        raise error(f"{path} is not text in {tried}{_place(cause)}; {remedy}") from cause
    if text.count("\0") * _CHARACTERS_PER_STRAY_NUL > len(text):
        raise not_text
    return _normalized(text)


def check_encoding(name: str | None) -> None:
    try:
        "a".encode("utf-8" if name is None else name)
    except (LookupError, TypeError, ValueError) as error:
        raise OptionError(
            f"{option('encoding')} takes a name such as cp1251, shift_jis or gb18030, not {name!r}"
        ) from error


def decode_text(data: bytes) -> str:
    """As `read_text`, but bytes of an unknown code page become U+FFFD, which comments may hold."""
    return _normalized(data.decode(_wide_or_marked(data) or "utf-8", "replace"))


def _normalized(text: str) -> str:
    # Files that were joined keep each one's mark.
    text = text.replace("\ufeff", "").replace("\0", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _place(fault: UnicodeError) -> str:
    if not isinstance(fault, UnicodeDecodeError):
        return ""
    line = fault.object.count(b"\n", 0, fault.start) + 1
    return f" (line {line})"


def _marked(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _wide_or_marked(data: bytes) -> str | None:
    """The encoding, if a byte-order mark or the pattern of zeros gives it away."""
    if encoding := _marked(data):
        return encoding
    head = data[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 16, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _known_encoding(data: bytes, named: str | None) -> str | None:
    """One name serves all of a command's files, so it yields to what a file shows of itself."""
    if named and codecs.lookup(named).name.startswith("utf-"):
        return _marked(data) or named
    if encoding := _wide_or_marked(data):
        return encoding
    is_utf8 = not data.isascii() and not _STRAY_BYTES.search(data.decode(errors="surrogateescape"))
    return "utf-8" if is_utf8 else named


def _guess(data: bytes, path: Path, remedy: str) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as fault:
        strays = _UTF8_CHARACTER.sub(b" ", data)
        if b"\0" in data or _FOREIGN_WORD.search(strays) or _KANA.search(data):
            raise
        text = _STRAY_BYTES.sub(_as_windows, data.decode(errors="surrogateescape"))
        place = _place(fault)
    warnings.warn(
        f"{path} has bytes that are not UTF-8{place}, which were read as Windows-1252; "
        f"if that is wrong, {remedy}",
        stacklevel=3,
    )
    return text


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def strict_json(text: str) -> str:
    """`text` with those blanked, so that a parser's line and column numbers still hold."""
    return _TRAILING_COMMA.sub(_blanked, _COMMENT.sub(_blanked, text))


def _blanked(found: re.Match[str]) -> str:
    return re.sub(".", " ", found[1]) if found[1] else found[0]
