"""What each paper's model gives with no option."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.scoring import calibrated
from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.marks.gamma_jumps import non_centred
from hawkes_ppl.models.linear.observation.hidden_types import aligned
from hawkes_ppl.models.switching import coarse
from tests.inference.test_state_fits import MODEL
from tests.oracles.states import PAPER, TRUTH

long = pytest.mark.long
TOO_NARROW = pytest.mark.xfail(reason="the bumps at short lags are much wider", strict=True)
unconverged = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def hidden_cause():
    branching = np.zeros((4, 4))
    branching[:3, 3] = 0.9
    truth = {"baseline": [0.1, 0.1, 0.1, 0.15], "branching": branching, "decay": 3.0}
    return hp.simulate(hp.Hawkes(decay="shared", hidden=1), truth, end=1500)


@long
@pytest.mark.parametrize("links", ["dense", "sparse"])
def test_a_hidden_cause_leaves_no_direct_link(links):
    fit = hp.fit(hp.Hawkes(decay="shared", hidden=1, links=links), hidden_cause())
    assert fit.converged
    assert fit.params["branching"][:3, :3].max() < 0.1
    assert fit.params["branching"][:3, 3].min() > 0.5


@long
def test_more_hidden_types_than_the_data_hold_converge_in_what_is_identified():
    truth = {"baseline": 0.5, "branching": 0.5, "decay": 2.0}
    events = hp.simulate(hp.Hawkes(), truth, end=200)
    fit = hp.fit(hp.Hawkes(decay="shared", hidden=2), events)
    assert fit.converged
    assert any("Hidden types" in note for note in fit.notes)
    low, high = fit.summary().loc["decay", ["2.5%", "97.5%"]]
    assert low < 2 < high


@long
@unconverged
def test_hidden_types_take_rounded_times_and_answer_questions():
    exact = hidden_cause().split(at=150)[0]
    events = hp.Events(np.floor(exact.times), exact.types, start=0, end=150, resolution=1)
    (train, test) = events.split(at=120)
    short = {"num_warmup": 20, "num_samples": 20}
    fit = hp.fit(hp.Hawkes(decay="shared", hidden=2, links="sparse"), train, **short)
    assert fit.link_probabilities.shape == (5, 5)
    counts = np.histogram2d(test.times, test.types, [30, 3], [[120, 150], [0, 3]])[0]
    unlinked = fit.params | {"branching": 0.0, "baseline": 0.2}
    score = hp.log_likelihood(fit.model, unlinked, test, num_particles=2)
    assert score == pytest.approx(stats.poisson.logpmf(counts, 0.2).sum())
    assert len(fit.residuals().p_values) == len(train)
    assert fit.forecast(5, num_samples=4).counts.shape == (4, 3)
    assert len(fit.attribution(num_draws=2).to_frame()) == len(train)
    assert_array_equal(fit.extend(2).draws["decay"][:, :20], fit.draws["decay"])


def test_hidden_labels_are_matched_across_draws():
    model = hp.Hawkes(hidden=2)
    rng = np.random.default_rng(0)
    declared = model.parameters(Sequences(hp.Events([1, 2], [0, 1])))
    one = {name: rng.random(each.shape) for name, each in declared.items()}
    order = [0, 1, 3, 2]
    other = {n: x[order][:, order] if x.ndim > 1 else x[order] for n, x in one.items()}
    found = aligned(declared, 2, {name: np.stack([one[name], other[name]])[None] for name in one})
    for name, draws in found.items():
        assert_array_equal(draws[0], [one[name]] * 2)


def test_the_standardisation_of_jumps_is_inverted_far_into_both_tails(float64):
    log_ratios = np.array([-3000, -40, -1, 0, 1e-9, 0.5, 3, 8])
    assert_allclose(non_centred._log_ratio(non_centred._root(log_ratios))[0], log_ratios, atol=1e-9)


@long
@pytest.mark.parametrize("name", ["plain", "marked"])
def test_gibbs_converges_by_default_and_agrees_with_the_plain_sweep(name):
    marks = {"jump_shape": 2.0, "jump_rate": 2.0, "initial_excitation": 0.1}
    model, own = (
        (hp.Hawkes(), {"branching": 0.5}) if name == "plain" else (hp.MarkedHawkes(), marks)
    )
    events = hp.simulate(model, {"baseline": 0.5, "decay": 2.0} | own, end=600)
    runs = {"gibbs": {}, "plain": {"method": "gibbs", "sweep": "plain"}}
    found = hp.compare_samplers(model, events, runs)
    assert found.summary()["agrees"].all()
    assert found.fits["gibbs"].draws["decay"].shape[1] <= 600
    assert set(found.fits["plain"].sample_stats) < set(found.fits["gibbs"].sample_stats)


def test_a_sweep_that_the_model_lacks_is_refused():
    with pytest.raises(ValueError, match=r"'collapsed'.*'plain'"):
        hp.fit(hp.Hawkes(), hp.Events([1, 2, 4]), method="gibbs", sweep="paper")


@long
def test_the_switching_sampler_converges_and_vi_has_its_standard_deviations(switching_data):
    exact = hp.fit(MODEL, switching_data[0], method="gibbs")
    assert exact.summary()["ess_bulk"].min() >= 400
    ratios = {
        name: hp.fit(MODEL, switching_data[0], method="vi", intervals=name).summary()["sd"]
        / exact.summary()["sd"]
        for name in ("laplace", "mean-field")
    }
    assert ratios["laplace"].between(0.8, 1.25).all()
    assert ratios["mean-field"].filter(like="max_rate").max() < 0.6


def test_the_surrogate_has_the_switching_likelihood_to_second_order(float64, monkeypatch):
    monkeypatch.setattr(coarse, "_LEAST_KEPT", 1)
    sequences = Sequences(hp.simulate(PAPER, TRUTH, end=100))
    params = PAPER._parameter_space(sequences).resolve(TRUTH)
    data = PAPER.prepare(sequences)
    few = coarse.build(params, data)
    assert np.count_nonzero(few.data.nodes.weight) < np.count_nonzero(data.nodes.weight) / 2

    def error(step):
        moved = params | {"weights": params["weights"] + step}
        return abs(np.sum(coarse.log_likelihood(moved, few) - PAPER._log_density(moved, data)))

    assert error(0) < 1e-9
    assert error(0.002) / error(0.001) == pytest.approx(8, rel=0.1)


def poisson_events(count, seed):
    return hp.Events(np.random.default_rng(seed).uniform(0, count, count), start=0, end=count)


@pytest.mark.slow
def test_with_no_weights_the_switching_sampler_covers_the_ridge_of_its_two_parameters():
    """`max_rate` integrates out, which leaves the base activation's density in closed form."""
    priors = {"max_rate": dist.Gamma(1.0, 0.05), "base_activation": dist.Normal(0.0, 3.0)}
    model = hp.SwitchingHawkes(hp.BetaBasis(1.0, [(2, 2, 0)]), priors=priors, fixed={"weights": 0})
    fit = hp.fit(model, poisson_events(300, 0))
    base = np.linspace(-15, 15, 3001)
    exposure = 300 * special.expit(base) + 0.05
    log_density = 300 * special.log_expit(base) - 301 * np.log(exposure) - base**2 / 18
    means = np.array([301 / exposure, base]) @ special.softmax(log_density)
    table = fit.summary().loc[["max_rate", "base_activation"]]
    assert fit.converged
    assert np.all(abs(table["mean"] - means) < 4 * table["mcse_mean"])


