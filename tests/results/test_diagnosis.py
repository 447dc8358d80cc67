"""A fit says when its answer should not be trusted, and only then."""

import json
import re
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.excitation import poisson_p_value
from hawkes_ppl.cli import main
from hawkes_ppl.models.timeline import Timeline
from hawkes_ppl.report import sparse_links, words
from hawkes_ppl.results.diagnosis import false_excitation
from hawkes_ppl.results.diagnosis.priors import check_priors, judged_draws
from tests import traps
from tests.traps import quietly, warned
from tests.zoo import CASES, CLOSED, LINEAR, fit_at, true_fit

PLAIN = {"baseline": 0.5, "branching": 0.5, "decay": 2.0}


def mle(events, model=None):
    return quietly(model or hp.Hawkes(), events, method="mle")


def remaining(message):
    return float(re.search(r"ratio is about ([\d.]+\d)", message)[1])


@pytest.mark.parametrize("case", [traps.step, traps.year])
def test_a_changing_rate_is_not_left_to_pass_for_excitation(case):
    fit = mle(case())
    (message,) = fit.warnings
    assert fit.params["branching"] > 0.8
    assert remaining(message) < 0.15
    assert "baseline=hp.Smooth()" in message
    assert not fit.diagnose().ok
    assert not fit.network().edges
    assert words.links(fit) == [
        "A changing rate explains the clustering, so no event is known to cause another."
    ]
    assert words.stability(fit) == []


def test_true_excitation_on_a_trend_is_what_remains():
    fit = mle(traps.on_a_trend())
    assert remaining(*warned(fit, "baseline")) == pytest.approx(0.5, abs=0.1)
    assert list(fit.network().edges) == [(0, 0)]


def test_nights_without_events_point_to_a_sequence_for_each_day():
    rng = np.random.default_rng(0)
    times = np.concatenate([24 * day + rng.uniform(0, 6, 500) for day in range(3)])
    (message,) = warned(mle(hp.Events(times, unit="hour")), "baseline")
    assert re.search(r"no event occurs for 18(\.\d)? hours.* a sequence", message)
    assert "no event occurs" not in mle(traps.step()).warnings[0]


@pytest.mark.parametrize(("p", "status"), [(0.03, "note"), (0.001, "passed")])
def test_weak_evidence_of_excitation_gets_a_note(p, status, monkeypatch):
    monkeypatch.setattr(false_excitation, "poisson_p_value", lambda *_: p)
    fit = fit_at(hp.Hawkes(), PLAIN, hp.simulate(hp.Hawkes(), PLAIN, end=50))
    assert fit._checks.excitation.evidence().status == status


def test_a_printed_fit_keeps_the_links_that_stand_out_and_names_what_it_leaves_out():
    rng = np.random.default_rng(0)
    branching = np.zeros((8, 8))
    branching[7, 6] = 0.5
    params = {"baseline": [0.5] * 8, "branching": branching, "decay": 2}
    model = hp.Hawkes(decay="shared")
    draws = [params | {"branching": branching + rng.exponential(0.01, (8, 8))} for _ in range(20)]
    text = repr(fit_at(model, draws, hp.simulate(model, params, end=50)))
    assert "branching[target=7, source=6]" in text
    assert "33 more rows, of branching, are in summary()" in text


def a_fast_link_beside_a_trend():
    causes = traps.step().times
    effects = causes[::25] + np.random.default_rng(0).exponential(0.01, len(causes[::25]))
    return hp.Events(np.r_[causes, effects], ["a"] * len(causes) + ["b"] * len(effects))


def test_a_fast_link_stays_in_the_network_beside_a_trend():
    fit = mle(a_fast_link_beside_a_trend())
    assert list(fit.network().edges) == [("a", "b")]
    assert "cannot tell from a changing rate" in " ".join(words.links(fit))


