"""Events and states together, by the plain model's sequential simulators."""

import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.process import excitation_at_start, parents, with_parents
from hawkes_ppl.models.hawkes.sequential import METHODS, simulate_sequentially
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.state_dependent.likelihood import stream_of
from hawkes_ppl.models.state_dependent.process import process_of


def simulate(
    params: Params, window: Events, rng: np.random.Generator, method: str, max_events: int
) -> Events:
    """With their parents."""
    check_choice("method", method, METHODS)
    own = process_of(params)

    def draw_parents(events: Events, key: PRNGKeyArray) -> np.ndarray:
        return parents(own, stream_of(Sequences(events)), key)

    excitation = excitation_at_start(own, stream_of(Sequences(window)))
    dynamics = Dynamics(*own, excitation, transition=params["transition"])
    events = simulate_sequentially(dynamics, window, rng, max_events, method)
    return with_parents(events, rng, draw_parents)
