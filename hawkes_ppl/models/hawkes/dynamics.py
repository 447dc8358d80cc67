"""What a simulator needs to know about a process with exponential kernels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.numerics.spectrum import radii


class Dynamics(NamedTuple):
    """The law of the events after a window's start."""

    baseline: Float[Any, " target"]
    jump: Float[Any, "target source"]  # the mean, where jumps are random
    decay: Float[Any, "target source"]
    excitation: Float[Any, "target source"]  # at the start
    jump_shape: Float[Any, "target source"] | None = None  # of gamma-distributed jumps
    # With states, each type is as many sources in a row: one for each state that it may lead to.
    transition: Float[Any, "type from to"] | None = None

    def draw_jumps(
        self, rng: np.random.Generator, types: Int[np.ndarray, "*events"]
    ) -> Float[np.ndarray, "*events target"]:
        """The jumps of events of these types."""
        assert self.jump_shape is not None
        return draw_jumps(rng, self.jump.T[types], self.jump_shape.T[types])

    def too_many(self, max_events: int) -> TooManyEventsError:
        """The error for a simulation that passes its limit."""
        if self.transition is None:
            return too_many(self.jump / self.decay, max_events)
        return TooManyEventsError(
            f"The simulation passed max_events={max_events:,}. The process may explode in some "
            "state: lower the branching, shorten the window, or raise max_events."
        )


def draw_jumps(rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Gamma-distributed jumps. Only an absent link has a jump of 0."""
    jumps = rng.standard_gamma(shape) * (mean / shape)
    return np.maximum(jumps, np.finfo(float).tiny * (mean > 0))


def too_many(branching: Float[np.ndarray, "target source"], max_events: int) -> TooManyEventsError:
    """The error for a simulation that passes its limit."""
    radius = radii(branching)
    cause = (
        "so the process explodes. Lower the branching, shorten the window,"
        if radius >= 1
        else "so the process is stable. Shorten the window"
    )
    return TooManyEventsError(
        f"The simulation passed max_events={max_events:,}. The spectral radius is "
        f"{radius:.4g}, {cause} or raise max_events."
    )
