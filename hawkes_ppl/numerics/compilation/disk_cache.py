"""A folder of compiled programs that is bounded in size, and that only its user can write to.

Loading a program runs its code, so a folder or an entry that someone else could have written is
never read. Every failure is silent, since the caller can always compile instead.
"""

import hashlib
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from hawkes_ppl.files import cache_folder

_MOST_BYTES = 256 * 2**20
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SUFFIXES = (".xla", ".part")


def is_enabled() -> bool:
    """Return whether the user allows the cache, and the system can say who owns a folder."""
    return hasattr(os, "geteuid") and os.environ.get("HAWKES_PPL_NO_COMPILE_CACHE", "") in ("", "0")


def read(key: str) -> bytes | None:
    """Return what was written under a key, or None if it is missing, damaged or not private."""
    with suppress(OSError), _opened_folder() as folder:
        with open(f"{key}.xla", "rb", opener=partial(os.open, dir_fd=folder)) as file:
            _check_private(file.fileno())
            checksum = file.read(_CHECKSUM_BYTES)
            packed = file.read()
            with suppress(OSError):  # a read-only folder still serves
                os.utime(file.fileno())
        if checksum == _checksum(key, packed):
            return zlib.decompress(packed)
    return None


def write(key: str, content: bytes) -> None:
    """Store an entry atomically, and delete the least recently used ones to make space for it."""
    packed = zlib.compress(content, 1)
    temporary = f"{key}.{os.urandom(4).hex()}.part"
    space = _MOST_BYTES - _CHECKSUM_BYTES - len(packed)
    if space < 0:
        return
    with suppress(OSError), _opened_folder(create=True) as folder:
        _shrink(folder, space)
        try:
            # There is no fsync: the checksum finds an entry that a power cut has truncated.
            with open(temporary, "xb", opener=partial(os.open, mode=0o600, dir_fd=folder)) as new:
                new.write(_checksum(key, packed) + packed)
            os.replace(temporary, f"{key}.xla", src_dir_fd=folder, dst_dir_fd=folder)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary, dir_fd=folder)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _check_private(descriptor: int) -> None:
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError("Another user could have written it.")


@contextmanager
def _opened_folder(create: bool = False) -> Iterator[int]:
    """Yield the folder's descriptor, so that the folder which is checked is the one in use."""
    path = cache_folder() / "executables"
    if create:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _check_private(folder)
        yield folder
    finally:
        os.close(folder)


def _shrink(folder: int, most_bytes: int) -> None:
    """Keep the most recently used entries that fit. Other processes may be deleting some too."""
    entries = []
    for name in os.listdir(folder):
        if name.endswith(_SUFFIXES):
            with suppress(FileNotFoundError):
                status = os.stat(name, dir_fd=folder)
                entries.append((status.st_mtime_ns, status.st_size, name))
    for _, size, name in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=folder)
