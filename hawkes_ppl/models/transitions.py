"""What the models with a state share: each event moves it, by a matrix of the event's type."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import xlogy
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.gibbs_blocks import DirichletBlock, Latent
from hawkes_ppl.models.parameters import Parameter, Params


def count(sequences: Sequences) -> Float[np.ndarray, "type from to"]:
    """How often the scored events made each move."""
    shape = (len(sequences.labels), sequences.num_states, sequences.num_states)
    after = sequences.states
    moves = np.ravel_multi_index((sequences.types, sequences.states_before, after), shape)
    return np.bincount(moves[sequences.scored], minlength=np.prod(shape)).reshape(shape) * 1.0


def _counts(params: Params, latent: Latent, data: Any) -> Float[Array, "type from to"]:
    return data.transitions


BLOCK = DirichletBlock("transition", _counts)


def next_state(row: Float[Array, " to"], uniform: Float[Array, ""]) -> Int[Array, ""]:
    """A draw from one row of a transition matrix."""
    running = jnp.cumsum(row)
    return jnp.sum(running[:-1] <= uniform * running[-1])


class StateModel(Model):
    """A model whose last parameter is `transition[type, from, to]`.

    Its prepared data have the field `transitions`, from `count`.
    """

    term_axis = ("target", "type")
    _axes: Mapping[str, tuple[str, ...]]
    """The axes of the other parameters."""

    def _shape(self, name: str, sequences: Sequences, **more: int) -> tuple[int, ...]:
        sizes = {"state": sequences.num_states} | more
        return tuple(sizes.get(axis, len(sequences.labels)) for axis in self._axes[name])

    def _transition(self, sequences: Sequences) -> dict[str, Parameter]:
        states = sequences.num_states
        shape, forced = (len(sequences.labels), states, states), 1.0 if states == 1 else np.nan
        return {"transition": Parameter(("type", "from", "to"), shape, "simplex", forced=forced)}

    def _transition_prior(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        return {"transition": dist.Dirichlet(np.ones(sequences.num_states))}

    def _with_transitions(self, found: Derivatives, params: Params, data: Any) -> Derivatives:
        """Engines hold the transitions, so zeros stand in for the derivatives in them."""
        value = found.value + self._log_marks(params, data)
        return found._replace(value=value).padded(params["transition"][0].size)

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        axes = {**self._axes, "transition": ("type", "state", "state")}
        found: dict[str, int] = {}
        for name, shape in shapes.items():
            if len(shape) == len(axes.get(name, ())) or name == "transition":
                found = dict(zip(axes.get(name, ())[::-1], shape[::-1], strict=False)) | found
        return found.get("type", found.get("target", 1)), found.get("state", 1)

    def _log_marks(self, params: Params, data: Any) -> Float[Array, " type"]:
        # An unused entry of 0 must not make its slope NaN.
        chances = jnp.where(data.transitions > 0, params["transition"], 1)
        return xlogy(data.transitions, chances).sum(axis=(1, 2))

    def _tallies(self, sequences: Sequences) -> dict[str, np.ndarray]:
        return {"transition": count(sequences)}
