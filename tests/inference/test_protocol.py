"""A model that writes only the abstract methods gets the general engines."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests import oracles

EVENTS = hp.Events(np.linspace(0, 10, 25), [0] * 9 + [1] * 16)


class Poisson(hp.models.Model):
    def parameters(self, sequences):
        return {"rate": hp.models.Parameter(("target",), (len(sequences.labels),))}

    def default_priors(self, sequences):
        return {"rate": dist.Gamma(2.0, 3.0)}

    def starts(self, sequences, rng):
        return [{"rate": 1e-3}]

    def prepare(self, sequences):
        return sequences.counts, sequences.duration

    def log_likelihood(self, params, data):
        return data[0] * jnp.log(params["rate"]) - data[1] * params["rate"]


def _counts_and_duration(params, latent, data):
    return data


class GibbsPoisson(Poisson):
    def methods(self, sequences):
        return ("gibbs",)

    def gibbs_scheme(self, sequences):
        block = hp.models.ConjugateBlock("rate", _counts_and_duration)
        return hp.models.Scheme((block,), self.prepare(sequences))


class SplitPoisson(Poisson):
    term_axis = "target"


@pytest.mark.parametrize("model", [Poisson(), SplitPoisson()])
@pytest.mark.parametrize("method", ["mle", "adam"])
def test_optimisers_find_counts_over_duration(model, method):
    fit = hp.fit(model, EVENTS, method=method)
    assert_allclose(fit.params["rate"], [0.9, 1.6], rtol=1e-4)
    assert_allclose(fit.standard_errors["rate"], [0.3, 0.4], rtol=1e-4)


@pytest.mark.parametrize("model", [Poisson(), GibbsPoisson()])
def test_the_default_sampler_finds_the_conjugate_posterior(model):
    draws = hp.fit(model, EVENTS).draws["rate"]
    shape = np.array([11, 18])
    for power, expected in ((1, shape / 13), (2, shape * (shape + 1) / 13**2)):
        mean, error = oracles.mean_and_error(draws**power)
        assert np.all(np.abs(mean - expected) < 4 * error)


def test_a_missing_feature_is_named():
    with pytest.raises(NotImplementedError, match="Poisson has no simulator"):
        hp.simulate(Poisson(), {"rate": 1.0}, end=1)
