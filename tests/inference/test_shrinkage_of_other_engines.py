"""`Shrinkage` under "augmented", and under the Gibbs sweep for gaps.

See `joint_law` for the joint-distribution tests. Here the hyperparameters are drawn too.
"""

import dataclasses
import functools
from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc.cycle import Turn
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.augmented.method import sampler_of
from hawkes_ppl.inference.mcmc.network.augmented.moves import Hamiltonian
from hawkes_ppl.inference.mcmc.network.augmented.target import Chain
from hawkes_ppl.inference.mcmc.network.entrywise_prior import EntrywisePrior, ShrinkageState
from hawkes_ppl.inference.mcmc.network.shrunk_sweep import ShrunkSweep
from hawkes_ppl.inference.mcmc.nuts import first_tuning
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import ResolvedPriors
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.models.shrinkage import Shrinkage
from hawkes_ppl.numerics.padding import pad
from tests.inference import test_rounded_joint_distribution as rounded_joint
from tests.inference.joint_law import LEVEL, REPLICATIONS

pytestmark = [
    pytest.mark.long,
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning"),
]

MEAN = 0.7  # of an outlier's log decay
STD = 1.0
SHRINKAGE = Shrinkage({"decay": (MEAN, STD)}, True, (14.0, 8.0), outlier_share=0.3, wide_rate=5.0)
PRIORS = {"baseline": dist.Gamma(4.0, 5.0)}
MODELS = {
    "tied": hp.Hawkes(priors=PRIORS, tied={"decay": [[0, 0], [1, 2]]}),
    "plain": hp.Hawkes(priors=PRIORS),
}
WINDOW = hp.Events([], start=0, end=5, labels=range(2))
GAPS = {0: [(0.5, 1.5), (3, 4.5)], 1: [(1, 3.5)]}
KIND = np.eye(2, dtype=int)  # 1 for a self-link
MOST_EVENTS = 60


class JointDraw(NamedTuple):
    state: ShrinkageState
    raw: np.ndarray  # with a value for each absent link
    present: np.ndarray
    params: dict
    events: hp.Events


def shrunk(model, sequences, shrinkage=SHRINKAGE):
    problem = Problem.of(model, sequences).with_priors(ResolvedPriors(shrinkage=shrinkage))
    return with_raw_values(problem, uses_priors=True)


@functools.cache
def joint_draws(case):
    """The entries are drawn as `Shrinkage` defines them. Discarding large data keeps the law."""
    model = MODELS[case]
    problem = shrunk(model, Sequences(WINDOW))
    network = EntrywisePrior.of(problem).network
    rng = np.random.default_rng(0)
    draws = []
    while len(draws) < REPLICATIONS:
        values = network.draw(rng)
        is_outlier = {
            x: rng.random((2, 2)) < SHRINKAGE.outlier_share for x in ("branching", "decay")
        }
        rate = np.where(is_outlier["branching"], SHRINKAGE.wide_rate, np.exp(values.log_rate)[KIND])
        mean = np.where(is_outlier["decay"], MEAN, values.centre)
        std = np.where(is_outlier["decay"], STD, np.exp(values.log_spread))
        entries = {
            "baseline": rng.gamma(4, 1 / 5, 2),
            "branching": rng.gamma(2, 1 / rate),
            "decay": rng.lognormal(mean, std),
        }
        raw = problem.layout.flatten(entries)
        present = rng.random((2, 2)) < special.expit(values.log_odds)[KIND]
        params = problem.layout.unflatten(problem.from_raw(raw))
        params["branching"] = params["branching"] * present
        with suppress(hp.TooManyEventsError):
            events = model.simulate(params, WINDOW, rng, None, 20_000)
            if len(events) <= MOST_EVENTS:
                state = ShrinkageState(values, is_outlier)
                draws.append(JointDraw(state, raw, present, params, events))
    return draws


def quantities(params, state):
    """The parameters, the state, and which decays are near the centre."""
    values = state.hyperparameters
    log_decay = np.log(params["decay"]).ravel()
    distance = abs(log_decay - values.centre) / np.exp(values.log_spread)
    log_branching = np.log(params["branching"] + 0.02).ravel()
    flags = [state.is_outlier["branching"].ravel(), state.is_outlier["decay"].ravel(), distance < 1]
    return np.hstack([np.log(params["baseline"]), log_branching, log_decay, *values, *flags])


def smallest_p_value(case, move, counts):
    """Over the quantities, their products, and their products with the counts; corrected."""
    draws = joint_draws(case)
    before = np.array([quantities(draw.params, draw.state) for draw in draws])
    after = np.array([quantities(*jax.device_get(move(k, draw))) for k, draw in enumerate(draws)])
    assert np.corrcoef(before.T, after.T).diagonal(before.shape[1]).max() < 0.95  # it does move
    counts = np.log1p(counts)

    def features(values):
        values = values - before.mean(axis=0)
        others = np.column_stack([np.ones(len(values)), counts - counts.mean(axis=0), values])
        return (values[:, :, None] * others[:, None, :]).reshape(len(values), -1)

    changes = features(after) - features(before)
    p_values = stats.ttest_1samp(changes[:, changes.any(axis=0)], 0).pvalue
    return p_values.min() * len(p_values)


