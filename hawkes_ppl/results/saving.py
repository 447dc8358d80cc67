"""A fit as one netCDF file. `docs/saved-fits.md` has its layout."""

import io
import json
from typing import Any

import numpy as np

from hawkes_ppl.errors import warn
from hawkes_ppl.files import FilePath, check_writable, replacing
from hawkes_ppl.inference.encoding import encode
from hawkes_ppl.inference.packed_draws import PackedDraws, stored
from hawkes_ppl.inference.problem import Weighted
from hawkes_ppl.results.estimates import Estimates
from hawkes_ppl.results.serialise import encode_events

FORMAT_VERSION = 3
RUN_ARRAYS = {"standard_errors": "entry", "estimate": "entry", "trace": "step"}  # and their axes
RUN_FACTS = ("num_steps", "chain_seconds", "complete", "is_of_other_events")


def _arrays_of(weighted: Weighted) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    by_draw = ("of_chain", "of_draw")
    return {
        "draws": ((*by_draw, "of_entry"), stored(weighted.draws)),
        "log_weights": (by_draw, weighted.log_weights),
        **{f"stat_{name}": (by_draw, values) for name, values in weighted.stats.items()},
    }


def save(fit: Estimates, tree: Any, path: FilePath) -> None:
    """Write ArviZ's groups, and one more with all that `load` needs."""
    import xarray as xr

    check_writable(path)
    result = fit._upgraded
    run = {name: getattr(result, name) for name in RUN_FACTS}
    run |= {"faults": result.convergence_warnings, "method": fit.method, "seconds": fit.seconds}
    attrs: dict[str, Any] = {"format_version": FORMAT_VERSION, "run": json.dumps(run)}
    attrs["recipe"] = json.dumps(fit._recipe.to_json())
    try:
        columns, attrs["events"] = encode_events(fit.events)
        attrs["model"] = json.dumps(encode(fit.model))
    except TypeError as error:
        columns = {}
        attrs["unsaved"] = str(error)
        warn(f"{path} holds only the draws, since {error}. To keep the whole fit, pickle it.")
    axes = {"jumps": ("event", "target"), "locations": ("event", "coordinate")}
    arrays: dict[str, Any] = {
        name: (axes.get(name, ("event",)), values) for name, values in columns.items()
    }
    for name, axis in RUN_ARRAYS.items():
        if getattr(result, name) is not None:
            arrays[name] = ((axis,), getattr(result, name))
    if result.states is not None:
        tuning = result.states.tuning
        attrs["states"] = json.dumps(
            [[values.dtype.str, values.shape] for values in tuning.values()]
        )
        attrs["state_names"] = json.dumps(list(tuning))
        packed = b"".join(values.tobytes() for values in tuning.values())
        arrays["chain_positions"] = (("of_chain", "entry"), result.states.positions)
        arrays["chain_states"] = (("byte",), np.frombuffer(packed, np.uint8))
    if isinstance(result.draws, PackedDraws):
        arrays["packed_draws"] = (("of_chain", "of_draw", "packed"), result.draws.packed)
        arrays["absent_links"] = (("flat",), result.draws.packing.absent)
    if result.update is not None:
        attrs["update"] = json.dumps(result.update._asdict())
    if result.weighted is not None:
        tree["weighted"] = xr.Dataset(
            _arrays_of(result.weighted), attrs={"ess": result.weighted.ess}
        )
    tree["hawkes_ppl"] = xr.Dataset(arrays, attrs=attrs)
    # HDF5 does not survive a full disk, so it writes to memory.
    image = io.BytesIO()
    tree.to_netcdf(image, engine="h5netcdf")
    with replacing(path) as new:
        new.write(image.getbuffer())
