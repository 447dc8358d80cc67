"""What the simulators need to know about the process in one window."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.simulate.history import HistoryOffspring, InitialExcitation
from hawkes_ppl.numerics.spectrum import radii


class Simulation(NamedTuple):
    """Every array but `borders` has a leading axis of paths, each with parameters of its own.

    Attributes:
        process: Its baseline has a rate for each interval between the `borders`.
        jump_shape: The shapes of gamma-distributed jumps, whose mean is branching × decay.
        transition: With states, each type is as many sources in a row: one for each state that it
            may lead to.
    """

    process: LinearProcess
    borders: Float[np.ndarray, " intervals+1"]
    history: HistoryOffspring | InitialExcitation
    jump_shape: Float[np.ndarray, "path target source"] | None = None
    transition: Float[np.ndarray, "path type from to"] | None = None
    latency: float = 0.0

    def too_many(self, max_events: int) -> TooManyEventsError:
        """Return the error for a single path that passes its limit."""
        if self.transition is not None:
            cause = (
                "The process may explode in some state: lower the branching, shorten the window,"
            )
        elif (radius := radii(self.process.branching[0])) >= 1:
            cause = (
                f"The spectral radius is {radius:.4g}, so the process explodes. Lower the "
                "branching, shorten the window,"
            )
        else:
            cause = (
                f"The spectral radius is {radius:.4g}, so the process is stable. Shorten the window"
            )
        return TooManyEventsError(
            f"The simulation passed max_events={max_events:,}. {cause} or raise max_events."
        )


def draw_jumps(rng: np.random.Generator, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Draw gamma-distributed jumps. Only an absent link has a jump of 0."""
    jumps = rng.standard_gamma(shape) * (mean / shape)
    return np.maximum(jumps, np.finfo(float).tiny * (mean > 0))
