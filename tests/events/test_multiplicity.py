"""A table of counts behaves as the same events in repeated rows do, without being expanded."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.dispersion import has_large_counts
from hawkes_ppl.analysis.excitation import poisson_p_value
from hawkes_ppl.analysis.seasons import find_season
from hawkes_ppl.events import Sequences
from hawkes_ppl.events.rows import Repeated
from hawkes_ppl.inference.digest import digest
from hawkes_ppl.inference.identity import digests_of
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.timeline import Timeline
from hawkes_ppl.models.trends import series
from hawkes_ppl.results.serialise import decode_events, encode_events

PARAMS = {"baseline": 1.0, "branching": 0.5, "decay": 1.0}


def counted(counts, **options):
    """Read counts by bin and type as a table."""
    table = pd.DataFrame(np.reshape(counts, (len(counts), -1))).add_prefix("type ")
    names = list(table)
    return hp.read_events(table.assign(bin=table.index), time="bin", count=names, **options)


def repeated(counts, **options):
    """Build the same events with a row for each."""
    counts = np.reshape(counts, (len(counts), -1))
    labels = [f"type {kind}" for kind in range(counts.shape[1])]
    bins, types = np.indices(counts.shape).reshape(2, -1).repeat(counts.ravel(), axis=1)
    window = {"start": 0, "end": len(counts)}
    return hp.Events(bins, np.take(labels, types), labels=labels, resolution=1, **window | options)


def contagious(level, num_bins):
    """Draw counts whose mean is `level`, half of which follows the bin before."""
    rng = np.random.default_rng(0)
    counts = [int(level)]
    for _ in range(num_bins - 1):
        counts.append(rng.poisson((level + counts[-1]) / 2))
    return np.array(counts)


def assert_same(first, second):
    assert (len(first), first.start, first.end) == (len(second), second.start, second.end)
    assert first.gaps == second.gaps
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())
    assert (first.history is None) == (second.history is None)
    if first.history is not None:
        assert_same(first.history, second.history)


@pytest.fixture
def counts():
    return np.random.default_rng(0).poisson([3, 0.7], (60, 2))


@pytest.mark.parametrize(
    "change",
    [
        lambda events: events,
        lambda events: events.split(0.37)[1],
        lambda events: events.split(at=20)[1].split(at=30)[1]._with_history(),
        lambda events: events.hide({"type 1": [(5, 20)]}),
        lambda events: events._relabel(("type 1", "other", "type 0")),
        lambda events: events._select(slice(3, 17)),
        lambda events: events._replace(magnitudes=events.times),
        lambda events: hp.Events([60.5, 61], ["type 0"] * 2, history=events)._with_history(),
        lambda events: pickle.loads(pickle.dumps(events.split(0.5)[1])),
        lambda events: decode_events(*encode_events(events.split(0.5)[1])),
    ],
)
def test_counts_are_the_events_of_repeated_rows(counts, change):
    assert_same(change(counted(counts)), change(repeated(counts)))


def test_expanded_columns_are_read_only_and_made_once(counts):
    events = counted(counts)
    assert events.times is events.times
    assert not events.times.flags.writeable


def test_sequences_of_counts_and_of_single_events_mix(counts):
    exact = hp.Events([0.5, 0.5, 2], ["type 1"] * 3)
    items = [counted(counts).split(0.5)[1], exact]
    ours = Sequences(items)
    theirs = Sequences([repeated(counts).split(0.5)[1], exact])
    for name in ("times", "types", "sequence", "scored", "counts", "scales", "_resolution"):
        assert_array_equal(getattr(ours, name), getattr(theirs, name))
    assert ours._interval_lengths.mean() == np.mean(theirs._resolution)
    assert_allclose(ours._log_volumes_by_row.sum(), theirs._log_volumes.sum())
    for loaded, saved in zip(decode_events(*encode_events(items)), ours, strict=True):
        assert_same(loaded, saved)


@pytest.mark.parametrize("multiplicity", [[1, 1, 1], [2, 1, 1], [1, 2, 3], [70_000, 5, 160_000]])
def test_a_repeated_column_has_the_statistics_and_the_digest_of_the_expanded_one(multiplicity):
    column = Repeated(np.array([31.0, 28, 30]), np.array(multiplicity))
    expanded = np.repeat(column.values, multiplicity)
    assert (column.mean(), column.median()) == (expanded.mean(), np.median(expanded))
    assert digest(column) == digest(expanded)


@pytest.mark.parametrize("baseline", [None, hp.models.Periodic(7, 7), hp.models.Smooth()])
def test_the_priors_and_the_digests_are_those_of_repeated_rows(counts, baseline):
    model = hp.Hawkes(baseline=baseline)
    ours = Problem.of(model, Sequences(counted(counts)))
    theirs = Problem.of(model, Sequences(repeated(counts)))
    assert digests_of(ours) == digests_of(theirs)


@pytest.mark.parametrize("level", [3, 500])
def test_the_checks_for_false_excitation_find_what_they_do_in_repeated_rows(level):
    season = 1 + np.sin(np.arange(280) * 2 * np.pi / 7)[:, None] / 2
    counts = np.random.default_rng(0).poisson(level * season * [1, 0.2])

    def findings(events):
        sequences = Sequences(events)
        line = Timeline.of(sequences, None)
        by_type = [of_type.counts.tolist() for of_type in series(line, running=True).values()]
        return poisson_p_value(line, two_sided=False), find_season(line, sequences), by_type

    assert findings(counted(counts, unit="day")) == findings(repeated(counts, unit="day"))


def test_the_test_of_large_counts_keeps_its_level_and_finds_contagion():
    rng = np.random.default_rng(0)
    steps = (np.array([0, 50.5, 130]), np.array([[1.0, 3.0]]))
    means = np.diff(np.interp(np.arange(131), steps[0], [0, 50.5, 289]))[:, None] * [1e6, 20]
    false_alarms = 0
    for _ in range(60):
        events = counted(rng.poisson(means)).hide({"type 0": [(10, 20)]})
        line = Timeline.of(Sequences(events), lambda events: steps)
        assert has_large_counts(line)
        false_alarms += poisson_p_value(line, two_sided=False) < 0.05
    assert false_alarms <= stats.binom.ppf(0.999, 60, 0.05)
    line = Timeline.of(Sequences(counted(contagious(1e6, 1000))), None)
    assert poisson_p_value(line, two_sided=False) < 1e-6


def test_counts_that_no_memory_could_expand_are_split_hidden_and_sized():
    events = counted(np.full(100, 10**11))
    first, second = events.hide([(10, 20)]).split(at=50)
    assert (len(first), len(second)) == (4 * 10**12, 5 * 10**12)
    assert "after a history of 4,000,000,000,000" in repr(second)
    assert Sequences(second).counts.tolist() == [5 * 10**12]
    assert len(pickle.dumps(second)) < 20_000
    for baseline in (None, hp.models.Periodic(7, 7), hp.models.Smooth()):
        model = hp.Hawkes(baseline=baseline)
        assert hp.estimate_memory(model, events) < 1
        assert digests_of(Problem.of(model, Sequences(events)))
    with pytest.raises(ValueError, match=r"10,000,000,000,000 counted events one by one.*split"):
        events.to_frame()
    with pytest.raises(ValueError, match=r"augmented takes at most .* Use method='binned'"):
        hp.fit(hp.Hawkes(), events, method="augmented")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_a_fit_of_counts_is_that_of_repeated_rows():
    counts = contagious(1000, 200)

    def results(events):
        train, test = events.split(0.8)
        fit = hp.fit(hp.Hawkes(), train, num_chains=2, num_samples=200)
        exact = {
            "draws": fit.draws,
            "diagnosis": str(fit.diagnose()),
            "residuals": fit.residuals(test).rescaled,
            "forecast": fit.forecast(5, num_samples=20).binned,
            "log_likelihood": float(fit.log_likelihood(test)),
        }
        return exact, hp.compare({"fit": fit}, test)

    ours, our_scores = results(counted(counts))
    theirs, their_scores = results(repeated(counts))
    np.testing.assert_equal(ours, theirs)
    pd.testing.assert_frame_equal(our_scores, their_scores)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_a_fit_of_large_counts_never_expands_them(tmp_path):
    train, test = counted(contagious(1e10, 200)).split(0.8)
    options = {"num_chains": 2, "num_samples": 200, "checkpoint": tmp_path / "run.ckpt"}
    hp.fit(hp.Hawkes(), train, **options).save(tmp_path / "fit.nc")
    fit = hp.load(tmp_path / "fit.nc")
    assert f"{len(train):,} events" in repr(fit)
    assert fit.diagnose().verdict
    assert_allclose(fit.forecast(1, num_samples=20).counts.mean(), 1e10, rtol=0.01)
    fit.report(tmp_path / "report.html", held_out=test)
    assert np.isfinite(fit.log_likelihood(test))
    for needs_events in (fit.attribution, fit.predictive_check, lambda: fit.intensity([5])):
        with pytest.raises(ValueError, match="counted events one by one"):
            needs_events()


@pytest.mark.long
def test_small_counts_have_the_annealed_probability_of_repeated_rows():
    counts = contagious(2, 30)
    ours, theirs = (
        hp.log_likelihood(hp.Hawkes(), PARAMS, build(counts), num_particles=8)
        for build in (counted, repeated)
    )
    assert ours == theirs
