import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

import hawkes_ppl as hp
from tests.zoo import CASES, LINEAR, MARKED, events_of, fit_at, true_fit

ONE = {"baseline": 0.5, "branching": 0.6, "decay": 2.0}
BURST = hp.Events([1, 8, 9.5, 9.8, 9.9, 10], start=0, end=10)
EXCITED = 1.2 * np.exp(-2 * (10 - BURST.times)).sum()


def within(samples, expected, errors=4):
    return np.all(abs(samples.mean(axis=0) - expected) < errors * stats.sem(samples, axis=0))


def test_the_mean_and_the_first_wait_match_their_closed_forms():
    found = fit_at(hp.Hawkes(), ONE, BURST).forecast(4.0, num_samples=40_000, bins=4)
    settled = 0.5 / 0.4
    pace = 2 * 0.4
    t = np.arange(1, 5)
    mean = settled * t + (0.5 + EXCITED - settled) * -np.expm1(-pace * t) / pace
    assert within(found.binned[..., 0].cumsum(axis=1), mean)
    for wait in (0.1, 1.0, 4.0):
        silence = np.exp(-0.5 * wait + EXCITED * np.expm1(-2 * wait) / 2)
        assert within(found.waits[:, 0] > wait, silence)
    assert found.summary()["at_least_one"].item() == np.isfinite(found.waits).mean()


@pytest.mark.parametrize(
    ("sharing", "shape", "size"), [("pair", (6, 6), 0), ("pair", (6, 6), 60), ("shared", (), 60)]
)
def test_short_paths_of_many_types_have_the_mean_counts_of_the_moment_equations(
    sharing, shape, size
):
    rng = np.random.default_rng(0)
    baseline = rng.uniform(0, 0.3, 6)
    decay = rng.uniform(0.5, 4, shape)
    branching = rng.uniform(0, 0.3, (6, 6)) * (rng.random((6, 6)) < 0.7)
    params = {"baseline": baseline, "branching": branching, "decay": decay}
    types = rng.choice(6, size, p=[0.6, 0.2, 0, 0.15, 0.05, 0])
    past = hp.Events(rng.uniform(0, 3, size), types, start=0, end=3, labels=range(6))
    fit = fit_at(hp.Hawkes(decay=sharing), params, past)
    left = np.exp(-np.multiply.outer(3 - past.times, np.broadcast_to(decay, (6, 6))))
    excited = branching * decay * np.einsum("ets,es->ts", left, np.eye(6)[past.types])

    def slope(time, state):
        excitation = state[6:].reshape(6, 6)
        rates = baseline + excitation.sum(axis=1)
        return np.append(rates, decay * (branching * rates - excitation))

    expected = solve_ivp(slope, (0, 3), np.append(np.zeros(6), excited), rtol=1e-9).y[:6, -1]
    assert within(fit.forecast(3.0, num_samples=40_000).counts, expected)


@pytest.mark.parametrize(("model", "params"), [(hp.Hawkes(), LINEAR), (hp.MarkedHawkes(), MARKED)])
def test_each_path_follows_its_own_draw(model, params):
    past = hp.Events([], start=0, end=0, labels=[0, 1])
    draws = [params, params | {"baseline": [0.1, 4]}]
    counts = fit_at(model, draws, past).forecast(2000, num_samples=200).counts.reshape(2, 100, 2)
    assert all(
        within(own / 2000, hp.stationary_rate(model, p))
        for own, p in zip(counts, draws, strict=True)
    )


@pytest.mark.parametrize("name", ["latent jumps", "gaps", "hidden"])
@pytest.mark.slow
def test_an_unobserved_past_gives_the_chance_of_silence_that_a_filter_does(name):
    fit = true_fit(name, 20.0)
    past = fit.events if name == "gaps" else fit.events.split(at=fit.events.times[-1])[0]
    quiet = hp.Events([], history=past, end=past.end + 0.7)
    expected = np.exp(fit.log_likelihood(quiet, num_particles=2000))
    silent = fit.forecast(0.7, history=past, num_samples=5000).counts.sum(axis=1) == 0
    assert within(silent.reshape(50, 100).mean(axis=1), expected)


