"""Updates, against closed forms and against one fit of all the events."""

import gc
import pickle
import tracemalloc
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.events.matching import all_continued
from hawkes_ppl.inference.planning import EarlierRun, plan_fit
from hawkes_ppl.inference.problem import Problem, Weighted
from hawkes_ppl.inference.reweighting import batch_capacity, reweighted
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.models import Sequences
from tests import parts, zoo

ONE = {"baseline": 1.0, "branching": 0.5, "decay": 2.0}
POISSON = hp.Hawkes(fixed={"branching": 0, "decay": 1}, priors={"baseline": dist.Gamma(3.0, 2.0)})
QUAKES = {"mu": 0.6, "K": 0.03, "alpha": 1.0, "c": 0.02, "p": 1.2, "b": 1.0}
SAVED = sorted(Path(__file__).parent.glob("format-[12]/*.nc"))
quietly = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def way(fit):
    return fit._outcome.update.way


def in_batches(events, ends):
    for end in ends:
        batch, events = events.split(at=end)
        events = events._replace(history=None)
        yield batch


def under_the_priors_of(first, events):
    """One fit of all the events by the same method, under an earlier fit's priors."""
    with jax.enable_x64(True):
        problem = Problem.of(first.model, Sequences(events)).with_priors(first._recipe.priors)
        plan = plan_fit(problem, first.method, {"seed": 99}, EarlierRun(first._recipe))
        return hp.Fit._of(problem, events, first.method, 0.0, result=run_plan(problem, plan, 99))


def check_agreement(updated, fresh):
    first, second = updated._table, fresh._table
    errors = np.hypot(first["mcse_mean"], second["mcse_mean"])
    assert np.all(np.abs(first["mean"] - second["mean"]) < 4 * errors)
    ratios = (first["97.5%"] - first["2.5%"]) / (second["97.5%"] - second["2.5%"])
    # The width of a normal 95% interval has the relative error 0.96/√ess.
    assert np.all(
        np.abs(np.log(ratios)) < 4 * np.sqrt(1 / first["ess_tail"] + 1 / second["ess_tail"])
    )


def check_weights(model, params, sequences, fraction):
    """A log-weight is the log-likelihood of all the events, less that of the old ones."""
    earlier, later = zip(*(events.split(fraction) for events in sequences), strict=True)
    # A slow kernel needs the whole history. Jumps shrink with it, so that no link gets stronger.
    factors = {"decay": 0.002, "jump_rate": 500} if "decay" in params else {}
    slower = {name: np.multiply(params[name], factors[name]) for name in factors.keys() & params}
    higher = {name: np.multiply(params[name], 1.1) for name in list(params)[:1]}
    draws = [params, params | higher, params | slower]
    model = Problem.of(model, Sequences(earlier)).model
    whole = zoo.fit_at(model, draws, list(sequences))
    old = zoo.fit_at(model, draws, list(earlier))
    expected = [
        hp.log_likelihood(whole.model, draw, sequences, marks=True)
        - hp.log_likelihood(old.model, draw, earlier, marks=True)
        for draw in draws
    ]
    joined = all_continued(list(earlier), list(later))
    weighted = Weighted(old._outcome.draws, {}, -np.array([expected]), 1.0)
    with jax.enable_x64(True):
        result = reweighted(whole._bound, weighted, joined, batch_capacity(joined, 0))
    assert_allclose(result.log_weights, 0, atol=1e-4)


@pytest.mark.parametrize("name", zoo.slow_but(["exponential"], [*zoo.CLOSED, "pooled"]))
def test_a_weight_is_the_likelihood_of_the_new_events_given_all_the_old(name):
    if name == "pooled":
        factors = {"baseline_spread": 0.5, "baseline_factor": [[0.5, 1.0], [2.0, 1.5]]}
        model = hp.PooledHawkes(own_branching=False)
        check_weights(model, zoo.LINEAR | factors, zoo.data_of(name, 1500.0), 0.95)
    else:
        check_weights(*zoo.CASES[name], [zoo.events_of(name, 1500.0)], 0.95)


@pytest.mark.long
@pytest.mark.parametrize("case", parts.CLOSED)
def test_so_it_is_for_each_pair_of_parts(case):
    params, sequences = next(parts.draws(case, 700.0))
    check_weights(parts.MODELS[case], params, sequences, 0.97)


@pytest.mark.slow
def test_so_it_is_for_earthquakes_and_cascades():
    model = hp.ETAS(3.0, magnitude_step=0)
    check_weights(model, QUAKES, [hp.simulate(model, QUAKES, end=900)], 0.9)
    cascades = [hp.Events([0, 0.3, 1, 30 + k], end=40) for k in range(3)]
    check_weights(hp.Hawkes(fixed={"baseline": 0}), {"branching": 0.5, "decay": 3.0}, cascades, 0.5)


