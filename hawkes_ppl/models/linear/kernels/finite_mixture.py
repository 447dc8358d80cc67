"""Kernels that are mixtures of a few components, in whose weights the intensity is linear."""

from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.parameters import Params

ONE_TIME_SCALE = (
    "Missing events are drawn by Gibbs sampling, which moves each of a kernel's "
    "parameters by itself, and a mixture's weights must add up to 1"
)


@dataclass(frozen=True)
class FiniteMixture(Kernel):
    """Its declared parameters have a last axis "component", and one of them is `weights`.

    Its `names` are the entries along that axis, such as "weights 0".
    """

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of components."""

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The scalar parameters of one link."""
        return tuple(f"{name} {k}" for name in self._vectors for k in range(self._size))

    def _scalars(self, params: Params) -> Params:
        return {
            f"{name} {k}": params[name][..., k] for name in self._vectors for k in range(self._size)
        }

    def _vector(
        self, name: str, params: Params, xp: ModuleType = jnp
    ) -> Float[Any, "... component"]:
        return xp.stack([params[f"{name} {k}"] for k in range(self._size)], axis=-1)

    def _distribution(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        """Add up the weighted components', so that a derivative in one weight is right too."""
        excess = self._vector("weights", params, xp).sum(axis=-1) - 1
        return super()._distribution(params, lag, xp) + excess

    def _by_component(self, branching: Any, params: Params) -> Float[Any, "... source*component"]:
        """Return the expected children of each link's components, side by side."""
        children = branching[..., None] * self._vector("weights", params)
        return children.reshape(*children.shape[:-2], -1)


@dataclass(frozen=True)
class Components(Kernel):
    """What the likelihood sees of a mixture: each component of each source is a source itself."""

    mixture: FiniteMixture
    learned: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The parameters of one component."""
        return self.learned

    def from_time_scale(self, decay: float) -> Params:
        raise NotImplementedError

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        raise NotImplementedError

    log_survival = log_density
