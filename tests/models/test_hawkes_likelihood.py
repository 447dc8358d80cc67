import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from tests.oracles import linear as oracles

DECAYS = ["pair", "target", "shared"]
ONE = {"baseline": 1.0, "branching": 0.5, "decay": 2.0}


@pytest.mark.parametrize("decay", DECAYS)
def test_value_and_derivatives_match_the_double_sum(decay, float64):
    model = hp.Hawkes(decay=decay)
    sequences = oracles.awkward_sequences()
    params = oracles.random_params(decay)
    flat, unravel = ravel_pytree(params)

    def exact(flat):
        return oracles.log_likelihood(unravel(flat), sequences)

    def ours(flat):
        return model.distribution(unravel(flat), sequences).log_prob(sequences)

    value, gradient, hessian = jax.jit(
        lambda x: (exact(x), jax.grad(exact)(x), jax.hessian(exact)(x))
    )(flat)
    assert_allclose(hp.log_likelihood(model, params, sequences), value, rtol=1e-12)
    assert_allclose(jax.grad(ours)(flat), gradient, rtol=1e-10)
    if decay == "pair":
        assert_allclose(jax.jit(jax.hessian(ours))(flat), hessian, rtol=1e-9, atol=1e-10)

    terms = jax.jit(model._derivatives)(params, model.prepare(Sequences(sequences)))
    index = jax.tree.map(lambda x: np.asarray(x, int), unravel(np.arange(len(flat), dtype=float)))
    decays = index["decay"] if decay != "shared" else np.full(3, index["decay"])
    assembled = np.zeros_like(hessian)
    slots = np.column_stack([index["baseline"], index["branching"], decays])
    np.add.at(assembled, (slots[:, :, None], slots[:, None, :]), terms.hessian)
    assert_allclose(assembled, hessian, rtol=1e-9, atol=1e-10)


def test_many_types_in_several_chunks_match_the_double_sum(monkeypatch, float64):
    monkeypatch.setattr("hawkes_ppl.numerics.event_index.chunk_size", int)  # as small in both forms
    rng = np.random.default_rng(2)
    events = hp.Events(rng.uniform(0, 50, 700), rng.integers(120, size=700), labels=range(120))
    params = oracles.random_params("pair", 120)
    assert len(hp.Hawkes().prepare(Sequences(events)).events.targets.type) > 1
    expected = jax.jit(lambda p: oracles.log_likelihood(p, [events]))(params)
    assert_allclose(hp.log_likelihood(hp.Hawkes(), params, events), expected, rtol=1e-12)


@pytest.mark.parametrize("decay", DECAYS)
def test_intensity_is_the_left_limit_of_the_sum(decay, float64):
    events = oracles.awkward_sequences()[1]
    params = oracles.random_params(decay)
    at = np.r_[events.times[::-1], 5.0, 6.0, 8.55, 12.0]
    found = hp.intensity(hp.Hawkes(decay=decay), params, events, at)
    assert_allclose(found, oracles.intensity(params, events, at), rtol=1e-12)


def test_intensity_takes_dates():
    events = hp.Events(["2024-01-01", "2024-01-05"])
    assert_allclose(hp.intensity(hp.Hawkes(), ONE, events, "2024-01-02"), [[1 + np.exp(-2)]])


def test_the_two_sides_of_a_split_add_up(two_types):
    whole, *parts = (
        hp.log_likelihood(hp.Hawkes(), oracles.TWO_TYPES, events)
        for events in (two_types, *two_types.split(at=two_types.times[2000]))
    )
    assert_allclose(sum(parts), whole, rtol=1e-12)


def test_a_mask_removes_links_and_fixed_values_need_no_repeating(two_types):
    model = hp.Hawkes(mask=[[1, 0], [1, 1]], fixed={"decay": 2.0})
    spelled_out = ONE | {"branching": [[0.5, 0], [0.5, 0.5]]}
    assert hp.log_likelihood(model, {"baseline": 1, "branching": 0.5}, two_types) == pytest.approx(
        hp.log_likelihood(hp.Hawkes(), spelled_out, two_types), rel=1e-13
    )


def test_a_users_float32_keeps_the_seconds_of_epoch_times():
    times = np.array([0.25, 0.5, 3.0])
    events = hp.Events(times + 1.7e9)
    found = hp.Hawkes().distribution(ONE, events).log_prob(events)
    assert found.dtype == np.float32
    assert_allclose(found, hp.log_likelihood(hp.Hawkes(), ONE, hp.Events(times)), rtol=1e-5)


def test_stationary_quantities_match_the_closed_form():
    params = {"baseline": [1.0, 2.0], "branching": [[0.5, 0.25], [0.0, 0.2]], "decay": 1.0}
    assert hp.spectral_radius(hp.Hawkes(), params) == pytest.approx(0.5)
    assert_allclose(hp.stationary_rate(hp.Hawkes(), params), [3.25, 2.5])
    with pytest.raises(ValueError, match=r"spectral radius is 1\.2"):
        hp.stationary_rate(hp.Hawkes(), params | {"branching": 0.6})


@pytest.mark.parametrize(
    ("options", "params", "message"),
    [
        ({}, ONE | {"baseline": [1, 2, 3]}, r"baseline has the shape \(3,\).*\(2,\)"),
        ({}, ONE | {"decay": [1, 2]}, r"decay has the shape \(2,\).*\(2, 2\)"),
        ({}, ONE | {"branching": -0.1}, "branching must be finite and nonnegative"),
        ({}, ONE | {"decay": 0}, "decay must be finite and positive"),
        ({}, ONE | {"baseline": np.nan}, "baseline must be finite"),
        ({}, ONE | {"alpha": 1}, "params names 'alpha'"),
        ({}, {"baseline": 1}, "lacks 'branching'"),
        ({"fixed": {"decay": 3.0}}, ONE, "another value"),
        ({"fixed": {"beta": 3.0}}, ONE, "fixed names 'beta'"),
        ({"mask": np.ones((3, 3))}, ONE, "there are 2 types"),
        ({"mask": [[0.5, 1], [1, 1]]}, ONE, "mask must be"),
        ({"decay": 2.0}, ONE, "pass fixed="),
        ({"kernel": "gauss"}, ONE, "Unknown kernel 'gauss'"),
        ({"fixed": {"decay": 2.0}, "priors": {"decay": dist.Gamma(1, 1)}}, ONE, "both fixed"),
    ],
)
def test_bad_parameters_name_their_cause(options, params, message):
    with pytest.raises(ValueError, match=message):
        hp.log_likelihood(hp.Hawkes(**options), params, hp.Events([1, 2], [0, 1]))
