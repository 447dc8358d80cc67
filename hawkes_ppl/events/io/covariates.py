"""Covariates from a file."""

from typing import Any

import pandas as pd

from hawkes_ppl.events.columns import RowError
from hawkes_ppl.events.io.loaded import Dialect, Wanted
from hawkes_ppl.events.io.table import Table
from hawkes_ppl.events.io.time_columns import read_times
from hawkes_ppl.events.parse import Spelling


def read_covariates(path: Any, spelling: Spelling, dialect: Dialect) -> pd.DataFrame:
    """Read a table of covariates, indexed by the column `time` or else by the first."""
    table = Table(path, Wanted(("time",), dialect.of_another_file()))
    place = table.place("time") or 0
    names = list(table.frame.columns)
    try:
        times, _ = read_times(table, [names.pop(place)], spelling, [])
        columns = {name: table.figures(name).array for name in names if name != ""}
        return pd.DataFrame(columns, times)
    except RowError as error:
        raise table.located(error) from None
