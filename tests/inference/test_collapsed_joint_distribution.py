"""Joint-distribution tests of the collapsed sampler, with all its blocks. See `joint_law`."""

import dataclasses
import functools
from contextlib import suppress

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc.network import hyperparameters
from hawkes_ppl.inference.mcmc.network.collapsed import (
    coefficients,
    joint_adaptation,
    jumps,
    link_adaptation,
    proposals,
)
from hawkes_ppl.inference.mcmc.network.collapsed.archive import archive_of
from hawkes_ppl.inference.mcmc.network.collapsed.initial import chains_at, tuning_from
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed, State
from hawkes_ppl.inference.mcmc.network.collapsed.state import SlotDraws
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import NO_PARTNER
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import ResolvedPriors
from hawkes_ppl.models.linear.pooling import gibbs as pooled
from hawkes_ppl.models.shrinkage import Shrinkage
from hawkes_ppl.numerics import target_blocks
from tests import parts
from tests.inference.joint_law import LEVEL, MODELS, REPLICATIONS, joint_draws, smallest_p_value

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

LONG = ["plain", "not conjugate", "observed", "sparse", "sparse, not conjugate", "piecewise"]
LONG += ["covariates", "smooth", "power law by pair", "states", *parts.fitted_by("collapsed")]
SWEEPS = 4


@pytest.fixture
def fresh_traces():
    """For a test that changes traced code."""
    jax.clear_caches()
    yield
    jax.clear_caches()


def raw(problem, params):
    return problem.to_raw(problem.layout.flatten(params))


def tuning_of(problem, posterior, draws):
    """Proposals that follow the prior, but off centre, so that their densities matter."""
    rng = np.random.default_rng(0)
    raws = np.array([raw(problem, params) for params, *_ in draws[:400]])
    sample = joint_adaptation.Sample.of(posterior, raws)
    shifted = posterior.priors.bounds.at(slice(-1)).constrain(sample.coordinates + 0.2, np)
    raws = np.where(sample.movable, shifted, raws)

    centre = sample.coordinates.mean(axis=0)
    features = joint_adaptation.features_of(posterior)
    differs = np.isin(np.arange(len(centre)), features[:, [0, -1]]) & problem.free
    modes = np.stack([centre - 0.3, centre + 0.3]), np.outer([0.3, 0.45], np.ones(len(centre)))
    tuning = tuning_from(
        problem, posterior, raws, proposals.ModePairs(*(x[None] for x in (*modes, differs)))
    )
    laplace = joint_adaptation.learn_gaussian(posterior, raws)
    joint = tuning.joint._replace(laplace_probability=np.float64(0.8), laplace=laplace)

    links = tuning.links
    slots = jax.tree.map(lambda *x: np.stack(x), *(x.slots for x in chains_at(posterior, raws)))
    tracked = link_adaptation.Tracked.of(
        posterior, SlotDraws(slots, 4 * slots.branching), links.birth
    )
    hardness = np.ones(tracked.source.shape)
    if len(posterior.form.kernel_names) > 1:
        hardness[:, 2:] = 0  # more such links at once, from their prior, are seldom accepted
    archive = archive_of(links.archive, tracked, hardness, raws[:, posterior.places.baseline], 1)
    birth, death = rng.uniform(0.3, 0.9, (2, *links.birth.shape))
    links = links._replace(
        repeats=2 * links.repeats,
        visits=rng.integers(1, 3, links.visits.shape, np.int32),
        swap=np.full_like(links.swap, 0.8),
        birth=birth,
        death=death,
        starts=links.starts * rng.integers(2, size=(*links.starts.shape[:2], 1)),
        partners=rng.integers(
            NO_PARTNER, posterior.form.num_sources, links.partners.shape, np.int32
        ),
        archive=archive._replace(slope=np.full_like(archive.slope, -0.15)),
    )
    return tuning._replace(joint=joint, links=links)


def with_target(sampler, **fields):
    target = dataclasses.replace(sampler.target, **fields)
    return dataclasses.replace(sampler, cycle=dataclasses.replace(sampler.cycle, target=target))


