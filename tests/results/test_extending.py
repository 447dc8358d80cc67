"""A saved fit goes on under its own priors, whatever a later release has changed."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import hawkes_ppl as hp
from hawkes_ppl.compat.priors import released_priors as frozen_priors
from hawkes_ppl.inference import methods
from hawkes_ppl.inference.mcmc import driver
from hawkes_ppl.inference.recipe import ResolvedPriors
from hawkes_ppl.models.linear.kernels import nonparametric
from tests.inference import second_release
from tests.inference.test_protocol import EVENTS, Poisson
from tests.results import released_priors
from tests.zoo import events_of, slow_but

pytestmark = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")

FOLDER = Path(__file__).parent
EXTENDED = {
    f"format-{version}/{name}": last_draws
    for version in (1, 2)
    for name, last_draws in json.loads((FOLDER / f"extended-{version}.json").read_text()).items()
}
# The collapsed sampler has been replaced since, so these go on with other draws of their posterior.
REPLACED = [f"format-2/{name}" for name in second_release.REPLACED]
LEARNED = ["format-3/discrete", "format-3/modulation"]
SHORT = {"num_chains": 2, "num_warmup": 20}


@pytest.mark.usefixtures("other_defaults")
@pytest.mark.parametrize("name", slow_but(["format-2/binned"], sorted({*EXTENDED} - {*REPLACED})))
def test_released_chains_go_on_as_they_did_then_though_the_default_priors_change(name, tmp_path):
    fit = hp.load(FOLDER / f"{name}.nc")
    fit.save(tmp_path / "upgraded.nc")
    for loaded in (fit, hp.load(tmp_path / "upgraded.nc")):
        for parameter, draws in loaded.extend(2).draws.items():
            assert_array_equal(draws[:, :-2], fit.draws[parameter])
            assert draws[:, -1].sum() == pytest.approx(EXTENDED[name][parameter], rel=1e-5)


@pytest.mark.usefixtures("other_defaults")
@pytest.mark.parametrize("name", slow_but(REPLACED[:1], REPLACED))
def test_released_chains_of_a_replaced_sampler_go_on_under_their_priors(name, tmp_path):
    fit = hp.load(FOLDER / f"{name}.nc")
    fit.save(tmp_path / "upgraded.nc")
    longer = fit.extend(20)
    assert_equal(hp.load(tmp_path / "upgraded.nc").extend(20).draws, longer.draws)
    assert_equal({name: x[:, :-20] for name, x in longer.draws.items()}, fit.draws)
    second_release.check_released_priors(longer, fit.draws["branching"].shape[1])


@pytest.mark.slow
@pytest.mark.usefixtures("other_defaults")
@pytest.mark.parametrize("name", ["counts", "etas"])
def test_the_other_released_chains_go_on_under_their_priors(name):
    fit = hp.load(FOLDER / "format-2" / f"{name}.nc")
    draws = fit.extend(5).draws["K" if name == "etas" else "branching"]
    assert np.median(draws[:, 5:]) > 0.005  # the changed default would hold it near 0.0001


def test_every_released_fit_that_has_chains_is_extended():
    fits = {
        f"{path.parent.name}/{path.stem}": hp.load(path) for path in FOLDER.glob("format-*/*.nc")
    }
    with_chains = {name for name, fit in fits.items() if fit.method in methods.SAMPLERS}
    assert with_chains == {*EXTENDED, "format-2/counts", "format-2/etas", *LEARNED}


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNED)
def test_saved_chains_go_on_under_the_priors_that_they_learned(name):
    fit = hp.load(FOLDER / f"{name}.nc")
    longer = fit.extend(5)
    assert_equal({name: x[:, :-5] for name, x in longer.draws.items()}, fit.draws)
    assert longer._recipe.priors.to_json() == fit._recipe.priors.to_json()


@pytest.mark.usefixtures("float64", "other_defaults")
@pytest.mark.parametrize("case", released_priors.CASES)
def test_the_priors_of_older_files_are_those_that_the_release_recorded(case):
    recorded = json.loads(released_priors.PATH.read_text())[case]
    priors = frozen_priors(released_priors.problem_of(case))
    saved = ResolvedPriors.from_json(json.loads(json.dumps(priors.to_json())))
    assert not saved.unsaved
    assert released_priors.described(saved.distributions) == released_priors.described(
        priors.distributions
    )
    rebuilt = released_priors.described(priors.distributions)
    assert rebuilt.keys() == recorded.keys()
    for name, fields in recorded.items():
        assert rebuilt[name].keys() == fields.keys()
        for field, value in fields.items():
            assert rebuilt[name][field] == (
                pytest.approx(value, rel=1e-12) if isinstance(value, list) else value
            )


def test_a_new_fit_goes_on_under_its_priors_from_memory_a_file_or_a_pickle(request, tmp_path):
    events = events_of("exponential", 50.0)
    options = SHORT | {"method": "gibbs", "sweep": "plain"}
    whole = hp.fit(hp.Hawkes(), events, num_samples=20, **options)
    half = hp.fit(hp.Hawkes(), events, num_samples=10, **options)
    half.save(tmp_path / "half.nc")
    pickled = pickle.dumps(half)
    request.getfixturevalue("other_defaults")
    for fit in (half, hp.load(tmp_path / "half.nc"), pickle.loads(pickled)):
        assert_equal(fit.extend(10).draws, whole.draws)
    fresh = hp.fit(hp.Hawkes(), events, num_samples=20, **options)
    assert fresh.params["branching"].max() < whole.params["branching"].max() / 10


@pytest.mark.slow
def test_a_nonparametric_kernel_keeps_the_centre_of_its_smoothing_prior(monkeypatch, tmp_path):
    events = hp.Events(events_of("exponential", 50.0).times)
    fit = hp.fit(hp.Hawkes("nonparametric"), events, num_samples=5, **SHORT)
    expected = fit.extend(3).draws
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(nonparametric, "decay_prior", lambda _: dist.LogNormal(5.0, 0.2))
    assert_equal(hp.load(tmp_path / "fit.nc").extend(3).draws, expected)


class OwnGamma(dist.Gamma):
    """A file cannot hold a user's distribution."""


