import dataclasses
import functools
import json

import arviz as az
import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from blackjax.util import run_inference_algorithm
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from scipy import special, stats

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from tests.oracles.states import PAPER, TRUTH

UNIT = {"weights": dist.Normal(0.0, 1.0), "base_activation": dist.Normal(0.0, 1.0)}
MODEL = dataclasses.replace(PAPER, priors=UNIT | {"max_rate": dist.Gamma(4.0, 2.0)})


@pytest.fixture(scope="module")
def events():
    names = {"labels": ["buy", "sell"], "state_labels": ["calm", "wild"]}
    return hp.simulate(PAPER, TRUTH | {"transition": [[0.9, 0.1], [0.2, 0.8]]}, end=200, **names)


@pytest.fixture(scope="module")
def approximate(events):
    return hp.fit(MODEL, events, method="vi", num_samples=5000)


def never_falls(trace):
    return len(trace) > 5 and np.diff(trace).min() > -1e-8 and trace[-1] > trace[0]


def paper_split(quakes):
    """The first 2,100 and the rest, each from its first event to the next whole day."""
    parts = [(quakes.times[rows], quakes.states[rows]) for rows in (slice(2100), slice(2100, None))]
    return [hp.Events(t - t[0], states=s, start=0, end=np.ceil(t[-1] - t[0])) for t, s in parts]


def test_mean_field_gives_the_reference_score_on_the_simulated_data(switching_data):
    train, test = switching_data
    fit = hp.fit(dataclasses.replace(PAPER, priors=UNIT), train, method="vi")
    assert never_falls(fit.trace)
    assert fit.log_likelihood(test) / len(test) == pytest.approx(-0.557, abs=0.01)
    assert_allclose(fit.params["max_rate"], [1.94, 2.11], atol=0.01)


@pytest.mark.long
@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize(
    ("basis", "steps", "expected"),
    [
        (hp.BetaBasis(10, [(1, 100, 0), *((50, 50, s) for s in range(-5, 6))]), 200, -2.591),
        (hp.BetaBasis(1, [(50, 50, s) for s in (-0.5, -0.4, -0.3)]), 1000, 1.087),
    ],
    ids=["earthquakes", "order book"],
)
def test_the_papers_numbers_of_iterations_give_the_reference_scores(basis, steps, expected):
    train, test = (
        paper_split(hp.datasets.earthquakes()) if steps == 200 else hp.datasets.order_book()
    )
    with pytest.warns(hp.FitWarning, match="ELBO was still rising"):
        fit = hp.fit(hp.SwitchingHawkes(basis, priors=UNIT), train, method="vi", num_steps=steps)
    assert never_falls(fit.trace)
    assert fit.log_likelihood(test) / len(test) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("centre", "spread", "gap"), [(1.0, 0.3, np.inf), (9.0, 0.05, 1e-3)])
def test_the_elbo_is_below_the_evidence_and_tight_where_no_event_is_latent(centre, spread, gap):
    """With the weights held at 0 the process is Poisson, and max_rate integrates out."""
    priors = {"max_rate": dist.Gamma(30.0, 10.0), "base_activation": dist.Normal(centre, spread)}
    model = hp.SwitchingHawkes(PAPER.basis, priors=priors, fixed={"weights": 0.0})
    trace = hp.fit(model, hp.Events([0.0, 1, 1.5, 2]), method="vi").trace
    base = centre + spread * np.linspace(-9, 9, 2001)
    share = special.expit(base)
    given = special.poch(30, 4) * share**4 * 10.0**30 / (10 + 2 * share) ** 34
    evidence = np.log(np.trapezoid(given * stats.norm.pdf(base, centre, spread), base))
    assert np.diff(trace).min() > -1e-8
    assert evidence - gap < trace[-1] < evidence


def test_mean_field_draws_are_labelled_and_transitions_are_exact(approximate, events):
    assert never_falls(approximate.trace)
    posterior = approximate.idata.posterior
    assert posterior["weights"].dims[2:] == ("state", "target", "source", "basis")
    assert posterior["to"].values.tolist() == ["calm", "wild"]
    assert len(az.summary(approximate.idata)) == len(approximate.summary()) == 30
    table = approximate.summary().iloc[:22]
    means = np.concatenate([x.mean(axis=(0, 1)).ravel() for x in approximate.draws.values()])[:22]
    assert np.all(np.abs(means - table["mean"]) < 4 * table["sd"] / np.sqrt(20_000))
    moves = events.states[1:][(events.types[1:] == 1) & (events.states[:-1] == 1)]
    draws = posterior["transition"].sel({"type": "sell", "from": "wild", "to": "wild"})
    law = stats.beta(1 + moves.sum(), 1 + np.sum(moves == 0))
    assert stats.kstest(draws.values.ravel(), law.cdf).pvalue > 0.001
    assert approximate.params["transition"][1, 1, 1] == pytest.approx(law.mean())


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_em_climbs_to_where_numpyros_density_is_flat(events):
    fit = hp.fit(MODEL, events, method="em")
    assert never_falls(fit.trace)
    gradients = jax.grad(lambda p: log_density(MODEL, (events,), {}, p)[0])(fit.params)
    rows = gradients.pop("transition")
    assert_allclose(rows[..., 0], rows[..., 1], rtol=1e-9)
    assert all(
        np.abs(gradients[name] * fit.standard_errors[name]).max() < 0.01 for name in gradients
    )


def test_influence_bands_come_from_the_draws(approximate):
    table = approximate.influence([1.0, 3.0], level=0.9)
    weights = approximate.draws["weights"][:, :, 1, 0, 1].reshape(-1, 2)
    curve = weights @ stats.beta.pdf(3.0, 50, 50, [-2, 0], 6)
    expected = [curve.mean(), *np.quantile(curve, [0.05, 0.95])]
    assert_allclose(table.loc["wild", "buy", "sell", 3.0], expected, atol=0.3 * curve.std())
    assert len(approximate.influence()) == 8 * 200


