"""`Nonparametric`: a kernel of any shape, as a mixture of cubic splines under a smoothing prior."""

import functools
import numbers
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.default_priors import decay_prior
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.finite_mixture import (
    ONE_TIME_SCALE,
    Components,
    FiniteMixture,
)
from hawkes_ppl.models.linear.part import Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.raw_values import Smoothed

SPLINES = Support(
    "nonparametric kernel",
    "kernel",
    ("nuts", "imh", "mle", "adam"),
    ("observation",),
    needs=ONE_TIME_SCALE,
)
_STEP = 0.35  # between the logarithms of two knots
MOST_KNOTS = 60
_SMOOTHNESS = 1.5  # the prior's median correlation length, in the logarithm of the lag


@dataclass(frozen=True)
class Nonparametric(FiniteMixture):
    """The kernel Σ weights[k]·spline_k(lag), where each cubic B-spline is scaled to a density.

    By default the knots grow geometrically, from below the shortest usual inter-event time to the
    support. The logarithms of the weights have a Gaussian-process prior, whose correlation length
    is the parameter `smoothness`. `hp.Hawkes("nonparametric")` means `Nonparametric()`.

    Args:
        support: The lag from which the kernel is 0. By default it is a twentieth of the time that
            was observed, and at most the longest window.
        bin_width: Space the knots evenly, this far apart.
        knots: The knots after 0, in place of both. A fit fills them in.

    >>> Nonparametric(support=3, bin_width=1).knots
    (1.0, 2.0, 3.0)
    """

    _: KW_ONLY
    support: float | None = None
    bin_width: float | None = None
    knots: Any = None

    _support = SPLINES
    _vectors = ("weights",)
    _target_accept = 0.95

    def __post_init__(self) -> None:
        for name in ("support", "bin_width"):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) < np.inf
            ):
                raise ValueError(
                    f"{name} must be a positive number in the events' unit, not {value!r}."
                )
        knots = self.knots
        if knots is None and self.support and self.bin_width:
            knots = self.bin_width * np.arange(1, np.ceil(self.support / self.bin_width - 1e-9) + 1)
        if knots is not None:
            knots = np.array(knots, float, ndmin=1)
            if not (0 < knots.size <= 200 and np.all(np.diff(knots, prepend=0) > 0)):
                raise ValueError(
                    "The knots must be positive, increasing, and at most 200. Check the knots, or "
                    "pass a larger bin_width."
                )
            object.__setattr__(self, "knots", tuple(knots.tolist()))

    def __repr__(self) -> str:
        if self.knots is None:
            return f"Nonparametric(support={self.support}, bin_width={self.bin_width})"
        first = self.knots[0]
        last = self.knots[-1]
        return f"Nonparametric({len(self.knots)} knots from {first:.3g} to {last:.3g})"

    def _bind(self, sequences: Sequences) -> Kernel:
        scales = sequences.scales
        waits = sequences._by_row.waits
        tied = not sequences._is_rounded and np.count_nonzero(waits == 0) > len(waits) / 100
        chosen_support = self.knots[-1] if self.knots else self.support
        if tied and chosen_support and chosen_support <= 1 / scales.fastest:
            raise ValueError(
                f"The support {chosen_support:.3g} is no longer than the times' rounding step, "
                f"{1 / scales.fastest:.3g}, so no event would excite another. Pass a longer "
                "support, or leave it out."
            )
        if self.knots:
            return self
        first = 2 / scales.fastest if tied else 0.25 / scales.fast
        support = chosen_support or max(min(sequences.duration / 20, 1 / scales.slowest), 8 * first)
        if self.bin_width:
            return replace(self, support=min(support, MOST_KNOTS * self.bin_width))
        first = min(first, support / 4)
        count = min(int(np.log(support / first) / _STEP + 1.999), MOST_KNOTS)
        return replace(self, knots=np.geomspace(first, support, count))

    @cached_property
    def _knots(self) -> Float[np.ndarray, " intervals+1"]:
        if self.knots is None:
            raise ValueError(
                "The weights of a nonparametric kernel mean nothing without its knots, which a fit "
                "chooses. Use fit.model, or pass hp.Nonparametric(support=..., bin_width=...)."
            )
        return np.append(0.0, self.knots)

    @property
    def _size(self) -> int:
        # The last three splines are left out, so that the kernel meets 0 smoothly at the support.
        return len(self._knots) - 1

    @cached_property
    def _distributions(self) -> Any:
        """The splines' distribution functions, as one SciPy spline with a column for each."""
        from scipy.interpolate import BSpline

        knots = np.pad(self._knots, 3, mode="edge")
        scale = np.diag(4 / (knots[4:] - knots[:-4]))[:, : self._size]
        return BSpline(knots, scale, 3).antiderivative()

    def _basis(self, lags: np.ndarray, derivative: int) -> Float[np.ndarray, "lags component"]:
        """Return the splines' distribution functions or, as their first derivative, densities."""
        return self._distributions(np.minimum(lags, self._knots[-1]), derivative)

    @cached_property
    def _polynomials(self) -> Float[np.ndarray, "power interval 4"]:
        """The survival functions of each interval's four splines, in the share of it passed."""
        shares = np.linspace(0, 1, 5)
        first = np.arange(self._size)[:, None]
        lags = self._knots[:-1] + shares[:, None] * np.diff(self._knots)
        values = np.pad(1 - self._basis(lags, 0), [(0, 0), (0, 0), (0, 3)])[
            :, first, first + range(4)
        ]
        return np.polyfit(shares, values.reshape(5, -1), 4).reshape(values.shape)

    def _evaluate(self, params: Params, lag: Any, xp: ModuleType, density: bool) -> Any:
        weights = self._vector("weights", params, xp)
        knots = xp.asarray(self._knots)
        link = np.arange(weights[..., 0].size).reshape(weights.shape[:-1])[..., None]
        weights = xp.pad(weights.reshape(-1, self._size), [(0, 0), (0, 4)])
        interval = xp.clip(xp.searchsorted(knots, lag, side="right") - 1, 0, self._size - 1)
        width = xp.diff(knots)[interval]
        splines = interval[..., None] + np.arange(4)
        share = xp.minimum((lag - knots[interval]) / width, 1)[..., None]
        powers = (
            self._polynomials[:-1] * -np.arange(4, 0, -1)[:, None, None]
            if density
            else self._polynomials
        )
        values = functools.reduce(
            lambda horner, coefficient: horner * share + coefficient,
            xp.asarray(powers)[:, interval],
        )
        total = xp.sum(weights[link, splines] * values, axis=-1)
        later = xp.cumsum(weights[:, ::-1], axis=1)[:, ::-1][link[..., 0], interval + 4]
        total = total / width if density else total + later
        return xp.log(xp.maximum(xp.where(lag < knots[-1], total, 0), 1e-30))

    def log_density(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return self._evaluate(params, xp.asarray(lag), xp, density=True)

    def log_survival(self, params: Params, lag: Any, xp: ModuleType = jnp) -> Any:
        return self._evaluate(params, xp.asarray(lag), xp, density=False)

    def inverse_log_survival(self, params: Params, level: Any, xp: ModuleType = np) -> Any:
        weights = self._vector("weights", params, np)
        at_knots = weights @ (1 - self._basis(self._knots[1:-1], 0)).T
        interval = np.sum(at_knots > np.exp(level)[..., None], axis=-1)
        step = np.diff(self._knots)[interval] / 2
        lag = self._knots[interval] + step
        for _ in range(32):
            step = step / 2
            lag = lag + np.where(self.log_survival(params, lag, np) > level, step, -step)
        return lag

    @cached_property
    def _log_centres(self) -> Float[np.ndarray, " component"]:
        knots = np.pad(self._knots, (3, 3), mode="edge")
        return np.log(np.convolve(knots, np.full(5, 0.2), "valid")[: self._size])

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        weights = Parameter(("component",), (self._size,), "simplex")
        return {"weights": weights, "smoothness": Parameter((), ())}

    def default_priors(self, sequences: Sequences) -> Priors:
        """Return standard normal priors for the raw values of the weights; see `_smoothing`."""
        return {"weights": dist.Normal(), "smoothness": dist.LogNormal(np.log(_SMOOTHNESS), 0.6)}

    def _smoothing(self, sequences: Sequences) -> Smoothed:
        """Centre the prior of the weights on that of the exponential kernel's 1/decay."""
        decay = decay_prior(sequences)
        centres = self._log_centres
        mean = np.log(np.gradient(centres)) - ((centres + decay.loc) / decay.scale) ** 2 / 2
        step = _STEP if self.bin_width else float(np.mean(np.diff(centres)))
        return Smoothed("weights", "smoothness", tuple(mean.tolist()), step, _SMOOTHNESS)

    def from_time_scale(self, decay: float) -> Params:
        weights = np.exp(-np.hypot(1, self._log_centres + np.log(decay)))
        return {"weights": weights / weights.sum(), "smoothness": _SMOOTHNESS}

    def _initial_values(self, decays: Float[np.ndarray, " grid"]) -> list[Params]:
        return [self.from_time_scale(decays[len(decays) * 2 // 3])]

    def _borders(self, shortest: float, longest: float) -> Float[np.ndarray, " intervals+1"]:
        return np.append(self._knots, 2 * max(longest, self._knots[-1]))

    def _components(self, branching: Any, params: Params) -> tuple[Kernel, Any, Params]:
        return Components(self, ()), self._by_component(branching, params), {}