def test_a_changed_prior_that_the_file_could_not_hold_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(Poisson, "default_priors", lambda *_: {"rate": OwnGamma(2.0, 1.0)})
    hp.fit(Poisson(), EVENTS, method="imh", num_samples=5, **SHORT).save(tmp_path / "fit.nc")
    assert hp.load(tmp_path / "fit.nc", model_class=Poisson).extend(2).draws["rate"].shape[1] == 7
    monkeypatch.setattr(Poisson, "default_priors", lambda *_: {"rate": OwnGamma(9.0, 1.0)})
    with pytest.raises(ValueError, match="prior of 'rate' has changed"):
        hp.load(tmp_path / "fit.nc", model_class=Poisson).extend(2)


@pytest.mark.parametrize("method", slow_but(["gibbs"], ["gibbs", "collapsed", "nuts", "imh"]))
def test_a_replaced_sampler_keeps_the_draws_and_goes_on_with_the_same_posterior(
    method, monkeypatch, tmp_path
):
    """With the branching fixed at 0 the baseline's posterior is Gamma(2 + 30, 1 + 10)."""
    model = hp.Hawkes(priors={"baseline": dist.Gamma(2.0, 1.0)}, fixed={"branching": 0, "decay": 1})
    events = hp.Events(np.linspace(0, 10, 30))
    options = {"method": method, "num_chains": 2, "checkpoint": tmp_path / "run"}
    options |= {"sweep": "plain"} if method == "gibbs" else {}
    fit = hp.fit(model, events, num_samples=10, **options)
    monkeypatch.setitem(methods.METHODS, method, methods.METHODS[method]._replace(state_version=99))
    monkeypatch.setattr(driver._Run, "resume", lambda *_: pytest.fail("It read the old tuning."))
    for longer in (fit.extend(1500), hp.fit(model, events, num_samples=1510, **options)):
        draws = longer.draws["baseline"]
        assert_array_equal(draws[:, :10], fit.draws["baseline"])
        error = longer.summary()["mcse_mean"].item()
        assert draws.mean() == pytest.approx(32 / 11, abs=4 * error)
        assert draws.std() == pytest.approx(32**0.5 / 11, rel=0.1)


def test_a_sampler_with_other_arrays_and_statistics_starts_at_the_saved_positions(monkeypatch):
    fit = hp.load(FOLDER / "format-2" / "collapsed.nc")
    result = fit._upgraded
    states = result.states._replace(tuning={"a retired proposal": np.zeros(3)})
    stats = {"retired": np.ones((2, 5))}
    fit = dataclasses.replace(fit, _outcome=dataclasses.replace(result, states=states, stats=stats))
    starts = []
    take_chunk = driver._Run.take_chunk

    def noting_the_start(run, *arguments):
        starts.append([run.sampler.posterior.raw(state.chain) for state in run.states])
        return take_chunk(run, *arguments)

    monkeypatch.setattr(driver._Run, "take_chunk", noting_the_start)
    longer = fit.extend(3)
    assert_allclose(starts[0], result.draws[:, -1])
    assert_array_equal(longer._outcome.draws[:, :5], result.draws)
    assert_array_equal(longer.sample_stats["retired"][0], [1] * 5 + [np.nan] * 3)
    assert_array_equal(np.isnan(longer.sample_stats["lp"][0]), [True] * 5 + [False] * 3)
