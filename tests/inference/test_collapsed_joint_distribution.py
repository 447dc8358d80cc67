"""Joint-distribution tests of the collapsed sampler, with all its blocks. See `joint_law`."""

import dataclasses

import jax
import numpy as np
import pytest

from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc.network.collapsed import (
    adaptation,
    link_blocks,
    posterior,
    proposals,
)
from hawkes_ppl.inference.mcmc.network.collapsed.initial import initial
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed, first_state
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.linear.pooling import gibbs as pooled
from tests import parts
from tests.inference.joint_law import LEVEL, MODELS, joint_draws, smallest_p_value

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

LONG = ["not conjugate", "observed", "sparse", "sparse, not conjugate", "piecewise", "covariates"]
LONG += ["smooth", "power law by pair", "states", *parts.fitted_by("collapsed")]


def raw(problem, params):
    return problem.to_raw(problem.layout.flatten(params))


def tuning_of(problem, sampler, case):
    """Proposals that follow the prior, but off centre, so that their densities matter."""
    rng = np.random.default_rng(0)
    free = problem.free
    guide = initial(problem, sampler.posterior, 1, rng, False, search=False)[1].guide
    flats = np.array([raw(problem, params) for params, *_ in joint_draws(case)[:400]])
    sample = adaptation.Sample.of(sampler.posterior, flats)
    shifted = sampler.posterior.priors.bounds.constrain(sample.coordinates + 0.2, np)
    flats = np.where(sample.movable, shifted, flats)

    centre = sample.coordinates.mean(axis=0)
    features = adaptation.features_of(sampler.posterior)
    differs = np.isin(np.arange(len(free)), features[:, [0, -1]]) & free
    modes = np.stack([centre - 0.3, centre + 0.3]), np.outer([0.3, 0.45], np.ones(len(free)))
    guide = guide._replace(modes=proposals.ModePairs(*(x[None] for x in (*modes, differs))))
    schedule = proposals.Schedule(np.int32(1), *np.full(3, 0.8))
    tuning = adaptation.adapt(sampler.posterior, guide, schedule, flats, 0.3)
    birth, death = rng.uniform(0.3, 0.9, (2, *tuning.birth.shape))
    partners = rng.integers(tuning.partners.shape[2] + 1, size=tuning.partners.shape)
    own = partners == np.arange(partners.shape[2])
    partners = np.where(own, partners.shape[2], partners).astype(np.int32)
    return tuning._replace(birth=birth, death=death, partners=partners)


def p_value(case, monkeypatch):
    # The Laplace block must have entries to move, however wide the priors are.
    monkeypatch.setattr(adaptation, "WELL_DETERMINED", 2.5 if "conjugate" in case else 0.7)
    model = MODELS[case]
    room = max(sequences.num_events for *_, sequences in joint_draws(case))
    problem = Problem.of(model, Sequences(joint_draws(case)[0][1], _min_events=room))
    if "sum of" in case:
        problem = with_raw_values(problem, uses_priors=True, but=["transition"])
    template = Collapsed.of(problem)
    tuning = jax.device_put(tuning_of(problem, template, case))
    rates = []

    @jax.jit
    def advance(sampler, state, index):
        def sweep(state, count):
            return sampler.sweep(jax.random.key(index), count, state)

        state, info = jax.lax.scan(sweep, sampler.with_cache(state), np.arange(6))
        return sampler.from_raw(state.position.flat), {
            n: x["acceptance"] for n, x in info.items() if "acceptance" in x
        }

    def move(index, params, events, _):
        links = model._by_link(Sequences(events, _min_events=room))
        own = dataclasses.replace(template.posterior, targets=links.targets, data=links.data)
        others = dataclasses.replace(template.others, data=links.others.data)
        sampler = dataclasses.replace(template, posterior=own, others=others)
        state = first_state(raw(problem, params), tuning, own.num_targets)
        flat, accepted = jax.device_get(advance(sampler, state, index))
        rates.append(accepted)
        return flat

    found = smallest_p_value(case, move)
    for block in rates[0]:
        assert np.nanmean([each[block] for each in rates]) > 0.05, f"{block} hardly moves"
    return found


@pytest.mark.parametrize(
    "case", ["plain", *(pytest.param(x, marks=pytest.mark.long) for x in LONG)]
)
def test_sweeps_keep_the_joint_law(case, monkeypatch):
    assert p_value(case, monkeypatch) > LEVEL


@pytest.mark.long
def test_sweeps_that_skip_absent_links_keep_the_joint_law(monkeypatch):
    monkeypatch.setattr(posterior, "_LEAST_SKIPPING", 3)
    assert p_value("sparse", monkeypatch) > LEVEL


@pytest.mark.long
def test_the_test_fails_if_a_link_forgets_its_proposal_density(monkeypatch):
    monkeypatch.setattr(proposals.RateProposal, "log_prob", lambda _, value: 0 * value)
    assert p_value("plain", monkeypatch) < LEVEL


@pytest.mark.long
def test_the_test_fails_if_births_have_the_wrong_odds(monkeypatch):
    def logit(probability):  # the link density is the only scalar that it is given
        return proposals.logit(probability) + 0.2 * (probability.ndim == 0)

    monkeypatch.setattr(link_blocks, "logit", logit)
    assert p_value("sparse", monkeypatch) < LEVEL


@pytest.mark.long
def test_the_test_fails_if_the_factors_forget_their_spread(monkeypatch):
    right = pooled.log_prior_ratio
    monkeypatch.setattr(pooled, "log_prior_ratio", lambda *given: 0.8 * right(*given))
    jax.clear_caches()
    assert p_value("piecewise or periodic baseline with pooled sequences", monkeypatch) < LEVEL
    jax.clear_caches()


@pytest.mark.long
def test_the_test_fails_if_the_coefficients_move_under_another_likelihood(monkeypatch):
    right = link_blocks.coefficients.move

    def wrong(own, *given):
        return right(dataclasses.replace(own, durations=0.8 * own.durations), *given)

    monkeypatch.setattr(link_blocks.coefficients, "move", wrong)
    jax.clear_caches()
    assert p_value("smooth", monkeypatch) < LEVEL
    jax.clear_caches()
