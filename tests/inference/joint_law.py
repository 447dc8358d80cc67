"""Joint-distribution tests (Geweke, 2004), in the form with independent replications.

Parameters from the prior, with latents and data from the model, are a draw of the joint law. A
sampler's steps leave that law alone, so any function of the parameters and the data has the same
mean before and after them.
"""

import functools
from contextlib import suppress
from itertools import islice

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.studies.calibration import prior_draws
from tests import parts

REPLICATIONS = 2000
LEVEL = 0.001
MARKED = {
    "baseline": dist.Gamma(4.0, 5.0),
    "decay": dist.Gamma(5.0, 3.0),
    "jump_shape": dist.Gamma(3.0, 2.0),
    "jump_rate": dist.Gamma(6.0, 2.0),
    "initial_excitation": dist.Exponential(1.0),
}
BASIS = hp.BetaBasis(0.8, [(2, 3, 0)])
SWITCHING = {
    "max_rate": dist.Gamma(6.0, 4.0),
    "base_activation": dist.Normal(0.3, 1.0),
    "weights": dist.Normal(-0.1, 0.6),
    "transition": dist.Dirichlet(np.array([[3.0, 2.0], [1.0, 2.0]])),
}
MODELS = {
    "plain": hp.Hawkes(
        priors={
            "baseline": dist.Gamma(4, 5),
            "branching": dist.Gamma(2, 6),
            "decay": dist.Gamma(3, 2),
        }
    ),
    "not conjugate": hp.Hawkes(
        decay="shared",
        mask=[[1, 0], [1, 1]],
        fixed={"baseline": [np.nan, 0.7]},
        priors={"branching": dist.Uniform(0.1, 0.8), "decay": dist.LogNormal(0.0, 0.7)}
        | {"baseline": dist.HalfNormal(1.0)},
    ),
    "observed": hp.MarkedHawkes(priors=MARKED),
    "latent": hp.MarkedHawkes(priors=MARKED),
    "switching": hp.SwitchingHawkes(BASIS, priors=SWITCHING),
    "switching, not conjugate": hp.SwitchingHawkes(
        BASIS,
        priors=SWITCHING | {"weights": dist.Laplace(0.1, 0.4), "max_rate": dist.LogNormal(0, 0.4)},
        fixed={"base_activation": [[np.nan, 0.5], [np.nan, np.nan]]},
    ),
}
WITH_GIBBS = tuple(MODELS)
GAMMA = MODELS["plain"].priors
SPARSE = GAMMA | {"link_density": dist.Beta(2.0, 2.0)}
WEATHER = pd.DataFrame({"rain": [0.0, 1.0, -1.0, 0.5, 2.0, 0.0]}, np.arange(6.0))
MODELS |= {
    "sparse": hp.Hawkes(links="sparse", priors=SPARSE),
    "sparse, not conjugate": hp.Hawkes(
        decay="shared",
        links="sparse",
        mask=[[1, 0, 1], [1, 1, 1], [0, 1, 1]],
        fixed={"baseline": [np.nan, 0.7, np.nan]},
        priors=SPARSE | {"branching": dist.Uniform(0.05, 0.7), "baseline": dist.HalfNormal(1.0)},
    ),
    "fast": hp.Hawkes(
        priors=GAMMA | {"branching": dist.Gamma(4, 11), "decay": dist.LogNormal(2.0, 0.7)}
    ),
    "piecewise": hp.Hawkes(decay="target", baseline=hp.Piecewise([2.0]), priors=GAMMA),
    "covariates": hp.Hawkes(
        baseline=hp.LogLinear(WEATHER), priors=GAMMA | {"coefficients": dist.Normal(0.0, 0.4)}
    ),
    "smooth": hp.Hawkes(
        decay="shared",
        baseline=hp.Smooth(2.0, amplitude=0.7, terms=2, span=(0, 5)) + hp.Periodic(2.0, 2),
        fixed={"baseline": [np.nan, 0.7]},
        priors=GAMMA | {"coefficients": dist.Normal(0.1, 0.4)},
    ),
    "power law by pair": hp.Hawkes(
        "power-law",
        priors={name: GAMMA[name] for name in ("baseline", "branching")}
        | {"scale": dist.Gamma(3.0, 4.0), "exponent": dist.Uniform(1.5, 4.0)},
    ),
    "states": hp.StateDependentHawkes(priors=GAMMA | {"transition": SWITCHING["transition"]}),
}


