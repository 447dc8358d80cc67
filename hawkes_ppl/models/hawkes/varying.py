"""What a baseline that varies changes in `Hawkes`: its parameters, cells, rates and derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.hawkes.baselines import Baseline
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.event_index import CellLengths, Cells

_NAMES = ("baseline", "coefficients")


def parameters(baseline: Baseline | None, size: int) -> dict[str, Parameter]:
    """Those of the baseline alone."""
    if baseline is None:
        return {"baseline": Parameter(("target",), (size,), "nonnegative")}
    dims, shape = ("target", baseline._axis), (size, len(baseline._labels()))
    if (design := baseline._design()) is None:
        return {"baseline": Parameter(dims, shape, "nonnegative")}
    reach = 700 / (np.abs(design).max() * shape[1] or 1)  # so that exp stays finite
    return {
        "baseline": Parameter(("target",), (size,)),
        "coefficients": Parameter(
            dims, shape, "real", limits=(-reach, reach), scale=1 / _spread(baseline)
        ),
    }


def _spread(baseline: Baseline) -> Float[np.ndarray, " covariate"]:
    spread = np.std(baseline._design(), axis=0)  # type: ignore[arg-type]
    return np.where(spread > 0, spread, 1.0)


def priors(baseline: Baseline | None, constant: dist.Gamma) -> dict[str, dist.Distribution]:
    """From the prior of a constant baseline."""
    if baseline is None:
        return {"baseline": constant}
    if baseline._design() is None:
        return {
            "baseline": dist.Gamma(1.0, np.outer(constant.rate, np.ones(baseline._num_cells())))
        }
    return {"baseline": constant, "coefficients": dist.Normal(0.0, 1.5 / _spread(baseline))}


def start(baseline: Baseline | None, rates: Float[np.ndarray, " target"]) -> Params:
    """From the start of a constant baseline."""
    if baseline is None:
        return {"baseline": rates}
    if baseline._design() is None:
        return {"baseline": rates[:, None]}
    return {"baseline": rates, "coefficients": 0.0}


def rates(params: Params, covariates: Any, xp: Any = jnp) -> Any:
    """The baseline in each cell."""
    if covariates is None:
        return params["baseline"]
    return params["baseline"][..., None] * xp.exp(params["coefficients"] @ covariates.T)


def cells_of(baseline: Baseline, sequences: Sequences) -> Cells:
    """Each event's cell, and each cell's length. A history only excites, so it needs none."""
    cells, spans = [], []
    for index, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
        own = baseline._stretches(events, events.start, events.end)
        used, place = np.unique(own.cell, return_inverse=True)
        lengths = np.bincount(place, np.diff(own.begins, append=events.end))
        spans.append((np.full(len(used), index), used, lengths))
        cells.append(own.cell_at(whole.times))
    joined = CellLengths(*map(np.concatenate, zip(*spans, strict=True)))
    return Cells(np.concatenate(cells), joined, baseline._num_cells(), baseline._design())


def check_lengths(baseline: Baseline, sequences: Sequences) -> None:
    """Refuse a piece that holds an event and no time, whose estimate would be infinite."""
    cells = cells_of(baseline, sequences)
    empty = cells.of_event[sequences.scored & (cells.lengths[cells.of_event] == 0)]
    if cells.covariates is None and len(empty):
        raise ValueError(
            f"An event falls in the piece {baseline._labels()[empty[0]]!r} just as the window "
            "ends, and no time does. Pass a later end, or use fewer pieces."
        )


class Profile(NamedTuple):
    """The baselines through one window, under one or more sets of parameters."""

    borders: Float[np.ndarray, " stretches+1"]
    rates: Float[np.ndarray, "... target stretches"]

    def integrals(self) -> Float[np.ndarray, "... target stretches+1"]:
        """From the window's start to each border."""
        parts = self.rates * np.diff(self.borders)
        return np.concatenate([0 * parts[..., :1], np.cumsum(parts, axis=-1)], axis=-1)

    def locate(self, times: np.ndarray) -> np.ndarray:
        """The stretch of each time."""
        return np.searchsorted(self.borders[1:-1], times, side="right")


def profile(baseline: Baseline, params: Params, events: Events, low: float, high: float) -> Profile:
    """The baselines from one time to another."""
    (begins, cell), design = baseline._stretches(events, low, high), baseline._design()
    own = params["baseline"][..., cell] if design is None else rates(params, design[cell], np)
    return Profile(np.append(begins, high), own)


def integrals(baseline: Baseline, params: Params, sequences: Sequences) -> np.ndarray:
    """For each event, its type's baseline integrated from the start."""
    parts = []
    for events in sequences:
        own = profile(baseline, params, events, events.start, events.end)
        at = own.locate(events.times)
        rest = own.rates[events.types, at] * (events.times - own.borders[at])
        parts.append(own.integrals()[events.types, at] + rest)
    return np.concatenate(parts)


def derivatives(
    params: Params, covariates: Any, value: Array, gradient: Any, hessians: tuple[Array, Array]
) -> Derivatives:
    """Carry the derivatives in the cells' rates to the baseline's own parameters."""
    own = [params[name].reshape(len(value), -1) for name in _NAMES if name in params]

    def of_target(own: Array, slope: Array, cross: Array) -> tuple[Array, Array, Array]:
        if covariates is None:
            return slope, jnp.diag(cross[:, 0]), cross[:, 1:]

        def of_cells(own: Array) -> Array:
            return rates(dict(zip(_NAMES, (own[0], own[1:]), strict=True)), covariates)

        jacobian, curved = (
            jax.jacfwd(of_cells)(own),
            jax.hessian(lambda x: slope @ of_cells(x))(own),
        )
        weighted = jacobian.T * cross[:, 0]
        return slope @ jacobian, curved + weighted @ jacobian, jacobian.T @ cross[:, 1:]

    slope, bend, mixed = jax.vmap(of_target)(jnp.hstack(own), gradient.baseline, hessians[1])
    slopes = jnp.column_stack([slope, gradient.branching, *gradient.shape])
    return Derivatives(
        value, slopes, jnp.block([[bend, mixed], [mixed.mT, hessians[0][:, 1:, 1:]]])
    )
