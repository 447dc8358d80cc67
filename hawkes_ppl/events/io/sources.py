"""A path or a stream, and its bytes, unpacked."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hawkes_ppl.events.io import limits

_PIECE = 1 << 24  # bytes


def _by_arrow(codec: str, packed: io.BytesIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.py_buffer(packed.getvalue()), codec)


_PACKED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    rb"\(\xb5/\xfd": partial(_by_arrow, "zstd"),
    b'\x04"M\x18': partial(_by_arrow, "lz4"),
}
DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
    UnicodeDecodeError,
    OverflowError,
)


def is_file(source: Any) -> bool:
    """Return whether a source is a path, "-" for standard input, or an open file."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "read")


def is_folder(source: Any) -> bool:
    """Return whether a source is the path of a folder."""
    return isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source))


def files_in(folder: Any, pattern: str) -> list[Path]:
    """Return a folder's files in order, without hidden ones and those that begin with _."""
    root = Path(folder).expanduser()
    files = (path for path in root.glob(pattern) if path.is_file())
    return sorted(
        file for file in files if all(part[0] not in "._" for part in file.relative_to(root).parts)
    )


def name_of(source: Any) -> str:
    """Return a source's name, for messages."""
    if hasattr(source, "read"):
        return str(getattr(source, "name", "the stream"))
    return "standard input" if source == "-" else os.fspath(source)


def read_content(source: Any) -> bytes:
    """Read and unpack a source. Compression is recognised by the content, and not by the name."""
    if hasattr(source, "read") or source == "-":
        content = (source if hasattr(source, "read") else sys.stdin.buffer).read()
        content = content.encode() if isinstance(content, str) else content
    else:
        path = Path(source).expanduser()
        if path.is_dir() or not path.exists():
            raise FileNotFoundError(f"There is no file {path}. Check the path.")
        content = path.read_bytes()
    name = name_of(source)
    try:
        for mark, opened in _PACKED.items():
            if re.match(mark, content):
                return _unpacked(lambda: opened(io.BytesIO(content)), len(content), name)  # noqa: B023
        return _unzipped(content, name) if content.startswith(b"PK\x03\x04") else content
    except DAMAGE as error:
        raise ValueError(
            f"{name} is a damaged or partial archive ({error}). Copy it again."
        ) from None


def _unpacked(opened: Callable[[], Any], packed: int, name: str) -> bytes:
    """Unpack a stream. A large one is first measured, so that a refusal takes little memory."""
    pieces = list[bytes]()
    size = 0
    with opened() as stream:
        while piece := stream.read(_PIECE):
            size += len(piece)
            limits.check_size(size, packed, name)
            pieces = [*pieces, piece] if size <= limits.SMALL else []
    if size <= limits.SMALL:
        return b"".join(pieces)
    with opened() as stream:
        return stream.read(size)


def _unzipped(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_size(sum(entry.file_size for entry in archive.infolist()), len(content), name)
        files = [entry_name for entry_name in archive.namelist() if not entry_name.endswith("/")]
        names = [entry_name for entry_name in files if not entry_name.startswith("__MACOSX")]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
            return content
        if len(names) != 1:
            raise ValueError(f"{name} holds {len(names)} files. Unpack it, and pass one.")
        return _unpacked(partial(archive.open, names[0]), len(content), name)
