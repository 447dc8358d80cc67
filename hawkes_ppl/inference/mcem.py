"""Monte Carlo EM, from a model's Gibbs scheme.

The E-step runs the latent blocks. The M-step maximises each other block's likelihood, averaged over
those draws: in closed form where it is conjugate, and otherwise by a search along its logarithm.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.inference.mcmc.driver import rerun_on_overflow
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.mcmc.updates import shifted
from hawkes_ppl.inference.optimise.penalty import check_weight, refuse_modulation
from hawkes_ppl.inference.problem import Flat, InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer, repeat
from hawkes_ppl.inference.transforms import LikelihoodTransform
from hawkes_ppl.models import ConjugateBlock, LatentBlock, Params
from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_key
from hawkes_ppl.progress import progress_bar

_SEARCH_STEPS = 2
_MOST_DRIFT = 3.0  # of any entry, in the standard errors that complete data would give


def _expect(
    sweep: Sweep, key: PRNGKeyArray, state: GibbsState, count: int
) -> tuple[Latent, Latent]:
    """Run the E-step. Return the latent state to carry on, and `count` draws of all latents."""
    blocks = [step.block for step in sweep.steps if isinstance(step.block, LatentBlock)]

    def draw(kept: Latent, key: PRNGKeyArray) -> tuple[Latent, Latent]:
        latent = kept
        for block, block_key in zip(blocks, jax.random.split(key, len(blocks)), strict=True):
            latent = latent | block.draw(block_key, state.position, latent, sweep.data)
        return {name: latent[name] for name in kept}, latent

    return lax.scan(draw, state.latent, jax.random.split(key, count))


def _maximise(
    sweep: Sweep, block: Any, params: Params, draws: Latent, penalty: float
) -> tuple[Params, Array]:
    """Run a block's M-step. Return its new values, and its complete-data information."""

    def mean(function: Callable[[Params, Latent, Any], Any], changed: Params) -> Any:
        by_draw = lax.map(lambda latent: function(params | changed, latent, sweep.data), draws)
        return jax.tree.map(lambda values: values.mean(axis=0), by_draw)

    free, _ = sweep.moving[block.name]
    if isinstance(block, ConjugateBlock):
        count, exposure = mean(block.statistics, {})
        old = params[block.name]
        new = count / jnp.maximum(exposure + penalty * block.penalised, 1e-300)
        # A rate that drew no event by chance must not drop to 0, from where it could not return.
        return {block.name: jnp.where(free, jnp.maximum(new, old / 2), old)}, count
    move = partial(shifted, block, params, sweep.data, dict(sweep.floors))
    information = mean(block.information, {})
    ones = jnp.ones(free.shape)

    def log_likelihood(shift: Array) -> Array:
        return mean(block.log_likelihood, move(shift))

    def gradient(shift: Array) -> Array:
        _, derivative = jax.jvp(log_likelihood, (shift,), (ones,))
        return derivative

    def improve(_: int, shift: Array) -> Array:
        first, second = jax.jvp(gradient, (shift,), (ones,))
        step = first / jnp.maximum(jnp.abs(second), 1e-300)
        return shift + jnp.where(free & (information > 0), jnp.clip(step, -0.5, 0.5), 0)

    return move(lax.fori_loop(0, _SEARCH_STEPS, improve, 0 * ones)), information


@persistent_jit(static_argnums=0)
def _step(
    count: int, sweep: Sweep, key: PRNGKeyArray, penalty: float, state: GibbsState
) -> tuple[GibbsState, dict[str, Array]]:
    latent, draws = _expect(sweep, key, state, count)
    params = state.position
    information = dict.fromkeys(params, jnp.zeros(()))
    for block in (step.block for step in sweep.steps if not isinstance(step.block, LatentBlock)):
        new, information[block.name] = _maximise(sweep, block, params, draws, penalty)
        params = params | new
    stats = {
        "overflow": draws.get("overflow", False),
        "information": sweep.layout.flatten(information, jnp),
    }
    return GibbsState(params, latent), stats


def fit_mcem(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_steps: int = 400,
    num_samples: int = 10,
    penalty: float = 0.0,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Take `num_steps` steps of `num_samples` draws each, and average the last quarter of them.

    `penalty` times the sum of the branching matrix is taken off the log-likelihood.
    """
    penalty = check_weight(penalty, "Only method='mle' can choose it on held-out data.")
    if penalty:
        refuse_modulation(problem)
    if problem.capabilities.rounding:
        from hawkes_ppl.inference.rounded_em import maximise_rounded  # with BlackJAX

        problem = problem.with_penalty(penalty)
        return maximise_rounded(problem, seed, num_steps, num_samples, progress, checkpointer)
    sweep = Sweep.of(problem, None)
    layout = problem.layout
    key = as_key(seed)
    transform = LikelihoodTransform(problem, reach_zero=False)

    def improve(index: int, state: tuple[GibbsState, Flat]) -> tuple[tuple[GibbsState, Flat], Flat]:
        before, _ = state
        step = partial(_step, num_samples, sweep, jax.random.fold_in(key, index), penalty)
        after, stats = rerun_on_overflow(step, before)
        flat = transform.parameters(transform.coordinates(layout.flatten(after.position)))
        bar.update()
        return (after._replace(position=layout.unflatten(flat)), stats["information"]), flat

    start = sweep.init(layout.unflatten(problem.likeliest_start()))
    with progress_bar(num_steps, "Monte Carlo EM", progress) as bar:
        last, path = repeat(improve, (start, np.zeros(len(problem.free))), num_steps, checkpointer)
    _, information = last
    quarter = max(num_steps // 4, 1)
    late = path[-quarter:].mean(axis=0)
    early = path[: max(num_steps - quarter, 1)][-quarter:].mean(axis=0)
    drift = (transform.coordinates(late) - transform.coordinates(early)) ** 2 * information
    informed = problem.free & (information >= 1)  # the rest may sink to 0 for ever
    settled = num_steps >= 8 and np.all(drift[informed] <= _MOST_DRIFT**2)
    message = f"mcem was still moving after {num_steps} steps. Raise num_steps."
    return InferenceResult(
        late[None, None], num_steps=num_steps, convergence_warnings=() if settled else (message,)
    )