@pytest.fixture(scope="module")
def poisson():
    events = hp.simulate(POISSON, {"baseline": 2.0}, end=400)
    earlier, later = events.split(at=100)
    return hp.fit(POISSON, earlier), later


def check_conjugate(fit):
    exact = stats.gamma(3 + len(fit.events), scale=1 / (2 + fit.events.end))
    row = fit.summary().iloc[0]
    assert abs(row["mean"] - exact.mean()) < 4 * row["mcse_mean"]
    assert abs(row["sd"] / exact.std() - 1) < 4 / np.sqrt(2 * row["ess_bulk"])


def test_a_poisson_rate_keeps_its_conjugate_posterior(poisson):
    fit, later = poisson
    for batch in in_batches(later, [110, 130, 160]):
        fit = fit.update(batch)
        assert way(fit) == "reweighted"
        check_conjugate(fit)
    assert fit.converged
    assert "reweighted" in repr(fit)
    assert fit.events.end == 160


def test_an_empty_batch_lowers_the_rate_and_no_batch_changes_nothing(poisson):
    fit, _ = poisson
    quiet = fit.update(hp.Events([], start=100, end=105))
    check_conjugate(quiet)
    assert quiet.params["baseline"] < 0.97 * fit.params["baseline"]
    assert fit.update(fit.events) is fit