@pytest.mark.slow
def test_a_sparse_fit_does_not_select_the_link_that_a_trend_explains():
    with pytest.warns(hp.FitWarning, match="varies slowly"):
        fit = hp.fit(hp.Hawkes(links="sparse"), a_fast_link_beside_a_trend())
    assert fit.link_probabilities[0, 0] > 0.9
    assert list(fit.network().edges) == [("a", "b")]
    assert ("a", "a") not in fit.network(false_discovery_rate=0.05).edges
    assert ("a", "a") in fit.network(threshold=0.01).edges
    doubtful, probable = words.links(fit)
    assert "cannot tell from a changing rate" in doubtful
    assert "directly cause “b” events is over 99%" in probable
    assert "A changing rate explains a → a" in "".join(sparse_links.section(fit, None))


def test_the_network_of_etas_has_its_background_rate():
    omori = {"mu": 0.5, "K": 0.015, "alpha": 1.5, "c": 0.01, "p": 1.15, "b": 1.0}
    graph = hp.network(hp.ETAS(3.0), omori)
    assert (graph.nodes[0]["baseline"], list(graph.edges)) == (0.5, [(0, 0)])
    assert hp.stationary_rate(hp.ETAS(3.0), omori) == 0.5 / (1 - graph.edges[0, 0]["weight"])


def test_a_baseline_that_has_the_step_gives_no_warning_of_a_trend():
    assert not warned(mle(traps.step(), hp.Hawkes(baseline=hp.Piecewise([500.0]))), "baseline")


def test_opposite_trends_of_two_types_are_found_though_their_sum_is_steady():
    times = np.sort(np.random.default_rng(0).uniform(0, 1000, 4000))
    late = np.random.default_rng(1).random(4000) < np.where(times > 500, 0.75, 0.25)
    assert "the events of type" in warned(mle(hp.Events(times, 1 * late)), "baseline")[0]


def other_steps():
    rng = np.random.default_rng(1)
    times = traps.step().times
    slow = {"baseline": 0.25, "branching": 0.9, "decay": 0.05}
    omori = {"mu": 0.3, "K": 0.2, "alpha": 0.1, "c": 5.0, "p": 0.99, "b": 1.0}
    nodes = {"sources": lambda n: np.zeros(n, int), "destinations": lambda n: rng.integers(1, 3, n)}
    yield hp.Hawkes(), slow, hp.Events(np.floor(times), resolution=1)
    yield hp.Hawkes(), slow, traps.step().hide([(100, 200), (700, 720)])
    yield hp.ETAS(3.0), omori, traps.step(magnitudes=lambda n: 3 + rng.exponential(0.43, n))
    yield *CASES["graph"], traps.step(**nodes)
    yield (
        *CASES["switching"],
        traps.step(
            types=lambda n: rng.integers(2, size=n), states=lambda n: rng.integers(2, size=n)
        ),
    )


@pytest.mark.parametrize("case", range(5))
def test_the_step_is_found_under_other_models_and_data(case):
    found = fit_at(*list(other_steps())[case]).warnings
    assert remaining(*[text for text in found if "varies slowly" in text]) < 0.2


def test_sequences_with_different_rates_point_to_pooling():
    rates = np.random.default_rng(0).lognormal(0, 0.5, 30)
    each = [traps.poisson_times(lambda _: np.inf, 50, x, k) for k, x in enumerate(rates)]
    (message,) = mle([hp.Events(times, start=0, end=50) for times in each]).warnings
    assert "hp.PooledHawkes" in message
    assert remaining(message) < 0.2


