"""What the models with a state share: each event moves it, by a matrix of the event's type."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import xlogy
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.parameters import Parameter, Params


def count(sequences: Sequences) -> Float[np.ndarray, "type from to"]:
    """Count the transitions made by the events that are included in the likelihood."""
    shape = (len(sequences.labels), sequences.num_states, sequences.num_states)
    after = sequences.states
    moves = np.ravel_multi_index((sequences.types, sequences.states_before, after), shape)
    return np.bincount(moves[sequences.scored], minlength=np.prod(shape)).reshape(shape) * 1.0


def next_state(row: Float[Array, " to"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """Draw the next state from one row of a transition matrix, by inversion."""
    running = jnp.cumsum(row)
    return jnp.sum(running[:-1] <= uniform * running[-1])


def declare(sequences: Sequences) -> dict[str, Parameter]:
    """Declare `transition[type, from, to]`."""
    states = sequences.num_states
    shape = (len(sequences.labels), states, states)
    forced = 1.0 if states == 1 else np.nan
    return {"transition": Parameter(("type", "from", "to"), shape, "simplex", forced=forced)}


def default_prior(sequences: Sequences) -> dict[str, dist.Distribution]:
    """Return a uniform prior on each row."""
    return {"transition": dist.Dirichlet(np.ones(sequences.num_states))}


def log_probability(params: Params, counts: Array) -> Float[Array, " type"]:
    """Return the log-probability of the observed transitions, Σ counts·log transition."""
    # An unused entry of 0 must not make its gradient NaN.
    return xlogy(counts, jnp.where(counts > 0, params["transition"], 1)).sum(axis=(1, 2))


def with_transitions(derivatives: Derivatives, params: Params, counts: Array) -> Derivatives:
    """Add the transitions' log-probability. Engines fix `transition`, so its derivatives are 0."""
    value = derivatives.value + log_probability(params, counts)
    return derivatives._replace(value=value).padded(params["transition"][0].size)


def sizes(axes: Mapping[str, tuple[str, ...]], shapes: Mapping[str, Any]) -> tuple[int, int]:
    """Return the numbers of types and of states that parameters with these axes imply."""
    axes = {**axes, "transition": ("type", "state", "state")}
    axis_sizes = dict[str, int]()
    for name, shape in shapes.items():
        if len(shape) == len(axes.get(name, ())) or name == "transition":
            axis_sizes = dict(zip(axes.get(name, ())[::-1], shape[::-1], strict=False)) | axis_sizes
    return axis_sizes.get("type", axis_sizes.get("target", 1)), axis_sizes.get("state", 1)
