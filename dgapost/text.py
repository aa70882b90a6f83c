"""Read users' files, and decode their text as editors save it."""

import codecs
import unicodedata
from pathlib import Path

from dgapost.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, refusing more than ``limit`` bytes."""
    try:
        if not path.is_file():
            raise InputError("it is not a file." if path.exists() else "there is no such file.")
        if path.stat().st_size > limit:
            raise InputError(f"the file is larger than the limit of {limit >> 20} MiB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from None


def as_utf8(content: bytes) -> bytes:
    """Drop a byte-order mark and recode UTF-16 and UTF-32. Other content passes unchanged."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and len(content) >= 2 and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    if encoding is None:
        return content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode(encoding).encode()
    except UnicodeError:
        raise InputError(
            f"the file starts as {encoding} text, but is damaged or cut off."
        ) from None


def decode(content: bytes) -> str:
    """Decode UTF-8 with any line ending. A legacy code page is refused, never guessed."""
    try:
        return content.decode().replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content[: error.start].rpartition(b"\n")[2].decode()[-30:]
        raise InputError(
            f"the text after '{line}' is not UTF-8 (byte {content[error.start]:#x}). "
            "Save the file as UTF-8."
        ) from None


def fold(name: str) -> str:
    """Return a name without what differs between spellings: case, outer spaces, accent coding."""
    return unicodedata.normalize("NFC", name).strip().casefold()
