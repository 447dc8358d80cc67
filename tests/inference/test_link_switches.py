"""The method "augmented" on exact times: sparse links with parts that "collapsed" cannot fit.

See `joint_law` for the joint-distribution tests.
"""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.augmented import moves
from hawkes_ppl.inference.mcmc.network.augmented.entries import switches_of
from hawkes_ppl.inference.mcmc.network.augmented.method import sampler_of
from hawkes_ppl.inference.mcmc.network.augmented.target import Chain
from hawkes_ppl.inference.mcmc.nuts import first_tuning
from hawkes_ppl.inference.problem import Problem
from tests import parts
from tests.inference.joint_law import LEVEL, MODELS, advance, joint_draws, smallest_p_value

pytestmark = pytest.mark.usefixtures("float64")

NETWORK = {"baseline": [0.5, 0.3], "branching": [[0.4, 0.0], [0.12, 0.3]], "decay": 2.0}


def in_raw_values(model, events):
    return with_raw_values(Problem.of(model, events), uses_priors=True)


def p_value(case):
    model = MODELS[case]
    draws = joint_draws(case)
    room = max(sequences.num_events for *_, sequences in draws)
    problem = in_raw_values(model, Sequences(draws[0][1], _min_events=room))
    template = sampler_of(problem, None)
    metric = Metric(first_tuning(-0.7), np.full(problem.free.sum(), 0.4))
    rng = np.random.default_rng(0)

    def move(index, params, events, _):
        present = params["branching"] > 0
        from_slab = rng.gamma(2, 0.1, present.shape)
        params = params | {"branching": np.where(present, params["branching"], from_slab)}
        data = model.prepare(Sequences(events, _min_events=room))
        posterior = dataclasses.replace(template.target.posterior, data=data)
        target = dataclasses.replace(template.target, posterior=posterior)
        raw = problem.to_raw(problem.layout.flatten(params))
        position = np.asarray(template.target.posterior.unconstrain_all(raw))[problem.free]
        state = template.init(Chain(position, present, None), {moves.Hamiltonian: metric})
        return advance(dataclasses.replace(template, target=target), state, index, 1)

    return smallest_p_value(case, move)


@pytest.mark.long
@pytest.mark.parametrize("case", [x for x in parts.fitted_by("augmented") if "rounded" not in x])
def test_the_switches_keep_the_joint_distribution(case):
    assert p_value(case) > LEVEL


@pytest.mark.long
def test_the_test_fails_if_a_switch_forgets_its_prior_odds(monkeypatch):
    monkeypatch.setattr(moves, "logit", lambda density: 0 * density)
    jax.clear_caches()
    assert p_value("links='sparse' with tied=") < LEVEL
    jax.clear_caches()


def test_tied_links_share_a_switch_and_a_tied_decay_belongs_to_none():
    ties = {"branching": [["same", "cross"], ["cross", "same"]], "decay": [[0, 1], [1, 1]]}
    events = Sequences(hp.Events([1, 2, 3], [0, 1, 0]))
    switches = switches_of(in_raw_values(hp.Hawkes(links="sparse", tied=ties), events))
    assert switches.of_link.tolist() == [[0, 1], [1, 0]]
    assert switches.is_free.tolist() == [[True, True], [False, False]]
    assert len(switches.by_term) == 1
    # Two baselines, two branching ratios, two decays and the density.
    assert switches.of_entry.tolist() == [4, 4, 0, 1, 0, 4, 4]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_tied_links_are_present_or_absent_together():
    events = hp.simulate(hp.Hawkes(), NETWORK | {"branching": np.eye(2) / 2}, end=400)
    ties = {"branching": [["same", "cross"], ["cross", "same"]], "decay": True}
    fit = hp.fit(hp.Hawkes(links="sparse", tied=ties), events)
    draws = fit.draws["branching"]
    assert fit.converged
    assert np.array_equal(draws, draws[..., ::-1, ::-1])
    assert fit.link_probabilities[0, 0] == 1
    assert 0 < fit.link_probabilities[0, 1] < 0.5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_it_agrees_with_the_collapsed_sampler():
    events = hp.simulate(hp.Hawkes(), NETWORK, end=300)
    model = hp.Hawkes(links="sparse")
    fits = [hp.fit(model, events, method=x, num_samples=2000) for x in ("augmented", "collapsed")]
    one, other = (fit.summary().filter(regex="baseline|branching", axis=0) for fit in fits)
    error = np.hypot(one["mcse_mean"], other["mcse_mean"])
    assert np.all(abs(one["mean"] - other["mean"]) < 4 * error)
    # A share of 1,000 effective draws has a standard error of at most 0.016.
    assert_allclose(fits[0].link_probabilities, fits[1].link_probabilities, atol=0.06)


SPLINES = hp.Nonparametric(knots=(0.8, 3.0, 5.0))


@pytest.mark.parametrize(
    "model",
    [
        hp.Hawkes(links="sparse"),
        hp.Hawkes(SPLINES, links="sparse"),
        hp.Hawkes(SPLINES, links="sparse", tied={"weights": True}),
        hp.Hawkes(SPLINES, links="sparse", tied={"smoothness": True}),
        hp.Hawkes(links="sparse", tied={"decay": [[0, 1], [1, 0]]}),
        hp.PooledHawkes(links="sparse", own_branching=True),
    ],
    ids=repr,
)
def test_only_its_own_prior_depends_on_an_entry_that_is_not_in_use(model):
    """The random walk of absent links leaves all else out of its ratio."""
    events = [hp.simulate(hp.Hawkes(), NETWORK, end=20, seed=seed) for seed in range(2)]
    problem = in_raw_values(model, Sequences(events))
    target = sampler_of(problem, None).target
    present = np.array([[False, True], [True, True]])

    @jax.jit
    def beyond_the_entries_priors(position):
        params, log_prior = target.parameters(position, present)
        _, of_entries = target.posterior.constrain_all(target.posterior.scattered(position))
        return log_prior + target.log_likelihood(params, None).sum() - of_entries.sum()

    position = np.random.default_rng(0).normal(-0.5, 0.3, problem.free.sum())
    is_unused = ~np.asarray(target.is_in_use(present))
    assert is_unused.any()
    moved = float(beyond_the_entries_priors(position + is_unused))
    assert moved == pytest.approx(float(beyond_the_entries_priors(position)), rel=1e-12)
