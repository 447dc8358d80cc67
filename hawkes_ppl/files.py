"""Writing files so that a failure at any moment spares the old one."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import platformdirs

FilePath = str | os.PathLike[str]


def cache_folder() -> Path:
    """Return the folder in which downloads and compilations are kept."""
    return Path(os.environ.get("HAWKES_PPL_CACHE") or platformdirs.user_cache_dir("hawkes-ppl"))


def check_writable(path: FilePath, keep: FilePath | None = None) -> None:
    """Refuse a path that cannot be written, or that would replace the file `keep`."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        return
    if keep is not None and path.is_file() and os.path.isfile(keep) and path.samefile(keep):
        raise ValueError(f"{path} is the input file. Write to another path.")
    try:
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            pass
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another path.")


@contextmanager
def replacing(path: FilePath, sole_writer: bool = False) -> Iterator[IO[Any]]:
    """Yield a binary file that replaces the path once it is complete and on the disk.

    A `sole_writer` reuses one name for it, so that processes which are killed leave no pile.
    """
    check_writable(path)
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
        with path.open("wb") as device:
            yield device
        return
    path = path.resolve()
    unique = "" if sole_writer else f"{os.urandom(4).hex()}."
    partial = path.with_name(f".{path.name}.{unique}part")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        os.replace(partial, path)
    except OSError as error:
        raise OSError(
            f"Cannot write {path}: {error.strerror or error}. Any older file there is unchanged. "
            "Free some space, or choose another folder."
        ) from None
    finally:
        partial.unlink(missing_ok=True)