@jax.jit
def advance(sampler, state, index):
    def sweep(chain, key):
        return sampler.sweep(key, chain, state.tuning)

    key = jax.random.key(index)
    chain, statistics = jax.lax.scan(
        sweep, sampler.with_cache(state).chain, jax.random.split(key, SWEEPS)
    )
    rates = {name: x for name, x in statistics.items() if name.endswith("acceptance")}
    return sampler.target.draw(key, chain), chain.hyperparameters, rates


class Mover:
    """Runs the sampler of one problem on each replication's events, with one compilation."""

    def __init__(self, problem, draws, room):
        self.problem = problem
        self.room = room
        self.template = Collapsed.of(problem)
        self.tuning = jax.device_put(tuning_of(problem, self.template.posterior, draws))
        self.rates = []

    def __call__(self, index, params, events, values=None):
        links = self.problem.model._by_link(Sequences(events, _min_events=self.room))
        target = self.template.target
        posterior = dataclasses.replace(target.posterior, targets=links.targets, data=links.data)
        others = dataclasses.replace(target.others, data=links.others.data)
        sampler = with_target(self.template, posterior=posterior, others=others)
        (chain,) = chains_at(posterior, raw(self.problem, params)[None], posterior.form.num_sources)
        state = State(chain._replace(hyperparameters=values), self.tuning)
        flat, values, rates = jax.device_get(advance(sampler, state, index))
        self.rates.append(rates)
        return flat, values

    def check_that_all_blocks_move(self):
        for block in self.rates[0]:
            rate = np.nanmean([each[block] for each in self.rates])
            assert rate > 0.05, f"{block} hardly moves"


def p_value(case, monkeypatch):
    # The Laplace block must have entries to move, however wide the priors are.
    monkeypatch.setattr(joint_adaptation, "WELL_DETERMINED", 2.5 if "conjugate" in case else 0.7)
    draws = joint_draws(case)
    room = max(sequences.num_events for *_, sequences in draws)
    problem = Problem.of(MODELS[case], Sequences(draws[0][1], _min_events=room))
    if "sum of" in case:
        problem = with_raw_values(problem, uses_priors=True, but=["transition"])
    mover = Mover(problem, draws, room)
    smallest = smallest_p_value(
        case, lambda index, params, events, _: mover(index, params, events)[0]
    )
    mover.check_that_all_blocks_move()
    return smallest


@pytest.mark.long
@pytest.mark.parametrize("case", LONG)
def test_sweeps_keep_the_joint_law(case, monkeypatch):
    assert p_value(case, monkeypatch) > LEVEL


# Under shrinkage the hyperparameters belong to the joint law. These numbers come from no data.
SHRINKAGE = Shrinkage({"decay": (0.5, 0.9)}, True, (9.0, 6.0), outlier_share=0.25)
BASELINE = {"baseline": dist.Gamma(4.0, 5.0)}
MOST_EVENTS = 60


@functools.cache
def shrunk_draws():
    """Draws of three types from the definition in `models/shrinkage.py`, but for the largest."""
    rng = np.random.default_rng(0)
    share = SHRINKAGE.outlier_share
    mean, std = SHRINKAGE.kernels["decay"]
    kind = np.eye(3, dtype=int)
    draws = []
    while len(draws) < 2 * REPLICATIONS:
        density = rng.random(2)
        rate = rng.gamma(3, np.array(SHRINKAGE.usual_rates) / 3)
        centre = rng.normal(mean, std, 1)
        spread = SHRINKAGE.least_spread * np.exp(np.abs(rng.standard_normal(1)))
        rates = np.where(rng.random((3, 3)) < share, SHRINKAGE.wide_rate, rate[kind])
        like_the_rest = rng.normal(centre, spread, (3, 3))
        params = {
            "baseline": rng.gamma(4, 1 / 5, 3),
            "branching": rng.gamma(2, 1 / rates) * (rng.random((3, 3)) < density[kind]),
            "decay": np.exp(
                np.where(rng.random((3, 3)) < share, rng.normal(mean, std, (3, 3)), like_the_rest)
            ),
        }
        values = hyperparameters.Hyperparameters(
            centre, np.log(spread), np.log(density / (1 - density)), np.log(rate)
        )
        window = hp.Events([], start=0, end=5, labels=range(3))
        with suppress(hp.TooManyEventsError):
            events = hp.Hawkes().simulate(params, window, rng, None, 2000)
            if len(events) <= MOST_EVENTS:
                draws.append((params, events, values))
    return draws


