import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import hawkes_ppl as hp
from tests.oracles import linear as oracles


@pytest.mark.long
def test_numpyros_own_nuts_agrees_with_ours_on_the_earthquakes(earthquakes):
    mcmc = MCMC(NUTS(hp.Hawkes()), num_warmup=500, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0), earthquakes)
    fit = hp.fit(hp.Hawkes(), earthquakes)
    oracles.assert_same_posterior(fit.draws, mcmc.get_samples(group_by_chain=True))


@pytest.mark.long
def test_svi_runs_on_the_model_as_it_is(two_types):
    model = hp.Hawkes(fixed={"decay": oracles.TWO_TYPES["decay"]})
    guide = AutoNormal(model)
    result = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run(
        jax.random.key(0), 1500, two_types, progress_bar=False
    )
    found = guide.median(result.params)["branching"]
    assert_allclose(found, oracles.TWO_TYPES["branching"], atol=0.08)  # 4 standard errors


@pytest.mark.parametrize("several", [False, True])
def test_the_distribution_is_a_term_in_a_users_model(several, float64):
    sequences = oracles.awkward_sequences()[: 6 if several else 1]
    events = sequences if several else sequences[0]
    params = oracles.random_params("pair")

    def own_model(events):
        rate = numpyro.sample("rate", dist.Exponential(2.0))
        law = hp.Hawkes().distribution(params | {"baseline": rate}, events)
        numpyro.sample("events", law, obs=events)

    found = jax.jit(lambda rate: log_density(own_model, (events,), {}, {"rate": rate})[0])(0.7)
    likelihood = hp.log_likelihood(hp.Hawkes(), params | {"baseline": 0.7}, events)
    assert_allclose(found, likelihood + stats.expon(scale=0.5).logpdf(0.7), rtol=1e-12)


def test_the_distribution_refuses_other_events():
    params = {"baseline": 1, "branching": 0.5, "decay": 1}
    with pytest.raises(ValueError, match="other events"):
        hp.Hawkes().distribution(params, hp.Events([1, 2])).log_prob(hp.Events([1, 3]))


def test_the_numpyro_model_holds_masks_and_fixed_values(two_types):
    model = hp.Hawkes(mask=np.eye(2), fixed={"decay": 2.0})
    trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(two_types)
    assert "decay" not in trace
    assert (trace["branching"]["value"] > 0).tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Normal(1, 1), "negative values"),
        (dist.Poisson(1), "continuous distribution"),
        (dist.Gamma(np.ones(3), 1), r"shape \(3,\)"),
        (2.0, "use fixed="),
    ],
)
def test_unusable_priors_are_refused(prior, message, two_types):
    with pytest.raises((ValueError, TypeError), match=message):
        hp.fit(hp.Hawkes(priors={"decay": prior}), two_types)


@pytest.mark.parametrize("several", [False, True])
def test_numpyros_and_arvizs_tools_take_a_model_that_observes_events(several):
    import arviz as az

    one = hp.Events([1.0, 1.5, 4.0], start=0, end=5)
    events = [one, one] if several else one
    key = jax.random.key(0)

    def model(events):
        params = {"baseline": numpyro.sample("rate", dist.Gamma(2, 2)), "branching": 0, "decay": 1}
        numpyro.sample("events", hp.Hawkes().distribution(params, events), obs=events)

    assert "rate -> events" in numpyro.render_model(model, model_args=(events,)).source
    prior = numpyro.infer.Predictive(model, num_samples=3)(key, events)
    assert prior["rate"].shape == (3,)
    assert numpyro.infer.Predictive(model, {"rate": prior["rate"]})(key, events)["events"] == events
    if not several:
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=2, num_samples=4, progress_bar=False
        )
        mcmc.run(key, events)
        found = az.from_numpyro(mcmc, log_likelihood=True)
        rates = found.posterior["rate"].to_numpy().ravel()
        expected = 3 * np.log(rates) - 5 * rates
        np.testing.assert_allclose(
            found.log_likelihood["events"].to_numpy().ravel(), expected, 1e-5
        )
