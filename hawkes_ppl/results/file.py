"""Writing a fit's netCDF file."""

import os
import tempfile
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


def write_tree(tree: Any, path: FilePath) -> None:
    """Write a DataTree beside its path and rename it, so that a failure spares the old file."""
    check_writable(path)
    path = Path(path).expanduser()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        tree.to_netcdf(Path(folder, path.name), engine="h5netcdf")
        os.replace(Path(folder, path.name), path)