def test_a_saved_or_pickled_fit_updates_as_the_one_in_memory_does(poisson, tmp_path):
    fit, later = poisson
    first, second = in_batches(later, [110, 120])
    fit = fit.update(first)
    fit.save(tmp_path / "fit.nc")
    for copy in (hp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert "reweighted" in repr(copy)
        assert_array_equal(
            copy.update(second).draws["baseline"], fit.update(second).draws["baseline"]
        )


def test_a_loop_of_equal_batches_compiles_nothing(poisson, compilations):
    fit, later = poisson
    first, *others = in_batches(later, np.arange(101, 121))
    fit = fit.update(first)
    compilations.clear()
    for batch in others:
        fit = fit.update(batch)
    assert not compilations


@pytest.mark.slow
def test_a_reweighted_fit_extends_with_chains_of_its_own(poisson):
    fit, later = poisson
    longer = fit.update(later.split(at=110)[0]).extend(500)
    assert longer.draws["baseline"].shape[1] == fit.draws["baseline"].shape[1] + 500
    check_conjugate(longer)


@pytest.mark.slow
def test_a_change_of_regime_is_refitted_and_said_in_the_file_too(poisson, tmp_path):
    fit, _ = poisson
    faster = hp.simulate(POISSON, {"baseline": 6.0}, history=fit.events, end=150)
    with pytest.warns(hp.FitWarning) as caught:
        refitted = fit.update(faster)
    assert "contradict the earlier fit: baseline has moved" in str(caught[0].message)
    check_conjugate(refitted)
    assert refitted.converged
    refitted.save(tmp_path / "fit.nc")
    assert hp.load(tmp_path / "fit.nc").warnings == refitted.warnings


@quietly
def test_an_end_carries_on_the_quiet_sequences_and_without_one_they_are_noted():
    ends = {"busy": 10, "quiet": 10, "over": 5}
    fitted = [hp.Events([1, 2, 4], start=0, end=end, name=name) for name, end in ends.items()]
    fit = hp.fit(POISSON, fitted, method="mle")
    batch = [hp.Events([11], name="busy")]
    assert [x.end for x in fit.update(batch, end=20).events] == [20, 20, 5]
    assert fit.update([], end=20).params["baseline"] == pytest.approx(9 / 45)
    assert any("left out 1 of the sequences" in note for note in fit.update(batch).notes)
    with pytest.raises(ValueError, match="lies before 11"):
        fit.update(batch, end=10.5)


@quietly
def test_what_an_update_had_to_assume_is_noted():
    fit = hp.fit(POISSON, hp.Events([*range(50), 60]), method="mle")
    assert any("taken for repeats" in note for note in fit.update(hp.Events([60, 61])).notes)
    assert any("no batch was skipped" in note for note in fit.update(hp.Events([70, 71])).notes)
    assert not any("update" in note for note in fit.update(hp.Events([61, 62])).notes)


def test_a_new_type_or_state_is_refused_with_the_remedy():
    fit = zoo.true_fit("exponential")
    with pytest.raises(ValueError, match=r"type 7.*labels="):
        fit.update(hp.Events([201, 202], [0, 7], start=200))
    fit = zoo.true_fit("state-dependent")
    with pytest.raises(ValueError, match=r"state 5.*state_labels="):
        fit.update(hp.Events([201], [0], states=[5], start=200))


def test_an_optimiser_reaches_the_maximum_of_all_the_events():
    events = hp.simulate(hp.Hawkes(), ONE, end=600)
    earlier, later = events.split(0.8)
    updated = hp.fit(hp.Hawkes(), earlier, method="mle").update(later)
    fresh = hp.fit(hp.Hawkes(), events, method="mle")
    assert_allclose(updated.summary(), fresh.summary(), rtol=1e-4)
    assert updated._outcome.num_steps < fresh._outcome.num_steps


@quietly
@pytest.mark.parametrize("method", zoo.slow_but(["mle"], ["mle", "em", "adam"]))
def test_an_event_that_the_old_estimate_rules_out_is_taken_in(method):
    times = np.arange(1.0, 41.0)
    earlier = hp.Events(np.append(times, times + 0.001), [0] * 40 + [1] * 40, start=0, end=41)
    fit = hp.fit(hp.Hawkes(decay="shared"), earlier, method=method)
    assert fit.params["baseline"][1] < 1e-4
    updated = fit.update(hp.Events([80.0], [1], history=earlier))
    assert updated.params["baseline"][1] == pytest.approx(1 / 80, rel=0.01)


@pytest.mark.slow
@quietly
def test_an_optimiser_leaves_a_maximum_that_a_new_regime_has_overtaken():
    earlier = hp.simulate(hp.Hawkes(), ONE | {"decay": 0.02, "branching": 0.8}, end=600)
    later = hp.simulate(hp.Hawkes(), ONE | {"baseline": 2, "decay": 500}, start=600, end=1500)
    updated = hp.fit(hp.Hawkes(), earlier, method="mle").update(later)
    fresh = hp.fit(hp.Hawkes(), updated.events, method="mle")
    assert updated.log_likelihood() == pytest.approx(fresh.log_likelihood(), abs=1e-4)


@pytest.mark.slow
@quietly
def test_the_first_priors_hold_whatever_the_defaults_have_become(request):
    earlier, later = hp.simulate(hp.Hawkes(), ONE, end=3000).split(at=60)
    fit = hp.fit(hp.Hawkes(), earlier)
    request.getfixturevalue("other_defaults")
    updated = fit.update(later)
    assert way(updated) != "reweighted"
    assert updated._recipe.priors.to_json() == fit._recipe.priors.to_json()
    assert updated.params["branching"].item() == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [False, pytest.param(True, marks=pytest.mark.long)], ids=["steady", "new regime"]
)
def test_a_hundred_updates_agree_with_one_fit_and_keep_only_the_events(changes):
    events = hp.simulate(hp.Hawkes(), zoo.LINEAR, end=2000)
    after = zoo.LINEAR | {"branching": [[0.1, 0.6], [0.0, 0.5]], "baseline": [1.0, 0.2]}
    later = hp.simulate(hp.Hawkes(), after if changes else zoo.LINEAR, history=events, end=3000)
    events = later._with_history()
    first, *batches = in_batches(events, np.arange(1000, 3001, 20))
    fit = first = hp.fit(hp.Hawkes(), first)
    ways = []
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        for batch in batches:
            fit = fit.update(batch)
            ways.append(way(fit))
    check_agreement(fit, under_the_priors_of(first, events))
    assert ways[:50].count("reweighted") > 35
    assert "refitted" not in ways[:50]
    assert len(ways) == 100
    draw_bytes = 3 * 8 * fit._outcome.draws[..., 0].size * (10 + len(fit.sample_stats))
    assert len(pickle.dumps(fit)) < draw_bytes + 24 * len(events) + 200_000


@pytest.mark.slow
def test_memory_grows_only_with_the_events(poisson):
    fit, later = poisson
    batches = list(in_batches(later, np.linspace(100.5, 150, 100)))
    tracemalloc.start()
    used = []
    for half in (batches[:20], batches[20:]):
        for batch in half:
            fit = fit.update(batch)
        gc.collect()
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 3 * fit._outcome.draws.nbytes  # where 80 earlier fits would be 80


