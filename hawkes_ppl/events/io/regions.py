"""A table of regions from a file: their populations, and which are adjacent."""

import pandas as pd

from hawkes_ppl.events.columns import RowError
from hawkes_ppl.events.io.loaded import Dialect, Wanted
from hawkes_ppl.events.io.table import Table
from hawkes_ppl.files import FilePath


def read_regions(path: FilePath, dialect: Dialect) -> pd.DataFrame:
    """Read a table whose first column names the regions, and is the index of the others."""
    table = Table(path, Wanted((), dialect.of_another_file()._replace(header=True)))
    first, *others = table.frame.columns
    try:
        columns = {name: table.figures(name).array for name in others if name != ""}
    except RowError as error:
        raise table.located(error) from None
    return pd.DataFrame(columns, pd.Index(table.frame[first]))
