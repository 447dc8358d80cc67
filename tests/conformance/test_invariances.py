"""What no model's likelihood may depend on."""

import pickle

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests.zoo import CASES, CLOSED, POWERS, fit_at

seeded = settings(max_examples=12, derandomize=True, database=None, deadline=None)
# Times in eighths have ties, and stay exact under a shift.
ROWS = st.lists(
    st.tuples(st.integers(0, 80), st.integers(0, 1), st.integers(0, 1)), min_size=2, max_size=15
)
NAMES = st.lists(st.text(min_size=1, max_size=3), min_size=3, max_size=3, unique=True)
every_model = pytest.mark.parametrize("name", CLOSED)


def events_from(name, rows, shift=0.0, factor=1.0, labels=(0, 1, 2)):
    times, kinds, others = np.array(rows).T
    named = np.array(labels, object)
    more = {}
    if isinstance(CASES[name][0], hp.GraphHawkes):
        more = {
            "sources": named[kinds],
            "destinations": named[(kinds + 1 + others) % 3],
            "labels": labels,
        }
    else:
        more = {"types": named[kinds], "labels": labels[: 2 - (name == "hidden")]}
    if name == "marked":
        more["jumps"] = np.column_stack([0.3 + others, 1.5 - others]) / factor
    if "transition" in CASES[name][1]:  # tied rows agree on the state, so their order is free
        more |= {"states": times % 2, "state_labels": [0, 1], "initial_state": 0}
    return hp.Events(
        (times / 8 + shift) * factor, start=shift * factor, end=(10 + shift) * factor, **more
    )


def score(name, events):
    return hp.log_likelihood(*CASES[name], events)


@every_model
@seeded
@given(rows=ROWS, shuffle=st.randoms(use_true_random=False), labels=NAMES)
def test_the_order_of_rows_and_the_names_of_labels_change_nothing(name, rows, shuffle, labels):
    other = events_from(name, shuffle.sample(rows, len(rows)), labels=labels)
    assert_allclose(score(name, other), score(name, events_from(name, rows)), rtol=1e-11)


@every_model
@seeded
@given(rows=ROWS, periods=st.integers(-(10**8), 10**8))
def test_a_shift_of_time_changes_nothing(name, rows, periods):
    (model, params) = CASES[name]
    shift = 10.0 * periods
    if name == "covariates":
        table = model.baseline.covariates
        model = hp.Hawkes(baseline=hp.LogLinear(table.set_axis(table.index + shift)))
    moved = hp.log_likelihood(model, params, events_from(name, rows, shift))
    assert_allclose(moved, score(name, events_from(name, rows)), rtol=1e-9)


def in_unit(name, factor):
    """The model and its parameters, where every time is `factor` times as large."""
    model, params = CASES[name]
    if name == "switching":
        model = hp.SwitchingHawkes(hp.BetaBasis(2.0 * factor, [(2, 4, 0)]))
    if name == "periodic":
        model = hp.Hawkes(baseline=hp.Periodic(10 * factor, 2))
    if name == "covariates":
        table = model.baseline.covariates
        model = hp.Hawkes(baseline=hp.LogLinear(table.set_axis(table.index * factor)))
    return model, {n: np.array(x) * factor ** POWERS.get(n, -1) for n, x in params.items()}


@every_model
@settings(seeded, max_examples=2)
@given(rows=ROWS, power=st.integers(-30, 30))
@example(rows=[(3, 0, 1), (5, 1, 0), (5, 0, 0), (41, 1, 1)], power=30)
def test_a_change_of_unit_lowers_the_log_likelihood_by_its_logarithm(name, rows, power):
    scaled = hp.log_likelihood(
        *in_unit(name, 2.0**power), events_from(name, rows, factor=2.0**power)
    )
    assert_allclose(
        scaled + len(rows) * power * np.log(2), score(name, events_from(name, rows)), rtol=1e-8
    )


@every_model
@seeded
@given(rows=ROWS, cut=st.integers(0, 160))
def test_the_two_sides_of_a_split_add_up(name, rows, cut):
    events = events_from(name, rows)
    parts = [score(name, part) for part in events.split(at=cut / 16)]
    assert_allclose(sum(parts), score(name, events), rtol=1e-4 if name == "switching" else 1e-8)


@pytest.mark.parametrize("name", ["latent jumps", "gaps", "hidden"])
@settings(seeded, max_examples=3)
@given(
    rows=ROWS, shuffle=st.randoms(use_true_random=False), labels=NAMES, periods=st.integers(0, 999)
)
@pytest.mark.slow
def test_a_filter_has_the_same_invariances_within_its_error(name, rows, shuffle, labels, periods):
    rows = [(time, 0, 0) for time, *_ in rows] if name == "hidden" else rows
    one = events_from(name, rows)
    other = events_from(name, shuffle.sample(rows, len(rows)), 10.0 * periods, labels=labels)
    if name == "gaps":
        one, other = (e.hide({e.labels[0]: [(e.start + 2, e.start + 5)]}) for e in (one, other))
    found = [score(name, one), *(score(name, part) for part in other.split(0.55))]
    error = np.linalg.norm([getattr(each, "standard_error", 0) for each in found])
    assert abs(found[0] - found[1] - found[2]) < 5 * error


@every_model
def test_models_and_fits_pickle(name):
    fit = fit_at(*CASES[name], events_from(name, [(1, 0, 0), (9, 1, 1)]))
    assert pickle.loads(pickle.dumps(fit)).log_likelihood() == fit.log_likelihood()
