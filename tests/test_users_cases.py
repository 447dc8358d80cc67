"""Degenerate data, and what users of other packages trip over where no other test has it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests.zoo import CASES

WINDOW = {"start": 0, "end": 50}
DEGENERATE = {
    "no events": [],
    "one event": [20.0],
    "one instant": [20.0] * 30,
    "regular": np.arange(1.0, 50),
    "Poisson": np.random.default_rng(0).uniform(0, 50, 50),
}
MODELS = {
    "exponential": (hp.Hawkes(), ["mle", "em", "adam", "nuts", "gibbs", "mcem"]),
    "power law": (hp.Hawkes("power-law"), ["mle", "nuts"]),
    "periodic": (hp.Hawkes(baseline=hp.Periodic(10, 2)), ["mle", "em"]),
    "hidden": (hp.Hawkes(hidden=1), ["gibbs"]),
    "marked": (hp.MarkedHawkes(), ["mle", "gibbs"]),
    "latent jumps": (hp.MarkedHawkes(), ["gibbs"]),
    "graph": (hp.GraphHawkes(rank=1), ["adam", "em"]),
    "state-dependent": (hp.StateDependentHawkes(), ["mle"]),
    "switching": (CASES["switching"][0], ["vi", "em", "gibbs"]),
}
RUNS = [(name, method) for name, (_, methods) in MODELS.items() for method in methods]
QUICK = [("exponential", "mle"), ("exponential", "em"), ("graph", "em")]


@pytest.mark.parametrize(
    ("name", "method"),
    [run if run in QUICK else pytest.param(*run, marks=pytest.mark.long) for run in RUNS],
)
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_give_finite_results_at_their_own_rate(name, method, case):
    times = DEGENERATE[case]
    more = {"jumps": np.linspace(0.5, 1, len(times)), "labels": [0]} if name == "marked" else {}
    if name == "graph":
        more = {"sources": [0] * len(times), "destinations": [1] * len(times), "labels": [0, 1]}
    short = (
        {"num_chains": 2, "num_warmup": 100, "num_samples": 100}
        if method in ("nuts", "gibbs")
        else {}
    )
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        fit = hp.fit(MODELS[name][0], hp.Events(times, **WINDOW, **more), method=method, **short)
        assert all(np.isfinite(value).all() for value in fit.params.values())
        assert np.isfinite(fit.log_likelihood())
        assert "nan" not in repr(fit).lower().split()
        assert np.isfinite(fit.residuals().p_values).all()
        # One hidden parent explains any ties, at a lag too short for a particle filter to find.
        is_unbounded = (name, case) == ("hidden", "one instant")
        assert any("has no maximum" in warning for warning in fit.warnings) == is_unbounded
        if is_unbounded:
            return
        # No honest fit is far below the constant rate, which all but observed jumps allow.
        constant = len(times) * (np.log(max(len(times), 1) / 50) - 1)
        exact = method in ("mle", "adam") and name != "marked"
        assert fit.log_likelihood() > constant - (0.01 if exact else 10)


@pytest.mark.parametrize("times", [[], [3.0], [3.0, 3.0]])
def test_without_a_window_degenerate_data_ask_for_one(times):
    with pytest.raises(ValueError, match="ass start and end"):
        hp.fit(hp.Hawkes(), hp.Events(times))


@pytest.mark.parametrize("case", ["regular", "Poisson"])
def test_data_with_no_excitation_get_none(case):
    rng = np.random.default_rng(1)
    events = hp.Events(np.arange(3000) if case == "regular" else rng.uniform(0, 3000, 3000))
    fit = hp.fit(hp.Hawkes(), events, method="mle")
    gain = fit.log_likelihood() - 3000 * (np.log(3000 / (events.end - events.start)) - 1)
    assert 0 <= gain + 1e-6 < 5  # χ² with two degrees passes 10 once in 150 times


def test_dates_without_a_time_of_day_keep_a_finite_decay():
    truth = {"baseline": 1.0, "branching": 0.6, "decay": 0.2}
    stamps = hp.simulate(hp.Hawkes(), truth, start="2000-01-01", end="2010-01-01").calendar()
    with pytest.warns(hp.FitWarning, match="Ties do not excite.*resolution=1 "):
        fit = hp.fit(hp.Hawkes(), hp.Events(stamps.date), method="mle")
    assert 0 < fit.params["decay"].item() < 1  # slower than the rounding


@pytest.mark.filterwarnings("ignore:.*times look rounded:hawkes_ppl.FitWarning")
def test_the_layout_of_the_input_changes_nothing(two_types):
    times = np.round(two_types.times * 64)
    order = np.random.default_rng(0).permutation(len(two_types))
    frozen = times[order].astype(np.float32)
    frozen.flags.writeable = False
    kinds = pd.Series(two_types.types[order], index=order[::-1])
    forms = [(times.astype(int), two_types.types), (frozen, kinds)]
    one, other = (hp.fit(hp.Hawkes(), hp.Events(*form), method="mle") for form in forms)
    assert_allclose(one.params["branching"], other.params["branching"], rtol=1e-6)
    assert np.array_equal(frozen, times[order])


def test_a_long_silence_after_the_last_event_lowers_the_rate():
    model = hp.Hawkes(fixed={"branching": 0, "decay": 1})
    fit = hp.fit(model, hp.Events([11, 12, 15], start=10, end=110), method="mle")
    assert fit.params["baseline"].item() == pytest.approx(0.03, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*diverged:hawkes_ppl.FitWarning")
def test_few_events_get_intervals_that_are_honestly_wide():
    truth = {"baseline": 0.01, "branching": 0.8, "decay": 0.025}
    table = hp.fit(hp.Hawkes(), hp.simulate(hp.Hawkes(), truth, end=2922)).summary()
    assert all(table.loc[name, "2.5%"] < x < table.loc[name, "97.5%"] for name, x in truth.items())
    assert np.all(table["97.5%"] > 1.4 * table["2.5%"])
