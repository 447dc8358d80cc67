"""Joint-distribution tests of the samplers of missing events; see `joint_law`."""

import dataclasses
import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.moves.clusters import resample_clusters
from hawkes_ppl.models.linear.observation.samplers import plain_sweep
from tests import parts
from tests.inference.joint_law import LEVEL, MODELS, joint_draws, smallest_p_value
from tests.inference.test_missing import KERNELS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

GAPS = {0: [(0.5, 1.5), (3, 4.5)], 1: [(1, 3.5)]}
MODELS["power law"] = hp.Hawkes(
    "power-law",
    "target",
    priors={"baseline": dist.Gamma(4, 5), "branching": dist.Gamma(2, 7)}
    | {"scale": dist.LogNormal(-0.5, 0.5), "exponent": dist.Uniform(1.3, 4)},
)


@jax.jit
def advance(sweep, params, buffer, index):
    """The true missing events, with parents from their conditional, are a draw of the latents."""
    first, *keys = jax.random.split(jax.random.key(index), 9)
    parents = next(step.block for step in sweep.steps if step.block.name == "parents")
    latent = parents.draw(first, params, {"missing": buffer}, sweep.data)
    state = GibbsState(params, {"missing": latent["missing"]})
    state, draws = jax.lax.scan(
        lambda s, key: sweep.step(key, s, False), state, jax.numpy.stack(keys)
    )
    return draws.flat[-1], state.latent["missing"].overflow


def sweep_p_value(case, hidden, change=lambda steps: steps, gaps=GAPS):
    model = dataclasses.replace(MODELS[case], hidden=hidden)

    def observe(events):
        if hidden:
            events = hp.Events(events.times[events.types == 0], start=0, end=5, labels=[0])
        return Sequences(events.hide({k: gaps.get(k, []) for k in events.labels}), _min_events=200)

    observed = [observe(events) for _, events, _ in joint_draws(case)]
    sweep = Sweep.of(Problem.of(model, observed[0]), None)
    sweep = dataclasses.replace(sweep, steps=change(sweep.steps))

    def move(index, params, events, _):
        seen = observed[index]
        lost = ~np.isin(events.times, seen.times)
        arrays = model.gibbs_scheme(seen).data.observed
        for room in (128, 4096):
            buffer = Buffer.holding(
                events.times[lost][:room], events.types[lost][:room], room, 2 * room + 512
            )
            sampler = dataclasses.replace(sweep, data=sweep.data._replace(observed=arrays))
            flat, overflow = advance(sampler, params, buffer, index)
            if not overflow and lost.sum() <= room:
                return flat
        raise AssertionError("the missing events explode")

    return smallest_p_value(case, move, [seen.counts for seen in observed])


@pytest.mark.parametrize(
    ("case", "hidden"), [("plain", 0), pytest.param("power law", 1, marks=pytest.mark.long)]
)
def test_the_joint_sampler_keeps_the_joint_law(case, hidden):
    assert sweep_p_value(case, hidden) > LEVEL


@pytest.mark.long
@pytest.mark.parametrize("case", [x for x in parts.PAIRS if "gaps" in x and "sparse" not in x])
def test_the_joint_sampler_keeps_the_joint_law_with_each_other_part(case):
    """Sparse links have only the sweep that `test_collapsed_sweep_joint_distribution` tests."""
    assert sweep_p_value(case, hidden=int("periodic" in case)) > LEVEL


@pytest.mark.long
@pytest.mark.parametrize("case", [case for case in parts.PAIRS if "baseline with power" in case])
def test_with_nothing_missing_it_keeps_the_joint_law_of_a_power_law_and_a_varying_baseline(case):
    assert sweep_p_value(case, hidden=0, gaps={}) > LEVEL


@pytest.mark.long
def test_the_test_fails_if_clusters_that_would_be_seen_are_kept(monkeypatch):
    monkeypatch.setattr(
        plain_sweep, "resample_clusters", lambda *given, prune: resample_clusters(*given, False)
    )

    def retraced(steps):
        block = dataclasses.replace(steps[0].block, draw=functools.partial(steps[0].block.draw))
        return (steps[0]._replace(block=block), *steps[1:])

    assert sweep_p_value("plain", 0, retraced) < LEVEL


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains mix slowly")
@pytest.mark.parametrize("method", ["gibbs", "mcmc"])
def test_imputed_events_have_the_true_ones_joint_law_with_the_observed(method):
    model, params = KERNELS["exponential"]
    truths = [hp.simulate(model, params, end=5, seed=seed) for seed in range(600)]
    seen = [events.hide(GAPS) for events in truths]
    drawn = []
    for first in range(0, 600, 30):
        lengths = {"num_warmup": 150, "num_samples": 1, "seed": first}
        drawn += hp.impute(
            model, params, seen[first : first + 30], method=method, **lengths
        ).completed(0)

    def features(events):
        counts = np.log1p(
            np.histogram2d(events.times, events.types, [[0, 1.5, 3, 4.5, 5], 2], [[0, 5], [0, 1]])[
                0
            ]
        )
        return np.append(
            counts,
            [*np.outer(counts, counts)[np.triu_indices(8)], np.sum(np.diff(events.times) < 0.1)],
        )

    change = np.array([features(a) - features(b) for a, b in zip(truths, drawn, strict=True)])
    change = change[:, np.ptp(change, axis=0) > 0]
    assert stats.ttest_1samp(change, 0).pvalue.min() * change.shape[1] > LEVEL
