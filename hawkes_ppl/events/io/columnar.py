"""Parquet and Arrow: a file, a folder of files, or a table in memory."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from hawkes_ppl.events.io import limits
from hawkes_ppl.events.io.sources import files_in, name_of


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert a table. Times of day become durations, since Python's own lose the nanoseconds."""
    import pyarrow as pa

    for place, field in enumerate(table.schema):
        if pa.types.is_time(field.type):
            ticks = table[place].cast(f"int{field.type.bit_width}").cast(pa.int64())
            table = table.set_column(place, field.name, ticks.cast(pa.duration(field.type.unit)))
    return table.to_pandas()


def _check(metadata: Any, name: str) -> None:
    limits.check_width(metadata.num_columns, name)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    size = max(8 * metadata.num_rows, sum(group.total_byte_size for group in groups))
    limits.check_size(size, size, name)  # columns that repeat compress without bound


def _damaged(name: str, error: Exception) -> ValueError:
    return ValueError(f"{name} is damaged or cut short ({error!s:.200}). Copy it again.")


def read_columnar(content: bytes, name: str) -> pd.DataFrame:
    """Read a Parquet or a Feather file."""
    import pyarrow as pa
    from pyarrow import feather, parquet

    try:
        if content.startswith(b"PAR1"):
            file = parquet.ParquetFile(pa.BufferReader(content))
            _check(file.metadata, name)
            table = file.read(use_pandas_metadata=True)
        else:
            table = feather.read_table(pa.BufferReader(content))
        table.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise _damaged(name, error) from None
    try:
        return from_arrow(table)
    except (ValueError, LookupError, TypeError, pa.ArrowException) as error:
        raise _damaged(name, error) from None


def read_folder(folder: Any) -> pd.DataFrame:
    """Read all the Parquet files below a folder. A subfolder such as day=3 gives a column."""
    import pyarrow as pa
    from pyarrow import dataset, parquet

    name = name_of(folder)
    paths = list(map(str, files_in(folder, "**/*")))
    for path in paths or [""]:
        with open(path, "rb") if path else io.BytesIO() as file:
            if file.read(4) != b"PAR1":
                raise ValueError(
                    f"{name} is a folder, but not one of Parquet files alone. Name a file in it, "
                    "or pass type_per='file' if each holds the events of one type."
                )
    options = {"partitioning": "hive", "partition_base_dir": str(Path(name).expanduser())}
    try:
        files = dataset.dataset(paths, **options)
        for path in paths:
            _check(parquet.read_metadata(path), path)
        # A column that only later files have, or have in a wider type, must not be lost.
        schemas = [files.schema, *(part.physical_schema for part in files.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        table = dataset.dataset(paths, schema, **options).to_table()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"The files in {name} do not make one table ({error!s:.200}). Write them alike."
        ) from None
    frame = from_arrow(table)
    return frame.reset_index(drop=not any(frame.index.names))
