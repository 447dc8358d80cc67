"""A network's default priors, and the default fit under them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import stats

import hawkes_ppl as hp
from benchmarks.workloads import sparse_network
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference import presence
from hawkes_ppl.inference.mcmc import driver
from hawkes_ppl.inference.mcmc.network.collapsed import initial
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed
from hawkes_ppl.inference.mcmc.stopping import convergence
from hawkes_ppl.inference.packed_draws import PackedDraws
from hawkes_ppl.inference.planning import plan_fit
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import Recipe, ResolvedPriors
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.numerics import source_sums
from hawkes_ppl.numerics.spectrum import radii
from tests.inference.test_collapsed_joint_distribution import (
    BASELINE,
    MOST_EVENTS,
    SHRINKAGE,
    shrunk_draws,
)
from tests.zoo import fit_at

SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 30}
TWO_TYPES = hp.Events([1.0, 2.0, 2.5, 4.0], [0, 1, 0, 1], start=0, end=5)
few_draws = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def network(types, events):
    params, end = sparse_network(types, events)
    return params, hp.simulate(hp.Hawkes(decay="shared"), params, end=end)


def planned_priors(model, events=TWO_TYPES, method=None):
    return plan_fit(Problem.of(model, Sequences(events)), method, {}).recipe.priors


@pytest.mark.parametrize(
    ("model", "pooled", "has_spike"),
    [
        (hp.Hawkes(), ["decay"], True),
        (hp.Hawkes("power-law"), ["scale", "exponent"], True),
        (hp.Hawkes(decay="shared"), [], True),
        (hp.Hawkes(fixed={"decay": 2.0}), [], True),
        (hp.Hawkes(priors={"decay": dist.Gamma(2.0, 1.0)}), [], True),
        (hp.Hawkes(priors={"branching": dist.Beta(1.0, 3.0)}), ["decay"], False),
        (hp.Hawkes(links="sparse"), ["decay"], False),  # whose spike is the model's own
    ],
)
def test_shrinkage_leaves_alone_what_the_user_has_chosen(model, pooled, has_spike):
    priors = planned_priors(model)
    assert list(priors.shrinkage.kernels) == pooled
    assert priors.shrinkage.has_spike == has_spike
    for name, chosen in model.priors.items():
        assert priors.distributions[name] is chosen


@pytest.mark.parametrize(
    ("model", "events", "method"),
    [
        (hp.Hawkes(shrinkage=False), TWO_TYPES, None),
        (hp.Hawkes(), hp.Events([1.0, 2.0, 4.0]), None),
        *((hp.Hawkes(), TWO_TYPES, method) for method in ("nuts", "imh", "gibbs", "metropolis")),
    ],
)
def test_other_runs_have_the_released_priors(model, events, method):
    priors = planned_priors(model, events, method)
    assert priors.shrinkage is None
    assert priors.distributions["branching"].concentration == 1


def test_a_recipe_keeps_its_shrinkage():
    recipe = plan_fit(Problem.of(hp.Hawkes(), Sequences(TWO_TYPES)), None, {}).recipe
    assert Recipe.from_json(recipe.to_json()).priors.shrinkage == recipe.priors.shrinkage


def test_shrinkage_is_true_or_false():
    with pytest.raises(ValueError, match="shrinkage"):
        hp.Hawkes(shrinkage="yes")


@pytest.mark.usefixtures("float64")
def test_a_groups_kernel_sums_are_the_double_sums():
    """Types whose rates follow Zipf's law, in two sequences with ties."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, 31)
    sequences = [
        hp.Events(
            np.sort(rng.uniform(0, 900, 12_000)).round(1),
            rng.choice(30, 12_000, p=shares / shares.sum()),
            start=0,
            end=900,
        )
        for _ in range(2)
    ]
    table = hp.Hawkes()._parts.table(Sequences(sequences))
    targets, sources = jax.device_put(source_sums.index_by_source(table))
    assert len(targets.groups) > 1
    assert targets.real.size < 1.25 * len(table.times)  # and not 30 times the longest
    group = targets.group(len(targets.groups) - 1)
    source = rng.integers(30, size=len(group.members), dtype=np.int32)
    decay = rng.uniform(0.5, 3, len(source))
    sums, integrals = jax.jit(source_sums.exponential_sums)(group, sources, source, decay)
    for place, target in enumerate(np.asarray(group.members)):
        if target == 30:
            continue
        exact = []
        integral = 0
        for events in sequences:
            causes = events.times[events.types == source[place]]
            lags = events.times[events.types == target, None] - causes
            exact += [np.sum(decay[place] * np.exp(-decay[place] * abs(lags)) * (lags > 0), axis=1)]
            integral += np.sum(1 - np.exp(-decay[place] * (900 - causes)))
        is_own = np.asarray(group.real & (group.target == place)[:, None])
        assert_allclose(np.asarray(sums)[is_own], np.concatenate(exact), rtol=1e-9, atol=1e-200)
        assert_allclose(integrals[place], integral, rtol=1e-11)


