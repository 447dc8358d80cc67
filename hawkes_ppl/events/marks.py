"""The checks of the magnitudes and the locations that a user passes to `Events`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.events.columns import MISSING, as_column, refuse_rows


def coordinate_names(geographic: bool) -> tuple[str, str]:
    """Return the names of the two columns of locations."""
    return ("longitude", "latitude") if geographic else ("x", "y")


def _numbers(values: Any, what: str, length: int) -> Float[np.ndarray, " events"]:
    """Convert a column to numbers, of which an empty cell is NaN."""
    column = as_column(values, f"{what}s", length)
    numbers = np.array(pd.to_numeric(column, errors="coerce"), float)
    if not np.isfinite(numbers).all():
        empty = column.isna() | column.astype(str).isin(MISSING)
        refuse_rows(~np.isfinite(numbers) & ~empty, column, f"A {what} is no number", "Correct it.")
    return numbers


def check_magnitudes(magnitudes: Any, length: int) -> Float[np.ndarray, " events"]:
    """Return a copy of the magnitudes."""
    return _numbers(magnitudes, "magnitude", length)


def check_locations(
    locations: Any, length: int, geographic: bool | None
) -> tuple[Float[np.ndarray, "events 2"] | None, bool]:
    """Return a copy of the locations, and whether they are longitudes and latitudes."""
    if locations is None:
        return None, bool(geographic)
    if isinstance(locations, pd.DataFrame | Mapping):
        named = {str(name).lower(): locations[name] for name in locations}
        for is_geographic in (True, False):
            if set(coordinate_names(is_geographic)) <= set(named):
                named = {name: named[name] for name in coordinate_names(is_geographic)}
                geographic = is_geographic
        columns = list(named.values())
    else:
        table = np.asarray(locations, object if isinstance(locations, list | tuple) else None)
        if table.ndim == 2:
            columns = list(table.T)
        elif table.size == 0:
            columns = [[], []]
        else:
            columns = []
    if len(columns) != 2:
        raise ValueError(
            "locations must have a row for each event and two columns: x and y, or the longitude "
            "and the latitude."
        )
    coordinates = np.column_stack([_numbers(column, "coordinate", length) for column in columns])
    sums = coordinates.sum(axis=1)
    refuse_rows(np.isnan(sums), sums, "A coordinate is missing", "Fill it in, or remove the row.")
    if geographic:
        longitudes, latitudes = coordinates.T
        swapped = "The longitude and the latitude may be swapped, or the coordinates planar."
        refuse_rows(abs(latitudes) > 90, latitudes, "A latitude lies beyond ±90", swapped)
        planar = "Planar coordinates are read with x and y."
        refuse_rows(abs(longitudes) > 360, longitudes, "A longitude lies beyond ±360", planar)
    return coordinates, bool(geographic)
