"""What the simulators need to know about the process in one window."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.models.linear.baselines.base import StepFunction
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.simulate.earlier_events import WithEarlierEvents
from hawkes_ppl.models.linear.simulate.history import History
from hawkes_ppl.numerics.spectrum import radii


class MarkSampler(Protocol):
    """The distribution of marks that change an event's number of children.

    Events come grouped by path and type, as `counts` says, and each has a row of marks.
    """

    def draw(
        self, rng: np.random.Generator, counts: Int[np.ndarray, "path type"], parents: np.ndarray
    ) -> Float[np.ndarray, "events mark"]:
        """Draw the marks, given those of the events' parents; NaN for an immigrant."""

    def children(
        self, marks: np.ndarray, counts: np.ndarray, mass: np.ndarray
    ) -> Float[np.ndarray, "events target"]:
        """Return the expected children, where `mass` is the share of each kernel that counts."""

    def columns(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        """Return the marks as the fields of `Events`."""


def per_event(values: np.ndarray, counts: Int[np.ndarray, "path type"]) -> np.ndarray:
    """Return values [path, target, source] by [event, target], for grouped events."""
    num_paths, num_sources = counts.shape
    full = np.broadcast_to(values, (num_paths, values.shape[1], num_sources))
    return np.repeat(full.transpose(0, 2, 1).reshape(counts.size, -1), counts.ravel(), axis=0)


class _Jumps(NamedTuple):
    """The `MarkSampler` of gamma-distributed jumps."""

    process: LinearProcess
    shape: Float[np.ndarray, "path target source"]

    @property
    def height(self) -> Float[np.ndarray, "path target source"]:
        """The jump that has one child on average."""
        return np.asarray(self.process.kernel._height(self.process.kernel_params, np))

    def draw(self, rng: np.random.Generator, counts: np.ndarray, parents: np.ndarray) -> np.ndarray:
        mean = self.process.branching * self.height
        return draw_jumps(rng, per_event(mean, counts), per_event(self.shape, counts))

    def children(self, marks: np.ndarray, counts: np.ndarray, mass: np.ndarray) -> np.ndarray:
        return marks * per_event(mass / self.height, counts)

    def columns(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        return {"jumps": marks}


class Simulation(NamedTuple):
    """Every array but `borders` has a leading axis of paths, each with parameters of its own.

    Attributes:
        process: Its baseline has a rate for each interval between the `borders`.
        jump_shape: The shapes of gamma-distributed jumps, whose mean is branching × height.
        transition: With states, each type is as many sources in a row: one for each state that it
            may lead to.
        thinning: The probability that a child is kept, by its time.
    """

    process: LinearProcess
    borders: Float[np.ndarray, " intervals+1"]
    history: History | WithEarlierEvents
    jump_shape: Float[np.ndarray, "path target source"] | None = None
    transition: Float[np.ndarray, "path type from to"] | None = None
    latency: float = 0.0
    marks: MarkSampler | None = None
    thinning: StepFunction | None = None

    @property
    def mark_sampler(self) -> MarkSampler | None:
        """What draws the events' marks, if they have any."""
        return self.marks if self.jump_shape is None else _Jumps(self.process, self.jump_shape)

    def too_many(self, max_events: int) -> TooManyEventsError:
        """Return the error for a single path that passes its limit."""
        if self.transition is not None:
            cause = (
                "The process may explode in some state: lower the branching ratios, shorten the "
                "window,"
            )
        elif self.marks is not None:
            cause = "The process may explode: lower the productivity, shorten the window,"
        elif self.thinning is not None:
            cause = "The process may explode where the modulation is high: shorten the window,"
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
