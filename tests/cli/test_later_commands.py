import io
import json

import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from tests.zoo import LINEAR

COLUMNS = ["--time", "time", "--type", "type"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    window = ["--start", "2024-01-01", "--end", "2025-01-01", "--labels", "=1+1", "@b"]
    assert (
        main(["simulate", "--params", json.dumps(LINEAR), *window, "--out", f"{folder}/all.csv"])
        == 0
    )
    train, test = hp.read_events(folder / "all.csv", time="time", type="type").split(0.8)
    train.to_csv(folder / "train.csv")
    test.to_csv(folder / "test.csv")
    options = [
        "--method",
        "mle",
        "--period",
        "week",
        "--decay",
        "shared",
        "--out",
        f"{folder}/fit.nc",
    ]
    assert main(["fit", f"{folder}/train.csv", *COLUMNS, *options]) == 0
    return folder


def test_a_written_label_is_no_formula_and_reads_back(folder):
    assert set(pd.read_csv(folder / "all.csv")["type"]) == {"'=1+1", "'@b"}
    assert hp.load(folder / "fit.nc").labels == ("=1+1", "@b")


def test_forecast_continues_newer_events_as_python_does(folder, capsys):
    options = ["--horizon", "2D", "--bins", "12h", "--json", "--out", f"{folder}/bins.csv"]
    assert (
        main(
            ["forecast", f"{folder}/fit.nc", "--history", f"{folder}/test.csv", *COLUMNS, *options]
        )
        == 0
    )
    fit = hp.load(folder / "fit.nc")
    newer = hp.read_events(folder / "test.csv", time="time", type="type", history=fit.events)
    means = [row["mean"] for row in json.loads(capsys.readouterr().out)["types"]]
    assert np.allclose(means, fit.forecast(2, history=newer).summary()["mean"])
    assert (
        pd.read_csv(folder / "bins.csv")["type"].tolist()
        == np.repeat(["'=1+1", "'@b", "(all)"], 4).tolist()
    )


def test_simulate_fills_the_fitted_window_or_continues_it(folder, capsys):
    end = hp.load(folder / "fit.nc").events.calendar()[-1]
    for options, later in (([], False), (["--horizon", "30D"], True)):
        assert main(["simulate", f"{folder}/fit.nc", *options]) == 0
        times = pd.to_datetime(pd.read_csv(io.StringIO(capsys.readouterr().out))["time"])
        assert set(times > end) == {later}


def test_report_writes_beside_the_fit(folder):
    assert main(["report", f"{folder}/fit.nc", "--held-out", f"{folder}/test.csv", *COLUMNS]) == 0
    assert "piece=Mon" in (folder / "fit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("forecast FIT --horizon 0", "positive length"),
        ("forecast FIT --horizon 1 --time t", "how to read a file"),
        ("forecast FIT --horizon 1 --out FIT", "is the input"),
        ("report FIT --out /nowhere/page.html", "Cannot write"),
        ("simulate", "Give one of them"),
        ("simulate FIT --kernel power-law", "its own model"),
        ("simulate --params {1 --end 1", "not JSON"),
        ("simulate --params {} --end 1", "lacks 'baseline'"),
    ],
)
def test_bad_input_is_one_line_and_status_2(folder, capsys, words, cause):
    assert main(words.replace("FIT", f"{folder}/fit.nc").split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_update_saves_a_new_fit_and_leaves_the_old_file(folder, capsys):
    before = (folder / "fit.nc").read_bytes()
    fitted = []
    for log in ("test.csv", "all.csv"):
        command = ["update", f"{folder}/fit.nc", f"{folder}/{log}", *COLUMNS, "--json", "--out"]
        assert main([*command, f"{folder}/newer.nc"]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["num_events"] == len(pd.read_csv(folder / "all.csv"))
        fitted.append(hp.load(folder / "newer.nc").log_likelihood())
    assert fitted[0] == pytest.approx(fitted[1])
    assert main([*command, f"{folder}/fit.nc"]) == 2
    assert "Write to another path" in capsys.readouterr().err
    assert (folder / "fit.nc").read_bytes() == before


def test_update_takes_a_file_with_no_rows_and_refuses_a_skipped_batch(folder, capsys):
    (folder / "none.csv").write_text("time,type\n")
    end = hp.load(folder / "fit.nc").events.calendar().max()
    command = ["update", f"{folder}/fit.nc", f"{folder}/none.csv", *COLUMNS]
    command += ["--out", f"{folder}/quiet.nc", "--end", str(end + pd.Timedelta("2D"))]
    assert main(command) == 0
    quiet = hp.load(folder / "quiet.nc").events
    assert quiet.end - quiet.times[-1] == pytest.approx(2)
    assert main([*command, "--start", str(end + pd.Timedelta("1D"))]) == 2
    assert "leaves a gap" in capsys.readouterr().err


def test_predict_writes_a_row_for_each_newer_event(folder, capsys):
    assert main(["predict", f"{folder}/fit.nc", f"{folder}/test.csv", *COLUMNS]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert table["observed_type"].tolist() == pd.read_csv(folder / "test.csv")["type"].tolist()
    assert np.all(pd.to_timedelta(table["wait"]) > pd.Timedelta(0))


def test_backtest_gives_what_python_does(folder, capsys):
    command = ["backtest", f"{folder}/all.csv", *COLUMNS, "--method", "mle", "--decay", "shared"]
    command += ["--horizon", "7D", "--at", "2024-09-01", "2024-10-01", "--json"]
    assert main([*command, "--out", f"{folder}/scores.csv", "--report", f"{folder}/b.html"]) == 0
    events = hp.read_events(folder / "all.csv", time="time", type="type")
    options = {"horizon": "7D", "origins": ["2024-09-01", "2024-10-01"], "method": "mle"}
    expected = hp.backtest(hp.Hawkes(decay="shared"), events, **options).summary()
    printed = json.loads(capsys.readouterr().out)["scores"]
    assert printed["model"]["crps"] == pytest.approx(expected.loc["model", "crps"])
    assert len(pd.read_csv(folder / "scores.csv")) == 8
    assert "naive forecast" in (folder / "b.html").read_text()


def test_forecast_continues_each_of_several_sequences(folder, capsys):
    table = pd.read_csv(folder / "train.csv")
    table.assign(site=np.arange(len(table)) % 2).to_csv(folder / "sites.csv")
    command = ["fit", f"{folder}/sites.csv", *COLUMNS, "--sequence", "site", "--method", "mle"]
    assert main([*command, "--decay", "shared", "--out", f"{folder}/sites.nc"]) == 0
    capsys.readouterr()
    assert main(["forecast", f"{folder}/sites.nc", "--horizon", "3D", "--each", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["sequences"]
    assert [row["sequence"] for row in rows] == [0, 0, 0, 1, 1, 1]


@pytest.mark.filterwarnings("ignore:The data show no evidence:hawkes_ppl.FitWarning")
def test_several_sequences_go_on_from_their_fitted_pasts_hour_by_hour(tmp_path, capsys):
    rows = {"old": "0.5,a 0.6,a 1,b 3,a 3.1,a 4,b 4.05,b", "next": "5.5,a 5.6,a", "none": ""}
    for name, text in rows.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(["time,site", *text.split(), ""]))
    columns = ["--time", "time", "--sequence", "site"]
    command = ["fit", f"{tmp_path}/old.csv", *columns, "--start", "0", "--end", "5"]
    assert main([*command, "--method", "mle", "--out", f"{tmp_path}/5.nc"]) == 0
    capsys.readouterr()
    for flags, wait in (([], 0.5), (["--independent"], 0)):
        assert main(["predict", f"{tmp_path}/5.nc", f"{tmp_path}/next.csv", *columns, *flags]) == 0
        assert pd.read_csv(io.StringIO(capsys.readouterr().out))["observed_wait"][0] == wait
    for hour, name in ((6, "next"), (7, "none")):
        command = ["update", f"{tmp_path}/{hour - 1}.nc", f"{tmp_path}/{name}.csv", *columns]
        assert main([*command, "--end", str(hour), "--out", f"{tmp_path}/{hour}.nc"]) == 0
    assert [(len(x), x.end) for x in hp.load(tmp_path / "7.nc").events] == [(6, 7), (3, 7)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data show no evidence:hawkes_ppl.FitWarning")
def test_one_more_week_of_counts_has_the_fitted_bins(tmp_path):
    weeks = pd.date_range("2024-01-01", periods=31, freq="7D")
    table = pd.DataFrame({"week": weeks, "n": np.random.default_rng(0).poisson(900, 31)})
    table[:30].to_csv(tmp_path / "old.csv")
    table[30:].to_csv(tmp_path / "new.csv")
    columns = ["--time", "week", "--count", "n", "--out"]
    assert main(["fit", f"{tmp_path}/old.csv", *columns, f"{tmp_path}/old.nc"]) == 0
    command = ["update", f"{tmp_path}/old.nc", f"{tmp_path}/new.csv"]
    assert main([*command, *columns, f"{tmp_path}/new.nc"]) == 0
    assert hp.load(tmp_path / "new.nc").events._counts().ravel().tolist() == table["n"].tolist()
