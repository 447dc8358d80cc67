"""Dates and times of day as people spell them. Nothing ambiguous is guessed."""

import datetime
import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.events.columns import RowError, refuse_rows

# UTC under a name of its own, so that no border without a zone is taken to be in it.
MIXED_OFFSETS = datetime.timezone(datetime.timedelta(0), "UTC (from mixed offsets)")

_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"|(?=\s*[ap]\.?m\b))\s*(?:(?P<half>[ap])\.?\s?m\b\.?|uhr\b)?"
)
_OFFSET = r"(?:utc|gmt)?\s*[+-]\d\d?(?::?\d\d)?(?!\d)"
_ZONE = rf"(?:\(?(?P<zone>{_OFFSET}|[a-z]+/[\w/+-]+|[a-z]{{1,4}}\b)\)?)?"
# A zone's name may follow its offset, and then adds nothing.
_NAME = r"(?(zone)(?:\s*[\[(].*[\])]|\s+[a-z]{2,4}$)?)"
_STAMP = rf"(?i)^(?P<before>.*?[\sT_:,@]){_CLOCK}\s*{_ZONE}{_NAME}(?P<after>[\s,].*)?$"
_HOURS = {"z": 0, "utc": 0, "ut": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_HOURS |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11}
_HOURS |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A word begins with one.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_FILLERS = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mer|jeu|ven|dim|mie|jue|vie|sab|dom|gio"
    r"|seg|ter|qua|qui|sex|feira|din|woe|vri|zat|zon)\w*|mo|di|mi|do|fr|sa|so"
    r"|st|nd|rd|th|er|at|of|the|de|del|le|a|um|den|alle|las|om|[年月日년월일]"
)  # weekdays, and small words
# The places of the year, the month and the day among a date's three numbers.
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_PIVOT_YEAR = 69  # two digits from this on are of the 1900s, as in POSIX
_REMEDY = "Correct the row, or give the spelling with time_format (such as '%d/%m/%Y %H:%M')."


def parse_clock(text: pd.Index) -> pd.TimedeltaIndex | None:
    """Parse times of day or durations, such as 09:30:00; None if the first cell is not one."""
    pattern = rf"(?i)^{_CLOCK}$".replace(r"(?P<hour>\d\d?)", r"(?P<hour>\d+)")
    if not re.match(pattern, text[0]):
        return None
    parts = pd.Series(text, dtype=object).str.extract(pattern)
    lengths, sound = _since_midnight(parts, np.inf)
    bad = parts["hour"].isna() | ~sound
    refuse_rows(bad, text, "A time does not parse", "Write it as 09:30:00.")
    return pd.TimedeltaIndex(lengths)


def _since_midnight(parts: pd.DataFrame, most_hours: float = 24) -> tuple[np.ndarray, np.ndarray]:
    """Return the durations that the groups of `_CLOCK` spell, and which of them are valid."""

    def whole_numbers(name: str) -> np.ndarray:
        return parts[name].fillna("0").to_numpy(str).astype(np.int64)

    hour = whole_numbers("hour")
    minute = whole_numbers("minute")
    second = whole_numbers("second")
    fractions = parts["fraction"].fillna("")
    nanoseconds = np.array([int(digits[:9].ljust(9, "0")) for digits in fractions], np.int64)
    half = parts["half"].fillna("").astype(str).str.lower().to_numpy()
    sound = (minute < 60) & (second <= 60) & ((half == "") | (hour <= 12))
    hour = np.where(half == "", hour, hour % 12 + np.where(half == "p", 12, 0))
    seconds = (hour * 60 + minute) * 60 + second
    durations = (seconds * 10**9 + nanoseconds).astype("timedelta64[ns]")
    return durations, sound & (seconds <= most_hours * 3600)


def _readings(date: str) -> dict[str, datetime.date]:
    """Read a date under each order of its numbers that gives a valid one."""
    bare = "".join(c for c in unicodedata.normalize("NFD", date) if not unicodedata.combining(c))
    date = unicodedata.normalize("NFC", bare).lower()
    numbers = re.findall(r"\d+", date)
    words = re.findall(r"[^\W\d_]+", date)
    months = {
        word: month_number
        for word in words
        for month_number, prefixes in enumerate(_MONTHS, 1)
        if word.startswith(tuple(prefixes.split()))
    }
    if not all(word in months or _FILLERS.fullmatch(word) for word in words):
        return {}  # it may be a zone, or say "afternoon"
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if months and len(numbers) == 2:  # the last such word, since "mardi" may come first
        numbers.insert(1, str(list(months.values())[-1]))
    elif len(numbers) != 3 or months:
        return {}
    places = dict(_ORDERS)
    if months:  # the month's number now stands in the middle, wherever its name stood
        places["month first"] = _ORDERS["day first"]
    if len(numbers[0]) == 4:
        places = dict.fromkeys(_ORDERS, _ORDERS["year first"])
    elif len(numbers[2]) == 4:
        del places["year first"]
    readings = {}
    for order, positions in places.items():
        year, month, day = (numbers[position] for position in positions)
        century = 0
        if len(year) != 4:
            century = 1900 if int(year) >= _PIVOT_YEAR else 2000
        with suppress(ValueError):
            if len(year) in (2, 4):
                readings[order] = datetime.date(century + int(year), int(month), int(day))
    return readings


