"""What the unobserved events before the windows of a stationary process add to its intensities.

On average they add Σ_i branching[m, i]·rate[i]·survival[m, i](age − latency) to target m at some
age of a sequence, where `rate` is the stationary rate. Each sequence has that times a factor of its
own, with a gamma distribution of mean 1. For one type under the exponential kernel the factor has
the variance dispersion/(2·baseline·lag), where the lag is 1/decay, and the dispersion is that of
`Offspring`. Any other process gets the same formula, with a typical lag and dispersion.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.segments import gather

Values = np.ndarray | Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_SHORTEST_SHARE = 2.0**-30  # of the longest age, below which one interval holds all lags
_LOG_STEP = 0.25
_LOG_LAGS = np.arange(-35, 35, _LOG_STEP)  # over which the mean of log(lag) is taken


class Lags(NamedTuple):
    """A latency, and intervals of lags on each of which Gaussian quadrature fits the kernel."""

    latency: Float[Values, ""]
    borders: Float[Values, " intervals+1"]

    @classmethod
    def of(cls, kernel: Kernel, latency: float, longest: float) -> "Lags | None":
        """Return the intervals up to `longest`, or None where the integrals have a closed form."""
        if evaluator_of(kernel).is_markov and not latency:
            return None
        longest = longest or 1.0
        borders = np.union1d(0.0, kernel._borders(_SHORTEST_SHARE * longest, longest))
        return cls(np.array(latency), borders)


def of_sequence(values: Any, sequence: Any) -> Any:
    """Look up arrays whose first axis runs over the sequences, or has one entry for all."""
    return values[0] if len(values) == 1 else gather(values, sequence)


def _survival(
    kernel: Kernel, params: Params, lag: Float[Values, "..."], xp: ModuleType
) -> Float[Values, "..."]:
    """Return the share of longer lags. Its derivatives are finite at a lag of 0 or less too."""
    with np.errstate(divide="ignore"):
        log_survival = kernel.log_survival(params, xp.where(lag > 0, lag, 1), xp)
    return xp.where(lag > 0, xp.exp(log_survival), 1)


def _typical_lag(
    kernel: Kernel, params: Params, lags: Lags | None, xp: ModuleType
) -> Float[Values, "target source"]:
    """Return the lag τ of an exponential kernel whose unborn children vary as much.

    Without a latency it has the same mean of log(lag), which even the heaviest tail has:
    log τ = ∫ (survival(x) − exp(−x))/x dx. The children of Poisson events that are unborn at some
    time vary by ∫ survival²/(∫ survival)², so a latency L turns τ into (L + τ)²/(2L + τ).
    """
    if lags is None:
        return 1 / params["decay"]
    grid = np.exp(_LOG_LAGS)[:, None, None]
    lag = xp.exp(_LOG_STEP * xp.sum(_survival(kernel, params, grid, xp) - np.exp(-grid), axis=0))
    return (lags.latency + lag) ** 2 / (2 * lags.latency + lag)


class Past(NamedTuple):
    """What the earlier events add on average.

    Attributes:
        initial: What each source adds to each target as a sequence begins.
        shape: Of the factor's gamma distribution.
    """

    initial: Float[Values, "#sequence target source"]
    kernel: Kernel
    kernel_params: dict[str, Float[Values, "target source"]]
    lags: Lags | None
    shape: Float[Values, " #sequence"]
    stationary: Bool[Values, ""]

    @classmethod
    def of(
        cls,
        process: LinearProcess,
        first_cells: Int[Values, " sequence"] | None,
        lags: Lags | None,
        xp: ModuleType,
    ) -> "Past":
        """Return the past of a process whose baselines stood where they do in `first_cells`."""
        assert process.offspring is not None
        if first_cells is None:
            baselines = process.baseline[None]
        else:
            baselines = process.baseline.T[first_cells]
        if process.baseline_factors is not None:
            baselines = baselines * process.baseline_factors
        branching = process.offspring.mean
        identity = xp.eye(len(branching))
        net = identity - branching
        # The inverse has no negative entry if and only if the spectral radius is below 1.
        stationary = xp.all(xp.linalg.solve(net, xp.ones(len(net))) > 0)
        rates = xp.linalg.solve(xp.where(stationary, net, identity), baselines.T).T[:, None]
        kernel_params = {
            name: xp.broadcast_to(value[:, : len(net)], net.shape)  # later sources are no events
            for name, value in process.kernel_params.items()
        }
        positive_rates = rates + 1e-9 * rates.sum(axis=2, keepdims=True) + 1e-100
        flows = (branching + 1e-9) * positive_rates
        by_link = _typical_lag(process.kernel, kernel_params, lags, xp)
        by_link = by_link / process.offspring.dispersion
        mean_lag = xp.sum(flows * by_link, axis=(1, 2)) / flows.sum(axis=(1, 2))
        shape = xp.clip(2 * baselines.sum(axis=1) * mean_lag, 1e-6, 1e6)
        return cls(branching * rates, process.kernel, kernel_params, lags, shape, stationary)

    def intensity(
        self,
        sequence: Int[Values, "..."] | int,
        target: Int[Values, "..."],
        age: Float[Values, "..."],
        xp: ModuleType,
    ) -> Any:
        """Return what the earlier events add to a target at some age of a sequence."""
        if len(self.initial) == 1:
            initial = gather(self.initial[0], target)
        else:
            initial = gather(self.initial, sequence, target)
        params = {name: gather(value, target) for name, value in self.kernel_params.items()}
        if self.lags is None:
            survival = xp.exp(-params["decay"] * age[..., None])
        else:
            survival = _survival(self.kernel, params, age[..., None] - self.lags.latency, xp)
        return xp.sum(initial * survival, axis=-1)

    def integral(
        self,
        sequence: Int[Values, "..."] | int,
        low: Float[Values, "..."],
        high: Float[Values, "..."],
        xp: ModuleType,
    ) -> Float[Any, "... target"]:
        """Return the children that the earlier events have between two ages of a sequence."""
        if self.lags is None:
            decay = self.kernel_params["decay"]
            left = xp.exp(-decay * low[..., None, None])
            exposure = left * -xp.expm1(-decay * (high - low)[..., None, None]) / decay
        else:
            until_low, until_high = self._integrated_survival(xp.stack([low, high]), xp)
            exposure = until_high - until_low
        return xp.sum(of_sequence(self.initial, sequence) * exposure, axis=-1)

    def _integrated_survival(
        self, age: Float[Values, "..."], xp: ModuleType
    ) -> Float[Values, "... target source"]:
        """Return ∫ survival(x − latency) dx from 0 to each age."""
        assert self.lags is not None
        borders = self.lags.borders

        def between(low: Values, high: Values) -> Float[Values, "... target source"]:
            half_width = (high - low)[..., None, None, None] / 2
            nodes = low[..., None, None, None] + half_width * (1 + _NODES[:, None, None])
            survival = _survival(self.kernel, self.kernel_params, nodes, xp)
            return xp.sum(half_width * _WEIGHTS[:, None, None] * survival, axis=-3)

        by_interval = between(borders[:-1], borders[1:])
        until_border = xp.cumsum(by_interval, axis=0) - by_interval
        lag = xp.maximum(age - self.lags.latency, 0)
        interval = xp.searchsorted(borders[1:-1], lag, side="right")
        in_latency = (age - lag)[..., None, None]
        return in_latency + until_border[interval] + between(borders[interval], lag)
