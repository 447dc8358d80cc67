import json
import pickle
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hawkes_ppl as hp
from tests.inference.test_protocol import EVENTS, Poisson
from tests.results.make_fixtures import facts

FIXTURES = sorted(Path(__file__).parent.glob("format-*/*.nc"))


@pytest.fixture(scope="module")
def fit(two_types):
    stamps = pd.Timestamp("2024-03-01", tz="Europe/Berlin") + pd.to_timedelta(two_types.times, "h")
    events = hp.Events(
        stamps,
        [("buy", 1) if k else ("sell", pd.Interval(0, 2)) for k in two_types.types],
        unit="h",
    )
    priors = {
        "decay": dist.TruncatedNormal(2.0, 3.0, low=0),
        "branching": dist.Gamma(np.ones((2, 2))),
    }
    model = hp.Hawkes(mask=[[1, 0], [1, 1]], fixed={"baseline": [np.nan, 0.5]}, priors=priors)
    return hp.fit(
        model, [*events.split(0.5), hp.Events([], start=0, end=3, name="idle")], method="mle"
    )


def test_a_loaded_fit_is_the_saved_one(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.labels == fit.labels
    assert_array_equal(loaded.residuals().p_values, fit.residuals().p_values)
    assert loaded.events[1].to_frame().equals(fit.events[1].to_frame())
    assert (len(loaded.events[1].history), loaded.events[2].name) == (len(fit.events[0]), "idle")
    assert loaded.model.priors["decay"].log_prob(1.0) == fit.model.priors["decay"].log_prob(1.0)


def test_files_that_cannot_be_loaded_say_why(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    with h5py.File(path, "r+") as file:
        file["hawkes_ppl"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="newer format 99"):
        hp.load(path)
    for content in (path.read_bytes()[:2000], b"time\n1\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a fit that hawkes-ppl saved, or it is cut short"):
            hp.load(path)


def test_a_users_own_model_is_loaded_with_its_class(tmp_path):
    hp.fit(Poisson(fixed={"rate": [np.nan, 2]}), EVENTS, method="mle").save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc", model_class=Poisson)
    assert loaded.params["rate"] == pytest.approx([0.9, 2], rel=1e-4)
    for wrong in (None, hp.Hawkes):
        with pytest.raises(ValueError, match="model_class=Poisson"):
            hp.load(tmp_path / "fit.nc", model_class=wrong)


def test_a_fit_that_cannot_be_rebuilt_saves_its_draws_and_warns(tmp_path):
    events = hp.Events([1, 2, 4], [frozenset()] * 3)
    with pytest.warns(hp.FitWarning, match="only the draws, since a frozenset cannot be saved"):
        hp.fit(Poisson(), events, method="mle").save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="only the draws"):
        hp.load(tmp_path / "fit.nc")


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_saved_fits_of_every_format_open_whole(path, tmp_path):
    fit = hp.load(path)
    expected = json.loads(path.with_suffix(".json").read_text())
    found = facts(fit)
    (score, error), (saved, saved_error) = (x.pop("log_likelihood") for x in (found, expected))
    assert score == pytest.approx(saved, rel=1e-7, abs=5 * np.hypot(error, saved_error))
    assert found.pop("sums") == pytest.approx(expected.pop("sums"), rel=1e-12)
    assert found == expected
    fit.save(tmp_path / "again.nc")
    again = hp.load(tmp_path / "again.nc")
    first = hp.models.Sequences(fit.events).items[0]
    one, other = (x.forecast(2.0, num_samples=5, history=first).waits for x in (fit, again))
    assert_array_equal(one, other)
    assert set(az.from_netcdf(path).posterior.data_vars) <= set(fit.params)


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_what_the_first_release_pickled_still_loads():
    kept = pickle.loads(Path(__file__).with_name("released.pickle").read_bytes())
    for name, fit in kept["fits"].items():
        saved = hp.load(Path(__file__).with_name("format-1") / f"{name}.nc")
        assert (type(fit), repr(fit.model)) == (hp.Fit, repr(saved.model))
        assert fit.summary().equals(saved.summary())
        assert fit.converged == saved.converged
    assert list(map(repr, kept["baselines"])) == ["Periodic(10, 2)", "Piecewise(2 pieces)"]
    assert len(kept["imputation"].completed(1)) >= kept["imputation"].counts[1].sum() > 0
    assert kept["forecast"].counts.shape == (3, 2)
    assert 0 < kept["residuals"].ks_p_value < 1
    assert kept["estimate"].standard_error > 0


def test_every_model_has_a_fixture():
    models = {name for name in hp.__all__ if name.endswith(("Hawkes", "ETAS"))}
    saved = [json.loads(path.with_suffix(".json").read_text())["model"] for path in FIXTURES]
    assert {text.split("(")[0] for text in saved} == models


@pytest.mark.parametrize("model", ['{"law": "util", "arguments": {}}', '{"os": "system"}', "{"])
def test_an_edited_file_builds_nothing_else(model, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file["hawkes_ppl"].attrs["model"] = model
    with pytest.raises(ValueError, match="damaged or was edited"):
        hp.load(tmp_path / "fit.nc")
