"""A model's likelihood, intensity, compensator and simulator describe one and the same process."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Problem
from tests.zoo import CASES, CLOSED, events_of, slow_but, true_fit

every_model = pytest.mark.parametrize("name", slow_but(["exponential", "self-correcting"], CLOSED))


def integrated(name, events):
    """Every intensity, integrated from the start to each event and to the end, by quadrature."""
    knots = np.r_[events.start, events.times, events.end]
    fine = np.union1d(knots, np.arange(events.start, events.end, 0.05))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(fine)[:, None] / 2
    rates = hp.intensity(*CASES[name], events, (fine[:-1, None] + half * (1 + nodes)).ravel())
    pieces = half * (weights @ rates.reshape(len(half), len(nodes), -1))
    return np.pad(pieces.cumsum(axis=0), [(1, 0), (0, 0)])[fine.searchsorted(knots[1:])]


@every_model
def test_the_likelihood_and_the_residuals_follow_from_the_intensity(name):
    fit = true_fit(name, 40.0)
    events = fit.events
    streams = fit.model._counting_processes(hp.models.Sequences(fit.events))[0]
    rows = np.arange(len(events))
    spent = integrated(name, events)
    rates = hp.intensity(*CASES[name], events, events.times)[rows, streams]
    assert_allclose(fit.log_likelihood(), np.log(rates).sum() - spent[-1].sum(), rtol=1e-5)
    for stream in np.unique(streams):
        own = rows[streams == stream]
        assert_allclose(fit.residuals().rescaled[own].cumsum(), spent[own, stream], rtol=1e-4)


@every_model
def test_simulated_events_have_unit_exponential_residuals(name):
    assert true_fit(name, 1500.0).residuals().ks_p_value > 0.001


@pytest.mark.usefixtures("float64")
@every_model
def test_the_derivatives_match_finite_differences(name):
    model, params = CASES[name]
    problem = Problem.of(model, hp.models.Sequences(events_of(name, 40.0).split(0.2)[1]))
    layout = problem.layout
    data = problem.data
    flat = layout.flatten(params)
    both = jax.jit(jax.value_and_grad(lambda x: problem.likelihood.terms(x, data).sum()))
    moves = problem.each(lambda parameter: parameter.support != "simplex")
    step = 1e-5 * flat * np.random.default_rng(0).standard_normal(len(flat)) * moves
    (_, slope), (up, slope_up), (down, slope_down) = (both(flat + k * step) for k in (0, 1, -1))
    assert_allclose(slope @ step, (up - down) / 2, rtol=1e-5)
    if problem.has_hessian:
        hessian = problem.likelihood.derivatives(flat, problem.free, data).hessian
        own = step[problem.slots]
        bend = np.einsum("ti,tij,tj->", own, hessian, own)
        assert_allclose(bend, (slope_up - slope_down) @ step / 2, rtol=1e-5)
