"""The choice among the simulators of processes with exponential kernels."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events
from hawkes_ppl.models.hawkes.clusters import simulate_clusters
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.process import with_parents
from hawkes_ppl.models.hawkes.sequential import METHODS, simulate_sequentially


def simulate(
    dynamics: Dynamics,
    window: Events,
    rng: np.random.Generator,
    method: str | None,
    max_events: int,
    draw_parents: Callable[[Events, PRNGKeyArray], np.ndarray],
) -> Events:
    """Events and their parents. Clusters are the default: they are the fastest at every size."""
    method = "cluster" if method is None else method
    check_choice("method", method, ["cluster", *METHODS])
    dynamics = dynamics._replace(decay=np.broadcast_to(dynamics.decay, dynamics.jump.shape))
    if method == "cluster":
        return simulate_clusters(dynamics, window, rng, max_events)
    events = simulate_sequentially(dynamics, window, rng, max_events, method)
    return with_parents(events, rng, draw_parents)