def test_intervals_cover_when_the_parameters_are_uncertain():
    """For a Poisson process the posterior is a gamma law, and a prior draw is the truth."""
    rng = np.random.default_rng(0)
    model = hp.Hawkes(fixed={"branching": 0, "decay": 1})
    covered = []
    for seed, rate in enumerate(rng.gamma(3, 10, 300)):
        past = hp.Events(rng.random(rng.poisson(rate)), start=0, end=1)
        draws = [{"baseline": x} for x in rng.gamma(3 + len(past), 1 / 1.1, 40)]
        counts = fit_at(model, draws, past).forecast(5, num_samples=40, seed=seed).counts[:, 0]
        outcome = rng.poisson(5 * rate)
        covered.append(np.sum(counts < outcome) + rng.integers(np.sum(counts == outcome) + 1))
    assert stats.binomtest(sum(2 <= rank <= 38 for rank in covered), 300, 37 / 41).pvalue > 0.001


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")  # of short chains
def test_ninety_percent_intervals_of_fitted_processes_cover_ninety_percent():
    priors = {
        "baseline": dist.Gamma(20, 20),
        "branching": dist.Uniform(0.2, 0.8),
        "decay": dist.Gamma(8, 4),
    }
    rng = np.random.default_rng(0)
    model = hp.Hawkes(priors=priors)
    covered = 0
    for seed in range(400):
        truth = {
            "baseline": rng.gamma(20, 1 / 20),
            "branching": rng.uniform(0.2, 0.8),
            "decay": rng.gamma(8, 1 / 4),
        }
        past, future = hp.simulate(model, truth, end=90, seed=seed).split(at=40)
        fit = hp.fit(model, past, num_chains=1, num_warmup=100, num_samples=300, seed=seed)
        ((lower, upper),) = (
            fit.forecast(50, seed=1000 + seed).summary()[["lower", "upper"]].to_numpy()
        )
        covered += lower <= len(future) <= upper
    print(f"{covered} of 400 covered")
    assert stats.binomtest(int(covered), 400, 0.9).pvalue > 0.001


def test_durations_dates_and_newer_history():
    model, params = CASES["exponential"]
    events = hp.simulate(model, params, start="2024-01-01", end="2024-03-01", labels=["a", "b"])
    train, test = events.split(0.5)
    fit = fit_at(model, params, train)
    found = fit.forecast(pd.Timedelta("60h"), history=test, bins="1D")
    edges = ["2024-03-01", "2024-03-02", "2024-03-03", "2024-03-03 12:00"]
    assert list(found.bin_edges) == list(map(pd.Timestamp, edges))
    assert np.array_equal(found.counts, fit.forecast(2.5, history=events).counts)
    assert_allclose(
        found.by_time(cumulative=True).loc["(all)", "mean"].iloc[-1], found.counts.sum(1).mean()
    )
    wait = found.summary().loc["a", "median_wait"]
    assert np.mean(found.waits[:, 0] <= wait / pd.Timedelta("1D")) == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize(
    ("name", "wild"),
    [
        ("exponential", {"branching": 3.0}),
        ("marked", {"jump_rate": 1e-7}),
        ("graph", {"source_jump": 9.0}),
        ("state-dependent", {"branching": 3.0}),
    ],
)
def test_explosive_draws_are_counted_and_kept(name, wild):
    model, params = CASES[name]
    fit = fit_at(model, [params] * 3 + [params | wild], events_of(name))
    with pytest.warns(hp.FitWarning, match="5 of 20 paths passed max_events=3,000"):
        found = fit.forecast(100, num_samples=20, max_events=3000)
    assert found.exploded.tolist() == [False] * 15 + [True] * 5
    totals = found.counts.sum(axis=1)
    assert totals[:15].max() < 1000 < totals[15:].min()
    assert "5 exploded" in repr(found)


@pytest.mark.parametrize("horizon", [0, -1, np.nan, np.inf, "soon", "7", None, "-1D"])
def test_a_horizon_must_be_positive(horizon):
    dated = hp.Events(["2024-01-01", "2024-01-05"])
    with pytest.raises(ValueError, match="horizon must be a positive length"):
        fit_at(hp.Hawkes(), ONE, dated).forecast(horizon)


def test_other_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="have no unit"):
        fit_at(hp.Hawkes(), ONE, BURST).forecast("1D")
    with pytest.raises(ValueError, match=r"history=fit.events\[0\]"):
        fit_at(hp.Hawkes(), ONE, [BURST, BURST]).forecast(1)
    with pytest.raises(ValueError, match="the label 'new'"):
        fit_at(hp.Hawkes(), ONE, BURST).forecast(1, history=hp.Events([1], ["new"]))
