"""Gibbs sampling: as a BlackJAX algorithm, and as the methods "gibbs" and "metropolis"."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.chains import run_chains
from hawkes_ppl.inference.charts import Posterior, PosteriorChart
from hawkes_ppl.inference.laplace import approximate, scatter
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.inference.sweep import GibbsInfo, GibbsState, Sweep
from hawkes_ppl.inference.updates import KernelFactory
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

Kernels = Mapping[str, KernelFactory]


@jax.jit
def _step(sweep: Sweep, key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
    # A caller's loop closes over the data; the barrier keeps XLA from folding them.
    data = jax.lax.optimization_barrier(sweep.data)
    return dataclasses.replace(sweep, data=data).sweep(key, state)


def gibbs(model: Model, events: EventData, *, blocks: Kernels | None = None) -> "SamplingAlgorithm":
    """A model's Gibbs sampler as a BlackJAX algorithm, in the caller's precision.

    `init(params)` gives a state, whose `.position` is a dict of the parameters. `step(key, state)`
    makes one sweep, and gives the new state and each block's statistics.

    Args:
        blocks: Kernels to use in place of named blocks. Each takes a log-density and returns a
            BlackJAX algorithm. Its position is one vector: the free entries, as logarithms if
            they are positive.

    >>> import blackjax, functools
    >>> nuts = functools.partial(blackjax.nuts, step_size=0.2, inverse_mass_matrix=np.ones(1))
    >>> algorithm = gibbs(hp.Hawkes(), hp.Events([0, 1, 1.1, 4, 9]), blocks={"decay": nuts})
    >>> state = algorithm.init({"baseline": 0.5, "branching": 0.2, "decay": 3.0})
    >>> state, info = algorithm.step(jax.random.key(0), state)
    >>> sorted(state.position), "is_divergent" in info["decay"]
    (['baseline', 'branching', 'decay'], True)
    """
    from blackjax import SamplingAlgorithm

    check_model(model)
    sequences = Sequences(events)
    problem = Problem(model, sequences)
    sweep = Sweep.of(problem, blocks)

    def init(position: Params, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        return sweep.init(problem.model.resolve_params(position, sequences))

    def step(rng_key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        return _step(sweep, rng_key, state)

    return SamplingAlgorithm(init, step)


def _fit(
    metropolis: bool,
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = 5000,
    blocks: Kernels | None = None,
    progress: bool | None = None,
) -> Outcome:
    sweep, posterior = Sweep.of(problem, blocks, metropolis), Posterior.of(problem)
    # Sweeps cross between modes no better than NUTS does, so they too start at the highest.
    mode, covariance = approximate(problem, posterior, progress)
    chart, states = PosteriorChart(problem, posterior), []
    for position in scatter(mode, covariance, num_chains, as_generator(seed)):
        coordinates = np.zeros(len(problem.free))
        coordinates[problem.free] = position
        states.append(sweep.init(problem.structure.unflatten(chart.expand(coordinates)[0].value)))
    lengths = {"num_warmup": num_warmup, "num_samples": num_samples}
    outcome = run_chains(sweep, states, as_key(seed), **lengths, progress=progress)
    faults = [
        f"Adaptive rejection sampling failed {values.sum()} times for "
        f"{name.removesuffix('_ars_failures')}, which then kept its value. Use method='nuts'."
        for name, values in outcome.stats.items()
        if name.endswith("_ars_failures") and values.any()
    ]
    return dataclasses.replace(outcome, faults=tuple(faults))


fit_gibbs = partial(_fit, False)
fit_metropolis = partial(_fit, True)