def test_a_fit_with_states_is_saved_whole(approximate, events, tmp_path):
    approximate.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(approximate.summary())
    assert loaded.model.basis == PAPER.basis
    assert_array_equal(loaded.trace, approximate.trace)
    assert loaded.events.to_frame().equals(events.to_frame())
    assert loaded.log_likelihood(marks=True) == approximate.log_likelihood(marks=True)


def test_held_out_states_are_matched_by_label_or_refused(approximate):
    def later(**states):
        return hp.Events([0, 1], ["buy", "sell"], **states)

    wild = later(states=["wild"] * 2, state_labels=["calm", "wild"])
    assert approximate.log_likelihood(later(states=["wild"] * 2)) == approximate.log_likelihood(
        wild
    )
    with pytest.raises(ValueError, match=r"state 'new'.*state_labels="):
        approximate.log_likelihood(later(states=["wild", "new"]))
    with pytest.raises(ValueError, match="Pass states="):
        approximate.residuals(later())


def test_a_state_with_no_events_stays_at_the_prior(events):
    window = {"start": 0, "end": 200, "state_labels": [0, 1], "states": [0] * len(events)}
    fit = hp.fit(MODEL, hp.Events(events.times, events.types, **window), method="vi")
    assert "No event happened in the state 1" in fit.notes[0]
    assert stats.kstest(fit.draws["weights"][:, :, 1].ravel(), "norm").pvalue > 0.001


@pytest.mark.long
def test_the_default_basis_and_priors_follow_the_unit_of_time(events):
    model = hp.SwitchingHawkes()
    one, other = (
        hp.fit(model, hp.Events(events.times * unit, events.types), method="em")
        for unit in (1, 1e9)
    )
    assert other.model.basis.shapes == one.model.basis.shapes
    assert_allclose(other.params["weights"] / 1e9, one.params["weights"], atol=1e-3)
    change = one.log_likelihood() - other.log_likelihood()
    assert change == pytest.approx(len(events) * np.log(1e9), abs=1e-3)
    assert one.params["transition"].tolist() == [[[1.0]], [[1.0]]]
    with pytest.raises(ValueError, match="fitted ones had none"):
        one.residuals(hp.Events(events.times, events.types, states=events.states))


@pytest.mark.long
def test_gibbs_and_nuts_agree(events):
    runs = {"nuts": {}, "gibbs": {"num_samples": 15_000}}
    comparison = hp.compare_samplers(MODEL, events, runs, num_chains=2)
    assert comparison.summary()["agrees"].all()


@pytest.mark.long
def test_gibbs_runs_in_blackjax_in_float32_with_a_block_replaced_and_lowers_for_cuda(events):
    kernel = functools.partial(blackjax.nuts, step_size=0.03, inverse_mass_matrix=np.ones(20))
    algorithm = hp.inference.gibbs(MODEL, events, blocks={"weights": kernel})
    _, (states, _) = run_inference_algorithm(
        jax.random.key(0), algorithm, 300, initial_position=TRUTH
    )
    assert states.position["weights"].dtype == np.float32
    assert_allclose(states.position["max_rate"].mean(axis=0), 2, atol=0.4)
    assert_allclose(states.position["transition"][:, :, 0, 0].mean(axis=0), 0.9, atol=0.07)
    plain = hp.inference.gibbs(MODEL, events)
    lowered = jax.export.export(jax.jit(plain.step), platforms=["cuda"])
    assert "callback" not in lowered(jax.random.key(0), plain.init(TRUTH)).mlir_module()


@pytest.mark.long
def test_adam_reaches_a_likelihood_above_the_posterior_modes(events):
    mode, adam = (hp.fit(MODEL, events, method=method) for method in ("em", "adam"))
    assert mode.log_likelihood() < adam.log_likelihood() < mode.log_likelihood() + 5


def test_closed_form_methods_refuse_other_priors(events):
    model = dataclasses.replace(PAPER, priors={"weights": dist.Laplace()})
    with pytest.raises(ValueError, match="Normal prior for weights, not Laplace"):
        hp.fit(model, events, method="vi")


@pytest.mark.long
def test_the_state_dependent_model_recovers_its_parameters():
    model = hp.StateDependentHawkes()
    truth = {"baseline": np.array([0.5]), "branching": np.reshape([0.2, 0.8], (2, 1, 1))}
    truth |= {"decay": np.reshape([1, 9], (2, 1, 1)), "transition": [[[0.8, 0.2], [0.5, 0.5]]]}
    events = hp.simulate(model, truth, end=5000)
    best, sampled = (hp.fit(model, events, method=method) for method in ("mle", "nuts"))
    for fit in (best, sampled):
        assert all(
            np.all(abs(fit.params[n] - truth[n]) < 4 * fit.standard_errors[n]) for n in truth
        )
    assert_allclose(sampled.standard_errors["transition"], best.standard_errors["transition"], 0.05)
    adam = hp.fit(model, events, method="adam")
    assert adam.log_likelihood() == pytest.approx(best.log_likelihood(), abs=1e-3)


def test_the_command_fits_states(approximate, events, tmp_path, capsys):
    events.to_frame().to_csv(tmp_path / "events.csv")
    options = "--time time --type type --model switching --state state --method vi --json"
    options += " --support 6 --shape 50 50 -2 --shape 50 50 0"
    assert main(["fit", str(tmp_path / "events.csv"), *options.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["state_labels"], result["converged"]) == (["calm", "wild"], True)
    assert_allclose(result["params"]["transition"], approximate.params["transition"], atol=0.01)