def _days(dates: pd.Series, text: pd.Index, dayfirst: bool | None) -> np.ndarray:
    """Parse dates under the one order of day, month and year that suits all the rows."""
    codes, distinct = pd.factorize(dates)
    readings = [_readings(date) for date in distinct]
    orders = list(_ORDERS)
    if dayfirst is not None:
        orders = ["day first" if dayfirst else "month first"]
    by_order = {
        order: np.array([reading.get(order) for reading in readings], "datetime64[D]")[codes]
        for order in orders
    }
    best = min(by_order.values(), key=lambda days: int(np.isnat(days).sum()))
    refuse_rows(np.isnat(best), text, "A time does not parse", _REMEDY)
    sound = {order: days for order, days in by_order.items() if not np.isnat(days).any()}
    if all("." in date for date in distinct) and "day first" in sound:
        sound.pop("month first", None)  # no country writes that between dots
    # Any dd/mm/yy is a yy/mm/dd too. That reading counts only where it is the more compact.
    if "year first" in sound and np.ptp(sound["year first"]) > np.ptp(best):
        del sound["year first"]
    remedy = "Pass dayfirst=True for 31/01 or dayfirst=False for 01/31, or give time_format."
    for order, days in sound.items():
        parts = "day and year" if order == "year first" else "day and month"
        if order != "year first" or len(distinct) > 1 or "-" in distinct[0]:
            refuse_rows(days != best, text, f"The order of {parts} is ambiguous", remedy)
    return best


def _offset(zone: str, others: pd.Index) -> float:
    """Return a zone's offset from UTC in minutes. CST is Chicago's only beside CDT."""
    spelled = re.fullmatch(r"(?:utc|gmt)?\s*([+-])(\d\d?):?(\d\d)?", zone)
    if spelled:
        sign, hours, minutes = spelled.groups()
        return (-1 if sign == "-" else 1) * (60 * int(hours) + int(minutes or 0))
    return 60 * (-6 if zone == "cst" and "cdt" in others else _HOURS.get(zone, np.nan))


def _in_named_zones(walls: pd.DatetimeIndex, zones: pd.Series) -> pd.DatetimeIndex:
    if zones.nunique() == 1:
        return in_timezone(walls, zones.iloc[0])
    instants = np.empty(len(walls), walls.dtype)
    for zone, rows in zones.groupby(zones.to_numpy()).indices.items():
        try:
            instants[rows] = in_timezone(walls[rows], zone).tz_convert(None)
        except RowError as error:
            raise RowError(error.template, rows[error.row]) from None
    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(MIXED_OFFSETS)


def _in_zones(
    walls: pd.DatetimeIndex, zones: pd.Series, text: pd.Index, timezone: str | None
) -> pd.DatetimeIndex:
    """Put local times in the zones that their rows name. `timezone` is the user's, if any."""
    if zones.fillna("").astype(str).str.contains("/").all():
        return _in_named_zones(walls, zones)
    codes, distinct = pd.factorize(zones.fillna("").astype(str).str.lower().str.strip())
    minutes = np.array([_offset(zone, distinct) for zone in distinct])
    if len(distinct) == 1 and np.isnan(minutes[0]):  # one zone, whichever it is
        abbreviation = (
            in_timezone(walls[:1], timezone)[0].tzname().lower() if timezone else distinct[0]
        )
        if distinct[0] in ("", abbreviation):
            return walls
    bare = np.asarray(distinct == "")[codes]
    refuse_rows(bare, text, "A time has no zone, though others do,", "Give each its offset.")
    unknown = np.isnan(minutes)[codes]
    refuse_rows(unknown, text, "A zone is not known", "Write it as an offset, +02:00.")
    instants = (walls - minutes[codes].astype("timedelta64[m]")).tz_localize("UTC")
    if np.ptp(minutes):
        return instants.tz_convert(MIXED_OFFSETS)
    return instants.tz_convert(datetime.timezone(datetime.timedelta(minutes=int(minutes[0]))))


