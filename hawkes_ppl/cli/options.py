"""The options that the commands share."""

import argparse
import sys
from typing import Any, TypeAlias

import pandas as pd

from hawkes_ppl.events.io.covariates import read_covariates
from hawkes_ppl.events.io.loaded import Dialect
from hawkes_ppl.events.io.read import read_events
from hawkes_ppl.events.io.regions import read_regions
from hawkes_ppl.events.parse import Spelling
from hawkes_ppl.events.write import write_csv
from hawkes_ppl.files import check_writable

Commands: TypeAlias = "argparse._SubParsersAction[Any]"  # to which each command adds its parser

_COLUMNS = ("time", "type", "source", "destination", "jumps", "state", "sequence")
_MARKS = ("magnitude", "longitude", "latitude", "x", "y")
_MEANING = (
    "count",
    "time_resolution",
    "gaps",
    "state_bins",
    "initial_state",
    "start",
    "end",
    "windows",
    "type_per",
    "unit",
)
READING = (*_COLUMNS, *_MARKS, *_MEANING, *Spelling._fields, *Dialect._fields)


def add_data_options(
    parser: argparse.ArgumentParser, flag: str | None = None, about: str = ""
) -> None:
    """Add the event file and the options for reading it. With a `flag`, the file is optional."""
    if flag is None:
        about = "CSV, JSON, Parquet, Excel or QuakeML; - for standard input"
        parser.add_argument("file", metavar="FILE", help=about)
    else:
        parser.add_argument(flag, dest="file", metavar="FILE", help=about)
    data = parser.add_argument_group("data").add_argument
    about = "the column of times, by name or by number from 0; repeat it for a date and a time"
    data("--time", metavar="COL", action="append", help=about)
    data("--type", metavar="COL", help="the column of event types")
    about = "each holds one type's times; for files, FILE is a folder or a quoted pattern"
    data("--type-per", choices=["column", "row", "file"], help=about)
    data("--source", metavar="COL", help="on a graph, the column of source nodes")
    data("--destination", metavar="COL", help="on a graph, the column of destination nodes")
    data("--jumps", metavar="COL", nargs="+", help="observed jumps: a column for each type, sorted")
    data("--state", metavar="COL", help="the column of the state after each event")
    about = "cut that column into states at these values"
    data("--state-breaks", dest="state_bins", metavar="X", nargs="+", type=float, help=about)
    data("--initial-state", metavar="STATE", help="(default: that after the first event)")
    data("--magnitude", metavar="COL", help="the column of magnitudes, or of sizes")
    for name in _MARKS[1:]:
        data(f"--{name}", metavar="COL", help=f"the column of the locations' {name}")
    about = "the column of counts, if each row is a bin of time; several give a type each"
    data("--count", metavar="COL", nargs="+", help=about)
    about = "to which the times are rounded down: a number, a duration such as 1D, or a column"
    data("--time-resolution", metavar="X", type=number_or_text, help=about)
    data("--gaps", metavar="FILE", help="when types were not observed: a CSV of type, from, to")
    data("--sequence", metavar="COL", help="a column that separates independent sequences")
    data(
        "--start", metavar="X", help="the window's start, or its column (default: the first event)"
    )
    data("--end", metavar="X", help="the window's end, or its column (default: the last event)")
    about = "a table of every sequence, empty ones too, with any columns start and end"
    data("--windows", metavar="FILE", help=about)
    data("--unit", help="of the rates, for dates (default: day); or what numbers count, as second")
    data("--time-format", metavar="FORMAT", help="how dates are written, such as %%d/%%m/%%Y")
    either = argparse.BooleanOptionalAction
    data("--dayfirst", action=either, help="whether 03/04/2020 is in April")
    data("--timezone", metavar="ZONE", help="of the clock, such as Europe/Berlin")
    data("--epoch", choices=["s", "ms", "us", "ns"], help="read the numbers as Unix times")
    data("--decimal", metavar="MARK", choices=[".", ","], help="the mark before a fraction")
    data("--header", action=either, help="whether the first row names the columns")
    data("--separator", metavar="MARK", help="between cells; or tab, space, or none for one column")
    data(
        "--comments", action=either, help="whether whole rows that begin with # or %% are comments"
    )
    data("--sheet", metavar="NAME", help="of a workbook")
    data("--encoding", metavar="NAME", help="the file's encoding, such as cp1252")


def add_progress_option(group: argparse._ArgumentGroup) -> None:
    """Add `--progress` and `--no-progress`."""
    about = "(default: a bar in a terminal, and elsewhere a line now and then)"
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help=about)


def passed_options(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the named options that the user set."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def read(path: str, **options: Any) -> Any:
    """Read events under the options of `READING`. The flag --resolution has another meaning."""
    if len(options.get("count", ())) == 1:
        options["count"] = options["count"][0]
    return read_events(path, resolution=options.pop("time_resolution", None), **options)


def flag_of(option: str) -> str:
    """Return the flag by which the user writes an option."""
    return "--" + {"state_bins": "state-breaks"}.get(option, option.replace("_", "-"))


def covariates_of(arguments: argparse.Namespace, option: str = "covariates") -> pd.DataFrame:
    """Read the table that an option names, which is written as the events' file is."""
    spelling = Spelling(**passed_options(arguments, *Spelling._fields))
    dialect = Dialect(**passed_options(arguments, *Dialect._fields))
    return read_covariates(getattr(arguments, option), spelling, dialect)


def regions_of(arguments: argparse.Namespace) -> pd.DataFrame:
    """Read the table of `--regions`, which is written as the events' file is."""
    return read_regions(arguments.regions, Dialect(**passed_options(arguments, *Dialect._fields)))


def input_files(arguments: argparse.Namespace) -> list[str]:
    """Return the files of the events and of the model that the user named."""
    options = ("file", "gaps", "windows", "covariates", "modulation_covariates", "regions")
    return list(passed_options(arguments, *options).values())


def check_output(path: str | None, *inputs: str | None) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of the inputs."""
    if path:
        for source in inputs:
            check_writable(path, keep=source)


def write_table(table: pd.DataFrame, path: str | None) -> None:
    """Write a table as CSV, to a file or to standard output."""
    write_csv(table, path or sys.stdout)


def number_or_text(value: str) -> float | str:
    """Parse an option that is a number, and leave a duration or a date as text."""
    try:
        return float(value)
    except ValueError:
        return value
