"""The choice among the simulators of processes with exponential kernels."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events
from hawkes_ppl.models.hawkes.clusters import Brood, grow
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.inheritance import Leftover
from hawkes_ppl.models.hawkes.kernels import KERNELS
from hawkes_ppl.models.hawkes.process import with_parents
from hawkes_ppl.models.hawkes.sequential import METHODS, simulate_sequentially


def brood_of_dynamics(paths: Dynamics) -> Brood:
    """From dynamics whose arrays have a leading axis of paths."""
    shape, past = {"decay": paths.decay}, Leftover(paths.excitation, paths.decay)
    kernel = KERNELS["exponential"]
    return Brood(paths.baseline, paths.jump / paths.decay, kernel, shape, past, paths.jump_shape)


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
        return grow(
            brood_of_dynamics(jax.tree.map(lambda x: np.asarray(x)[None], dynamics)),
            window,
            rng,
            max_events,
        )
    events = simulate_sequentially(dynamics, window, rng, max_events, method)
    return with_parents(events, rng, draw_parents)
