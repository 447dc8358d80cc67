"""`load`: a saved fit, from its file."""

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from hawkes_ppl.compat.models import as_released
from hawkes_ppl.events import Sequences
from hawkes_ppl.files import FilePath
from hawkes_ppl.fitting.result import Fit
from hawkes_ppl.inference.packed_draws import Draws, PackedDraws
from hawkes_ppl.inference.presence import packing_of
from hawkes_ppl.inference.problem import InferenceResult, Problem, Update, Weighted
from hawkes_ppl.inference.recipe import Recipe
from hawkes_ppl.inference.runtime.snapshot import SavedState
from hawkes_ppl.models import Model, Params
from hawkes_ppl.results.saving import FORMAT_VERSION, RUN_ARRAYS, RUN_FACTS
from hawkes_ppl.results.serialise import UnknownModelError, decode_events, decode_model

_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


def load(path: FilePath, *, model_class: type[Model] | None = None) -> Fit:
    """Read a file that `Fit.save` wrote.

    Args:
        model_class: For a model of your own, its class. The file holds only its name and fields.
    """
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        attrs = tree["hawkes_ppl"].attrs
        version = int(attrs["format_version"])
    except _DAMAGE:
        raise ValueError(
            f"{path} is not a fit that hawkes-ppl saved, or it is cut short. Save the fit again."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has the newer format {version}. Upgrade hawkes-ppl to read it.")
    if "unsaved" in attrs:
        raise ValueError(f"{path} holds only the draws, since {attrs['unsaved']}. ArviZ opens it.")
    try:
        return _rebuild(tree, attrs, model_class)
    except UnknownModelError as name:
        raise ValueError(
            f"{path} is a fit of {name}, which is no model of hawkes-ppl. In Python, pass its "
            f"class: hp.load(path, model_class={name})."
        ) from None
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is damaged or was edited ({error!r}). Save the fit again."
        ) from None


def _states(packed: np.ndarray | None, described: str) -> list[np.ndarray] | None:
    if packed is None:
        return None
    stream = io.BytesIO(packed.tobytes())
    leaves = []
    for kind, shape in json.loads(described):
        size = np.dtype(kind).itemsize * math.prod(shape)
        leaves.append(np.frombuffer(stream.read(size), kind).reshape(shape))
    return leaves


def _dense_draws(problem: Problem, posterior: Params, shape: tuple[int, int]) -> np.ndarray:
    draws = np.tile(problem.fixed, (*shape, 1))
    for name, indices in problem.layout.unflatten(np.arange(len(problem.fixed))).items():
        if name in posterior:
            draws[..., indices] = posterior[name]
    return draws


def _weighted(arrays: dict[str, np.ndarray], ess: float, like: Draws) -> Weighted:
    recorded = arrays.pop("draws")
    draws = PackedDraws(like.packing, recorded) if isinstance(like, PackedDraws) else recorded
    log_weights = arrays.pop("log_weights")
    stats = {name.removeprefix("stat_"): values for name, values in arrays.items()}
    return Weighted(draws, stats, log_weights, float(ess))


def _rebuild(tree: Any, attrs: Any, model_class: type[Model] | None) -> Fit:
    def arrays(group: str) -> dict[str, np.ndarray]:
        variables = tree[group].data_vars if group in tree else {}
        return {str(name): values.to_numpy() for name, values in variables.items()}

    stored = arrays("hawkes_ppl")
    run = json.loads(attrs["run"])
    extras: dict[str, Any] = {name: stored.pop(name, None) for name in RUN_ARRAYS}
    leaves = _states(stored.pop("chain_states", None), attrs.get("states", ""))
    positions = stored.pop("chain_positions", None)
    packed = stored.pop("packed_draws", None)
    absent = stored.pop("absent_links", None)
    model = decode_model(json.loads(attrs["model"]), model_class)
    events = decode_events(stored, attrs["events"])
    if "recipe" not in attrs:
        model = as_released(model, Sequences(events))
    problem = Problem.of(model, Sequences(events))
    draws: Draws
    if packed is not None and absent is not None:
        draws = PackedDraws(packing_of(problem, absent), packed)
    else:
        sizes = tree["posterior"].sizes
        draws = _dense_draws(problem, arrays("posterior"), (sizes["chain"], sizes["draw"]))
    extras |= {name: run[name] for name in RUN_FACTS if name in run}
    extras["convergence_warnings"] = tuple(run["faults"])
    if "recipe" in attrs:
        extras["recipe"] = Recipe.from_json(json.loads(attrs["recipe"]))
        if leaves is not None:
            tuning = dict(zip(json.loads(attrs["state_names"]), leaves, strict=True))
            extras["states"] = SavedState(positions, tuning)
    else:  # the fit upgrades these, as it does those of a pickle
        extras |= {"settings": run["settings"], "states": leaves}
    if "update" in attrs:
        extras["update"] = Update(**json.loads(attrs["update"]))
    if "weighted" in tree:
        extras["weighted"] = _weighted(arrays("weighted"), tree["weighted"].attrs["ess"], draws)
    result = InferenceResult(draws, arrays("sample_stats"), **extras)
    fit = Fit._of(problem, events, run["method"], run["seconds"], result=result)
    checked = (name for name in ("posterior_predictive", "observed_data") if name in tree)
    fit._further.update({name: tree[name].to_dataset() for name in checked})
    return fit