@pytest.mark.long
@quietly
@pytest.mark.parametrize(("name", "method"), zoo.RUNS)
def test_every_model_and_method_takes_in_a_batch(name, method):
    data = zoo.data_of(name)
    halves = [events.split(0.5) for events in Sequences(data)]
    earlier, later = (list(x) if name == "pooled" else x[0] for x in zip(*halves, strict=True))
    short = {"num_chains": 2, "num_warmup": 40, "num_samples": 40}
    steps = {"num_steps": 3} if method == "mcem" else {}
    fit = hp.fit(zoo.MODELS[name], earlier, method=method, **short, **steps)
    updated = fit.update(later)
    assert updated.method == method
    assert_array_equal(Sequences(updated.events).times, Sequences(data).times)
    assert updated._recipe.priors.to_json() == fit._recipe.priors.to_json()
    assert "for new events" in repr(updated)
    if not fit._problem.has_missing and not fit._sampled and method != "em":
        assert updated.log_likelihood() >= fit.log_likelihood(data) - 0.01


@pytest.mark.long
@quietly
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_fit_of_an_earlier_release_updates_under_its_own_priors(path):
    fit = hp.load(path)
    sequences = Sequences(fit.events)
    quiet = [hp.Events([], history=x, end=x.end + 1, name=x.name) for x in sequences]
    updated = fit.update(quiet[0] if isinstance(fit.events, hp.Events) else quiet)
    assert Sequences(updated.events).duration == pytest.approx(sequences.duration + len(quiet))
    assert updated._recipe.priors.to_json() == fit._recipe.priors.to_json()


@pytest.mark.slow
@quietly
def test_a_graph_takes_in_a_new_node():
    fit = hp.fit(zoo.MODELS["graph"], zoo.events_of("graph"), num_steps=300)
    times = np.linspace(201, 220, 12)
    updated = fit.update(hp.Events(times, sources=[9] * 12, destinations=[0] * 12, start=200))
    assert updated.labels == (0, 1, 2, 9)
    assert any("added 1 node" in note for note in updated.notes)
    assert updated.forecast(5, num_samples=50).counts[:, 3].mean() > 0


@pytest.mark.long
@quietly
def test_a_trend_follows_the_new_events():
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 300, 600), 300 * rng.random(600) ** 0.5)
    events = hp.Events(np.append(times, rng.uniform(300, 400, 150)), start=0, end=400)
    earlier, later = events.split(at=300)
    model = hp.Hawkes(baseline=hp.Smooth(), fixed={"branching": 0, "decay": 1})
    fit = hp.fit(model, earlier)
    updated = fit.update(later)
    assert updated.model.baseline.length == fit.model.baseline.length
    before, after = updated.baseline([230, 385])["mean"]
    assert before > 4  # the rate is 5 there, and then 1.5
    assert after < 2.5


@pytest.mark.long
@quietly
def test_a_first_gap_changes_the_method_and_a_new_sequence_gets_its_factors():
    earlier, later = zoo.events_of("exponential", 400.0).split(0.7)
    fit = hp.fit(hp.Hawkes(), earlier, num_samples=100)
    updated = fit.update(later.hide([(300, 310)]))
    assert (fit.method, updated.method) == ("collapsed", "gibbs")
    assert updated._recipe.priors.to_json() == fit._recipe.priors.to_json()
    fit = hp.fit(hp.PooledHawkes(), zoo.data_of("pooled"), num_samples=100)
    updated = fit.update([zoo.events_of("exponential", 100.0, seed=5)])
    assert updated.params["baseline_factor"].shape == (3, 2)
    with pytest.raises(ValueError, match="Update that fit"):
        fit.for_sequence(fit.events[0]).update(later)


@pytest.mark.long
@quietly
def test_italys_counts_keep_their_best_mode_from_week_to_week(data_folder):
    cases = hp.read_events(data_folder / "italy-covid.csv", time="date", count="cases")
    fit = hp.fit(hp.Hawkes(), cases.split(at=74)[0])
    for day in (81, 88, 95):
        known, _ = cases.split(at=day)
        fit = fit.update(known)
        fresh = hp.fit(hp.Hawkes(), known)
        assert fit.params["branching"] == pytest.approx(fresh.params["branching"], abs=1e-3)


@pytest.mark.long
@quietly
def test_a_large_network_is_reweighted_and_moved_with_its_draws_packed(tmp_path):
    params = {"baseline": 0.1, "branching": 0.5 * np.roll(np.eye(80), 1, axis=0), "decay": 5.0}
    events = hp.simulate(hp.Hawkes(), params, end=400)
    first, moment, rest = in_batches(events, [300, 300.2, 400])
    fit = hp.fit(hp.Hawkes(), first, num_chains=2, num_warmup=60, num_samples=60)
    fit.update(moment).save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc")
    moved = loaded.update(rest)
    assert (way(loaded), way(moved)) == ("reweighted", "moved")
    assert np.mean((moved.link_probabilities > 0.5) == (params["branching"] > 0)) > 0.999