def first_state(problem, sampler, draw, latent):
    position = np.log(draw.raw)[problem.free]
    metric = Metric(first_tuning(-0.7), np.full(len(position), 0.3))
    return sampler.init(Chain(position, draw.present, latent, draw.state), {Hamiltonian: metric})


@jax.jit
def advance_exact(sampler, state, index):
    state, draw = sampler.step(jax.random.key(index), state, False)
    return sampler.target.posterior.layout.unflatten(draw.flat), state.chain.shrinkage


def exact_p_value():
    model = MODELS["tied"]
    draws = joint_draws("tied")
    problem = shrunk(model, Sequences(draws[0].events, _min_events=MOST_EVENTS))
    template = sampler_of(problem, None)

    def move(index, draw):
        data = model.prepare(Sequences(draw.events, _min_events=MOST_EVENTS))
        posterior = dataclasses.replace(template.target.posterior, data=data)
        target = dataclasses.replace(template.target, posterior=posterior)
        sampler = dataclasses.replace(template, target=target)
        return advance_exact(sampler, first_state(problem, sampler, draw, None), index)

    return smallest_p_value("tied", move, [Sequences(draw.events).counts for draw in draws])


def rounded_p_value():
    model = MODELS["plain"]
    rng = np.random.default_rng(0)

    def observe(events):
        lows = np.floor(events.times)
        order = np.argsort(lows + 1e-9 * rng.random(len(lows)))  # the order must not tell the times
        rounded = events._replace(times=lows, resolution=np.ones(len(lows)))
        seen = Sequences(rounded._select(order, _parents=None), _min_events=MOST_EVENTS)
        return seen, events.times[order]

    observed = [observe(draw.events) for draw in joint_draws("plain")]
    problem = shrunk(model, max((seen for seen, _ in observed), key=lambda x: x.num_events))
    augmentation = problem.capabilities.rounding.augmentation()
    template = sampler_of(problem, augmentation)
    blank = augmentation.init(rng)

    def move(index, draw):
        seen, times = observed[index]
        target = dataclasses.replace(template.target, data=completion.prepare(model._parts, seen))
        sampler = dataclasses.replace(template, target=target)
        state = first_state(
            problem, sampler, draw, blank._replace(time=pad(times, len(blank.time)))
        )
        flat, chain = jax.device_get(rounded_joint.advance(sampler, state, index))
        return problem.layout.unflatten(flat), chain.shrinkage

    return smallest_p_value("plain", move, [seen.counts for seen, _ in observed])


@jax.jit
def advance_gaps(shrunk_sweep, sweep, params, latent, state, index):
    """The true missing events, with parents from their conditional, are a draw of the latents."""
    first_key, *keys = jax.random.split(jax.random.key(index), 5)
    blocks = {step.block.name: step.block for step in sweep.steps}
    complete = latent | blocks["parents"].draw(first_key, params, latent, sweep.data)
    complete |= blocks[""].draw(first_key, params, complete, sweep.data)
    chain = GibbsState(params, {name: complete[name] for name in latent})

    def step(current, key):
        moved = shrunk_sweep.step(key, sweep, *current, Turn(False, 0))
        return (moved.chain, moved.tuning), None

    (chain, state), _ = jax.lax.scan(step, (chain, state), jnp.stack(keys))
    return chain.position, state, chain.latent["missing"].overflow


def gaps_p_value():
    model = MODELS["plain"]
    observed = [draw.events._replace(_parents=None).hide(GAPS) for draw in joint_draws("plain")]
    problem = shrunk(model, Sequences(max(observed, key=len), _min_events=MOST_EVENTS))
    scheme = problem.capabilities.engines.collapsed_sweep.scheme_with_spike(None)
    template = Sweep.of(problem, None, scheme=scheme)
    shrunk_sweep = ShrunkSweep(EntrywisePrior.of(problem))

    def move(index, draw):
        seen = observed[index]
        censored = completion.prepare(model._parts, Sequences(seen, _min_events=MOST_EVENTS))
        sweep = dataclasses.replace(template, data=template.data._replace(censored=censored))
        lost = draw.events._select(~np.isin(draw.events.times, seen.times), _parents=None)
        for capacity in (96, 4096):
            latent = {
                "missing": Buffer.holding(lost.times, lost.types, capacity, 3 * (capacity + 256)),
                "time": pad(seen.times, len(sweep.data.time)),
            }
            params, state, overflow = advance_gaps(
                shrunk_sweep, sweep, draw.params, latent, draw.state, index
            )
            if not overflow:
                return params, state
        raise AssertionError("the missing events explode")

    return smallest_p_value("plain", move, [Sequences(seen).counts for seen in observed])


@pytest.fixture
def retraced():
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("p_value", [exact_p_value, rounded_p_value, gaps_p_value])
def test_sweeps_keep_the_joint_distribution(p_value):
    assert p_value() > LEVEL


