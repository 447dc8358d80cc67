"""What a linear model's parameters say about its links."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.parameters import Params

_LOG_STEP = 0.2  # between the lags at which a survival function is integrated
_LOG_NEGLIGIBLE = -35.0


def influence(parts: Parts, params: Params, lags: np.ndarray) -> np.ndarray:
    """Return branching × kernel, [..., target, source, lag]."""
    kernel_params = {name: value[..., None] for name, value in parts.kernel_params(params).items()}
    densities = parts.kernel._influence(kernel_params, lags - parts.latency)
    return parts.marks.branching(params)[..., None] * densities


def memory(parts: Parts, params: Params) -> float:
    """Return the longest lag to plot, among the links that are not weak."""
    branching = parts.marks.branching(params)
    _, lags = parts.kernel._time_scales(parts.kernel_params(params))
    strong = np.broadcast_to(lags, branching.shape)[branching >= branching.max() / 10]
    return float(strong.max()) + parts.latency


def reach(parts: Parts, draws: Params) -> Float[np.ndarray, " draw"]:
    """Return the capability `reach`: the longest lag of a present link, but for 10⁻¹⁵ of them."""
    is_present = parts.marks.branching(draws) > 0
    kernels = {
        name: np.broadcast_to(values, is_present.shape)[is_present]
        for name, values in parts.kernel_params(draws).items()
    }
    lags = np.zeros(is_present.shape)
    with np.errstate(over="ignore"):
        lags[is_present] = parts.kernel.inverse_log_survival(kernels, _LOG_NEGLIGIBLE, np)
    return lags.reshape(len(lags), -1).max(axis=1) + parts.latency


def derived(parts: Parts, params: Params) -> dict[str, tuple[str, np.ndarray]]:
    """Return the capability `derived`: the mean delay, if the kernel has one to show."""
    mean = parts.kernel._mean(parts.kernel._scalars(params))
    return {} if mean is None else {"mean_delay": (parts.kernel.names[0], mean + parts.latency)}


def link_summary(parts: Parts, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's branching ratio and median lag."""
    branching = parts.marks.branching(params)
    medians = parts.kernel.inverse_log_survival(parts.kernel_params(params), -np.log(2), np)
    return branching, np.broadcast_to(medians + parts.latency, branching.shape)


def mean_delay(parts: Parts, sequences: Sequences, params: Params) -> float:
    """Return the mean lag from a parent to its child, with each link weighed by its children.

    A link's mean is the integral of its survival function. That ends at the window's length, which
    keeps it finite under a heavy tail.
    """
    counts = parts.observation.widen(sequences).counts
    children = parts.marks.branching(params) * np.maximum(counts, 1)
    is_present = children > 0
    if not is_present.any():
        return np.nan
    kernels = {
        name: np.broadcast_to(values, children.shape)[is_present]
        for name, values in parts.kernel_params(params).items()
    }
    shortest = 1e-4 / sequences.scales.fastest
    log_lags = np.arange(-np.log(sequences.scales.slowest), np.log(shortest), -_LOG_STEP)[::-1]
    lags = np.exp(log_lags)[:, None]
    with np.errstate(all="ignore"):
        survival = np.exp(parts.kernel.log_survival(kernels, lags, np))
    means = np.trapezoid(survival * lags, log_lags, axis=0)
    return float(np.average(means, weights=children[is_present])) + parts.latency
