"""What a linear model's parameters say about its links."""

import numpy as np

from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.parameters import Params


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


def derived(parts: Parts, params: Params) -> dict[str, tuple[str, np.ndarray]]:
    """Return the capability `derived`: the mean delay, if the kernel has one to show."""
    mean = parts.kernel._mean(parts.kernel._scalars(params))
    return {} if mean is None else {"mean_delay": (parts.kernel.names[0], mean + parts.latency)}


def link_summary(parts: Parts, params: Params) -> tuple[np.ndarray, np.ndarray]:
    """Return each link's branching ratio and median lag."""
    branching = parts.marks.branching(params)
    medians = parts.kernel.inverse_log_survival(parts.kernel_params(params), -np.log(2), np)
    return branching, np.broadcast_to(medians + parts.latency, branching.shape)
