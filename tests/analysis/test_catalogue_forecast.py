"""Forecasts of earthquakes have the model's distribution, and pyCSEP can test them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from tests.oracles import etas as oracle
from tests.oracles.etas import SPACE, TIME
from tests.zoo import fit_at

BOX = (-117, -116, 34, 35)
MODEL = hp.ETAS(3.0, True, BOX, "uniform", magnitude_step=0.1, max_magnitude=8, geographic=True)
SHOCK = hp.Events(
    ["2020-01-01", "2020-01-02"],
    magnitudes=[3, 7],
    locations={"longitude": [-116.8, -116.02], "latitude": [34.2, 34.5]},
)


def test_the_first_event_and_the_counts_by_magnitude_have_their_distributions():
    found = fit_at(MODEL, SPACE, SHOCK).forecast(0.002, num_samples=4000)
    expected = np.diff(oracle.compensator(SPACE, SHOCK, [1, 1.002], [BOX])).item()
    assert found.probability(3) == pytest.approx(-np.expm1(-expected), abs=4 * 0.5 / 63)
    table = found.by_magnitude([3, 4])
    count = len(found.catalogues)
    assert stats.binomtest(round(4000 * table["mean"][4]), count, 0.1).pvalue > 0.001
    grid = found.rate_map(cell=0.25)
    assert grid.to_numpy().sum() == pytest.approx(table["mean"][3])
    assert grid.iloc[1:3, 3].sum() > 0.95 * table["mean"][3]
    with pytest.raises(ValueError, match="from magnitude 3 upward"):
        found.probability(2)


def test_a_forecast_that_explodes_warns_and_has_no_nan():
    with pytest.warns(hp.FitWarning, match="10 of 10 paths passed"):
        found = fit_at(hp.ETAS(3.0), TIME | {"K": 1.0}, SHOCK).forecast(
            7, num_samples=10, max_events=2000
        )
    assert found.exploded.all()
    assert not found.by_magnitude().isna().any(axis=None)


@pytest.mark.long
def test_pycsep_passes_the_true_model_and_fails_a_wrong_one(tmp_path):
    csep = pytest.importorskip("csep")
    from csep.core import catalog_evaluations, regions

    corners = [(x, y) for x in np.arange(-1170, -1160) / 10 for y in np.arange(340, 350) / 10]
    magnitudes = regions.magnitude_bins(2.95, 8.05, 0.1)
    region = regions.CartesianGrid2D.from_origins(np.array(corners), 0.1, magnitudes)

    def load(params, count, seed, history=SHOCK):
        path = tmp_path / f"{seed}.csv"
        found = fit_at(MODEL, params, history).forecast("7D", num_samples=count, seed=seed)
        found.to_csep(path)
        return found, csep.load_catalog_forecast(str(path), region=region, n_cat=count)

    def quantiles(forecast):
        tests = ("number_test", "magnitude_test", "spatial_test")
        return [min(getattr(catalog_evaluations, x)(forecast, seen).quantile) for x in tests]

    params = SPACE | {"alpha": 1.7}
    seen = next(iter(load(params, 1, 1)[1]))
    ours, theirs = load(params, 500, 2)
    assert min(quantiles(theirs)) > 0.005
    assert_allclose(theirs.get_event_counts()[:500], ours.counts[:, 0])
    assert (
        max(quantiles(load(params | {"K": 0.005, "b": 3.0, "D": 1e-4, "q": 4}, 500, 3)[1])) < 0.05
    )


@pytest.mark.long
def test_the_command_fits_reports_and_forecasts_a_catalogue(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = hp.simulate(MODEL, SPACE, start="2020-01-01", end="2021-06-01")
    events.to_frame().drop(columns=["type", "parent"]).to_csv("quakes.csv", index=False)
    model = ["--model", "etas", "--space", "--region", *map(str, BOX), "--method", "mle"]
    assert main(["fit", "quakes.csv", *model, "--out", "fit.nc"]) == 0
    assert main(["report", "fit.nc", "--out", "fit.html"]) == 0
    assert "Transformed time" in (tmp_path / "fit.html").read_text()
    capsys.readouterr()
    assert main(["forecast", "fit.nc", "--horizon", "7D", "--json", "--csep", "csep.csv"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["magnitudes"][0]["mean"] * 1000 == pytest.approx(
        pd.read_csv("csep.csv")["mag"].count()
    )
