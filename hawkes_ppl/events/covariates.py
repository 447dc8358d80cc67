"""Covariates from a file."""

from typing import Any

import pandas as pd

from hawkes_ppl.events.columns import RowError
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.events.source import Table


def read_covariates(path: Any) -> pd.DataFrame:
    """The column `time`, or else the first, is the index."""
    table = Table(path, None)
    name = "time" if table.has("time") else table.frame.columns[0]
    try:
        times = parse_times(table.column(name), f"The column {name!r}")
    except RowError as error:
        raise table.located(error) from None
    others = [own for own in table.frame.columns if own.casefold() != name.casefold()]
    return table.frame[others].set_axis(times)
