"""The command fits epidemics and modulations as Python does."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.cli import build_parser, main
from hawkes_ppl.cli.models import build_model
from hawkes_ppl.models import Sequences
from tests.oracles.discrete import MONDAY, as_events, epidemic


def model_of(*options):
    return build_model(build_parser().parse_args(["fit", "cases.csv", *map(str, options)]))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--modulation smooth", "Hawkes(modulation=Smooth())"),
        ("--modulation-period day --modulation-pieces 4", "Hawkes(modulation=Periodic('day', 4))"),
        ("--model discrete", "DiscreteHawkes()"),
        ("--no-weekdays --modulation none", "DiscreteHawkes(modulation=None)"),
        (
            "--serial-interval 1 --modulation-breaks 5 --period year",
            "DiscreteHawkes(serial_interval=<array (1,)>, modulation=Piecewise(2 pieces), "
            "baseline=Periodic('year', 12))",
        ),
    ],
)
def test_the_options_give_the_model(options, expected):
    assert repr(model_of(*options.split())) == expected


@pytest.mark.parametrize(
    "text",
    [
        "code,people,01,02,03\n01,1500,0,1,2\n02,200.5,1,0,1\n03,30,2,1,0\n",
        "\ufeffcode;people;03;02;01\r\n03;30;0;1;2\r\n02;200,5;1;0;1\r\n01;1500;2;1;0\r\n\r\n",
    ],
    ids=["plain", "from a German spreadsheet, in another order"],
)
def test_a_file_of_regions_is_matched_to_the_types_by_name(text, tmp_path):
    (tmp_path / "regions.csv").write_bytes(text.encode())
    model = model_of("--regions", tmp_path / "regions.csv", "--population", "people")
    bound = model._bind(Sequences(as_events(np.ones((9, 3)), names=["01", "02", "03"])))
    assert_array_equal(bound.population, [1500, 200.5, 30])
    assert_array_equal(bound.neighbours, [[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.mark.slow
def test_the_commands_write_the_reproduction_number_and_the_nowcast(tmp_path, capsys):
    cases = epidemic(np.full(40, 1.1), seed=0)
    table = pd.DataFrame({"date": pd.date_range(MONDAY, periods=40), "cases": cases.astype(int)})
    table.to_csv(tmp_path / "cases.csv", index=False)
    saved = str(tmp_path / "fit.nc")
    options = (
        "--time date --count cases --serial-gamma 5 2.5 --reporting-delay 0.6 0.4 --method mle"
    )
    assert main(["fit", str(tmp_path / "cases.csv"), *options.split(), "--out", saved]) == 0
    assert "R at the end" in capsys.readouterr().out
    model = hp.DiscreteHawkes(stats.gamma(4, scale=1.25), reporting_delay=[0.6, 0.4])
    fit = hp.fit(model, as_events(cases), method="mle")
    for command, expected in (
        ("reproduction", fit.reproduction_number()),
        ("nowcast", fit.nowcast()),
    ):
        assert main([command, saved]) == 0
        written = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=["time"])
        assert_array_equal(written["time"], expected.index)
        assert_allclose(written["mean"], expected["mean"], rtol=1e-6)
    assert main(["simulate", saved, "--horizon", "3D"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["time"].nunique() == 3
