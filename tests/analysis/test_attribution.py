import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests.zoo import CASES, LINEAR, events_of, fit_at, having, true_fit

ADDITIVE = having("analyses", "causes")


@pytest.mark.parametrize("name", ADDITIVE)
def test_all_the_causes_of_an_event_add_up_to_one(name):
    events = events_of(name, 25.0)
    events = events._replace(times=events.times.round(1), _parents=None)  # with ties
    model, params = CASES[name]
    fit = fit_at(model, params | {"initial_excitation": 0} if name == "marked" else params, events)
    every = fit.attribution(num_parents=len(events))
    best = fit.attribution(num_parents=2)
    assert_allclose(every.background + every.probabilities.sum(axis=1), 1, rtol=1e-5)
    assert_allclose(best.probabilities, every.probabilities[:, :2])
    assert np.all((events.times[every.parents] < events.times[:, None]) | (every.parents < 0))


def calibrated(chances, happened):
    """In each fifth of the range, the hits are within four standard errors of their expectation."""
    bins = np.minimum(chances * 5, 4).astype(int)
    excess, variance = (np.bincount(bins, x) for x in (happened - chances, chances * (1 - chances)))
    return np.all(np.abs(excess) <= 4 * np.sqrt(variance))


@pytest.mark.parametrize("name", ["exponential", "power law", "periodic", "covariates", "marked"])
def test_chances_are_calibrated_against_the_simulators_parents(name):
    fit = true_fit(name, 8000.0)
    found = fit.attribution()
    truth = fit.events.parents
    assert calibrated(found.background, truth < 0)
    listed = found.parents >= 0
    assert calibrated(found.probabilities[listed], (found.parents == truth[:, None])[listed])
    if name == "exponential":
        wrong = fit_at(hp.Hawkes(), LINEAR | {"decay": 1.0}, fit.events).attribution()
        assert not calibrated(wrong.probabilities[:, 0], wrong.parents[:, 0] == truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["latent jumps", "gaps"])
@pytest.mark.long
def test_chances_are_calibrated_when_something_is_unobserved(name):
    whole = hp.simulate(*CASES[name], end=2000)
    gaps = {0: [(k, k + 3) for k in range(0, 2000, 6)]}
    events = whole.hide(gaps) if name == "gaps" else whole._replace(jumps=None)
    found = fit_at(*CASES[name], events).attribution()
    seen = np.isin(whole.times, events.times)
    assert calibrated(found.background, whole.parents[seen] < 0)
    assert calibrated(
        found.probabilities[:, 0], np.flatnonzero(seen)[found.parents[:, 0]] == whole.parents[seen]
    )


def test_the_chances_under_hidden_types_leave_those_their_share():
    found = true_fit("hidden", 60.0).attribution(num_parents=20, num_draws=3)
    total = found.background + found.probabilities.sum(axis=1)
    assert total.max() < 1 + 1e-9
    assert total.min() < 0.95


def test_histories_and_sequences_keep_their_own_parents():
    fit = true_fit("exponential")
    whole = fit.attribution()
    (train, test) = fit.events.split(0.5)
    both = fit.attribution([train, test])
    assert_allclose(both.background, whole.background)
    later = both.parents[len(train) :]
    assert later[later >= 0].min() == len(train)
    assert both.to_frame()["sequence"].tolist() == [0] * len(train) + [1] * len(test)
    assert_allclose(
        whole.summary().eval("events * triggered_share").sum(),
        whole.triggered_share * len(fit.events),
    )


def test_total_effects_are_the_sum_over_all_generations():
    links = np.array(LINEAR["branching"])
    series = sum(np.linalg.matrix_power(links, k) for k in range(100))
    assert_allclose(true_fit("exponential").total_effects()["estimate"].unstack(), series)


def test_explosive_draws_count_against_stationarity_and_have_infinite_effects():
    wild = LINEAR | {"branching": [[1.5, 0], [0.3, 0.5]]}
    fit = fit_at(hp.Hawkes(), [wild] * 3 + [LINEAR], events_of("exponential"))
    assert_allclose(fit.spectral_radii, [1.5, 1.5, 1.5, 0.5])
    assert fit.probability_stationary == 0.25
    with pytest.warns(hp.FitWarning, match="3 of 4 draws are not stationary"):
        assert_allclose(fit.total_effects()["median"].unstack(), [[np.inf, 0], [np.inf, 2]])


def test_a_question_without_meaning_is_refused():
    with pytest.raises(ValueError, match="no event has one cause"):
        true_fit("switching").attribution()
    with pytest.raises(ValueError, match="no constant branching matrix"):
        true_fit("graph").total_effects()
    with pytest.raises(ValueError, match="gives no posterior"):
        _ = true_fit("exponential").probability_stationary