@long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [100, 500, 2000])
@pytest.mark.filterwarnings("ignore:The data show no evidence")
def test_the_default_switching_fit_converges_on_a_poisson_process(count, seed):
    fit = hp.fit(hp.SwitchingHawkes(), poisson_events(count, seed))
    assert fit.converged
    assert_allclose(fit.intensity(np.linspace(1, count, 99))["mean"].mean(), 1, rtol=0.1)


@long
@unconverged  # em is slow where max_rate is far above the mean rate
@pytest.mark.parametrize("lag", [pytest.param(0.01, marks=TOO_NARROW), 3.0])
def test_the_default_basis_finds_an_influence_on_any_time_scale(lag):
    true = hp.SwitchingHawkes(hp.BetaBasis(2 * lag, [(20, 20, 0)]))
    params = {"max_rate": 2 + 0.5 / lag, "base_activation": -np.log(1 + 0.5 / lag), "weights": lag}
    train, test = hp.simulate(true, params, end=12_000).split(0.5)
    fit = hp.fit(hp.SwitchingHawkes(), train, method="em")
    poisson = len(test) * (np.log(len(train) / 6000) - len(train) / len(test))
    assert fit.log_likelihood(test) - poisson > 0.7 * (
        hp.log_likelihood(true, params, test) - poisson
    )


@long
def test_the_default_graph_fit_of_enron_beats_adam_stopped_early(emails):
    train, test = emails.split(at=1_007_164_800)
    with pytest.warns(hp.FitWarning, match="varies slowly"):  # the mail grows over the years
        fit = hp.fit(hp.GraphHawkes(), train)
    assert fit.log_likelihood(test) > -59_163
    assert np.mean(fit.anomalies(test)["p_value"] <= 0.01) == pytest.approx(0.01, abs=0.005)


@long
def test_a_graph_of_one_edge_finds_its_rate_and_a_silent_node_keeps_the_prior():
    times = np.sort(np.random.default_rng(0).uniform(0, 100, 400))
    ends = {"sources": ["a"] * 400, "destinations": ["b"] * 400, "labels": ["a", "b", "c"]}
    with pytest.warns(hp.FitWarning, match="no evidence of excitation"):
        fit = hp.fit(hp.GraphHawkes(rank=1), hp.Events(times, **ends, start=0, end=100))
    assert fit.converged
    assert ["'c' has no event" in fit.notes[0], "one edge" in fit.notes[1]] == [True, True]
    assert fit.forecast(50, num_samples=100).counts.sum(axis=1).mean() == pytest.approx(
        200, rel=0.15
    )
    assert np.log(fit.draws["source_baseline"]).std(axis=(0, 1))[2] > 1


def test_conformal_p_values_are_uniform_whatever_the_scores_distribution():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"surprise": rng.gamma(0.3, size=5000), "p_early": rng.beta(1, 9, 5000)})
    table.loc[4000, "surprise"] = np.inf
    found = calibrated(table[2000:], table[:2000])
    assert 4000 in found.index[:5]
    assert found["p_value"].is_monotonic_increasing
    assert stats.kstest(found["p_value"], "uniform").pvalue > 0.001
