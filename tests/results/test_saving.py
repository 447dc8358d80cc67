import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hawkes_ppl as hp
from tests.inference.test_protocol import EVENTS, Poisson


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


def test_a_users_own_model_saves_its_draws_and_warns(tmp_path):
    with pytest.warns(hp.FitWarning, match="only the draws, since a Poisson cannot be saved"):
        hp.fit(Poisson(), EVENTS, method="mle").save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="only the draws"):
        hp.load(tmp_path / "fit.nc")
