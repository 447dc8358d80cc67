"""The likelihood, as the plain one in which a type and a state together are one source."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.hawkes import likelihood as plain
from hawkes_ppl.models.hawkes import process
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventIndex, EventTable

BY_STATE = ("branching", "decay")


class Data(NamedTuple):
    """All that the likelihood needs to know about the data."""

    index: EventIndex
    transitions: Float[Any, "type from to"]


def stream_of(sequences: Sequences) -> EventTable:
    """Each event's source is its type and the state that it leaves behind."""
    stream, states = process.stream_of(sequences), sequences.num_states
    types = stream.types * states + sequences.states
    return stream._replace(types=types, num_types=stream.num_types * states, variants=states)


def columns(values: Float[Any, "state target source"]) -> Float[Any, "target source*state"]:
    """A column for each such source."""
    return values.transpose(1, 2, 0).reshape(values.shape[1], -1)


def rates_of(params: Params) -> plain.Rates:
    """The plain model's parameters."""
    return plain.Rates(params["baseline"], *(columns(params[name]) for name in BY_STATE))


def by_state(rates: plain.Rates) -> Params:
    """The inverse, without the baseline."""
    shape = (len(rates.baseline), len(rates.baseline), -1)
    return {name: getattr(rates, name).reshape(shape).transpose(2, 0, 1) for name in BY_STATE}


def log_likelihood(params: Params, data: Data) -> Float[Array, " target"]:
    """Of the times and types, given the states."""
    return plain.log_likelihood(rates_of(params), data.index)


def derivatives(params: Params, data: Data) -> Derivatives:
    """In each target's baseline, branching and decays."""
    value, gradient, hessian = plain.expand(rates_of(params), data.index, 2)
    assert gradient is not None
    assert hessian is not None
    states, _, sources = params["decay"].shape
    places = np.arange(2 * sources * states).reshape(2, sources, states)
    order = np.append(0, 1 + places.mT)  # from [source, state] to [state, source]
    slopes = jnp.column_stack(gradient)[:, order]
    return Derivatives(value, slopes, hessian[:, order[:, None], order])
