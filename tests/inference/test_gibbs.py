import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from blackjax.util import run_inference_algorithm
from numpy.testing import assert_allclose
from scipy.special import gammaln

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.marks.gamma_jumps import gibbs as marked
from tests.oracles import linear as oracles
from tests.oracles.linear import MARKED, TWO_TYPES


@pytest.fixture(scope="module")
def observed():
    return hp.simulate(hp.MarkedHawkes(), MARKED, end=100)


@pytest.fixture(scope="module")
def latent(observed):
    return hp.Events(observed.times, observed.types, start=0, end=100)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*R-hat is 1.01")
def test_gibbs_with_or_without_a_nuts_block_agrees_with_nuts_on_the_earthquakes(earthquakes):
    kernel = functools.partial(blackjax.nuts, step_size=0.02, inverse_mass_matrix=np.ones(1))
    methods = {"nuts": {}, "gibbs": {}, "swapped": {"method": "gibbs", "blocks": {"decay": kernel}}}
    comparison = hp.compare_samplers(hp.Hawkes(), earthquakes, methods)
    assert comparison.summary()["agrees"].all()
    for name in ("gibbs", "swapped"):
        oracles.assert_same_posterior(comparison.fits["nuts"].draws, comparison.fits[name].draws)
    assert comparison.fits["swapped"].idata.sample_stats["decay_num_integration_steps"].mean() > 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*differs between the sequences:hawkes_ppl.FitWarning")
@pytest.mark.filterwarnings("ignore:.*times look rounded:hawkes_ppl.FitWarning")
def test_gibbs_agrees_with_nuts_on_sequences_with_histories_and_ties():
    model = hp.Hawkes(decay="target", priors={"decay": dist.Gamma(4, 2)})
    sequences = oracles.awkward_sequences(2)
    nuts = hp.fit(model, sequences, method="nuts", target_accept=0.95)
    oracles.assert_same_posterior(nuts.draws, hp.fit(model, sequences, method="gibbs").draws)


@pytest.mark.long
def test_blackjaxs_own_loop_runs_chains_under_vmap_in_float32(two_types):
    model = hp.Hawkes(mask=[[1, 0], [1, 1]], fixed={"baseline": [np.nan, 0.3]})
    algorithm = hp.inference.gibbs(model, two_types)
    assert isinstance(algorithm, blackjax.SamplingAlgorithm)

    def chain(key, decay):
        start = TWO_TYPES | {"decay": decay}
        return run_inference_algorithm(key, algorithm, 500, initial_position=start)[1][0].position

    draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0)), jnp.array([2.0, 6.0]))
    assert draws["decay"].dtype == np.float32
    assert np.all(draws["branching"][..., 0, 1] == 0)
    assert np.all(draws["baseline"][..., 1] == np.float32(0.3))
    best = hp.fit(model, two_types, method="mle")
    for name, error in best.standard_errors.items():
        distance = np.abs(draws[name][:, 100:].mean(axis=(0, 1)) - best.params[name])
        assert np.all(distance < 1.5 * error + 1e-4)


def statistics(model, events, **options):
    algorithm = hp.inference.gibbs(model, events, **options)
    params = MARKED if isinstance(model, hp.MarkedHawkes) else TWO_TYPES
    info = jax.eval_shape(algorithm.step, jax.random.key(0), algorithm.init(params))[1]
    return {block: next(iter(found), "conjugate") for block, found in info.items()}


def test_the_statistics_say_which_route_each_block_took(observed):
    routes = statistics(hp.MarkedHawkes(), observed)
    assert (routes["decay"], routes["jump_shape"]) == ("ars_evaluations", "ars_evaluations")
    assert routes["jump_rate"] == "conjugate"
    priors = {"decay": dist.Gamma(0.5, 0.1), "jump_rate": dist.LogNormal()}
    routes = statistics(hp.MarkedHawkes(priors=priors), observed)
    assert routes["decay"] == routes["jump_rate"] == "slice_evaluations"
    plain = hp.Hawkes(priors={"decay": dist.Gamma(2, 1)})
    assert statistics(plain, observed)["decay"] == "slice_evaluations"


def test_a_kernel_for_the_jumps_turns_the_collapsed_blocks_off(latent):
    walk = functools.partial(blackjax.additive_step_random_walk.normal_random_walk, sigma=0.01)
    assert "time_scale" in statistics(hp.MarkedHawkes(), latent)
    routes = statistics(hp.MarkedHawkes(), latent, blocks={"jumps": walk})
    assert routes["jumps"] == "acceptance_rate"
    assert "time_scale" not in routes


def test_a_sweep_lowers_for_cuda_and_never_calls_the_host(latent):
    algorithm = hp.inference.gibbs(hp.MarkedHawkes(), latent)
    exported = jax.export.export(jax.jit(algorithm.step), platforms=["cuda"])
    assert "callback" not in exported(jax.random.key(0), algorithm.init(MARKED)).mlir_module()


def test_the_collapsed_likelihood_matches_the_negative_binomial_with_large_families(float64):
    times = np.r_[0, np.linspace(1, 1.1, 150), np.linspace(2, 90, 40)]
    events = hp.Events(times, np.arange(len(times)) % 2, end=90.5)
    scheme = hp.MarkedHawkes().gibbs_scheme(Sequences(events))
    data = jax.device_put(scheme.data)
    sources = scheme.data.events.sources
    log_jumps = np.tile(np.where(sources.event == 2, 12.0, 0.0), (2, 1))  # the first event's
    draw = jax.jit(marked._draw_parents)
    found = draw(jax.random.key(0), MARKED, {"log_jumps": log_jumps}, data)
    assert found["families"].max() > 32

    shape, rate, decay = (MARKED[name] for name in ("jump_shape", "jump_rate", "decay"))
    expected = -decay * (found["lags"][:, :2] + found["lags"][:, 2:])
    expected = np.array(expected - MARKED["initial_excitation"] * -np.expm1(-decay * 90.5) / decay)
    for row in np.flatnonzero(sources.event >= 2):
        i = sources.type[row]
        n = np.asarray(found["families"])[:, row]
        a = shape[:, i]
        b = rate[:, i]
        d = decay[:, i]
        exposure = -np.expm1(-d * (90.5 - times[sources.event[row] - 2])) / d
        expected[:, i] += (
            gammaln(a + n) - gammaln(a) + a * np.log(b) - (a + n) * np.log(b + exposure)
        )
    assert_allclose(jax.jit(marked._collapsed_log_likelihood)(MARKED, found, data), expected, 1e-11)


@pytest.mark.long
def test_a_fit_with_latent_jumps_warns_and_scores_by_particle_filter(latent):
    train, test = latent.split(0.8)
    with pytest.warns(hp.FitWarning) as caught:
        fit = hp.fit(hp.MarkedHawkes(mask=np.eye(2)), train, num_samples=500)
    assert any("weakly identified" in str(warning.message) for warning in caught)
    assert fit.method == "gibbs"
    assert set(fit.params) == set(MARKED)
    assert not fit.sample_stats["jump_shape_ars_failures"].any()
    assert 0 < fit.log_likelihood(test).standard_error < 1


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"delta": print}, "Unknown block 'delta'. Choose from 'parents', 'baseline'"),
        ({"parents": print}, "discrete"),
        ({"decay": "nuts"}, "must build a BlackJAX algorithm"),
        ({"baseline": print}, "nothing to move"),
    ],
)
def test_bad_blocks_are_refused(blocks, message, two_types):
    with pytest.raises((ValueError, TypeError), match=message):
        hp.inference.gibbs(hp.Hawkes(fixed={"baseline": 1}), two_types, blocks=blocks)
