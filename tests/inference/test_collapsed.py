"""The default call of the linear models, on data that were not shaped to suit it."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_equal

import hawkes_ppl as hp
from benchmarks.workloads import sparse_network
from hawkes_ppl.results.summary import judged_rows
from tests.zoo import LINEAR, MODELS, events_of, slow_but

SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 30}
few_draws = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def network(types, events, radius=None):
    params, end = sparse_network(types, events)
    if radius:
        params["branching"] *= radius / np.abs(np.linalg.eigvals(params["branching"])).max()
    return params, hp.simulate(hp.Hawkes(decay="shared"), params, end=end)


def judged(fit):
    return judged_rows(fit._problem, fit._outcome, fit._table)


def awkward(name):
    rng = np.random.default_rng(0)
    window = {"start": 0, "end": 40, "labels": [0, 1]}
    times = np.sort(rng.uniform(0, 40, 40))
    types = rng.integers(2, size=40)
    if name == "a radius near 1":
        params = {"baseline": [0.1, 0.1], "branching": [[0.6, 0.39], [0.39, 0.6]], "decay": 2}
        return hp.simulate(hp.Hawkes(), params, end=200)
    return {
        "no events": hp.Events([], **window),
        "one event": hp.Events([3.0], [1], **window),
        "a type with no events": hp.Events(times, 0 * types, **window),
        "no excitation": hp.Events(times, types, **window),
        "heavy ties": hp.Events(times // 8 * 8, types, **window),
    }[name]


@few_draws  # some of these are rightly warned of
@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, {"shrinkage": False}, {"shrinkage": False, "links": "sparse"}], ids=str
)
def test_awkward_data_give_a_wide_posterior_that_converges(options):
    names = ["no events", "one event", "a type with no events", "no excitation", "heavy ties"]
    for name in [*names, "a radius near 1"]:
        events = awkward(name)
        fit = hp.fit(hp.Hawkes(**options), events)
        assert (fit.method, fit.converged) == ("collapsed", True), name
        assert judged(fit)["ess_bulk"].min() >= 400, name
        if name in names:
            assert np.log(fit.draws["decay"]).std(axis=(0, 1)).min() > 1, name


@pytest.mark.long
@pytest.mark.parametrize("links", ["dense", "sparse"])
def test_a_sparse_network_converges_around_its_truth_under_the_released_priors(links):
    truth, events = network(5, 5000)
    fit = hp.fit(hp.Hawkes(links=links, shrinkage=False), events)
    present = truth["branching"] > 0
    assert fit.converged
    assert judged(fit)["ess_bulk"].min() >= 400
    # The dense prior has no mass at 0, so absent links take a share of the baseline.
    checked = {"branching": present, "decay": present} | {"baseline": links == "sparse"}
    for name, among in checked.items():
        distance = np.abs(fit.params[name] - truth[name]) / fit.standard_errors[name]
        assert np.all(distance[among] < 4)
    if links == "sparse":
        assert_equal(np.asarray(fit.link_probabilities) > 0.5, present)
        assert_equal(np.asarray(fit.link_probabilities), (fit.draws["branching"] > 0).mean((0, 1)))


@pytest.mark.slow
def test_with_many_events_the_draws_come_from_the_laplace_approximation():
    events = events_of("exponential", 30_000.0)
    fit, best = (hp.fit(hp.Hawkes(), events, method=method) for method in (None, "mle"))
    assert fit.converged
    assert np.isnan(fit.sample_stats["links_acceptance"]).mean() > 0.9
    assert np.nanmean(fit.sample_stats["laplace_acceptance"]) > 0.8
    for name, error in best.standard_errors.items():
        assert np.all(np.abs(fit.params[name] - best.params[name]) < 0.5 * error)
        assert_allclose(fit.standard_errors[name], error, rtol=0.15)


@few_draws
@pytest.mark.slow
def test_a_call_that_was_written_for_nuts_still_works():
    events = events_of("exponential", 50.0)
    fit = hp.fit(hp.Hawkes(shrinkage=False), events, target_accept=0.95, **SHORT)
    assert fit.sample_stats["diverging"].dtype == bool
    assert not fit.idata.sample_stats["diverging"].any()
    # `lp` is the density of the logarithms, up to a constant.
    priors = hp.Hawkes().default_priors(hp.models.Sequences(events))
    exact = []
    for index in range(0, 30, 6):
        params = {name: draws[1, index] for name, draws in fit.draws.items()}
        with jax.enable_x64(True):
            prior = sum(np.sum(priors[n].log_prob(x) + np.log(x)) for n, x in params.items())
        exact.append(float(prior) + hp.log_likelihood(hp.Hawkes(), params, events))
    assert np.ptp(fit.sample_stats["lp"][1, ::6] - np.array(exact)) < 1e-8


@few_draws
@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["power law", "periodic", "covariates", "marked", "state-dependent"]
)
def test_it_agrees_with_nuts(name):
    runs = {"nuts": {"target_accept": 0.95}, "collapsed": {"num_samples": 2000}}
    assert (
        hp.compare_samplers(MODELS[name], events_of(name, 3000.0), runs).summary()["agrees"].all()
    )


def sequences_with_histories_and_ties():
    whole = [hp.simulate(hp.Hawkes(), LINEAR, end=400, seed=seed) for seed in range(3)]
    tied = [hp.Events(x.times.round(1), x.types, start=0, end=400) for x in whole]
    return [tied[0].split(0.3)[1], tied[1], hp.Events([], start=0, end=5, labels=[0, 1]), tied[2]]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("decay", slow_but([], ["pair", "shared"]))
def test_the_blackjax_algorithm_keeps_the_double_sum_up_to_date(decay):
    model = hp.Hawkes(decay=decay)
    events = sequences_with_histories_and_ties()
    algorithm = hp.inference.collapsed(model, events, num_warmup=0)
    state = algorithm.init(LINEAR | {"decay": 2.0})
    for index in range(6):
        if index == 3:  # as another kernel would
            state = state._replace(position=state.position | {"decay": 3 * state.position["decay"]})
        before = state
        (state, info) = algorithm.step(jax.random.key(index), state)
        assert np.any(before.position["branching"] != state.position["branching"])
        exact = hp.log_likelihood(model, jax.device_get(state.position), events)
        assert_allclose(state.latent["computed"].log_likelihood.sum(), exact, rtol=1e-11)
    assert {"links", "scale"} <= set(info)


@pytest.mark.long
@pytest.mark.parametrize("links", ["dense", "sparse"])
def test_ranks_are_uniform_in_simulation_based_calibration(links):
    priors = {"baseline": dist.Gamma(4.0, 8.0), "branching": dist.Gamma(2.0, 8.0)}
    priors |= {"decay": dist.LogNormal(0.0, 1.5)}
    priors |= {"link_density": dist.Beta(2.0, 2.0)} if links == "sparse" else {}
    model = hp.Hawkes(links=links, priors=priors)
    assert hp.calibrate(model, labels=[0, 1], end=60, max_events=1000, thin=10).uniform


@pytest.mark.parametrize("method", ["nuts", "gibbs", "mle"])
def test_a_method_that_cannot_fit_sparse_links_names_one_that_can(method):
    with pytest.raises(ValueError, match="Use method='collapsed'"):
        hp.fit(hp.Hawkes(links="sparse"), hp.Events([1, 2, 4]), method=method)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.Hawkes(links="few"), "'dense', 'sparse'"),
        (lambda: hp.Hawkes(links="sparse", fixed={"link_density": 1}), "between 0 and 1"),
        (lambda: hp.Hawkes(links="sparse", priors={"link_density": dist.Gamma(2)}), "such as Beta"),
        (
            lambda: hp.fit(hp.Hawkes(links="sparse"), events_of("gaps", 50.0), method="mcem"),
            "gibbs",
        ),
        (lambda: hp.fit(hp.Hawkes(), hp.Events([1, 2]), target_accept=2), "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
