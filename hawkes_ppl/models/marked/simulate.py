"""Events with their jumps, by the plain model's simulators."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import filtering
from hawkes_ppl.models.hawkes.clusters import grow_paths
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.process import excitation_at_start
from hawkes_ppl.models.hawkes.simulate import brood_of_dynamics
from hawkes_ppl.models.marked.filter import run_filters
from hawkes_ppl.models.marked.likelihood import process_of, stream_with_origins
from hawkes_ppl.models.marked.process import Allowed, known_marks
from hawkes_ppl.models.parameters import Params, each_draw
from hawkes_ppl.models.paths import Paths


def leftovers(
    each: Iterable[Params], allowed: Allowed, window: Events
) -> Float[np.ndarray, "draw target source"]:
    """The excitations at the window's start, under each set of parameters."""
    past = Sequences(window)
    marks, stream = known_marks(past, allowed, "What follows a history"), stream_with_origins(past)
    own = (process_of(params, marks, np) for params in each)
    return np.stack([sum(np.hsplit(excitation_at_start(process, stream), 2)) for process in own])


def dynamics_of(params: Params, allowed: Allowed, excitation: np.ndarray) -> Dynamics:
    """The law after that start."""
    mean = allowed * params["jump_shape"] / params["jump_rate"]
    return Dynamics(params["baseline"], mean, params["decay"], excitation, params["jump_shape"])


def simulate_paths(
    draws: Params, allowed: Allowed, window: Events, rng: np.random.Generator, max_events: int
) -> Paths:
    """A path under each draw. A filter draws what a history with latent jumps has left behind."""
    if window.history is None or Sequences(window).jumps is not None:
        excitation = leftovers(each_draw(draws), allowed, window)
    else:
        past = Sequences(window.history)

        def run(params: Params, key: PRNGKeyArray, count: int) -> np.ndarray:
            return np.asarray(run_filters(params, allowed, past, key[None], count).particles[0])

        draws, excitation = filtering.leftovers(draws, rng, run)
    brood = brood_of_dynamics(dynamics_of(draws, allowed, excitation))
    return grow_paths(brood, window, rng, max_events)
