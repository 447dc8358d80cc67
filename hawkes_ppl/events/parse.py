"""A column of times, as numbers, datetimes or durations."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import dates, numbers
from hawkes_ppl.events.columns import MISSING, as_column, refuse_rows, stripped

_DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}  # from each unit of an epoch to nanoseconds
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MOST_NANOSECONDS = 9e18  # since 1970, a little below the largest int64


class Spelling(NamedTuple):
    """What a user has said about how times are written. See `read_events`."""

    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    epoch: str | None = None


def parse_times(
    values: Any, name: str = "times", spelling: Spelling | None = None, groups: Any = None
) -> pd.Index:
    """Parse a column as integers, finite floats, datetimes or durations, with nothing missing."""
    spelling = spelling or Spelling()
    times = _parse(as_column(values, name), name, spelling)
    if spelling.timezone is None or not len(times):
        return times
    if times.dtype.kind != "M":
        raise ValueError(
            f"{name} holds no dates, so timezone has no meaning. For Unix times pass epoch."
        )
    return dates.in_timezone(times, spelling.timezone, groups)


def _parse(column: pd.Index, name: str, spelling: Spelling) -> pd.Index:
    if len(column) == 0 and column.dtype.kind not in "mM":
        return pd.Index([], dtype=float)
    if isinstance(column, pd.CategoricalIndex):
        column = pd.Index(np.asarray(column))
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Index(column.array.__arrow_array__().to_pandas())
    if isinstance(column, pd.PeriodIndex):
        column = column.to_timestamp()
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    if plain and spelling == Spelling() and np.isfinite(column.to_numpy()).all():
        return column
    _refuse_missing(column.isna(), column)
    if column.dtype.kind in "mM":
        return column
    kind = column.inferred_type
    numeric = kind in ("integer", "floating", "mixed-integer-float", "decimal")
    if numeric and spelling.time_format is None and spelling.epoch is None:
        return _finite(pd.Index(pd.to_numeric(column.to_numpy())), column)
    if kind == "timedelta":
        return pd.to_timedelta(column)
    if kind == "mixed" and np.ndim(column[0]):
        raise ValueError(
            f"{name} holds lists or arrays. Pass one flat column of times, with `types` beside it. "
            "For an array of times for each type, use hp.read_events(arrays)."
        )
    text = stripped(column if isinstance(column.dtype, pd.StringDtype) else column.astype(str))
    _refuse_missing(text.isin(MISSING), text)
    return _from_text(text, spelling)


def _refuse_missing(missing: np.ndarray, column: pd.Index) -> None:
    refuse_rows(missing, column, "A time is missing", "Fill it in, or remove the row.")


def _finite(values: pd.Index, column: pd.Index) -> pd.Index:
    refuse_rows(values.isna(), column, "A time does not parse as a number", "Correct the row.")
    refuse_rows(np.isinf(values), column, "A time is infinite", "Correct or remove the row.")
    return values


def _from_text(text: pd.Index, spelling: Spelling) -> pd.Index:
    if spelling.time_format is not None:
        return dates.parse_format(text, spelling.time_format)
    if not numbers.is_numeric(text):
        clock = dates.parse_clock(text)
        if clock is not None:
            return clock
        return dates.parse_dates(text, spelling.dayfirst, spelling.timezone)
    values = numbers.as_numbers(text)
    values = _finite(pd.to_numeric(text, errors="coerce") if values is None else values, text)
    return values if spelling.epoch is None else _epochs(text, values, spelling.epoch)


def _epochs(text: pd.Index, values: pd.Index, unit: str) -> pd.DatetimeIndex:
    """Parse Unix times. The fraction is read apart, since a float holds only 16 digits."""
    check_choice("epoch", unit, _DIGITS)
    digits = _DIGITS[unit]
    whole = values.to_numpy()
    fraction = np.zeros(len(text), np.int64)
    far = np.abs(whole.astype(float)) > _MOST_NANOSECONDS / 10**digits
    message = f"As {unit} since 1970, a time is past the year 2255"
    refuse_rows(far, text, message, "Pass a smaller epoch.")
    if whole.dtype.kind == "f":
        spelled = np.asarray(text.str.fullmatch(r"\d+(\.\d*)?"), bool)
        parts = text.where(spelled, "0").str.partition(".")
        exact = parts.get_level_values(0).astype(np.int64).to_numpy()
        rest = ("0" + parts.get_level_values(2).str.ljust(9, "0").str[:digits]).astype(np.int64)
        fraction = np.where(spelled, rest, np.rint(whole % 1 * 10**digits)).astype(np.int64)
        whole = np.where(spelled, exact, np.floor(whole).astype(np.int64))
    return pd.DatetimeIndex((whole * 10**digits + fraction).astype("datetime64[ns]"), tz="UTC")


def implied(text: pd.Index, spelling: Spelling) -> Spelling:
    """Detect dates such as 20240131, and Unix seconds with more digits than a float holds."""
    sample = numbers.sample_of(text)
    if not sample or spelling.time_format or spelling.epoch:
        return spelling
    if (
        all(re.fullmatch(r"\d{9,10}(\.\d*)?", cell) for cell in sample)
        and max(map(len, sample)) > 18
    ):
        return spelling._replace(epoch="s")
    form = _COMPACT.get(len(sample[0]))
    if form and all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d+", cell) for cell in sample):
        text = text.astype(str)
        valid = pd.to_datetime(text, format=form, errors="coerce").notna()
        if np.all(text.str.len() == len(sample[0])) and valid.mean() > 0.9:
            return spelling._replace(time_format=form)
    return spelling
