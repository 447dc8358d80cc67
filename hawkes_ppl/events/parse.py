"""A column of times, as numbers, datetimes or durations. Nothing ambiguous is guessed."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from hawkes_ppl.events.columns import as_column, refuse_rows

# UTC under a name of its own, so that no border without a zone is taken to be in it.
MIXED_OFFSETS = datetime.timezone(datetime.timedelta(0), "UTC (from mixed offsets)")

_ZONE = r"\d:\d\d(?:[.,]\d+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_CLOCK_TIME = r"\d+:\d\d:\d\d(?:\.\d+)?"
_MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "NaT", "null", "NULL", "None")


def parse_times(values: Any, name: str = "times", time_format: str | None = None) -> pd.Index:
    """An index of integers, finite floats, datetimes or durations, with nothing missing."""
    column = as_column(values, name)
    if len(column) == 0 and column.dtype.kind not in "mM":
        return pd.Index([], dtype=float)
    if isinstance(column, pd.CategoricalIndex):
        column = pd.Index(np.asarray(column))
    if isinstance(column, pd.PeriodIndex):
        column = column.to_timestamp()
    _refuse_missing(column.isna(), column)
    if column.dtype.kind in "mM":
        return column
    kind = column.inferred_type
    if time_format is None and kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return _numbers(pd.Index(pd.to_numeric(column.to_numpy())), column)
    if kind == "timedelta":
        return pd.to_timedelta(column)
    if kind == "mixed" and np.ndim(column[0]):
        raise ValueError(
            f"{name} holds lists or arrays. Pass one flat column of times, with `types` beside it, "
            "or a list of Events for independent sequences."
        )
    text = column.astype(str).str.strip()
    _refuse_missing(text.isin(_MISSING), text)
    return _from_text(text, time_format)


def _refuse_missing(missing: np.ndarray, column: pd.Index) -> None:
    refuse_rows(missing, column, "A time is missing", "Fill it in, or remove the row.")


def _numbers(numbers: pd.Index, column: pd.Index) -> pd.Index:
    refuse_rows(numbers.isna(), column, "A time does not parse as a number", "Correct the row.")
    refuse_rows(np.isinf(numbers), column, "A time is infinite", "Correct or remove the row.")
    return numbers


def _from_text(text: pd.Index, time_format: str | None) -> pd.Index:
    if time_format is None:
        sample = text[:: max(len(text) // 20, 1)]
        if pd.to_numeric(sample, errors="coerce").notna().mean() >= 0.5:
            numbers = _numbers(pd.to_numeric(text, errors="coerce"), text)
            # pandas' fast parser can be off in the last digit; Python's is exact.
            return (
                pd.Index(text.to_numpy(object).astype(float))
                if numbers.dtype.kind == "f"
                else numbers
            )
        if re.fullmatch(_CLOCK_TIME, text[0]):
            durations = pd.to_timedelta(text, errors="coerce")
            refuse_rows(durations.isna(), text, "A time does not parse", "Write it as 09:30:00.")
            return durations
    formats = [time_format] if time_format else _candidate_formats(text[0])
    readings = [_datetimes(text, candidate) for candidate in formats]
    best = min(readings, key=lambda reading: reading.isna().sum())
    refuse_rows(
        best.isna(),
        text,
        "A time does not parse",
        "Correct the row, or give the spelling with time_format (such as '%d/%m/%Y %H:%M').",
    )
    for other in readings:
        if not other.hasnans:
            refuse_rows(
                other != best,
                text,
                "The order of day and month is ambiguous",
                f"Set time_format to {' or '.join(map(repr, formats))}.",
            )
    return best


def _candidate_formats(first: str) -> list[str]:
    if re.match(r"\d{4}-\d\d?-\d", first) and not re.search("[A-SU-Ya-z]", first):
        return ["ISO8601"]
    # pandas recognises a 12-hour clock only from a morning hour in capitals.
    first, twelve = re.subn(r"(?i)\b\d\d?((?::\d\d){0,2}(?:\.\d+)?\s*)[ap]m\b", r"01\1AM", first)
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(first, dayfirst=dayfirst) for dayfirst in (False, True)]
    formats = [guess for guess in dict.fromkeys(guesses) if guess and not re.match("%Y.?%d", guess)]
    formats = [guess for guess in formats if not twelve or ("%I" in guess and "%p" in guess)]
    return formats or ["ISO8601"]


def _datetimes(text: pd.Index, time_format: str) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(text, format=time_format, errors="coerce")
    except ValueError:
        # Offsets differ between rows, as they do around a change to summer time.
        zoned = text.str.contains(_ZONE)
        if not zoned.any():
            raise
        refuse_rows(~zoned, text, "A time has no zone, though others do,", "Give each its offset.")
        return pd.to_datetime(text, format=time_format, errors="coerce", utc=True).tz_convert(
            MIXED_OFFSETS
        )