QUAKES = {
    "mu": dist.Gamma(4.0, 4.0),
    "K": dist.Gamma(4.0, 4.0),
    "alpha": dist.Gamma(6.0, 5.0),
    "c": dist.LogNormal(-2.5, 0.6),
    "p": dist.LogNormal(0.15, 0.15),
    "b": dist.LogNormal(0.0, 0.25),
}
RANGES = {"D": dist.LogNormal(-3.0, 0.6), "q": dist.Uniform(1.3, 3.0), "gamma": dist.Gamma(4, 4)}


class ScaledETAS(hp.ETAS):
    """As a default, the prior of K is on its raw value, as in a call with no options."""

    def default_priors(self, sequences):
        return QUAKES | (RANGES if self.space else {})


MODELS |= parts.MODELS | {
    "ETAS": ScaledETAS(3.0, magnitude_step=0, max_magnitude=6),
    "ETAS in space": ScaledETAS(3.0, True, (0, 2, 0, 1), "uniform", magnitude_step=0),
}


def draws_of_etas(case):
    """Events outside the region are left out with their descendants, which leaves the model."""
    model = MODELS[case]
    rng = np.random.default_rng(0)
    window = hp.Events([], start=0, end=5, labels=[0])
    problem = Problem.of(model, Sequences(window))
    keys = dict(zip(problem.priors, jax.random.split(jax.random.key(0), 9), strict=False))
    raws = {n: np.array(x.sample(keys[n], (2 * REPLICATIONS,))) for n, x in problem.priors.items()}
    for k in range(2 * REPLICATIONS):
        raw = problem.layout.flatten({name: x[k] for name, x in raws.items()})
        params = problem.layout.unflatten(problem.from_raw(raw))
        with suppress(hp.TooManyEventsError):
            events = model.simulate(params, window, rng, None, 20_000)
            kept = np.ones(len(events) + 1, bool)
            if model.space:
                kept[:-1] = np.all(abs(events.locations - [1, 0.5]) < [1, 0.5], axis=1)
            for child, parent in enumerate(events.parents):
                kept[child] &= kept[parent]
            if kept.sum() < 100:
                yield params, events._select(kept[:-1], _parents=None), 0


def draws_of_pair(case):
    return (
        (params, sequences if len(sequences) > 1 else sequences[0], 0)
        for params, sequences in parts.draws(case, 5)
    )


@functools.cache
def joint_draws(case):
    """Short windows, so that priors and borders matter. Discarding large data keeps the law."""
    has_states = "transition" in MODELS[case].priors
    states = {"state_labels": [0, 1], "initial_state": 0} if has_states else {}
    window = hp.Events([], start=0, end=5, labels=range(3 if "sparse" in case else 2), **states)
    stream = (
        draws_of_pair(case)
        if case in parts.PAIRS
        else prior_draws(MODELS[case], window, 0, 200, True)
    )
    draws = list(islice(draws_of_etas(case) if "ETAS" in case else stream, REPLICATIONS))
    seen = [events._replace(jumps=None) if "latent" in case else events for _, events, _ in draws]
    return [(p, events, Sequences(e)) for (p, events, _), e in zip(draws, seen, strict=True)]


@jax.jit(static_argnums=3)
def advance(sampler, state, index, steps):
    keys = jax.random.split(jax.random.key(index), steps)
    return jax.lax.scan(lambda s, key: sampler.step(key, s, False), state, keys)[1].flat[-1]


def smallest_p_value(case, move, counts=None):
    """Over logarithms, their products, and their products with the observed counts; corrected."""
    draws = joint_draws(case)
    problem = Problem.of(MODELS[case], draws[0][2])
    real = problem.each(lambda parameter: parameter.support == "real")

    def logarithms(flats):
        flats = np.array(flats) + 0.02 * ("sparse" in case)  # for absent links
        return np.log(flats, out=flats, where=~real & problem.free)[:, problem.free]

    before = logarithms([problem.layout.flatten(params) for params, *_ in draws])
    after = logarithms([np.asarray(move(k, *draw)) for k, draw in enumerate(draws)])
    assert np.corrcoef(before.T, after.T).diagonal(before.shape[1]).max() < 0.95  # it does move
    counts = np.log1p(counts or [sequences.counts for *_, sequences in draws])

    def features(values):
        values = values - before.mean(axis=0)
        others = np.column_stack([np.ones(len(values)), counts - counts.mean(axis=0), values])
        return (values[:, :, None] * others[:, None, :]).reshape(len(values), -1)

    p_values = stats.ttest_rel(features(before), features(after)).pvalue
    return p_values.min() * len(p_values)