def _iso(text: pd.Index) -> pd.DatetimeIndex | None:
    """Parse quickly if all rows are in ISO 8601, with one offset or none; else return None."""
    import pyarrow as pa

    if not re.match(r"\d{4}-\d\d(-\d\d|$)|\d{8}T\d\d", text[0]):
        return None
    cells = pa.array(text.array, pa.large_string())
    zoned = re.search(r"(Z|[+-]\d\d:\d\d)$", text[0])
    if not zoned or np.all(text.str.endswith(zoned[1])):
        has_nanoseconds = re.search(r"\.\d{7}", text[0])
        for unit in ("ns", "us") if has_nanoseconds else ("us",):
            with suppress(pa.ArrowInvalid):
                stamps = cells.cast(pa.timestamp(unit, zoned and "UTC"))
                times = pd.DatetimeIndex(np.asarray(stamps), copy=False)
                if zoned:
                    return times.tz_localize("UTC").tz_convert(pd.Timestamp(text[0]).tz)
                return times
    if "-" not in text[0][:5] or len(text[0]) in (7, 13):  # the basic form, a month, an hour
        with suppress(ValueError):
            return pd.to_datetime(text, format="ISO8601")
    return None


def parse_dates(text: pd.Index, dayfirst: bool | None, timezone: str | None) -> pd.DatetimeIndex:
    """Parse dates, which may differ in spelling and precision but not in the order of fields."""
    times = _iso(text)
    if times is not None:
        return times
    cells = pd.Series(text, dtype=object).str.replace("[\u00a0\u202f]", " ", regex=True)
    parts = cells.str.extract(_STAMP)
    dates = (parts["before"].str[:-1] + parts["after"].fillna("")).fillna(cells)
    lengths, sound = _since_midnight(parts)
    refuse_rows(~sound, text, "A time does not parse", _REMEDY)
    days = _days(dates, text, dayfirst)
    needs_nanoseconds = (
        np.any(lengths.astype(np.int64) % 1000)
        and days.min() > np.datetime64("1678")
        and days.max() < np.datetime64("2262")
    )
    unit = "ns" if needs_nanoseconds else "us"
    walls = days.astype(f"datetime64[{unit}]") + lengths.astype(f"timedelta64[{unit}]")
    return _in_zones(pd.DatetimeIndex(walls), parts["zone"], text, timezone)


def parse_format(text: pd.Index, time_format: str) -> pd.DatetimeIndex:
    """Parse dates by a `strptime` format. A week with no weekday stands for its Monday."""
    spelled = text
    if re.search("%[VW]", time_format) and not re.search("%[uwaAd]", time_format):
        spelled = text + " 1"
        time_format += " %u"
    try:
        times = pd.to_datetime(spelled, format=time_format, errors="coerce")
    except ValueError:
        if "%z" not in time_format.lower() and time_format != "ISO8601":
            raise
        # Offsets differ between rows, as they do around a change to summer time.
        times = pd.to_datetime(spelled, format=time_format, errors="coerce", utc=True)
        times = times.tz_convert(MIXED_OFFSETS)
    refuse_rows(times.isna(), text, "A time does not parse", _REMEDY)
    return times


def in_timezone(times: pd.DatetimeIndex, zone: str, groups: Any = None) -> pd.DatetimeIndex:
    """Put wall times in a named zone. The rows' order in each group settles the repeated hour."""
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"Unknown timezone {zone!r}. Name one such as 'Europe/Berlin'.") from None
    if times.tz is not None:
        return times.tz_convert(zone)
    early = times.tz_localize(zone, np.full(len(times), True), "NaT")
    late = times.tz_localize(zone, np.full(len(times), False), "NaT")
    remedy = "Correct the row, or the timezone."
    refuse_rows(early.isna(), times, f"The clocks of {zone} skipped a time", remedy)
    twice = np.flatnonzero(early != late)
    is_second_pass = np.zeros(len(times), bool)
    groups = np.zeros(len(times), int) if groups is None else pd.factorize(groups)[0]
    doubtful = np.zeros(len(times), bool)
    for _, rows in pd.Series(twice).groupby([groups[twice], times[twice].normalize()]):
        back = np.flatnonzero(np.diff(times[rows].asi8) < 0)
        doubtful[rows] = len(back) != 1
        if len(back):
            is_second_pass[rows.to_numpy()[back[0] + 1 :]] = True
    localised = early.where(~is_second_pass, late)
    if len(twice) and np.any(pd.Series(localised.asi8).groupby(groups).diff() < 0):
        doubtful[twice] = True  # rows that are out of order elsewhere say nothing
    remedy = "The rows' order does not say which is meant. Give the times their offsets."
    refuse_rows(doubtful, times, f"In {zone} a time comes twice", remedy)
    return localised
