"""Kernels that are continuous mixtures of exponentials, and so have a recursion."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from jaxtyping import Array, Float

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.parameters import Params


@dataclass(frozen=True)
class ExponentialMixture(Kernel):
    """A continuous mixture of exponential kernels, which a quadrature rule makes finite."""

    _decreasing = True

    @abstractmethod
    def decays(self, params: Params, horizon: Any) -> tuple[Float[Array, "terms ..."], Array]:
        """Return the rule's decays for lags up to `horizon`, and a width for each."""

    @abstractmethod
    def mixing(self, params: Params, decay: Array) -> Array:
        """Return a decay's weight in the mixture, for each unit of its width."""

    def _as_exponentials(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        decays, widths = self.decays(params, horizon)
        return decays, widths * self.mixing(params, decays)
