"""Warnings are true, and each piece of advice can be followed."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models import Sequences
from tests import traps, zoo
from tests.oracles.etas import SPACE, TIME
from tests.traps import quietly
from tests.zoo import fit_at

PLAIN = {"baseline": 0.5, "branching": 0.5, "decay": 2.0}
BOX = (0, 100, 0, 100)
ARGUMENT = re.compile(
    r"\b(kernel|baseline|links|equilibrium|space|completeness|decay)="
    r"(hp\.\w+\([^()]*\)(?: \+ hp\.\w+\([^()]*\))?|'[\w-]+'|True)"
)


def daily(counts):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=len(counts)), "n": counts})
    return hp.read_events(table, time="day", count="n")


def said(fit):
    return " ".join([*fit.warnings, *fit.notes])


def suggestions(text):
    """Each model argument that a text names, as a user would type it."""
    return [{name: eval(code, {"hp": hp})} for name, code in ARGUMENT.findall(text)]


def advised(case):
    if case == "counts":
        return hp.Hawkes(), daily([200] * 40)
    if "ETAS" in case:
        model = hp.ETAS(3.0, True, BOX) if "space" in case else hp.ETAS(3.0)
        return model, hp.simulate(hp.ETAS(3.0, True, BOX), SPACE, end=50)
    return zoo.MODELS[case], zoo.data_of(case, 30.0)


@pytest.mark.parametrize("case", [*zoo.MODELS, "counts", "ETAS", "ETAS in space"])
def test_each_suggested_argument_is_new_and_can_be_fitted(case):
    model, events = advised(case)
    problem = Problem.of(model, Sequences(events))
    background = problem.capabilities.checks.background
    remedies = dict(background.remedies()) if background else {}
    text = " ".join(remedies.values()).format("'week'" if case == "counts" else "10.0", "")
    for change in suggestions(text):
        changed = dataclasses.replace(model, **change)
        assert repr(changed) != repr(model), change
        assert Problem.of(changed, Sequences(events)).methods, change
    assert suggestions(text) or not isinstance(model, hp.Hawkes | hp.ETAS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_the_suggestions_for_the_default_model_run():
    events = zoo.events_of("exponential", 60.0)
    text = " ".join(fit_at(hp.Hawkes(), zoo.LINEAR, events)._remedies.values()).format("10.0", "")
    changes = {repr(change): change for change in suggestions(text)}
    assert len(changes) >= 6
    for change in changes.values():
        options = {"method": "adam", "num_steps": 5}
        if "links" in change:
            options = {"num_chains": 1, "num_warmup": 5, "num_samples": 5}
        assert np.isfinite(hp.fit(hp.Hawkes(**change), events, **options).log_likelihood())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_the_model_that_etas_suggests_for_rounded_times_runs():
    exact = hp.simulate(hp.ETAS(3.0), TIME, end=100)
    days = hp.Events(np.floor(exact.times), magnitudes=exact.magnitudes)
    fit = fit_at(hp.ETAS(3.0), TIME, days)
    rounded = hp.Events(days.times, magnitudes=days.magnitudes, resolution=1)
    model = eval(re.search(r"hp\.Hawkes\((?:[^()]|\(\))*\)", said(fit))[0], {"hp": hp})
    short = hp.fit(model, rounded, num_chains=1, num_warmup=5, num_samples=5)
    assert np.isfinite(short.params["branching"]).all()


def test_a_trend_of_one_type_is_set_beside_that_types_own_ratio():
    steady = hp.simulate(hp.Hawkes(), PLAIN | {"baseline": 3, "branching": 0.8}, end=1000).times
    rising = traps.poisson_times(lambda t: 0.2 + 0.8 * (t > 500), 1000, 1)
    types = np.repeat([0, 1], [len(steady), len(rising)])
    events = hp.Events(np.r_[steady, rising], types, start=0, end=1000)
    params = {"baseline": [3, 0.3], "branching": np.diag([0.8, 0.5]), "decay": [[2, 1], [1, 0.05]]}
    text = said(fit_at(hp.Hawkes(), params, events))
    assert re.search(r"of type 1 .* ratio on itself is about 0\.0\d, not 0\.50", text)


def test_a_rate_that_rises_in_a_line_gets_a_warning():
    """The study in docs/false-excitation.md finds about 95% of them."""
    params = {"baseline": 0.2, "branching": 0.92, "decay": 0.03}
    caught = 0
    for seed in range(30):
        times = traps.poisson_times(lambda t: 0.5 + t / 400, 1000, 3, seed)
        fit = fit_at(hp.Hawkes(), params, hp.Events(times, start=0, end=1000))
        caught += any("varies slowly" in warning for warning in fit.warnings)
    assert caught >= 26


def counts_of(params, seed):
    times = hp.simulate(hp.Hawkes(), params, end=100, seed=seed).times
    return daily(np.bincount(times.astype(int), minlength=100))


@pytest.mark.parametrize("baseline", [1, 100])
@pytest.mark.parametrize(("branching", "decay"), [(0.3, 5.0), (0.5, 0.3), (0.85, 1.0)])
def test_counts_from_the_model_are_not_called_overdispersed(baseline, branching, decay):
    params = {"baseline": baseline, "branching": branching, "decay": decay}
    for seed in range(5):
        assert "overdispersed" not in said(fit_at(hp.Hawkes(), params, counts_of(params, seed)))


@pytest.mark.parametrize(
    "params",
    [
        {"baseline": 500, "branching": 0.5, "decay": 0.3},
        {"baseline": 100, "branching": 0.9, "decay": 300},  # which explains the noise
    ],
)
def test_counts_a_hundred_times_as_dispersed_get_a_warning(params):
    counts = np.random.default_rng(0).negative_binomial(10, 0.01, 100)
    fit = fit_at(hp.Hawkes(), params, daily(counts))
    (warning,) = (text for text in fit.warnings if "overdispersed" in text)
    assert 50 < int(re.search(r"about (\d+) times", warning)[1]) < 200
    assert "hardly affected" not in said(fit)
    assert "Do not rely" in repr(fit)


def test_one_huge_count_is_named():
    counts = np.r_[[5] * 30, 20_000, [5] * 30]
    fit = fit_at(hp.Hawkes(), PLAIN | {"baseline": 150}, daily(counts))
    assert "check the count of 20,000" in " ".join(fit.warnings)


def test_a_method_is_suggested_only_if_the_data_take_it():
    exact, counted = (
        Problem.of(hp.Hawkes(), Sequences(x)) for x in (traps.uniform(), daily([5] * 9))
    )
    assert "method='nuts'" in exact.use_instead("nuts", otherwise="")
    assert counted.use_instead("nuts", otherwise="Look for outliers.") == "Look for outliers."


def test_counts_that_are_all_zero_say_so():
    fit = fit_at(hp.Hawkes(), PLAIN, daily([0] * 100))
    assert fit.warnings[0].startswith("There are no events")
    assert not fit.diagnose().ok


def test_repeated_rows_are_not_taken_for_rounding():
    times = hp.simulate(hp.Hawkes(), PLAIN, end=1000).times.round(9)
    repeats = np.random.default_rng(0).choice([1, 2, 3], len(times), p=[0.7, 0.2, 0.1])
    fit = fit_at(hp.Hawkes(), PLAIN, hp.Events(np.repeat(times, repeats)))
    assert "The rows look repeated" in " ".join(fit.warnings)
    assert "rounded" not in said(fit)
    merged = hp.read_events(pd.DataFrame({"t": fit.events.times}).drop_duplicates(), time="t")
    assert "repeated" not in said(fit_at(hp.Hawkes(), PLAIN, merged))


def test_columns_that_a_model_ignores_get_a_note():
    events = hp.simulate(hp.ETAS(3.0, True, BOX), SPACE, end=100)
    linear = said(fit_at(hp.Hawkes(), PLAIN, events))
    assert "have places, which this model ignores" in linear
    assert "have magnitudes, which this model ignores" in linear
    assert "ignores. Pass space=True" in said(fit_at(hp.ETAS(3.0), TIME, events))
    assert "space=True" not in said(fit_at(hp.ETAS(3.0, True, BOX), SPACE, events))


def test_an_infinite_branching_ratio_does_not_vouch_for_forecasts():
    events = hp.simulate(hp.ETAS(3.0), TIME, end=100)
    assert "may be far too high" in said(fit_at(hp.ETAS(3.0), TIME | {"p": 0.95}, events))


def test_the_printed_fit_has_the_verdict_of_residuals_that_fail():
    delayed = {"baseline": 0.5, "branching": 0.6, "shape": 8.0, "scale": 0.25}
    events = hp.simulate(hp.Hawkes("gamma"), delayed, end=8000)
    fit = quietly(hp.Hawkes(), events, method="mle")
    for shown in (repr(fit), fit._repr_html_()):
        assert fit.diagnose().verdict in shown
        assert "Do not rely" in shown
    assert "verdict" not in repr(zoo.true_fit("exponential"))
