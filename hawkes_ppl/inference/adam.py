"""Maximum likelihood by Adam, on the logarithms of positive parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from hawkes_ppl.inference.charts import LikelihoodChart
from hawkes_ppl.inference.mle import conclude
from hawkes_ppl.inference.problem import Flat, Outcome, Problem, Structure
from hawkes_ppl.inference.progress import progress_bar
from hawkes_ppl.models.protocol import Data

_CHUNK = 25
# A short memory of squared gradients lets the steps keep their size as the slope flattens.
_ADAM = optax.scale_by_adam(b2=0.99)


@jax.jit(static_argnums=0)
def _ascend(
    structure: Structure,
    data: Data,
    box: Any,
    state: Any,
    rates: Float[Array, " chunk"],
    count: int,
) -> tuple[Array, Any, Float[Array, " terms"]]:
    logarithmic, free, lower, upper = box

    def objective(coordinates: Array) -> tuple[Array, Array]:
        flat = jnp.where(logarithmic, jnp.exp(coordinates * logarithmic), coordinates)
        terms = structure.terms(flat, data)
        return terms.sum(), terms

    def step(index: Array, state: Any) -> tuple[Array, Any, Array]:
        coordinates, moments, _ = state
        gradient, terms = jax.grad(objective, has_aux=True)(coordinates)
        direction, moments = _ADAM.update(jnp.where(free, gradient, 0), moments)
        return jnp.clip(coordinates + rates[index] * direction, lower, upper), moments, terms

    return lax.fori_loop(0, count, step, state)


def fit_adam(
    problem: Problem,
    *,
    num_steps: int = 1500,
    learning_rate: float = 0.1,
    progress: bool | None = None,
) -> Outcome:
    """A short run from each start, then `num_steps` from the best as the rate falls to 0."""
    if not learning_rate > 0:
        raise ValueError(f"learning_rate must be positive, not {learning_rate!r}.")
    chart = LikelihoodChart(problem, reach_zero=False)
    box = jax.device_put((chart.logarithmic, problem.free, chart.lower, chart.upper))
    starts = problem.starts()
    trial_steps = min(num_steps, 75) if len(starts) > 1 else 0

    def run(flat: Flat, rates: np.ndarray) -> tuple[Flat, np.ndarray]:
        coordinates = jnp.asarray(chart.coordinates(flat))
        state = (coordinates, _ADAM.init(coordinates), jnp.asarray(np.zeros(len(problem.slots))))
        for offset in range(0, len(rates), _CHUNK):
            chunk = rates[offset : offset + _CHUNK]
            arguments = (problem.data, box, state, np.resize(chunk, _CHUNK), len(chunk))
            state = jax.block_until_ready(_ascend(problem.structure, *arguments))
            bar.update(len(chunk))
        return chart.parameters(np.array(state[0])), np.asarray(state[2])

    with progress_bar(len(starts) * trial_steps + num_steps, "Adam", progress) as bar:
        points, values = zip(
            *(run(s, np.full(trial_steps, learning_rate)) for s in starts), strict=True
        )
        cosine = (1 + np.cos(np.pi * np.arange(num_steps) / num_steps)) / 2
        flat, _ = run(problem.best(list(points), list(values)), learning_rate * cosine**2)
    return conclude(problem, "adam", flat, num_steps)
