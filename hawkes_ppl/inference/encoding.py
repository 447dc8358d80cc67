"""Models, priors and labels as JSON, and back. Nothing read from a file is run."""

import dataclasses
import datetime
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from hawkes_ppl import models
from hawkes_ppl.events.dates import MIXED_OFFSETS

_FAMILIES: dict[str, tuple[Any, Any]] = {
    "law": (dist, dist.Distribution),
    "transform": (dist.transforms, dist.transforms.Transform),
    "model": (models, models.Model),
    "basis": (models, models.BetaBasis),
    "productivity": (models, models.Productivity),
    "kernel": (models, models.Kernel),
    "baseline": (models, (models.Piecewise, models.Periodic, models.LogLinear, models.Smooth)),
}
_KEPT_AS = {"base_distribution": "base_dist"}


def encode(value: Any) -> Any:
    """Convert a value for JSON. Raise TypeError for what could not be rebuilt."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, datetime.datetime | np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    elif isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value)
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        zone = zone or ("mixed" if str(value.tz) == str(MIXED_OFFSETS) else None)
        return {"time": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Timedelta):
        return {"duration": value.as_unit("ns").value}
    if isinstance(value, pd.DataFrame):
        return {"frame": encode([value.to_numpy(), value.index.tolist(), value.columns.tolist()])}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed])}
    if isinstance(value, tuple | list):
        items = [encode(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, Mapping):
        return {"dict": {name: encode(item) for name, item in value.items()}}
    for kind, (module, base) in _FAMILIES.items():
        known = getattr(module, type(value).__name__, None) is type(value)
        if isinstance(value, base) and (known or kind == "model"):
            has_init = type(value).__init__ is not object.__init__
            names = list(inspect.signature(type(value).__init__).parameters)[1:] if has_init else []
            real = dist.constraints.real
            if getattr(value, "domain", real) is not real and "domain" in names:
                break
            names = [name for name in names if name not in ("validate_args", "domain")]
            kept = {name: _KEPT_AS.get(name, name) for name in names}
            if all(hasattr(value, name) for name in kept.values()):
                arguments = {name: encode(getattr(value, kept[name])) for name in names}
                key = kind if known else "own model"
                return {key: type(value).__name__, "arguments": arguments}
    if hasattr(value, "__array__") and not dataclasses.is_dataclass(value):
        # Nested lists alone lose the later axes of an empty array.
        return {"array": np.asarray(value).tolist(), "shape": np.shape(value)}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def decode(value: Any) -> Any:
    """Rebuild a value from `encode`, using only this package's models and NumPyro's classes."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "time" in value:
        stamp = pd.Timestamp(value["time"])
        zone = value["zone"]
        return stamp.tz_convert(MIXED_OFFSETS if zone == "mixed" else zone) if zone else stamp
    if "date" in value:
        return datetime.date.fromisoformat(value["date"])
    if "duration" in value:
        return pd.Timedelta(value["duration"], "ns")
    if "frame" in value:
        return pd.DataFrame(*decode(value["frame"]))
    if "interval" in value:
        return pd.Interval(*decode(value["interval"]))
    if "tuple" in value:
        return tuple(decode(value["tuple"]))
    if "dict" in value:
        return {name: decode(item) for name, item in value["dict"].items()}
    if "array" in value:
        return np.array(value["array"]).reshape(value.get("shape", np.shape(value["array"])))
    (kind,) = set(value) & set(_FAMILIES)
    module, base = _FAMILIES[kind]
    family = getattr(module, value[kind])
    if not (isinstance(family, type) and issubclass(family, base)):
        raise ValueError(f"{value[kind]} is not a {kind}")
    return family(**{name: decode(item) for name, item in value["arguments"].items()})
