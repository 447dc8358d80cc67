"""ETAS beside a direct double sum, and its growth with the events.

No R or Fortran program for ETAS is on conda-forge or PyPI. So the peer is what those programs do:
the sum over all pairs with its analytic gradient, here in NumPy, under SciPy's BFGS. In space it
gets our rule for the edge correction for free.
"""

import warnings
from typing import Any

import numpy as np
from scipy import optimize

import hawkes_ppl as hp
from benchmarks.ours import time_gradient
from benchmarks.scaling import peak_megabytes
from benchmarks.timing import isolated, measure, print_table, show, timed
from hawkes_ppl.models import Sequences

TRUTH = {"mu": 1.0, "K": 0.03, "alpha": 1.2, "c": 0.02, "p": 1.2, "b": 1.0}
RANGES = {"D": 0.5, "q": 1.7, "gamma": 0.8}
_BLOCK = 32  # rows of pairs at once, which then stay in the cache


def _landers() -> hp.Events:
    events = hp.datasets.earthquakes()
    places = np.radians(events.locations) * 6371 * [np.cos(np.radians(34.3)), 1]
    return hp.Events(events.times, magnitudes=events.magnitudes, locations=places)


def _model(space: bool, region: Any = None) -> hp.ETAS:
    return hp.ETAS(3.0, space, region, "uniform")


def double_sum(space: bool) -> tuple[float, float]:
    """Return the seconds that the peer takes from our own start, and its maximum."""
    events = _landers()
    model = _model(space)
    times = events.times
    sizes = events.magnitudes - 3
    sequences = Sequences(events)
    border = model.prepare(sequences).border
    (x, y) = events.locations.T
    density = 1 / np.ptp(events.locations, axis=0).prod() if space else 1.0

    def compensator(logs: np.ndarray) -> Any:
        mu, scale, alpha, c, p, *spatial = np.exp(logs)
        each = (
            np.exp(alpha * sizes) * ((events.end - times + c) ** (1 - p) - c ** (1 - p)) / (1 - p)
        )
        if space:
            ratio = (
                border.squared[: len(times)] / (spatial[0] * np.exp(spatial[2] * sizes))[:, None]
            )
            each = each * np.sum(
                border.weights[: len(times)] * (1 - (1 + ratio) ** -spatial[1]), axis=1
            )
        return mu * (events.end - events.start) + scale * each.sum()

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        mu, scale, alpha, c, p, *spatial = np.exp(logs)
        weights = scale * np.exp(alpha * sizes)
        value = -compensator(logs)
        gradient = np.zeros(len(logs))  # the compensator's comes from complex steps
        for k, step in enumerate(np.eye(len(logs))):
            gradient[k] = -compensator(logs + 1e-20j * step).imag * 1e20
        if space:
            ranges = spatial[0] * np.exp(spatial[2] * sizes)
            power = 1 + spatial[1]
            weights = weights * spatial[1] / (np.pi * ranges)
        for first in range(0, len(times), _BLOCK):
            rows = np.s_[first : first + _BLOCK, None]
            past = np.s_[: first + _BLOCK]
            lag = np.maximum(times[rows] - times[past], 0)
            exponent = -p * (log_lag := np.log(lag + c))
            if space:
                far = 1 + ((x[rows] - x[past]) ** 2 + (y[rows] - y[past]) ** 2) / ranges[past]
                exponent -= power * (log_far := np.log(far))
            terms = np.exp(exponent) * (lag > 0) * weights[past]
            rates = mu * density + terms.sum(axis=1)
            terms /= rates[:, None]
            value = value + np.log(rates).sum()
            parents = terms.sum(axis=0)
            own = [np.sum(mu * density / rates), parents.sum(), alpha * parents @ sizes[past]]
            own += [-p * c * np.sum(terms / (lag + c)), -p * np.einsum("ij,ij", terms, log_lag)]
            if space:
                wider = spatial[1] * parents - power * np.sum(terms / far, axis=0)
                own += [
                    wider.sum(),
                    parents.sum() - spatial[1] * np.einsum("ij,ij", terms, log_far),
                ]
                own += [spatial[2] * wider @ sizes[past]]
            gradient += own
        return -value / len(times), -gradient / len(times)

    start = model.starts(sequences, np.random.default_rng(0))[0]
    names = ["mu", "K", "alpha", "c", "p", *RANGES][: 5 + 3 * space]
    logs = np.log([start[name] - (name == "q") for name in names])
    seconds, found = timed(lambda: optimize.minimize(objective, logs, jac=True, tol=1e-7))
    return seconds, -found.fun * len(times)


def _beside_the_peer() -> list[list[str]]:
    rows = []
    events = _landers()
    for space, methods in ((False, ("mle", None)), (True, ("mle",))):
        seconds, maximum = double_sum(space)
        for method in methods:
            ours = measure(lambda m=method, s=space: hp.fit(_model(s), events, method=m))
            name = f"{'space and time' if space else 'time'}, {method or 'the default posterior'}"
            times = (show(x) for x in (ours["first"], ours["best"], seconds))
            answers = (f"{x:.4f}" for x in (ours["answer"].log_likelihood(), maximum))
            rows.append([name, *times, f"{seconds / ours['best']:.1f}", *answers])
    return rows


def _simulated(space: bool, count: int) -> hp.Events:
    model = _model(space, (0, 1000, 0, 1000) if space else None)
    events = hp.simulate(model, TRUTH | (RANGES if space else {}), end=count / 2.2, seed=1)
    return events.split(at=events.times[count - 1])[0]


def million() -> dict[str, Any]:
    """Return the time of a value and gradient, and the peak memory."""
    events = _simulated(False, 10**6)
    return {"ours": time_gradient(_model(False), TRUTH, events)["best"], "peak": peak_megabytes()}


def in_space(count: int) -> dict[str, Any]:
    """Return the times and the peak memory of `mle`."""
    events = _simulated(True, count)
    model = _model(True, (0, 1000, 0, 1000))
    found = measure(lambda: hp.fit(model, events, method="mle").converged, longest=100)
    return found | {"peak": peak_megabytes()}


def run() -> None:
    """Print the two tables."""
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        header = ["Landers", "first call", "compiled", "peer", "ratio", "our answer", "the peer's"]
        print_table("ETAS beside the double sum", header, _beside_the_peer())
    found: Any = isolated("etas.million")
    rows = [["time, 1,000,000: value and gradient", show(found["ours"]), found["peak"]]]
    for count in (10_000, 100_000):
        found = isolated("etas.in_space", count)
        rows.append([f"space, {count:,}: `mle`", show(found["best"]), found["peak"]])
    rows = [[name, time, f"{peak * 2**20 / 1e9:.1f} GB"] for name, time, peak in rows]
    print_table("ETAS on large catalogues", ["events", "compiled", "peak memory"], rows)
