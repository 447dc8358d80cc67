"""`StateDependentHawkes`: exponential kernels that depend on the state an event leaves behind.

A source type and a state together act as one source type of the plain model, so this one has its
scan, its derivatives and its simulators.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.errors import check_choice, listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.hawkes import likelihood, process, search
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.kernels import KERNELS
from hawkes_ppl.models.hawkes.likelihood import Rates
from hawkes_ppl.models.hawkes.mixture import Linear
from hawkes_ppl.models.hawkes.pointwise import Pointwise
from hawkes_ppl.models.hawkes.scales import (
    decay_limits,
    even_starts,
    exponential_influence,
    exponential_memory,
    linear_priors,
    rounding_notes,
)
from hawkes_ppl.models.hawkes.sequential import METHODS, simulate_sequentially
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.protocol import Derivatives
from hawkes_ppl.models.transitions import StateModel
from hawkes_ppl.numerics.dividing import divide
from hawkes_ppl.numerics.layout import Layout, Stream, lay_out
from hawkes_ppl.numerics.parts import field_of, first_only

_PAIRS = ("branching", "decay")


class Data(NamedTuple):
    """All that the likelihood needs to know about the data."""

    layout: Layout
    transitions: Float[Any, "type from to"]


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

    axes = {"baseline": ("target",)} | dict.fromkeys(_PAIRS, ("state", "target", "source"))

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        details: dict[str, Any] = {name: {"support": "nonnegative"} for name in self.axes}
        details["decay"] = {"limits": decay_limits(sequences)}
        return {
            name: Parameter(axes, self._shape(name, sequences), **details[name])
            for name, axes in self.axes.items()
        } | self._transition(sequences)

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        return linear_priors(sequences) | self._transition_prior(sequences)

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        return [
            start | {"transition": 1 / sequences.num_states} for start in even_starts(sequences)
        ]

    def restarts(self, params: Params, data: Data, sequences: Sequences) -> list[Params]:
        movable = _columns(np.isnan(self.held(sequences)["decay"]))
        layout = field_of(data, "layout")
        moved = search.moved_links(_rates(params), layout, sequences.scales, movable)
        shape = (len(movable), len(movable), -1)
        return [
            params | {n: getattr(rates, n).reshape(shape).transpose(2, 0, 1) for n in _PAIRS}
            for rates in moved
        ]

    def prepare(self, sequences: Sequences) -> Data:
        return Data(lay_out(_stream(sequences)), transitions.count(sequences))

    def parts(self, sequences: Sequences, count: int) -> list[Data]:
        layouts, moves = divide(_stream(sequences), count), transitions.count(sequences)
        return [Data(layout, first_only(moves, k)) for k, layout in enumerate(layouts)]

    def log_likelihood(self, params: Params, data: Data) -> Float[Array, " target"]:
        return likelihood.log_likelihood(_rates(params), data.layout)

    def derivatives(self, params: Params, data: Data) -> Derivatives:
        value, gradient, hessian = likelihood.expand(_rates(params), data.layout, 2)
        assert gradient is not None
        assert hessian is not None
        states, _, sources = params["decay"].shape
        columns = np.arange(2 * sources * states).reshape(2, sources, states)
        order = np.append(0, 1 + columns.mT)  # from [source, state] to [state, source]
        slopes, bends = jnp.column_stack(gradient)[:, order], hessian[:, order[:, None], order]
        return self._with_transitions(Derivatives(value, slopes, bends), params, data)

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return process.intensity([_process(params)], _stream(Sequences(events)), at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.compensator([_process(params)], _stream(sequences))

    def parents(self, params: Params, events: Events, key: Any) -> np.ndarray:
        return process.parents(_process(params), _stream(Sequences(events)), key)

    def log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        return _pointwise(sequences).log_likelihoods(draws)

    def causes(self, sequences: Sequences) -> Causes:
        return _pointwise(sequences).causes()

    def memory(self, params: Params) -> float:
        return exponential_memory(params["branching"], params["decay"])

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        return exponential_influence(params["branching"], params["decay"], lags)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        method = "thinning" if method is None else method
        check_choice("method", method, METHODS)
        own = _process(params)
        dynamics = Dynamics(*own, process.excitation_at_start(own, _stream(Sequences(window))))
        dynamics = dynamics._replace(transition=params["transition"])
        events = simulate_sequentially(dynamics, window, rng, max_events, method)
        return process.with_parents(events, rng, lambda e, key: self.parents(params, e, key))

    def links(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        return params["branching"], np.log(2) / params["decay"]

    def notes(self, params: Params, sequences: Sequences) -> list[str]:
        seen = np.bincount(sequences.states, minlength=sequences.num_states)
        empty = [label for label, n in zip(sequences.state_labels, seen, strict=False) if not n]
        note = (
            f"No event led to the state {listing(empty)}, so the data say nothing of its kernels."
        )
        return [note] * bool(empty) + rounding_notes(
            params["branching"], params["decay"], sequences
        )


def _columns(values: Float[Any, "state target source"]) -> Float[Any, "target source*state"]:
    return values.transpose(1, 2, 0).reshape(values.shape[1], -1)


def _rates(params: Params) -> Rates:
    return Rates(params["baseline"], *(_columns(params[name]) for name in _PAIRS))


def _process(params: Params) -> process.Process:
    baseline, branching, decay = _rates(params)
    return process.Process(baseline, branching * decay, decay)


def _stream(sequences: Sequences) -> Stream:
    plain, states = process.stream_of(sequences), sequences.num_states
    types = plain.types * states + sequences.states
    return plain._replace(types=types, num_types=plain.num_types * states, variants=states)


def _pointwise(sequences: Sequences) -> Pointwise:
    def linear(params: Params) -> Linear:
        baseline, branching, decay = _rates(params)
        return Linear(baseline, branching, (decay,))

    return Pointwise(KERNELS["exponential"], _stream(sequences), linear)
