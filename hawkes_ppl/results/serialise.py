"""A fit's events and model, in the form in which its file holds them."""

import json
from typing import Any

import numpy as np

from hawkes_ppl import models
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.bins import Grid
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.rows import MARKS, PER_EVENT, Rows, join, join_multiplicities
from hawkes_ppl.inference.encoding import decode, encode

_OPTIONAL = ("resolution", *MARKS)
_MAY_LACK = (*_OPTIONAL, "multiplicity")
_PER_WINDOW = ("start", "end", "name", "initial_state")


class UnknownModelError(Exception):
    """It holds the name of a class that the file needs."""


def _describe(window: Events) -> dict[str, Any]:
    described = {"size": len(window._rows), "origin": window._clock.origin, "unit": window.unit}
    described |= {"gaps": window._gaps.rows(), "blackouts": window._blackouts}
    described["geographic"] = window.geographic
    described["lacks"] = [name for name in _MAY_LACK if getattr(window._rows, name) is None]
    described |= {"grid": window._grid and tuple(window._grid), "notes": window._notes}
    return described | {name: getattr(window, name) for name in _PER_WINDOW}


def _joined(parts: list[Rows], name: str) -> Any:
    """Concatenate a column. Windows that lack a mark which others have get NaN."""
    columns = [getattr(part, name) for part in parts] if name in _OPTIONAL else []
    known = [column for column in columns if column is not None]
    if not known:
        return join(parts, name)
    row_shape = known[0].shape[1:]
    return np.concatenate(
        [
            np.full((len(part), *row_shape), np.nan) if column is None else column
            for part, column in zip(parts, columns, strict=True)
        ]
    )


def encode_events(events: EventData) -> tuple[dict[str, np.ndarray], str]:
    """Return the columns of all windows end to end, and a description of the windows."""
    parts = []
    windows = []
    sequences = Sequences(events)
    for item in sequences:
        chain = [item]
        while chain[0].history is not None:
            chain.insert(0, chain[0].history)
        parts += [part._rows for part in chain]
        windows.append([_describe(part) for part in chain])
    columns = {name: column for name in PER_EVENT if (column := _joined(parts, name)) is not None}
    if (multiplicity := join_multiplicities(parts)) is not None:
        columns["multiplicity"] = multiplicity
    described = {"single": isinstance(events, Events), "windows": windows}
    described |= {"labels": sequences.labels, "state_labels": sequences.state_labels}
    return columns, json.dumps(encode(described))


def decode_events(columns: dict[str, np.ndarray], description: str) -> EventData:
    """Rebuild events from the columns and the description that `encode_events` gave."""
    described = decode(json.loads(description))
    items = []
    offset = 0
    empty = Events([], start=0, end=0, labels=described["labels"])
    empty._set(state_labels=described["state_labels"])
    for chain in described["windows"]:
        events = None
        for window in chain:
            of_window = slice(offset, offset + window["size"])
            present = columns.keys() - window.get("lacks", ())
            fields = {name: window[name] for name in _PER_WINDOW}
            fields["_rows"] = Rows(**{name: columns[name][of_window] for name in present})
            fields |= {
                "_blackouts": window["blackouts"],
                "_grid": window.get("grid") and Grid(*window["grid"]),
                "_notes": window.get("notes", ()),
                "geographic": window.get("geographic", False),
            }
            clock = Clock(window["origin"], window["unit"])
            offset = offset + window["size"]
            gaps = Gaps.merged(window["gaps"])
            events = empty._replace(**fields, history=events, _clock=clock, _gaps=gaps)
        items.append(events)
    return items[0] if described["single"] else items  # type: ignore[return-value]


def decode_model(value: Any, model_class: type[models.Model] | None) -> models.Model:
    """Rebuild one of this package's models, or a user's own from the class that they pass."""
    if "own model" not in value:
        return decode(value)
    if getattr(model_class, "__name__", None) != value["own model"]:
        raise UnknownModelError(value["own model"])
    return model_class(**decode({"dict": value["arguments"]}))  # type: ignore[misc]
