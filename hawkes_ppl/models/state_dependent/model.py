"""`StateDependentHawkes`: exponential kernels that depend on the state an event leaves behind.

A source type and a state together act as one source type of the plain model, so this one has its
scan, its derivatives and its simulators.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.hawkes import process, search
from hawkes_ppl.models.hawkes.kernels import KERNELS
from hawkes_ppl.models.hawkes.links import links_of
from hawkes_ppl.models.hawkes.scales import (
    decay_limits,
    even_starts,
    exponential_influence,
    exponential_memory,
    linear_priors,
    rounding_notes,
)
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameter_space import held_values
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.state_dependent import likelihood
from hawkes_ppl.models.state_dependent.likelihood import Data, stream_of
from hawkes_ppl.models.state_dependent.process import pointwise_of, process_of
from hawkes_ppl.models.state_dependent.simulate import simulate
from hawkes_ppl.models.transitions import StateModel
from hawkes_ppl.numerics.event_index import build_index
from hawkes_ppl.numerics.sharding import field_of, first_only, shard_index


@dataclass(frozen=True, eq=False, repr=False)
class StateDependentHawkes(StateModel):
    """The state-dependent Hawkes process of Morariu-Patrichi and Pakkanen.

    The intensity of type m is

        baseline[m] + Σ branching[k, m, i]·decay[k, m, i]·exp(−decay[k, m, i]·(t − s))

    over the events of every type i at times s < t, where k is the state just after that event.
    An event of type m moves the state from k to l with the chance `transition[m, k, l]`.

    Args:
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.
    """

    _axes = {"baseline": ("target",)} | dict.fromkeys(
        likelihood.BY_STATE, ("state", "target", "source")
    )

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        details: dict[str, Any] = {name: {"support": "nonnegative"} for name in self._axes}
        details["decay"] = {"limits": decay_limits(sequences)}
        return {
            name: Parameter(axes, self._shape(name, sequences), **details[name])
            for name, axes in self._axes.items()
        } | self._transition(sequences)

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        return linear_priors(sequences) | self._transition_prior(sequences)

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        return [
            start | {"transition": 1 / sequences.num_states} for start in even_starts(sequences)
        ]

    def _restarts(
        self,
        params: Params,
        data: Data,
        sequences: Sequences,
        penalty: float = 0.0,
        least_gain: float = 1e-4,
    ) -> list[Params]:
        movable = likelihood.columns(np.isnan(held_values(self, sequences)["decay"]))
        index = field_of(data, "index")
        moved = search.moved_links(
            likelihood.rates_of(params), index, sequences.scales, movable, penalty, least_gain
        )
        return [params | likelihood.by_state(rates) for rates in moved]

    def prepare(self, sequences: Sequences) -> Data:
        return Data(build_index(stream_of(sequences)), transitions.count(sequences))

    def _parts(self, sequences: Sequences, count: int) -> list[Data]:
        layouts, moves = shard_index(stream_of(sequences), count), transitions.count(sequences)
        return [Data(index, first_only(moves, k)) for k, index in enumerate(layouts)]

    def log_likelihood(self, params: Params, data: Data) -> Float[Array, " target"]:
        return likelihood.log_likelihood(params, data)

    def _derivatives(self, params: Params, data: Data) -> Derivatives:
        return self._with_transitions(likelihood.derivatives(params, data), params, data)

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return ("collapsed", *super().methods(sequences))

    def _by_link(self, sequences: Sequences) -> Links:
        moves: Any = (None, transitions.count(sequences))
        return links_of(KERNELS["exponential"], stream_of(sequences))._replace(
            as_matrix=likelihood.columns, others=Scheme((transitions.BLOCK,), Data(*moves))
        )

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return process.intensity([process_of(params)], stream_of(Sequences(events)), at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.compensator([process_of(params)], stream_of(sequences))

    def _parents(self, params: Params, events: Events, key: Any) -> np.ndarray:
        return process.parents(process_of(params), stream_of(Sequences(events)), key)

    def _log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        return pointwise_of(sequences).log_likelihoods(draws)

    def _causes(self, sequences: Sequences) -> Causes:
        return pointwise_of(sequences).causes()

    def memory(self, params: Params) -> float:
        return exponential_memory(params["branching"], params["decay"])

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        return exponential_influence(params["branching"], params["decay"], lags)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        return simulate(params, window, rng, "thinning" if method is None else method, max_events)

    def _links(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        return params["branching"], np.log(2) / params["decay"]

    def _notes(self, params: Params, sequences: Sequences) -> list[str]:
        seen = np.bincount(sequences.states, minlength=sequences.num_states)
        empty = [label for label, n in zip(sequences.state_labels, seen, strict=False) if not n]
        note = (
            f"No event led to the state {listing(empty)}, so the data say nothing of its kernels."
        )
        return [note] * bool(empty) + rounding_notes(
            params["branching"], params["decay"], sequences
        )
