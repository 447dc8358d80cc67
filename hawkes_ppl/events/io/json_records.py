"""JSON as a table of text: lines, an array, records under a key, GeoJSON, or columns."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from hawkes_ppl.errors import listing
from hawkes_ppl.events.io import limits
from hawkes_ppl.events.io.header import plain
from hawkes_ppl.events.io.loaded import Loaded, Wanted, text_frame

START = re.compile(rb'(?:\s*+(?:#|//|%)[^\n]*+\n)*+\s*+(?:\[\s*+\[|(?:\[\s*+)?\{\s*+")')

_BETWEEN = re.compile(r"(?:[\s\ufeff]|(?:#|//|%).*)*+")
_SHORT_LIST = 4  # whose items become columns, as coordinates do
_SAMPLE = 20  # records, in which the wanted names are sought


def _values(text: str, name: str, skipped: Counter[str]) -> Iterator[tuple[int, Any]]:
    """Yield each value with its line. Numbers stay text, so that no digit is lost."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    line = 1
    counted = 0
    end = 0
    while True:
        start = _BETWEEN.match(text, end).end()  # type: ignore[union-attr]
        if start > end + 1:
            skipped["comment"] += len(re.findall(r"(?:#|//|%).*", text[end:start]))
        if start == len(text):
            return
        line = line + text.count("\n", counted, start)
        counted = start
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            shown = text[max(error.pos - 30, error.pos - error.colno + 1) :][:60].split("\n")[0]
            raise ValueError(
                f"Line {error.lineno} of {name} is not JSON ({error.msg}: {shown!r}). Correct it."
            ) from None
        except RecursionError:
            raise limits.too_deep(name) from None
        yield line, value


def _flat(value: Any, name: str, prefix: str = "", depth: int = 0) -> dict[str, str]:
    """Return a record's cells, with nested keys joined by points."""
    if depth > limits.MOST_DEPTH:
        raise limits.too_deep(name)
    cells: dict[str, Any] = {}
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, dict | list):
            inner = _flat(item, name, f"{prefix}{key}.", depth + 1)
            if isinstance(item, dict) or len(item) <= _SHORT_LIST:
                cells |= inner
        if not isinstance(item, dict):
            cells[f"{prefix}{key}"] = "" if item is None else str(item)
    return cells


def _lists(
    value: Any, name: str, path: str = "", depth: int = 0
) -> Iterator[tuple[str, list[Any]]]:
    """Yield the lists of objects that lie under an object's keys, with their paths."""
    if depth > limits.MOST_DEPTH:
        raise limits.too_deep(name)
    for key, item in value.items():
        if isinstance(item, dict):
            yield from _lists(item, name, f"{path}{key}.", depth + 1)
        elif isinstance(item, list) and item and isinstance(item[0], dict):
            yield f"{path}{key}", item


def _ending(keys: Any, wanted: str) -> list[str]:
    """Return the keys that are a name, or else those whose last parts are."""
    exact = [key for key in keys if plain(key) == plain(wanted)]
    return exact or [key for key in keys if plain(key).endswith(f".{plain(wanted)}")]


def _under_a_key(values: list[Any], wanted: Wanted, name: str) -> list[Any] | None:
    """Return the records that lie under a key of each value, if those have the times."""
    time = next(iter(wanted.names), None)
    by_path = defaultdict[str, list[Any]](list)
    if len(values) > 1 and (time is None or _ending(_flat(values[0], name), time)[:1] == [time]):
        return None
    for value in values:
        if isinstance(value, dict):
            for path, records in _lists(value, name):
                by_path[path] += records
    having = []
    for path, records in by_path.items():
        keys = {
            key
            for record in records[:_SAMPLE]
            if isinstance(record, dict)
            for key in _flat(record, name)
        }
        if time is None or _ending(keys | {f"{path}.{key}" for key in keys}, time):
            having.append(path)
    if len(having) > 1:
        raise ValueError(
            f"{name} has records under {listing(having, 4)}. Name the columns with the key that "
            f"you mean, as in time='{having[0]:.40}.{str(time).rpartition('.')[2]:.40}'."
        )
    if not having and len(by_path) == 1 and not _ending(_flat(values[0], name), time or ""):
        having = list(by_path)  # so that the error names their columns
    for path in having:
        named = any(plain(column).startswith(f"{plain(path)}.") for column in wanted.names)
        return [{path: record} for record in by_path[path]] if named else by_path[path]
    return None


def _by_columns(value: Any, wanted: Wanted) -> list[Any] | None:
    """Return the records of one object that holds a table's columns, as pandas writes them."""
    if not isinstance(value, dict):
        return None
    names = value.get("columns")
    rows = value.get("data")
    if (
        isinstance(names, list)
        and isinstance(rows, list)
        and all(isinstance(row, list) for row in rows)
    ):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    times = _ending(value, wanted.names[0]) if wanted.names else list(value)
    if not times or not isinstance(value[times[0]], dict | list):
        return None
    records = defaultdict[Any, dict[str, Any]](dict)
    for key, column in value.items():
        if isinstance(column, type(value[times[0]])):
            for row, cell in column.items() if isinstance(column, dict) else enumerate(column):
                records[row][key] = cell
    # The first record names every column, the empty ones too.
    named = {
        key: None for key, column in value.items() if isinstance(column, type(value[times[0]]))
    }
    return [named | record if not k else record for k, record in enumerate(records.values())]


def _by_index(value: Any, wanted: Wanted, name: str) -> list[Any] | None:
    """Return the records of one object that has a key for each, such as a row's number or an id."""
    if not (isinstance(value, dict) and wanted.names):
        return None
    records = list(value.values())
    if not all(isinstance(record, dict) for record in records):
        return None
    timed = (_ending(_flat(record, name), wanted.names[0]) for record in records[:_SAMPLE])
    return records if all(timed) else None


def read_json(text: str, name: str, wanted: Wanted) -> Loaded:
    """Read the records. A nested column may be named by its last key alone, if only it has that."""
    skipped = Counter[str]()
    lines, records = map(list, zip(*_values(text, name, skipped), strict=True))
    arrays = all(isinstance(value, list) for value in records)  # one, or the pages of a download
    inner = [record for value in records for record in value] if arrays else None
    inner = inner or _under_a_key(records, wanted, name)
    if not inner and len(records) == 1:
        inner = _by_columns(records[0], wanted) or _by_index(records[0], wanted, name)
    place = "line" if inner is None else "record"
    if inner is not None:
        lines = list(range(1, len(inner) + 1))
        records = inner
    for line, record in zip(lines, records, strict=True):
        if not isinstance(record, dict | list):
            raise ValueError(f"The {place} {line} of {name} is {record!r:.60}. Make it an object.")
    rows = [_flat(record, name) for record in records]
    keys = {key: key for row in rows for key in row}
    limits.check_cells(len(rows), len(keys), sum(map(len, rows)), name)
    if "geometry.coordinates.1" in keys:
        point = {"longitude": "geometry.coordinates.0", "latitude": "geometry.coordinates.1"}
        keys |= {column: key for column, key in point.items() if not _ending(keys, column)}
    for column in wanted.names:
        endings = _ending(keys, column)
        if len(endings) == 1 and plain(endings[0]) != plain(column):
            keys[column] = endings[0]
    columns = ([row.get(key, "") for row in rows] for key in keys.values())
    try:
        return Loaded(text_frame(columns, list(keys), lines), place, True, skipped=+skipped)
    except UnicodeEncodeError as error:
        raise ValueError(f"{name} has an escape that is no character ({error.reason}).") from None
