"""Models and events as JSON and plain arrays, and back. Nothing read from a file is run."""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from hawkes_ppl import models
from hawkes_ppl.events import EventData, Events
from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.events import PER_EVENT, join
from hawkes_ppl.events.parse import MIXED_OFFSETS

_FAMILIES = {"law": (dist, dist.Distribution), "model": (models, models.Model)}


def encode(value: Any) -> Any:
    """A value for JSON. Raises TypeError for what could not be rebuilt."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or (
            "mixed" if str(value.tz) == str(MIXED_OFFSETS) else None
        )
        return {"time": value.isoformat(), "zone": zone}
    if isinstance(value, tuple | list):
        items = [encode(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, Mapping):
        return {"dict": {name: encode(item) for name, item in value.items()}}
    for kind, (module, _) in _FAMILIES.items():
        if getattr(module, type(value).__name__, None) is type(value):
            names = list(inspect.signature(type(value).__init__).parameters)[1:]
            names = [name for name in names if name != "validate_args"]
            if all(hasattr(value, name) for name in names):
                arguments = {name: encode(getattr(value, name)) for name in names}
                return {kind: type(value).__name__, "arguments": arguments}
    if hasattr(value, "__array__") and not dataclasses.is_dataclass(value):
        return {"array": np.asarray(value).tolist()}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def decode(value: Any) -> Any:
    """The inverse of `encode`. It builds only this package's models and NumPyro's laws."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "time" in value:
        stamp, zone = pd.Timestamp(value["time"]), value["zone"]
        return stamp.tz_convert(MIXED_OFFSETS if zone == "mixed" else zone) if zone else stamp
    if "tuple" in value:
        return tuple(decode(value["tuple"]))
    if "dict" in value:
        return {name: decode(item) for name, item in value["dict"].items()}
    if "array" in value:
        return np.array(value["array"])
    (kind,) = set(value) & set(_FAMILIES)
    module, base = _FAMILIES[kind]
    family = getattr(module, value[kind])
    if not (isinstance(family, type) and issubclass(family, base)):
        raise ValueError(f"{value[kind]} is not a {kind}")
    return family(**{name: decode(item) for name, item in value["arguments"].items()})


def encode_events(events: EventData, labels: tuple[Any, ...]) -> tuple[dict[str, np.ndarray], str]:
    """The columns of all windows end to end, and a description of the windows."""
    parts, windows = [], []
    for item in [events] if isinstance(events, Events) else events:
        chain = [item._relabel(labels)]
        while chain[0].history is not None:
            chain.insert(0, chain[0].history)
        parts += chain
        windows.append([[len(p), p.start, p.end, p.name, p._clock.origin, p.unit] for p in chain])
    columns = {name: column for name in PER_EVENT if (column := join(parts, name)) is not None}
    described = {"single": isinstance(events, Events), "labels": labels, "windows": windows}
    return columns, json.dumps(encode(described))


def decode_events(columns: dict[str, np.ndarray], description: str) -> EventData:
    """The inverse of `encode_events`."""
    described, items, offset = decode(json.loads(description)), [], 0
    empty = Events([], start=0, end=0, labels=described["labels"])
    for chain in described["windows"]:
        events = None
        for size, start, end, name, origin, unit in chain:
            own = {key: column[offset : offset + size] for key, column in columns.items()}
            clock, offset = Clock(origin, unit), offset + size
            events = empty._replace(
                **own, start=start, end=end, name=name, history=events, _clock=clock
            )
        items.append(events)
    return items[0] if described["single"] else items  # type: ignore[return-value]
