"""A model that writes only the abstract methods gets the general engines."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests.oracles import linear as oracles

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


class Shares(Poisson):
    """A total rate, which probabilities share out among the types."""

    def parameters(self, sequences):
        shares = hp.models.Parameter(("type",), (len(sequences.labels),), "simplex")
        return {"total": hp.models.Parameter((), ()), "shares": shares}

    def default_priors(self, sequences):
        return {"total": dist.Gamma(2.0, 3.0), "shares": dist.Dirichlet(np.array([1.0, 5.0, 0.5]))}

    def starts(self, sequences, rng):
        return [{"total": 1.0, "shares": 1 / 3}]

    def log_likelihood(self, params, data):
        return super().log_likelihood({"rate": params["total"] * params["shares"]}, data)


COUNTS = np.array([9, 16, 5])
THREE_TYPES = hp.Events(np.linspace(0, 10, 30), np.repeat(range(3), COUNTS))


@pytest.mark.parametrize("method", ["mle", "adam"])
def test_optimisers_find_the_shares_of_the_counts_with_their_binomial_errors(method):
    fit = hp.fit(Shares(), THREE_TYPES, method=method)
    shares = COUNTS / 30
    assert_allclose(fit.params["shares"], shares, rtol=1e-4)
    assert_allclose(fit.standard_errors["shares"], np.sqrt(shares * (1 - shares) / 30), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "imh"])
def test_samplers_find_the_dirichlet_posterior_of_probabilities(method):
    draws = hp.fit(Shares(), THREE_TYPES, method=method).extend(500).draws["shares"]
    shape = COUNTS + np.array([1.0, 5.0, 0.5])
    assert_allclose(draws.sum(axis=-1), 1)
    for power, expected in ((1, shape / 36.5), (2, shape * (shape + 1) / (36.5 * 37.5))):
        mean, error = oracles.mean_and_error(draws**power)
        assert np.all(np.abs(mean - expected) < 4 * error)


def test_newtons_method_keeps_a_parameter_above_another():
    class Ordered(Poisson):
        def parameters(self, sequences):
            excess = {"above": "low", "limits": (1e-9, 1e9)}
            return {
                "high": hp.models.Parameter((), (), **excess),
                "low": hp.models.Parameter((), ()),
            }

        def starts(self, sequences, rng):
            return [{"high": 2.0, "low": 1.0}]

        def log_likelihood(self, params, data):
            return super().log_likelihood(
                {"rate": jnp.stack([params["high"], params["low"]])}, data
            )

    # The counts are 9 and 16, so the constraint binds, and both rates are the pooled one.
    params = hp.fit(Ordered(), EVENTS, method="mle").params
    assert_allclose([params["high"], params["low"]], 1.25, rtol=1e-4)