def shrunk_p_value():
    draws = shrunk_draws()
    problem = Problem.of(
        hp.Hawkes(priors=BASELINE), Sequences(draws[0][1], _min_events=MOST_EVENTS)
    )
    problem = problem.with_priors(ResolvedPriors(shrinkage=SHRINKAGE))
    mover = Mover(problem, draws, MOST_EVENTS)

    def quantities(flat, values):
        params = problem.layout.unflatten(flat)
        is_present = params["branching"] > 0
        scores = (np.log(params["decay"]) - values.centre) / np.exp(values.log_spread)
        of_network = [is_present.sum(), np.trace(is_present), np.sum(np.abs(scores) < 1)]
        values = values._replace(log_odds=expit(values.log_odds))
        return np.hstack([np.log(flat + 0.02), *values, of_network])

    before = np.array(
        [quantities(problem.layout.flatten(params), values) for params, _, values in draws]
    )
    after = np.array([quantities(*mover(index, *draw)) for index, draw in enumerate(draws)])
    assert np.corrcoef(before.T, after.T).diagonal(before.shape[1]).max() < 0.95  # it does move
    counts = np.log1p([Sequences(events).counts for _, events, _ in draws])

    def features(values):
        values = values - before.mean(axis=0)
        others = np.column_stack([np.ones(len(values)), counts - counts.mean(axis=0), values])
        return (values[:, :, None] * others[:, None, :]).reshape(len(values), -1)

    p_values = stats.ttest_rel(features(before), features(after)).pvalue
    return p_values.min() * len(p_values)


def test_sweeps_keep_the_joint_law_under_shrinkage():
    assert shrunk_p_value() > LEVEL


@pytest.mark.long
def test_sweeps_over_groups_of_targets_keep_the_joint_law(monkeypatch):
    monkeypatch.setattr(target_blocks, "_grouped", lambda *_: [[0, 2], [1]])
    assert shrunk_p_value() > LEVEL


@pytest.mark.long
@pytest.mark.usefixtures("fresh_traces")
def test_the_test_fails_if_a_link_forgets_its_proposal_density(monkeypatch):
    monkeypatch.setattr(proposals.RateProposal, "log_prob", lambda _, value: 0 * value)
    assert p_value("plain", monkeypatch) < LEVEL


@pytest.mark.long
@pytest.mark.usefixtures("fresh_traces")
def test_the_test_fails_if_births_have_the_wrong_odds(monkeypatch):
    right = LinkPrior.log_odds
    monkeypatch.setattr(
        LinkPrior, "log_odds", lambda prior, source: right(prior, source) + 0.2 * (source >= 0)
    )
    assert shrunk_p_value() < LEVEL


@pytest.mark.long
@pytest.mark.usefixtures("fresh_traces")
def test_the_test_fails_if_a_jump_forgets_its_proposal_density(monkeypatch):
    right = jumps._from_archive
    monkeypatch.setattr(jumps, "_from_archive", lambda *arguments: (right(*arguments)[0], 0.0))
    assert shrunk_p_value() < LEVEL


@pytest.mark.long
@pytest.mark.usefixtures("fresh_traces")
def test_the_test_fails_if_the_slab_rate_has_another_prior(monkeypatch):
    monkeypatch.setattr(hyperparameters, "RATE_SHAPE", 2.0)
    assert shrunk_p_value() < LEVEL


@pytest.mark.long
def test_the_test_fails_if_the_factors_forget_their_spread(monkeypatch):
    right = pooled.log_prior_ratio
    monkeypatch.setattr(pooled, "log_prior_ratio", lambda *given: 0.8 * right(*given))
    jax.clear_caches()
    assert p_value("piecewise or periodic baseline with pooled sequences", monkeypatch) < LEVEL
    jax.clear_caches()


@pytest.mark.long
@pytest.mark.usefixtures("fresh_traces")
def test_the_test_fails_if_the_coefficients_move_under_another_likelihood(monkeypatch):
    right = coefficients.move

    def wrong(prior, *arguments):
        posterior = dataclasses.replace(prior.posterior, durations=0.8 * prior.posterior.durations)
        return right(prior._replace(posterior=posterior), *arguments)

    monkeypatch.setattr(coefficients, "move", wrong)
    assert p_value("smooth", monkeypatch) < LEVEL
