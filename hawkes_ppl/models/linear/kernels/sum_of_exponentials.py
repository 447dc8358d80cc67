"""`SumOfExponentials`: a kernel with several time scales, each of which has a scan of its own."""

from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy import special

from hawkes_ppl.errors import check_count
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.capabilities.structure import Mixture
from hawkes_ppl.models.linear.default_priors import decay_limits, decay_prior
from hawkes_ppl.models.linear.kernels.base import OTHER_KERNEL, Kernel
from hawkes_ppl.models.linear.kernels.finite_mixture import (
    ONE_TIME_SCALE,
    Components,
    FiniteMixture,
)
from hawkes_ppl.models.linear.part import Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params

SUM = Support(
    "sum of exponentials", "kernel", OTHER_KERNEL.methods, ("observation",), needs=ONE_TIME_SCALE
)


@dataclass(frozen=True)
class SumOfExponentials(FiniteMixture):
    """The kernel Σ weights[k]·decay[k]·exp(−decay[k]·lag), whose weights add up to 1.

    Both parameters have a last axis "component", along which a fit orders the decays from slow to
    fast. `branching` is still the link's total.

    Args:
        components: The number of decays to learn.
        decays: Decays to keep fixed, in place of that.

    >>> model = hp.Hawkes(SumOfExponentials(decays=[1.0, 10.0]))
    >>> params = {"baseline": 1.0, "branching": 0.5, "weights": [0.8, 0.2]}
    >>> hp.intensity(model, params, hp.Events([0.0]), 1e-12).round(6).tolist()
    [[2.4]]
    """

    components: int | None = None
    _: KW_ONLY
    decays: Any = None

    _support = SUM
    _decreasing = True
    _vectors = ("decay", "weights")
    # The likelihood falls steeply as a small weight grows, so long steps diverge.
    _target_accept = 0.99

    def __post_init__(self) -> None:
        if self.decays is None:
            if self.components is None or np.ndim(self.components):
                raise ValueError("Pass the number of components, or else decays=[...].")
            object.__setattr__(self, "components", check_count("components", self.components))
            return
        decays = np.array(self.decays, float, ndmin=1)
        if decays.ndim != 1 or not (decays.size and np.all((decays > 0) & (decays < np.inf))):
            raise ValueError(f"decays must be a list of positive numbers, not {self.decays!r}.")
        if len(set(decays)) < len(decays):
            raise ValueError("Equal decays cannot be told apart. List each of the decays once.")
        if self.components not in (None, len(decays)):
            raise ValueError(f"There are {len(decays)} decays, so leave components out.")
        object.__setattr__(self, "decays", tuple(decays.tolist()))
        object.__setattr__(self, "components", len(decays))

    def __repr__(self) -> str:
        return f"SumOfExponentials({f'decays={list(self.decays)}' if self.decays else self._size})"

    @property
    def _size(self) -> int:
        return self.components or 1

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        dims = ("component",)
        shape = (self._size,)
        limits = decay_limits(sequences)
        return {
            "decay": Parameter(dims, shape, limits=limits, forced=self.decays or np.nan),
            "weights": Parameter(dims, shape, "simplex", forced=1.0 if self._size == 1 else np.nan),
        }

    def default_priors(self, sequences: Sequences) -> Priors:
        return {"decay": decay_prior(sequences), "weights": dist.Dirichlet(np.ones(self._size))}

    def from_time_scale(self, decay: float) -> Params:
        decays = self.decays or decay * 4.0 ** (np.arange(self._size) - (self._size - 1) / 2)
        return {"decay": np.array(decays), "weights": np.full(self._size, 1 / self._size)}

    def _initial_values(self, decays: Float[np.ndarray, " grid"]) -> list[Params]:
        """Spread the decays over all time scales, and over the slower and the faster ones."""
        low, high = np.log(decays[[0, -1]])
        spans = ((0, 1), (0, 0.6), (0.2, 0.8), (0.4, 1), (0.7, 1.2))
        shares = (np.linspace(first, last, 2 * self._size + 1)[1::2] for first, last in spans)
        even = self.from_time_scale(1.0)
        return [even | {"decay": np.exp(low + (high - low) * share)} for share in shares]

    def _restarts(self, params: Params) -> list[Params]:
        """Move each component in turn to each gap between the others, and beyond both ends."""
        if self._size == 1 or self.decays:
            return []
        order = np.argsort(params["decay"], axis=-1)
        decays = np.take_along_axis(params["decay"], order, -1)
        weights = np.take_along_axis(params["weights"], order, -1)
        restarts = []
        for moved in range(self._size):
            logs = np.log(np.delete(decays, moved, -1))
            kept = np.delete(weights, moved, -1) + 0.02
            ends = np.concatenate([logs[..., :1] - 5, logs, logs[..., -1:] + 5], axis=-1)
            kept *= 0.85 / kept.sum(axis=-1, keepdims=True)
            for gap in range(self._size):
                new = np.insert(logs, gap, (ends[..., gap] + ends[..., gap + 1]) / 2, -1)
                restarts.append({"decay": np.exp(new), "weights": np.insert(kept, gap, 0.15, -1)})
        return restarts

    def _mixture(self) -> Mixture:
        def survival(params: Params, lag: float) -> np.ndarray:
            return np.sum(params["weights"] * np.exp(-params["decay"] * lag), axis=-1)

        return Mixture(self._vectors, survival)

    def _methods(self, methods: tuple[str, ...], one_link: bool) -> tuple[str, ...]:
        """Prefer NUTS for one link: it follows the ridges among the components better."""
        return tuple(sorted(methods, key=lambda name: not (one_link and name == "nuts")))

    def _log_mixture(self, params: Params, lag: Any, power: int, xp: ModuleType) -> Any:
        decays = self._vector("decay", params, xp)
        weights = self._vector("weights", params, xp)
        add = special.logsumexp if xp is np else jax.nn.logsumexp
        return add(-decays * xp.asarray(lag)[..., None], b=weights * decays**power, axis=-1)

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return self._log_mixture(params, lag, 1, xp)

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return self._log_mixture(params, lag, 0, xp)

    def _height(self, params: Params, xp: ModuleType) -> Float[np.ndarray | Array, "..."]:
        steps = self._vector("weights", params, xp) * self._vector("decay", params, xp)
        return steps.sum(axis=-1)

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = np) -> Any:
        """Solve by Newton's method, which rises to the root, since the function is convex."""
        lag = np.zeros(np.broadcast_shapes(np.shape(level), np.shape(params["decay 0"])))
        for _ in range(100):
            survival = self.log_survival(params, lag, np)
            lag = lag + (survival - level) / np.exp(self.log_density(params, lag, np) - survival)
            if np.all(survival - level < 1e-8):
                break
        return np.maximum(lag, 0)

    def _as_exponentials(self, params: Params, horizon: Any) -> tuple[Array, Array]:
        decays = jnp.moveaxis(self._vector("decay", params), -1, 0)
        weights = jnp.moveaxis(self._vector("weights", params), -1, 0)
        return decays, weights

    def _components(self, branching: Any, params: Params) -> tuple[Kernel, Any, Params]:
        children = self._by_component(branching, params)
        decays = self._vector("decay", params)
        decays = jnp.broadcast_to(decays, (len(decays), branching.shape[-1], self._size))
        if self.decays:
            return Components(self, ()), children, {}
        return Components(self, ("decay",)), children, {"decay": decays.reshape(len(decays), -1)}
