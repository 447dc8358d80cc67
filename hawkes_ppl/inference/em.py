"""Expectation-maximisation, sped up by SQUAREM (Varadhan and Roland, 2008).

Two EM steps give a direction to leap in. A leap that lands lower is not taken, so the likelihood
never falls.
"""

from collections.abc import Iterator
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.inference.charts import LikelihoodChart
from hawkes_ppl.inference.mle import conclude
from hawkes_ppl.inference.problem import Flat, Outcome, Problem, Structure
from hawkes_ppl.inference.progress import progress_bar
from hawkes_ppl.models.protocol import Data

_TRIAL_STEPS = 10


@jax.jit(static_argnums=0)
def _em_step(structure: Structure, flat: Array, free: Array, data: Data) -> tuple[Array, Array]:
    params, terms = structure.model.em_step(
        structure.unflatten(flat), data, structure.unflatten(free)
    )
    return jnp.where(free, structure.flatten(params, jnp), flat), jnp.atleast_1d(terms)


def em_path(problem: Problem, flat: Flat) -> Iterator[tuple[Flat, Float[np.ndarray, " terms"]]]:
    """Ever better parameters, each with its log-likelihood. A step takes three passes."""
    chart = LikelihoodChart(problem, reach_zero=False)

    def update(coordinates: Flat) -> tuple[Flat, np.ndarray]:
        arguments = (chart.parameters(coordinates), problem.free, problem.data)
        flat, terms = jax.device_get(_em_step(problem.structure, *arguments))
        return chart.coordinates(flat), terms

    here, longest = chart.coordinates(flat), 4.0
    while True:
        once, terms = update(here)
        yield chart.parameters(here), terms
        twice, passed = update(once)
        change, bend = once - here, twice - 2 * once + here
        # Entries that are on their way to 0 move steadily for ever, and must not set the leap.
        weight = np.abs(change) < 0.5 * np.abs(bend) * longest**2
        ratio = np.linalg.norm(change[weight]) / max(float(np.linalg.norm(bend[weight])), 1e-300)
        length = float(np.clip(ratio if weight.any() else longest, 1, longest))
        leap = twice + np.clip(2 * length * change + length**2 * bend + here - twice, -2, 2)
        landed, reached = update(np.clip(leap, chart.lower, chart.upper))
        if reached.sum() >= passed.sum() and np.isfinite(landed).all():
            here, longest = landed, longest * (2 if length == longest else 1)
        else:
            here, longest = twice, max(length / 2, 2)


def fit_em(problem: Problem, *, num_steps: int = 1000, progress: bool | None = None) -> Outcome:
    """A few steps from each start, then from the best until the likelihood stops rising."""
    free = problem.structure.unflatten(problem.free)
    for larger, smaller in problem.structure.ordered:
        if np.any(free[larger] & ~free[smaller]):
            raise ValueError(
                f"em cannot move {larger} while {smaller} is fixed. Use method='adam'."
            )
    starts = problem.starts()
    if len(starts) > 1:
        trials = [
            list(islice(em_path(problem, flat), min(num_steps, _TRIAL_STEPS)))[-1]
            for flat in starts
        ]
        starts = [problem.best(*map(list, zip(*trials, strict=True)))]
    # A symmetric model has many entries that creep toward 0 for ever, and gain next to nothing.
    tolerance = 1e-9 + (1e-8 if problem.model.symmetric else 1e-14) * problem.sequences.num_events
    values: list[float] = []
    with progress_bar(None, "EM", progress) as bar:
        for flat, terms in islice(em_path(problem, starts[0]), num_steps + 1):  # noqa: B007
            values.append(terms.sum())
            bar.update()
            if not np.isfinite(values[-1]) or (
                len(values) > 3 and values[-1] - values[-4] < tolerance
            ):
                break
    return conclude(
        problem, "em", flat, len(values) - 1, np.array(values), settled=len(values) <= num_steps
    )