def test_the_radius_of_a_large_sparse_matrix_is_its_largest_eigenvalue():
    rng = np.random.default_rng(0)
    matrices = rng.random((3, 200, 200)) * (
        rng.random((3, 200, 200)) < [[[0.02]], [[0.004]], [[0]]]
    )
    assert_allclose(radii(matrices), np.abs(np.linalg.eigvals(matrices)).max(axis=1), atol=1e-9)


def test_one_chain_that_is_stuck_with_a_link_is_caught_among_thousands_of_parameters():
    rng = np.random.default_rng(0)
    events = hp.Events(np.arange(400.0), np.arange(400) % 40)
    problem = Problem.of(hp.Hawkes(), Sequences(events)).with_default_shrinkage()
    draws = rng.gamma(9.0, size=(4, 300, len(problem.free)))
    branching = problem.layout.unflatten(draws)["branching"]
    branching *= (rng.random((40, 40)) < 0.5) | (rng.random(branching.shape) < 0.01)
    assert convergence(problem, draws).is_reached
    target, source = np.argwhere(np.mean(branching > 0, axis=(0, 1)) < 0.1)[0]
    branching[2, :, target, source] = rng.gamma(9.0, size=300)
    assert not convergence(problem, draws).is_reached


def test_a_printed_fit_has_the_radius_and_the_mean_delay_with_their_intervals():
    events = network(2, 300)[1]
    links = np.linspace(0.2, 0.6, 41)
    draws = [{"baseline": 0.1, "branching": x * np.eye(2), "decay": 1 / (10 * x)} for x in links]
    fit = fit_at(hp.Hawkes(), draws, events)
    assert "spectral radius 0.4 (95% interval 0.21 to 0.59)" in repr(fit)
    assert "mean delay      4 (95% interval 2.1 to 5.9)" in repr(fit)
    assert fit.summary().loc["decay[target=0, source=0]", "median"] == pytest.approx(0.25)


def test_the_printed_radius_of_one_type_has_the_interval_of_its_branching_ratio():
    ratios = np.random.default_rng(0).beta(5, 5, 1500)
    draws = [{"baseline": 0.1, "branching": ratio, "decay": 1.0} for ratio in ratios]
    fit = fit_at(hp.Hawkes(), draws, hp.Events([1.0, 2.0, 4.0]))
    low, high = fit.summary().loc["branching", ["2.5%", "97.5%"]]
    assert f"(95% interval {low:.3g} to {high:.3g})" in repr(fit)


@pytest.mark.slow
def test_the_default_fit_finds_a_sparse_network():
    truth, events = network(5, 5000)
    fit = hp.fit(hp.Hawkes(), events)
    is_present = truth["branching"] > 0
    assert fit.converged
    assert list(fit.params) == ["baseline", "branching", "decay"]
    assert_equal(fit.link_probabilities > 0.5, is_present)
    assert_equal(fit.link_probabilities, (fit.draws["branching"] > 0).mean((0, 1)))
    for name, among in {
        "baseline": slice(None),
        "branching": is_present,
        "decay": is_present,
    }.items():
        distance = np.abs(fit.params[name] - truth[name]) / fit.standard_errors[name]
        assert np.all(distance[among] < 4), name
    edges = fit.network().edges(data=True)
    assert len(edges) == is_present.sum()
    assert all(0 < edge["lower"] < edge["weight"] < edge["upper"] for *_, edge in edges)
    assert hp.log_likelihood(hp.Hawkes(), fit.params, events) == fit.log_likelihood()


