"""Writing a fit's netCDF file."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
RUN_ARRAYS = {"standard_errors": "entry", "estimate": "entry", "trace": "step"}  # and their axes

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath, keep: FilePath | None = None) -> None:
    """Refuse a path that cannot be written, or that would replace the file `keep`."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file in it, such as fit.nc.")
    if keep is not None and path.exists() and Path(keep).exists() and path.samefile(keep):
        raise ValueError(f"{path} is the input file. Write to another path.")
    try:
        with tempfile.TemporaryFile(dir=path.parent):
            pass
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A file to write beside the path, which then takes its place. A failure spares the old one."""
    check_writable(path)
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be replaced
        yield path
        return
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        yield Path(folder, path.name)
        os.replace(Path(folder, path.name), path)


def write_tree(tree: Any, path: FilePath) -> None:
    """Write a DataTree as netCDF."""
    with replacing(path) as new:
        tree.to_netcdf(new, engine="h5netcdf")
