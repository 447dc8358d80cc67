"""Fits, scores and forecasts of rounded times agree with independent computations."""

import json
import re

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from hawkes_ppl.inference import rounded_em
from hawkes_ppl.inference.mcmc import driver
from tests.conformance.test_lowering import Caught, lowered
from tests.traps import quietly, warned
from tests.zoo import LINEAR, fit_at

TRUTH = {"baseline": 0.5, "branching": 0.6, "decay": 2.0}
COUNTS = [2, 3, 0, 1]


def rounded(events, step=1.0):
    times = np.floor(events.times / step) * step
    window = {"start": events.start, "end": events.end}
    return hp.Events(times, events.types, **window, resolution=step)


def simulated(end, seed=0, **changes):
    return hp.simulate(hp.Hawkes(), TRUTH | changes, end=end, seed=seed)


def by_simulation(baseline, branching, decay, rng, bins=4):
    """The counts in unit bins under each set of parameters, generation by generation."""
    path = np.repeat(np.arange(len(baseline)), rng.poisson(baseline * bins))
    times = rng.uniform(0, bins, len(path))
    counts = np.zeros((len(baseline), bins), int)
    for _ in range(12):  # beyond that a path has too many events to match
        np.add.at(counts, (path, times.astype(int)), 1)
        parent = np.repeat(np.arange(len(path)), rng.poisson(branching[path]))
        path, times = path[parent], times[parent] + rng.exponential(1 / decay[path[parent]])
        path = path[times < bins]
        times = times[times < bins]
    return counts


FEW_BINS = hp.Events(np.repeat(range(4), COUNTS), start=0, end=4, resolution=1)


@pytest.mark.long
def test_the_posterior_on_a_few_bins_is_that_of_rejection_sampling():
    rng = np.random.default_rng(0)
    size = 6_000_000
    drawn = rng.gamma(2, 1 / 2, size), rng.beta(2, 2, size), rng.lognormal(1, 1.2, size)
    kept = np.all(by_simulation(*drawn, rng) == COUNTS, axis=1)
    priors = {
        "baseline": dist.Gamma(2, 2),
        "branching": dist.Beta(2, 2),
        "decay": dist.LogNormal(1, 1.2),
    }
    with pytest.warns(hp.FitWarning, match="no evidence of excitation"):
        fit = hp.fit(hp.Hawkes(priors=priors), FEW_BINS, num_samples=6000)
    for name, values in zip(priors, drawn, strict=True):
        assert stats.ks_2samp(values[kept], fit.draws[name][:, ::4].ravel()).pvalue > 0.001