@pytest.mark.long
def test_a_frequent_type_that_causes_a_rare_one_has_its_edge():
    truth = {"baseline": [4.0, 0.002], "branching": [[0.3, 0], [0.005, 0]], "decay": 50.0}
    events = hp.simulate(hp.Hawkes(), truth, end=1500, labels=["warning", "outage"])
    fit = hp.fit(hp.Hawkes(), events)
    assert fit.params["branching"][1, 0] < 0.01
    assert set(fit.network().edges) == {("warning", "warning"), ("warning", "outage")}


@pytest.mark.long
def test_a_link_a_hundred_times_as_slow_as_the_rest_is_found():
    truth, _ = sparse_network(5, 5000)
    truth["decay"] = np.full((5, 5), 2.0)
    target, source = np.argwhere((truth["branching"] == 0) & np.tri(5, dtype=bool))[0]
    truth["branching"][target, source] = 0.5
    truth["decay"][target, source] = 0.02
    fit = hp.fit(hp.Hawkes(), hp.simulate(hp.Hawkes(), truth, end=8000))
    assert fit.converged
    assert fit.link_probabilities[target, source] > 0.9
    low, high = np.quantile(fit.draws["decay"][..., target, source], [0.005, 0.995])
    assert low < 0.02 < high < 0.2


@few_draws
@pytest.mark.long
def test_packed_draws_are_the_dense_ones_and_survive_a_file(monkeypatch, tmp_path):
    events = network(5, 2000)[1]
    dense = hp.fit(hp.Hawkes(), events, **SHORT)
    monkeypatch.setattr(presence, "_LEAST_PACKED", 4)
    fit = hp.fit(hp.Hawkes(), events, **SHORT)
    assert isinstance(fit._outcome.draws, PackedDraws)
    is_present = dense.draws["branching"] > 0
    assert fit._outcome.draws.packed.shape[2] == 5 + 3 * is_present.sum(axis=(2, 3)).max()
    assert_array_equal(fit.draws["branching"], dense.draws["branching"])
    assert_array_equal(fit.draws["decay"][is_present], dense.draws["decay"][is_present])
    assert_allclose(fit.link_probabilities, dense.link_probabilities)
    is_known = dense.link_probabilities > 0
    assert_allclose(fit.params["decay"][is_known], dense.params["decay"][is_known])
    assert_allclose(fit.standard_errors["branching"], dense.standard_errors["branching"])
    rows = [name for name in fit.summary().index if "decay" not in name]
    assert_allclose(fit.summary().loc[rows], dense.summary().loc[rows])
    assert dict(fit.network().edges).keys() == dict(dense.network().edges).keys()
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    longer = hp.load(tmp_path / "fit.nc").extend(10)
    assert_equal(longer.draws, hp.fit(hp.Hawkes(), events, **SHORT | {"num_samples": 40}).draws)


@few_draws
@pytest.mark.long
def test_draws_depend_neither_on_the_chunks_nor_on_the_slots(monkeypatch):
    events = network(10, 3000)[1]
    whole = hp.fit(hp.Hawkes(), events, **SHORT)
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0)
    assert_equal(hp.fit(hp.Hawkes(), events, **SHORT).draws, whole.draws)
    monkeypatch.setattr(initial, "_SPARE_SLOTS", 4)  # which overflow
    cramped = hp.fit(hp.Hawkes(), events, **SHORT)
    assert_allclose(cramped.draws["branching"], whole.draws["branching"], rtol=1e-6)


@few_draws
@pytest.mark.long
def test_chains_of_which_only_some_overflow_keep_their_packed_draws(monkeypatch):
    monkeypatch.setattr(presence, "_LEAST_PACKED", 4)
    monkeypatch.setattr(initial, "_SPARE_SLOTS", 4)
    events = network(10, 3000)[1]
    options = SHORT | {"num_chains": 4}
    whole = hp.fit(hp.Hawkes(), events, **options)
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0)  # so that each chain overflows by itself
    fit = hp.fit(hp.Hawkes(), events, **options | {"num_samples": 20}).extend(10)
    assert_allclose(fit.draws["branching"], whole.draws["branching"], rtol=1e-6)


def test_only_the_links_of_an_init_start_present():
    events = hp.Events(np.arange(300.0), np.arange(300) % 30)
    problem = Problem.of(hp.Hawkes(), Sequences(events), {"branching": 0.3 * np.eye(30)})
    problem = problem.with_default_shrinkage()
    posterior = Collapsed.of(problem).posterior
    starts, _ = initial.initial(problem, posterior, 2, np.random.default_rng(0), False)
    assert_array_equal(posterior.is_present(starts, np), [np.eye(30, dtype=bool)] * 2)


