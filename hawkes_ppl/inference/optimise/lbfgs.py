"""Maximum likelihood by SciPy's L-BFGS-B, for more parameters than a Hessian can hold."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import LikelihoodTransform
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.progress import progress_bar

_GAIN = 1e-6  # of log-likelihood for each event, below which a step is the last
_DIFFERENCE_STEP = 1e-3


@persistent_jit(static_argnums=0)
def _value_and_gradient(
    likelihood: LogLikelihood, raw: Array, free: Array, data: Data
) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda raw: likelihood.of_raw(raw, free, data).sum())(raw)


def _hessian_diagonal(
    problem: Problem, gradient: Callable[[Flat], Flat], here: Flat, transform: LikelihoodTransform
) -> Flat:
    """Estimate the Hessian's diagonal, averaged by term and parameter, by finite differences."""
    term = np.zeros(len(here), int)
    diagonal = np.ones(len(here))
    base = gradient(here)
    own_slots = problem.own_slots
    term[own_slots] = np.arange(len(own_slots))[:, None]
    size = _DIFFERENCE_STEP * np.where(transform.lower == 0, here, 1) * problem.free
    for indices in map(np.ravel, problem.layout.unflatten(np.arange(len(here))).values()):
        shift = np.zeros(len(here))
        shift[indices] = size[indices] * np.random.default_rng(0).choice([-1, 1], len(indices))
        if shift.any():
            change = shift * (gradient(here + shift) - base)
            second = np.bincount(term[indices], change[indices])
            length = np.bincount(term[indices], shift[indices] ** 2)
            diagonal[indices] = (np.abs(second) / np.maximum(length, 1e-300))[term[indices]]
    return np.maximum(diagonal, 1e-2)


def maximise_by_lbfgs(
    problem: Problem, num_steps: int, progress: bool | None, near: Flat | None = None
) -> tuple[Flat, Float[np.ndarray, " steps"], bool]:
    """Return the estimate, the objective after each step, and whether it converged.

    It starts from the likeliest of the model's starts, or `near` an earlier estimate.
    """
    from scipy.optimize import Bounds, minimize

    transform = LikelihoodTransform(problem, reach_zero=True)
    free = problem.free
    first = problem.likeliest_start() if near is None else problem.starts()[0]
    start = transform.coordinates(problem.to_raw(first))
    # A line search cannot return from an intensity of 0, so no rate quite gets there.
    lower = np.where((transform.lower == 0) & ~transform.logarithmic, 1e-9 * start, transform.lower)
    if near is not None:
        start = np.maximum(transform.coordinates(problem.to_raw(near)), lower)

    def evaluate(coordinates: Flat) -> tuple[float, Flat]:
        flat, penalty = transform.expand(coordinates)
        value, in_raw = _value_and_gradient(problem.likelihood, flat.value, free, problem.data)
        gradient = np.asarray(in_raw) * flat.first + penalty.first
        return float(value) + penalty.value.sum(), np.where(free, gradient, 0)

    def gradient_at(coordinates: Flat) -> Flat:
        _, gradient = evaluate(coordinates)
        return gradient

    unit = _hessian_diagonal(problem, gradient_at, start, transform) ** -0.5
    trace: list[float] = []

    def loss(scaled: Flat) -> tuple[float, Flat]:
        value, gradient = evaluate(start + scaled * unit)
        if not trace:
            trace.append(value)
        return -value, -gradient * unit

    def converged() -> bool:
        return len(trace) > 5 and trace[-1] - trace[-6] < 5 * _GAIN * problem.sequences.num_events

    def callback(intermediate_result: Any) -> None:
        trace.append(-intermediate_result.fun)
        bar.update()
        if converged():
            raise StopIteration

    box = Bounds(
        np.where(free, (lower - start) / unit, 0),
        np.where(free, (transform.upper - start) / unit, 0),
    )
    options: Any = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": num_steps, "ftol": 0}}
    with progress_bar(None, "L-BFGS-B", progress) as bar:
        optimum = minimize(loss, np.zeros(len(start)), bounds=box, callback=callback, **options)
    end = np.clip(start + optimum.x * unit, lower, transform.upper)
    end[(transform.weights > 0) & (end <= 2 * lower)] = 0  # the links that a penalty has removed
    estimate = problem.from_raw(transform.parameters(end))
    return estimate, np.array(trace), converged() or optimum.success