def test_a_daily_season_points_to_a_periodic_baseline():
    days = traps.poisson_times(lambda t: 10 + 8 * np.sin(2 * np.pi * t), 200, 18)
    events = hp.Events(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    assert "hp.Periodic('day')" in warned(mle(events), "baseline")[0]


@pytest.mark.parametrize("name", [name for name in CLOSED if name != "self-correcting"])
def test_true_models_get_no_warning(name):
    assert true_fit(name, 600.0).warnings == []


def test_poisson_events_have_no_excitation_and_no_edge(tmp_path):
    fit = mle(traps.uniform())
    (message,) = fit.warnings
    assert fit.spectral_radius > 40
    assert "no evidence of excitation" in message
    assert not fit.network().edges
    assert len(fit.network(threshold=0.01).edges) == 1
    assert re.search(r"decay .* at limit", repr(fit))
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "directly causes" not in page
    assert page.count(message[:70]) == 1
    assert page.index("Do not rely on") < page.index("The data</h2>")


def null_data(kind, seed):
    rng = np.random.default_rng(seed)

    def uniform(mean, types=1, **more):
        times = rng.uniform(0, 100, size := rng.poisson(mean))
        times = np.floor(times) if more else times
        return hp.Events(times, rng.integers(types, size=size), start=0, end=100, **more)

    return {
        "plain": lambda: uniform(500),
        "gaps": lambda: uniform(400, 2).hide({0: [(20, 60)]}),
        "rounded": lambda: uniform(500, resolution=1),
        "short": lambda: [uniform(20) for _ in range(5)],
    }[kind]()


@pytest.mark.parametrize("kind", ["plain", "gaps", "rounded", "short"])
def test_the_test_of_excitation_keeps_its_level_and_is_not_idle(kind):
    lines = (Timeline.of(hp.models.Sequences(null_data(kind, k)), None) for k in range(300))
    found = np.array([poisson_p_value(line, False) for line in lines])
    for level in (0.01, 0.05, 0.5):
        count = int(np.sum(found < level))
        assert stats.binomtest(count, 300, level, "greater").pvalue > 0.001
    assert count > 300 * 0.2


def test_only_the_links_that_exist_are_edges():
    truth = LINEAR | {"branching": [[0.4, 0.0], [0.3, 0.0]]}
    fit = mle(hp.simulate(hp.Hawkes(), truth, end=2000))
    assert set(fit.network().edges) == {(0, 0), (0, 1)}


def test_a_time_scale_as_long_as_the_window_is_named():
    events = hp.simulate(hp.Hawkes(), LINEAR, end=300, labels=["a", "b"])
    fit = fit_at(hp.Hawkes(), LINEAR | {"decay": [[2, 1], [0.001, 5]]}, events)
    assert "time scale of a → b is as long as the window" in fit.warnings[0]


def test_residuals_follow_the_draws_and_not_their_mean():
    """A tenth of the draws has a huge branching ratio at a lag that no event reaches."""
    truth = {"baseline": 1.0, "branching": 0.01, "decay": 1.0}
    events = hp.simulate(hp.Hawkes(), truth, end=500)
    fit = fit_at(hp.Hawkes(), [truth] * 18 + [truth | {"branching": 8, "decay": 1e-7}] * 2, events)
    assert fit_at(hp.Hawkes(), fit.params, events).residuals().ks_p_value < 1e-6
    assert fit.residuals().ks == pytest.approx(
        fit_at(hp.Hawkes(), truth, events).residuals().ks, abs=0.003
    )
    assert any("posterior is skewed" in finding.message for finding in fit.diagnose())


def test_short_sequences_need_their_windows_and_their_empty_ones():
    table = traps.short_table()
    columns = {"time": "time", "sequence": "id"}
    unbounded = mle(hp.read_events(table, **columns))
    assert unbounded.params["baseline"] > 0.8
    assert "Pass start= and end=" in unbounded.warnings[0]
    (message,) = mle(hp.read_events(table, **columns, start=0, end=10)).warnings
    assert "No sequence is empty" in message
    assert "windows=" in message
    windows = pd.DataFrame({"id": range(300), "start": 0, "end": 10})
    fit = mle(hp.read_events(table, **columns, windows=windows))
    assert not fit.warnings
    assert abs(fit.params["baseline"] - 0.2) < 2.5 * fit.standard_errors["baseline"] < 0.03


def test_windows_of_a_running_process_point_to_equilibrium():
    fit = mle(traps.cut_from_a_run())
    (message,) = fit.warnings
    assert fit.params["baseline"] > 0.28
    assert "equilibrium=True" in message


def test_a_type_that_only_the_held_out_events_have_is_named():
    events = hp.simulate(hp.Hawkes(), PLAIN, end=400)
    types = np.where(np.arange(len(events)) == len(events) - 3, "rare", "usual")
    train, test = hp.Events(events.times, types).split(0.8)
    fit = mle(train)
    with pytest.warns(
        hp.FitWarning, match="'mle' scores -inf, since the type 'rare' occurs"
    ) as given:
        assert hp.compare({"mle": fit}, test).loc["mle", "log_likelihood"] == -np.inf
    assert len(given) == 1
    with pytest.warns(hp.FitWarning, match="-inf, since the type 'rare'"):
        fit.log_likelihood(test)
    assert re.search(r"baseline\[target=rare\] .* at 0", repr(fit))
    assert any("since a type has no event" in note for note in fit.notes)
    assert fit.summary().dtypes.eq(float).all()


@pytest.mark.parametrize(("scale", "status"), [(100.0, "passed"), (0.02, "warning")])
def test_the_priors_influence_is_that_of_a_conjugate_posterior(scale, status):
    """A Poisson rate under a gamma prior, which in the second case disagrees with the data."""
    prior = dist.Gamma(2.0, 2 / scale)
    events = hp.Events(np.arange(100.0), start=0, end=100)
    model = hp.Hawkes(fixed={"branching": 0, "decay": 1}, priors={"baseline": prior})
    rates = np.random.default_rng(0).gamma(102, 1 / (100 + 2 / scale), 1000)
    fit = fit_at(model, [{"baseline": rate} for rate in rates], events)
    finding = check_priors(judged_draws(fit, None))
    assert finding.status == status


def test_the_excitation_at_the_start_may_follow_its_prior():
    """Only the first events inform it, however long the record is."""
    known = {"decay": 2, "jump_shape": 2, "jump_rate": 2}
    model = hp.MarkedHawkes(fixed=known)
    rng = np.random.default_rng(0)
    events = hp.simulate(model, {"baseline": 0.5, "initial_excitation": 0.5} | known, end=1000)
    pairs = zip(rng.gamma(500, 1e-3, 1000), rng.exponential(1, 1000), strict=True)
    draws = [known | {"baseline": rate, "initial_excitation": first} for rate, first in pairs]
    finding = check_priors(judged_draws(fit_at(model, draws, events), None))
    assert finding.status == "passed"


@pytest.mark.slow
def test_the_default_fit_of_a_true_model_passes_every_check():
    found = hp.fit(hp.Hawkes(), hp.simulate(hp.Hawkes(), PLAIN, end=1000)).diagnose()
    checks = {"convergence", "excitation", "baseline", "residuals", "priors"}
    assert found.ok
    assert {finding.check for finding in found} == checks
    assert found.to_frame()["status"].eq("passed").all()


def test_the_command_prints_each_warning_once_and_its_json_has_the_diagnosis(tmp_path, capsys):
    traps.step().to_csv(path := tmp_path / "step.csv")
    command = ["fit", str(path), "--time", "time", "--method", "mle"]
    with warnings.catch_warnings(action="always"):
        assert main([*command, "--diagnose"]) == 0
        out, err = capsys.readouterr()
        assert (out + err).count("varies slowly") == 1
        assert "Do not rely on" in out
        assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["diagnosis"]
    assert not found["ok"]
    assert found["findings"][0]["check"] == "baseline"


def test_a_note_of_a_trend_is_in_the_verdict():
    found = hp.Diagnosis((hp.Finding("baseline", "note", ""), hp.Finding("model", "note", "")))
    assert found.ok
    assert found.verdict.endswith("read the notes on these: baseline.")


def test_a_clock_that_has_no_shorter_lags_is_not_taken_for_a_delay():
    params = {"baseline": 0.5, "branching": 0.6, "decay": 5.0}
    ticks = np.unique(np.floor(200 * hp.simulate(hp.Hawkes(), params, end=20_000).times))
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        found = hp.fit(hp.Hawkes(), hp.Events(ticks / 200), method="mle").diagnose()
    assert [x.message for x in found if "delayed" in x.message] == []


@pytest.mark.slow
def test_hours_outside_all_sessions_are_neither_judged_nor_printed():
    params = {"baseline": 100.0, "branching": 0.5, "decay": 1000.0}
    days = [hp.simulate(hp.Hawkes(), params, start=k, end=k + 0.25, seed=k) for k in range(30)]
    fit = hp.fit(hp.Hawkes(baseline=hp.Periodic(1.0, 48)), days)
    assert fit.diagnose().ok
    assert "36 entries of the baseline are for times outside all windows" in fit.notes[0]
    assert (str(fit).count("baseline["), len(fit.summary())) == (12, 50)
    assert "\ndecay" in str(fit)
