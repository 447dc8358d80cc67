"""Draws in ArviZ's form. The difference between ArviZ 0.x and 1.x stays in this module."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkes_ppl.analysis.predictive import PERCENTILES, PredictiveCheck
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models import Parameter


@functools.cache
def _arviz() -> Any:
    """Import ArviZ on first use: it takes a second, and an optimiser does not need it."""
    with warnings.catch_warnings(action="ignore"):  # 0.x announces 1.x
        import arviz
    return arviz


def _plain(labels: Sequence[Any]) -> list[Any]:
    """Return labels that netCDF can hold: unchanged if of one simple kind, and else as text."""
    simple = len(set(map(type, labels))) == 1 and isinstance(labels[0], int | float | str)
    return list(labels) if simple else [str(label) for label in labels]


def to_tree(
    draws: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    constants: dict[str, np.ndarray],
    parameters: dict[str, Parameter],
    labels: dict[str, Labels],
    attrs: dict[str, Any],
) -> Any:
    """Return a DataTree with ArviZ's groups, and the user's labels on its axes."""
    import xarray as xr

    def dataset(arrays: dict[str, np.ndarray], leading: tuple[str, ...]) -> xr.Dataset:
        axes = {name: parameters[name].dims if name in parameters else () for name in arrays}
        variables = {name: (leading + axes[name], array) for name, array in arrays.items()}
        group = xr.Dataset(variables, attrs=attrs)
        sizes = group.sizes.items()
        return group.assign_coords(
            {dim: _plain(labels.get(str(dim), range(size))) for dim, size in sizes}
        )

    groups = {
        "posterior": dataset(draws, ("chain", "draw")),
        "sample_stats": dataset(stats, ("chain", "draw")),
        "constant_data": dataset(constants, ()),
    }
    return xr.DataTree.from_dict({name: group for name, group in groups.items() if group.data_vars})


def likelihood_group(values: Float[np.ndarray, "chain draw sequence"], names: Labels) -> Any:
    """Return the log-likelihood of each sequence, which is the unit that `az.loo` leaves out."""
    import xarray as xr

    chains, draws, _ = values.shape
    coords = {"chain": range(chains), "draw": range(draws), "sequence": _plain(names)}
    return xr.Dataset({"events": (tuple(coords), values)}, coords)


def predictive_groups(check: PredictiveCheck) -> dict[str, Any]:
    """Return the groups of the replicated statistics, as one chain, and of the observed ones."""
    import xarray as xr

    # ArviZ plots the distribution along an axis of observations, so a scalar has one of length 1.
    axes = dict.fromkeys(check.observed, "data_set") | {"count": "type", "wait": "percentile"}
    coords = {"type": _plain(check.labels), "percentile": PERCENTILES, "data_set": [0]}
    drawn = {
        name: (("chain", "draw", axes[name]), values.reshape(1, len(values), -1))
        for name, values in check.replicated.items()
    }
    leading = {"chain": [0], "draw": range(len(check.exploded))}
    seen = {name: (axes[name], np.ravel(values)) for name, values in check.observed.items()}
    return {
        "posterior_predictive": xr.Dataset(drawn, leading | coords),
        "observed_data": xr.Dataset(seen, coords),
    }


def add_groups(idata: Any, groups: dict[str, Any]) -> None:
    """Add or replace groups, in place."""
    if _arviz().__version__.startswith("0."):
        idata.extend(_arviz().InferenceData(**groups), join="right")
    else:
        for name, group in groups.items():
            idata[name] = group


def to_idata(tree: Any) -> Any:
    """Convert a tree to an `InferenceData` under ArviZ 0.x. ArviZ 1.x takes the tree itself."""
    arviz = _arviz()
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def prior_sensitivity(
    draws: Float[np.ndarray, "draw entry"], log_prior: Float[np.ndarray, " draw"]
) -> Float[np.ndarray, " entry"]:
    """Return ArviZ's power-scaling sensitivity of each entry to the prior."""
    import xarray as xr

    if not np.ptp(log_prior) > 1e-9:  # a flat prior is the same at any power
        return np.zeros(draws.shape[1])
    coords = {"chain": [0], "draw": range(len(draws))}
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw", "entry"), draws[None])}, coords),
        "log_prior": xr.Dataset({"x": (("chain", "draw"), log_prior[None])}, coords),
    }
    arviz = _arviz()
    idata = to_idata(xr.DataTree.from_dict(groups))
    with warnings.catch_warnings(action="ignore"):
        if hasattr(arviz, "psense"):
            sensitivity = arviz.psense(idata)
        else:
            sensitivity = arviz.psens(idata, component="prior")
    return np.nan_to_num(sensitivity["x"].to_numpy())