@pytest.mark.parametrize(
    "case",
    [
        pytest.param("whole", marks=pytest.mark.slow),
        *(pytest.param(x, marks=pytest.mark.long) for x in ("later", "gap")),
    ],
)
def test_the_score_is_the_probability_of_the_counts(case):
    rng = np.random.default_rng(0)
    counts = by_simulation(*(np.full(3_000_000, x) for x in TRUTH.values()), rng)
    matches = counts == COUNTS
    events = FEW_BINS
    hits = matches.all(axis=1).sum()
    total = len(counts)
    if case == "later":
        events = events.split(at=2)[1]
        total = matches[:, :2].all(axis=1).sum()
    if case == "gap":
        events = events.hide([(2, 3)])
        hits = matches[:, [0, 1, 3]].all(axis=1).sum()
    found = hp.log_likelihood(hp.Hawkes(), TRUTH, events)
    assert found.standard_error < 0.15
    assert found == pytest.approx(
        np.log(hits / total), abs=4 * np.hypot(found.standard_error, hits**-0.5)
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A baseline that varies slowly")  # a false alarm on this sample
def test_as_the_resolution_vanishes_the_fit_becomes_the_exact_one():
    events = simulated(400)
    fine = rounded(events, 2.0**-12)
    one, other = (hp.fit(hp.Hawkes(), x, num_samples=1000).summary() for x in (events, fine))
    assert np.all(
        abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse_mean"], other["mcse_mean"])
    )
    assert_allclose(other["sd"], one["sd"], rtol=0.08)
    expected = hp.log_likelihood(hp.Hawkes(), TRUTH, events) + len(events) * np.log(2.0**-12)
    found = hp.log_likelihood(hp.Hawkes(), TRUTH, fine)
    assert found == pytest.approx(expected, abs=4 * found.standard_error + 0.05)


@pytest.mark.long
def test_daily_counts_give_the_truth_back_and_answer_every_question(tmp_path):
    train, test = rounded(simulated(1500, seed=1)).split(0.8)
    fit = hp.fit(hp.Hawkes(), train)
    table = fit.summary()
    assert fit.method == "augmented"
    assert np.all(abs(table["mean"] - list(TRUTH.values())) < 3 * table["sd"])
    assert np.all(
        abs(hp.fit(hp.Hawkes(), train, method="mcem").summary()["estimate"] - table["mean"])
        < table["sd"] / 2
    )
    scores = hp.compare({"Hawkes": fit}, test)
    poisson = stats.poisson(len(train) / 1200).logpmf(test._counts()).sum()
    assert scores.loc["Poisson", "log_likelihood"] == pytest.approx(poisson)
    assert scores.loc["Hawkes", "log_likelihood"] == pytest.approx(fit.log_likelihood(test), abs=4)
    assert fit.attribution().triggered_share == pytest.approx(fit.params["branching"], abs=0.02)
    assert fit.predictive_check().summary()["p_value"].min() > 0.01
    assert len(fit.intensity([3.5, 7.0], num_draws=5)) == 2
    fit.report(tmp_path / "report.html", held_out=test)
    fit.save(tmp_path / "fit.nc")
    longer = hp.load(tmp_path / "fit.nc").extend(5)
    assert_array_equal(longer.draws["decay"], fit.extend(5).draws["decay"])


@pytest.mark.long
@pytest.mark.parametrize(("baseline", "end"), [(0.5, 300), (100.0, 150)], ids=["small", "large"])
def test_residuals_pass_the_true_model_at_their_nominal_rate_and_fail_a_wrong_one(baseline, end):
    params = TRUTH | {"baseline": baseline}
    p_values = []
    for seed in range(40):
        events = rounded(simulated(end, seed, baseline=baseline))
        p_values.append(fit_at(hp.Hawkes(), params, events).residuals(seed=seed).ks_p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
    wrong = params | {"baseline": baseline * 2.5, "branching": 0.01}
    assert fit_at(hp.Hawkes(), wrong, events).residuals().ks_p_value < 0.01


@pytest.mark.long
def test_a_forecast_has_the_distribution_of_the_next_count():
    rng = np.random.default_rng(0)
    counts = by_simulation(*(np.full(2_000_000, x) for x in TRUTH.values()), rng, 3)
    expected = counts[np.all(counts[:, :2] == COUNTS[:2], axis=1), 2]
    fit = fit_at(hp.Hawkes(), TRUTH, FEW_BINS.split(at=2)[0])
    means = [fit.forecast(1, seed=seed).counts.mean() for seed in range(20)]
    error = np.hypot(stats.sem(means), stats.sem(expected))
    assert np.mean(means) == pytest.approx(expected.mean(), abs=4 * error)


@pytest.mark.long
@pytest.mark.parametrize("types", [1, 2])
def test_large_counts_are_fitted_by_their_bins_even_from_mid_process(types):
    truth = TRUTH if types == 1 else LINEAR | {"decay": 1.0}
    truth = truth | {"baseline": 300 * np.array(truth["baseline"])}
    model = hp.Hawkes(decay="shared")
    later = rounded(hp.simulate(model, truth, end=1100)).split(at=100)[1]
    fit = hp.fit(model, later._replace(history=None))
    assert (fit.method, fit.converged) == ("binned", True)
    assert "approximate likelihood" in " ".join(fit.notes)
    for name, value in truth.items():
        assert np.all(abs(fit.params[name] - value) < 3.5 * fit.standard_errors[name])


@pytest.mark.long
def test_a_step_in_large_counts_is_not_taken_for_excitation():
    counts = np.random.default_rng(0).poisson(np.repeat([300, 360], 500))
    events = hp.Events(np.repeat(range(1000), counts), start=0, end=1000, resolution=1)
    fit = quietly(hp.Hawkes(), events)
    assert fit.method == "binned"
    assert warned(fit, "baseline")


@pytest.mark.long
def test_the_command_forecasts_monthly_counts_by_calendar_months(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = rounded(simulated(120, decay=1.0, baseline=1.0))._counts().ravel().astype(int)
    months = pd.date_range("2014-01-01", periods=120, freq="MS")
    pd.DataFrame({"month": months, "cases": counts}).to_csv("cases.csv", index=False)
    assert (
        main(
            ["fit", "cases.csv", "--time", "month", "--count", "cases", "--out", "fit.nc", "--json"]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["num_events"] == counts.sum()
    assert main(["forecast", "fit.nc", "--horizon", "3 months", "--out", "next.csv"]) == 0
    assert pd.read_csv("next.csv")["until"].tolist() == ["2024-02-01", "2024-03-01", "2024-04-01"]


@pytest.mark.parametrize(("step", "warned"), [(1.0, True), (1 / 24, True), (1 / 1440, False)])
def test_times_on_a_coarse_grid_give_a_warning_with_the_argument(step, warned):
    events = hp.Events(rounded(simulated(2000), step).times)
    found = " ".join(fit_at(hp.Hawkes(), TRUTH, events).warnings)
    assert (f"resolution={str(step)[:6].removesuffix('.0')}" in found) == warned


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (hp.Hawkes(), {"method": "mle"}, "method='augmented'"),
        (hp.Hawkes(links="sparse"), {"method": "binned"}, "method='augmented'"),
        (hp.Hawkes(hidden=1), {"method": "augmented"}, "gibbs"),
        (hp.MarkedHawkes(), {}, "No model has both"),
        (hp.SwitchingHawkes(), {}, "takes only exact ones"),
    ],
)
def test_what_needs_exact_times_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        hp.fit(model, FEW_BINS, **options)


@pytest.mark.long
@pytest.mark.parametrize("method", ["augmented", "binned", "mcem"])
def test_the_step_lowers_for_cuda_with_no_call_to_the_host(method, monkeypatch):
    module, name = (rounded_em, "_step") if method == "mcem" else (driver, "_chunk")
    jitted = getattr(module, name)

    def catch(*arguments):
        raise Caught(lowered(jitted, *arguments))

    monkeypatch.setattr(module, name, catch)
    with pytest.raises(Caught) as caught:
        hp.fit(hp.Hawkes(), rounded(simulated(50)).hide([(3, 4)]), method=method)
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)", caught.value.args[0])


@pytest.mark.long
def test_several_sequences_with_a_sum_of_exponentials_are_maximised_and_scored_together():
    each = [rounded(simulated(100, seed, decay=0.5)) for seed in range(6)]
    model = hp.Hawkes(hp.SumOfExponentials(decays=[0.5, 5.0]))
    fit = hp.fit(model, each, method="mcem")
    truth = {"baseline": 0.5, "branching": 0.6, "weights": [1.0, 0.0]}
    together = fit.log_likelihood()
    alone = [fit.log_likelihood(x) for x in each]
    error = np.linalg.norm([x.standard_error for x in (together, *alone)])
    assert together == pytest.approx(sum(alone), abs=4 * error)
    gain = together - hp.log_likelihood(model, truth, each)
    assert -4 * error < gain < stats.chi2(3).isf(0.001) / 2 + 4 * error
