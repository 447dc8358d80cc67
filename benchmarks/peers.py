"""hawkes-rs and tick, run in their own environment on the events that this library drew.

Each function takes the types, the nominal number of events and the data's file. Its answer is
a log-likelihood and what goes with it, or a number of events.
"""

from contextlib import suppress
from itertools import product
from typing import Any

import hawkes
import numpy as np
from scipy.optimize import minimize
from tick.hawkes import (
    HawkesEM,
    HawkesExpKern,
    ModelHawkesExpKernLogLik,
    ModelHawkesSumExpKernLogLik,
    SimuHawkesExpKernels,
)
from tick.prox import ProxPositive
from tick.solver import AGD

from benchmarks.timing import measure
from benchmarks.workloads import BUMP_END, DECAY, DECAYS, LAGS, bump_error, process


def _load(types: int, events: int, path: str) -> tuple[dict[str, Any], float, list[np.ndarray]]:
    saved = np.load(path)
    times = saved["times"]
    kinds = saved["types"]
    return *process(types, events), [times[kinds == kind] for kind in range(types)]


def _rust(params: dict[str, Any], series: list[np.ndarray]) -> tuple[Any, Any, Any]:
    """The module, parameters and data: the univariate ones for one type, since they are faster."""
    baseline = params["baseline"]
    branching = params["branching"]
    if len(series) == 1:
        module = hawkes.univariate
        return module, module.Parameters(baseline[0], branching[0, 0], DECAY), series[0]
    return hawkes.multivariate, hawkes.multivariate.Parameters(baseline, branching, DECAY), series


def rust_fit(*row: Any) -> dict[str, Any]:
    params, end, series = _load(*row)
    module, _, data = _rust(params, series)
    return measure(lambda: [-module.fit(data, end).negative_log_likelihood])


def rust_gradient(*row: Any) -> dict[str, Any]:
    params, end, series = _load(*row)
    module, parameters, data = _rust(params, series)

    def work() -> list[float]:
        value, gradient = module.negative_log_likelihood_and_gradient(parameters, data, end)
        return [-value, -float(np.ravel(gradient.excitation)[-1])]

    return measure(work)


def rust_simulate(*row: Any) -> dict[str, Any]:
    params, end, series = _load(*row)
    module, parameters, _ = _rust(params, series)
    count = len if len(series) == 1 else lambda drawn: sum(map(len, drawn))
    return measure(lambda: [count(module.simulate(parameters, end, 1))])


def _tick_model(series: list[np.ndarray], end: float) -> Any:
    return ModelHawkesExpKernLogLik(DECAY, n_threads=min(len(series), 2)).fit(series, end)


def _from_tick(loss: float, series: list[np.ndarray], end: float) -> float:
    """tick's loss is per event, and relative to a Poisson process of rate 1."""
    return -(loss * sum(map(len, series)) + len(series) * end)


def tick_gradient(*row: Any) -> dict[str, Any]:
    params, end, series = _load(*row)
    coefficients = np.r_[params["baseline"], params["branching"].ravel()]

    def work() -> list[float]:
        loss, gradient = _tick_model(series, end).loss_and_grad(coefficients)
        return [_from_tick(loss, series, end), -gradient[-1] * sum(map(len, series))]

    return measure(work)


def _tick_fit(solve: Any, *row: Any) -> dict[str, Any]:
    _, end, series = _load(*row)
    rates = np.array([len(times) for times in series]) / end
    start = np.r_[rates / 2, np.repeat(rates / (2 * rates.sum()), len(rates))]  # as ours

    def work() -> list[float]:
        model = _tick_model(series, end)
        return [_from_tick(model.loss(solve(model, start)), series, end)]

    return measure(work)


def tick_fit(*row: Any) -> dict[str, Any]:
    """tick's default solver. Its learner class stops with an error on these data."""

    def solve(model: Any, start: np.ndarray) -> np.ndarray:
        solver = AGD(tol=1e-10, max_iter=2000, step=1e-2, verbose=False)
        return solver.set_model(model).set_prox(ProxPositive()).solve(start)

    return _tick_fit(solve, *row)


def tick_scipy_fit(*row: Any) -> dict[str, Any]:
    """tick's likelihood under SciPy's L-BFGS-B, which is faster than its own solvers."""

    def solve(model: Any, start: np.ndarray) -> np.ndarray:
        settings = {"bounds": [(1e-10, None)] * len(start), "options": {"ftol": 1e-11, "gtol": 0}}
        return minimize(model.loss_and_grad, start, jac=True, method="L-BFGS-B", **settings).x

    return _tick_fit(solve, *row)


def tick_sum_fit(*row: Any) -> dict[str, Any]:
    """tick's likelihood of a sum of exponentials, under L-BFGS-B."""
    _, end, series = _load(*row)
    rates = np.array([len(times) for times in series]) / end
    size = len(DECAYS)
    start = np.r_[rates / 2, np.repeat(rates / (2 * size * rates.sum()), size * len(rates))]
    settings = {"bounds": [(1e-10, None)] * len(start), "options": {"ftol": 1e-11, "gtol": 0}}

    def work() -> list[float]:
        model = ModelHawkesSumExpKernLogLik(np.array(DECAYS), n_threads=2).fit(series, end)
        found = minimize(model.loss_and_grad, start, jac=True, method="L-BFGS-B", **settings)
        return [_from_tick(found.fun, series, end)]

    return measure(work)


def tick_bump(path: str) -> dict[str, Any]:
    """`HawkesEM` on the grid that comes nearest to the truth."""
    times = np.load(path)

    def work(support: float, size: int) -> float:
        learner = HawkesEM(support, kernel_size=size, verbose=False).fit([times], BUMP_END)
        return bump_error(learner.get_kernel_values(0, 0, LAGS))

    best = min(product((4.0, 5.0, 8.0), (10, 15, 20, 30)), key=lambda grid: work(*grid))
    return measure(lambda: work(*best))


def tick_simulate(*row: Any) -> dict[str, Any]:
    params, end, _ = _load(*row)

    def work() -> list[int]:
        simulation = SimuHawkesExpKernels(
            params["branching"], DECAY, params["baseline"], end_time=end, seed=1, verbose=False
        )
        simulation.simulate()
        return [int(simulation.n_total_jumps)]

    return measure(work)


def _load_network(path: str) -> tuple[list[np.ndarray], float]:
    times, kinds, end = np.load(path).values()
    return [times[kinds == kind] for kind in range(kinds.max() + 1)], float(end)


def rust_network(path: str) -> dict[str, Any]:
    series, end = _load_network(path)
    return measure(lambda: [-hawkes.multivariate.fit(series, end).negative_log_likelihood])


def tick_network(path: str) -> list[Any]:
    """The branching matrices of tick's learner under a range of L1 penalties."""
    series, end = _load_network(path)
    options = {"penalty": "l1", "max_iter": 2000, "tol": 1e-8}
    found = []
    for weight in np.geomspace(100, 1e6, 9):
        learner = HawkesExpKern(DECAY, C=weight, **options)
        with suppress(ZeroDivisionError):  # tick raises it if the penalty removes everything
            learner.fit([series], [end])
            found.append(learner.adjacency.tolist())
    return found