@pytest.mark.usefixtures("float64")
def test_the_samplers_likelihood_of_pooled_branching_with_a_latency_is_the_models():
    model = hp.PooledHawkes(own_branching=True, latency=2.0)
    truth = {"baseline": [0.5, 0.5], "branching": 0.2, "decay": 1.0}
    events = [hp.simulate(hp.Hawkes(), truth, end=20, seed=seed) for seed in range(3)]
    problem = Problem.of(model, Sequences(events))
    target = Collapsed.of(problem).target
    flat = np.random.default_rng(0).uniform(0.3, 0.9, len(problem.free))
    (chain,) = initial.chains_at(target.posterior, flat[None])
    computed = jax.jit(lambda target, chain: target.given(chain).with_sums(chain))(target, chain)
    exact = hp.log_likelihood(problem.model, problem.layout.unflatten(flat), events)
    assert computed.log_likelihood.sum() == pytest.approx(exact, rel=1e-11)


@few_draws
@pytest.mark.long
def test_the_weights_of_an_absent_links_components_follow_their_prior():
    events = hp.Events([1.0, 5.0], [0, 1], start=0, end=10)
    fit = hp.fit(hp.Hawkes(hp.SumOfExponentials(2)), events, num_samples=500)
    weights = fit.draws["weights"][fit.draws["branching"] == 0][:, 0]
    assert stats.kstest(weights, "uniform").pvalue > 0.001


@few_draws
@pytest.mark.long
def test_with_no_events_pooled_branching_follows_the_learned_slab():
    """The mean of the slab's rate is 4·√9, so a cross-link's median is far below the outliers'."""
    events = [hp.Events([], start=0, end=1e-6, labels=range(9), name=name) for name in "ab"]
    fit = hp.fit(hp.PooledHawkes(own_branching=True), events, num_samples=2000)
    between = fit.draws["branching"][..., ~np.eye(9, dtype=bool)]
    rates = 2 / fit.sample_stats["cross_link_mean"][..., None]
    share = 1 / 19
    levels = (1 - share) * stats.gamma.cdf(rates * between, 2) + share * stats.gamma.cdf(
        4 * between, 2
    )
    assert levels[between > 0].mean() == pytest.approx(0.5, abs=0.01)


@few_draws
@pytest.mark.long
def test_a_checkpoint_under_shrinkage_is_refused_without_it(tmp_path):
    options = SHORT | {"checkpoint": tmp_path / "run.ckpt"}
    events = network(5, 2000)[1]
    fit = hp.fit(hp.Hawkes(), events, **options)
    assert_equal(hp.fit(hp.Hawkes(), events, **options).draws, fit.draws)
    with pytest.raises(ValueError, match="differs in the priors"):
        hp.fit(hp.Hawkes(shrinkage=False), events, **options)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
def test_ranks_are_uniform_in_simulation_based_calibration():
    """The whole method runs here, with its start and its warm-up (Talts and others, 2018)."""
    rng = np.random.default_rng(0)
    options = {"num_chains": 1, "num_samples": 19 * 15, "progress": False}
    ranks = []
    for seed, (params, events, values) in enumerate(shrunk_draws()[:1500]):
        problem = Problem.of(hp.Hawkes(priors=BASELINE), Sequences(events, _min_events=MOST_EVENTS))
        plan = plan_fit(problem, "collapsed", options | {"seed": seed})
        result = run_plan(problem.with_priors(ResolvedPriors(shrinkage=SHRINKAGE)), plan, seed)
        learned = [result.stats[name][0] for name in ("decay_centre", "decay_spread")]
        draws = np.column_stack([result.draws[0], *learned])[14::15]
        truth = np.hstack(
            [problem.layout.flatten(params), values.centre, np.exp(values.log_spread)]
        )
        ranks.append(
            np.sum(draws < truth, axis=0) + rng.integers(np.sum(draws == truth, axis=0) + 1)
        )
    p_values = [
        stats.chisquare(np.bincount(x // 2, minlength=10)).pvalue for x in np.transpose(ranks)
    ]
    assert min(p_values) > 0.01 / len(p_values)
