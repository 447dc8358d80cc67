"""`Kernel`: what a linear model needs to know about the distribution of a child's lag."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.part import Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.event_index import EventIndex, Targets


class Features(NamedTuple):
    """The kernel summed over each source's earlier events, and the integral of that sum.

    Each is a list: the value and, as far as they are wanted, its derivative in each of the kernel's
    parameters, and its second derivative in each pair of them.
    """

    at_events: Callable[[Targets, Any], list[Float[Array, "blocks source slots"]]]
    exposure: list[Float[Array, "#target source"]]
    by_chunk: Any = None  # arrays of which `at_events` gets the row for its chunk


@dataclass(frozen=True)
class Kernel(ABC):
    """A decreasing probability density on the lags from 0 on.

    Its `params` are a dict of arrays that broadcast against the lags, and `xp` is NumPy or JAX's.

    Attributes:
        names: Its parameters. The first sets the time scale.
        markov: Whether it is one exponential, whose only parameter is the decay. The intensities
            are then a Markov process, which has faster algorithms.
    """

    names: ClassVar[tuple[str, ...]]
    markov: ClassVar[bool] = False
    support: ClassVar[Support | None] = None

    @abstractmethod
    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        """Declare the parameters of one link, as scalars."""

    @abstractmethod
    def default_priors(self, sequences: Sequences) -> Priors:
        """Return wide priors on the data's own time scales."""

    @abstractmethod
    def from_time_scale(self, decay: float) -> Params:
        """Return parameters on the time scale of an exponential kernel with this decay."""

    def initial_values(self, decays: Float[np.ndarray, " grid"]) -> list[Params]:
        """Return the points to optimise from, given decays that span the data's time scales."""
        return [self.from_time_scale(decay) for decay in decays]

    @abstractmethod
    def log_density(self, params: Params, lag: Any, xp: Any = jnp) -> Any:
        """Return the log-density at a lag of 0 or more."""

    @abstractmethod
    def log_survival(self, params: Params, lag: Any, xp: Any = jnp) -> Any:
        """Return the log-probability of a longer lag."""

    @abstractmethod
    def inverse_log_survival(self, params: Params, level: Any, xp: Any = jnp) -> Any:
        """Return the lag at which `log_survival` has a value."""

    @abstractmethod
    def features(self, params: Params, index: EventIndex, order: int) -> Features:
        """Return the sums over the events, with their derivatives up to `order`."""

    @abstractmethod
    def as_exponentials(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        """Return the decays and weights, [terms, ...], of a mixture that equals it to `horizon`."""

    @abstractmethod
    def em_update(self, params: Params, gradient: Params, children: Array, free: Params) -> Params:
        """Make the M-step, from the log-likelihood's gradient and the expected children."""
