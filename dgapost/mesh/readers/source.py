"""A mesh file on its way to a reader: its content, and the files that it names."""

import gzip
import io
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from dgapost.errors import InputError, naming
from dgapost.mesh.readers.limits import MAX_BYTES
from dgapost.mesh.record import MeshFile
from dgapost.text import as_utf8, decode, read_bytes


def unpacked(path: Path) -> bytes:
    """Return a file's content, which gzip may have packed. The limit holds for both."""
    content = read_bytes(path, MAX_BYTES)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            size = stream.seek(MAX_BYTES + 1)  # This measures it, and keeps nothing.
            if size > MAX_BYTES:
                raise InputError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 20} MiB.")
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error):
        raise InputError("the file is packed with gzip, and is damaged or cut off.") from None


def plain(path: Path) -> Path:
    """Return a path without ``.gz``."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def as_text(content: bytes) -> str:
    """Decode a text file. A comment may be in any code page, so names go through ``as_name``."""
    text = as_utf8(content).decode(errors="surrogateescape")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def as_name(text: str) -> str:
    """Return a name from ``as_text``, and refuse one that is not UTF-8."""
    return decode(text.encode(errors="surrogateescape")).strip()


@dataclass
class Source:
    """What a reader is given.

    Attributes:
        path: The user's file.
        content: What it holds, unpacked.
        scratch: A folder for the copy that meshio reads, if the reader runs apart.
        grown: Is told the size of each further file that is read.
    """

    path: Path
    content: bytes
    scratch: Path | None = None
    grown: Callable[[int], object] = int
    _others: dict[Path, bytes] = field(default_factory=dict)
    _further: int = 0

    def text(self) -> str:
        """Return the content as text."""
        return as_text(self.content)

    def other(self, path: Path) -> bytes:
        """Return the content of a file that belongs to this one. They share the limit."""
        with naming(path):
            if path not in self._others:
                self.grown(path.stat().st_size if path.is_file() else 0)  # To load it at all.
                self._others[path] = unpacked(path)
                self.grown(len(self._others[path]))
        self._further += len(self._others[path])
        if len(self.content) + self._further > MAX_BYTES:
            raise InputError(f"its files together pass the limit of {MAX_BYTES >> 20} MiB.")
        return self._others[path]

    def copy(self, suffix: str, content: bytes | str | None = None) -> Path:
        """Write the content, or a mended one, where no other file of the user's lies beside it."""
        if isinstance(content, str):
            content = content.encode("ascii", "replace")
        assert self.scratch is not None
        path = self.scratch / f"mesh{suffix}"
        path.write_bytes(self.content if content is None else content)
        return path


type Reader = Callable[[Source], MeshFile]