def test_the_test_of_augmented_fails_if_the_outliers_ignore_the_entries(monkeypatch, retraced):
    right = EntrywisePrior._draw_outliers

    def from_their_prior(self, key, values, raw, is_in_use):
        return right(self, key, values, raw, dict.fromkeys(is_in_use, False))

    monkeypatch.setattr(EntrywisePrior, "_draw_outliers", from_their_prior)
    assert exact_p_value() < LEVEL


def test_the_test_of_gaps_fails_if_the_sweep_ignores_the_learned_density(monkeypatch, retraced):
    monkeypatch.setattr(EntrywisePrior, "link_density", lambda *_: jnp.full((2, 2), 0.5))
    assert gaps_p_value() < LEVEL


@pytest.mark.parametrize(
    ("kernel", "name", "floor", "statistic"),
    [
        ("power-law", "exponent", 1, "exponent_centre"),
        (hp.SumOfExponentials(2), "decay", 0, "decay_1_centre"),
    ],
    ids=["power law", "sum"],
)
def test_a_pooled_entry_is_log_normal_above_its_floor(kernel, name, floor, statistic):
    shrinkage = dataclasses.replace(SHRINKAGE, kernels={name: (MEAN, STD)})
    prior = EntrywisePrior.of(shrunk(hp.Hawkes(kernel), Sequences(WINDOW), shrinkage))
    values = prior.network.draw(np.random.default_rng(0))
    state = prior.first_state()._replace(hyperparameters=values)
    expected = stats.lognorm(np.exp(values.log_spread), floor, np.exp(values.centre)).logpdf(2.5)
    log_density = prior.distributions(state)[name].log_prob(2.5)
    assert_allclose(log_density, np.broadcast_to(expected, prior.is_free[name].shape))
    assert prior.statistics(state)[statistic] == values.centre[-1]


NETWORK = {
    "baseline": [0.5, 0.3, 0.3],
    "branching": np.array([[0.4, 0, 0], [0.3, 0.3, 0], [0, 0.35, 0]]),
    "decay": 2.0,
}


def rounded(events):
    return hp.Events(events.times // 0.25 / 4, events.types, start=0, end=600, resolution=0.25)


def with_gaps(events):
    return events.hide({0: [(100, 160)], 1: [(300, 380)]})


@pytest.mark.parametrize(
    ("model", "observe", "method"),
    [
        (hp.Hawkes(), rounded, "augmented"),
        (hp.Hawkes(), with_gaps, "gibbs"),
        (hp.Hawkes(tied={"decay": True}), lambda events: events, "augmented"),
    ],
    ids=["rounded", "gaps", "tied"],
)
def test_the_default_fit_finds_a_sparse_network_and_goes_on_from_its_file(
    model, observe, method, tmp_path
):
    events = observe(hp.simulate(hp.Hawkes(), NETWORK, end=600, seed=1))
    fit = hp.fit(model, events)
    assert (fit.method, fit.converged) == (method, True)
    assert fit.draws.keys() == NETWORK.keys()
    assert {"decay_centre", "cross_link_density", "self_link_mean"} <= fit.sample_stats.keys()
    is_present = NETWORK["branching"] > 0
    assert np.all(fit.link_probabilities[is_present] > 0.9)
    assert np.all(fit.link_probabilities[~is_present] < 0.5)
    error = abs(fit.params["baseline"] - NETWORK["baseline"])
    assert np.all(error < 3 * fit.standard_errors["baseline"])

    fit.save(tmp_path / "fit.nc")
    longer = fit.extend(20)
    loaded_longer = hp.load(tmp_path / "fit.nc").extend(20)
    assert_array_equal(loaded_longer.draws["branching"], longer.draws["branching"])
    assert np.any(longer.draws["branching"][:, -20:] == 0)
    assert np.all(np.isfinite(loaded_longer.sample_stats["decay_centre"]))


def test_with_factors_on_the_links_augmented_agrees_with_the_collapsed_sampler():
    """Ties that join nothing leave the model as it is. An absent link's ratio stays in use."""
    params = {"baseline": [0.5, 0.3], "branching": [[0.4, 0], [0.12, 0.3]], "decay": 2.0}
    events = [hp.simulate(hp.Hawkes(), params, end=60, seed=seed) for seed in range(3)]
    ties = {"augmented": {"baseline": [0, 1]}, "collapsed": None}
    fits = [
        hp.fit(hp.PooledHawkes(own_branching=True, tied=tied), events, method=x, num_samples=2000)
        for x, tied in ties.items()
    ]
    one, other = (fit.summary().filter(regex=r"^(baseline|branching)\[", axis=0) for fit in fits)
    error = np.hypot(one["mcse_mean"], other["mcse_mean"])
    assert np.all(abs(one["mean"] - other["mean"]) < 4 * error)
    # A share of 1,000 effective draws has a standard error of at most 0.016.
    assert_allclose(fits[0].link_probabilities, fits[1].link_probabilities, atol=0.06)
    for name in ("cross_link_density", "self_link_density"):
        assert_allclose(*(fit.sample_stats[name].mean() for fit in fits), atol=0.04)
