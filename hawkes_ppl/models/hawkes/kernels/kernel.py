"""`Kernel`: the law of the lag from an event to a child."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.parameters import Params


class Kernel(ABC):
    """A falling density that is a mixture of exponential ones.

    A `shape` is a dict of its parameters, which broadcast against the lags. `xp` is NumPy or JAX's.
    """

    names: ClassVar[tuple[str, ...]]

    @abstractmethod
    def details(self, sequences: Sequences) -> dict[str, dict[str, Any]]:
        """Each parameter's arguments of `Parameter`."""

    @abstractmethod
    def priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        """Wide priors on the data's own time scales."""

    @abstractmethod
    def like(self, decay: float) -> Params:
        """A shape on the time scale of an exponential with this decay."""

    @abstractmethod
    def log_density(self, shape: Params, lag: Any, xp: Any = jnp) -> Any:
        """At a lag of 0 or more."""

    @abstractmethod
    def log_survival(self, shape: Params, lag: Any, xp: Any = jnp) -> Any:
        """The log-probability of a longer lag."""

    @abstractmethod
    def lag(self, shape: Params, log_survival: Any, xp: Any = jnp) -> Any:
        """The inverse of `log_survival`."""

    @abstractmethod
    def decays(self, shape: Params, horizon: Any) -> tuple[Float[Array, "terms ..."], Array]:
        """The decays that make up the kernel for lags up to `horizon`, and a width for each."""

    @abstractmethod
    def mixing(self, shape: Params, decay: Array) -> Array:
        """A decay's weight in the mixture, for each unit of its width."""

    @abstractmethod
    def em_update(self, shape: Params, slopes: Params, children: Array, free: Params) -> Params:
        """The M-step, from the log-likelihood's slopes and the expected number of children."""
