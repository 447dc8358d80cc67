import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import pytest

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from hawkes_ppl.cli.models import add_model_options, build_model
from tests.oracles.linear import MARKED


@pytest.mark.slow
def test_the_installed_command_gives_a_posterior_for_the_earthquakes(data_folder, tmp_path):
    command = [Path(sys.executable).with_name("hawkes-ppl"), "fit"]
    command += [data_folder / "landers-earthquakes.csv", "--time", "time", "--json"]
    command += ["--no-progress"]  # of which a slow machine would log some lines
    done = subprocess.run([*command, "--out", tmp_path / "fit.nc"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    result = json.loads(done.stdout)
    assert (result["method"], result["converged"], result["divergences"]) == ("collapsed", True, 0)
    assert result["max_r_hat"] < 1.01
    assert result["log_likelihood"] == pytest.approx(532.738332, abs=0.05)
    assert az.from_netcdf(tmp_path / "fit.nc").posterior["decay"].shape == (4, 1000, 1, 1)


def test_json_holds_the_order_books_maximum(data_folder, capsys):
    options = ["--time", "time", "--type", "type", "--start", "0", "--end", "59549", "--json"]
    assert main(["fit", str(data_folder / "intc-orders-train.csv"), "--method=mle", *options]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["num_events"], result["labels"]) == (4938, [1, 2])
    assert result["log_likelihood"] == pytest.approx(4394.57706, abs=1e-5)
    assert result["params"]["decay"][0][1] == pytest.approx(218.481, rel=1e-4)


@pytest.mark.filterwarnings("default::hawkes_ppl.FitWarning")
def test_warnings_go_to_standard_error(two_types, tmp_path, capsys):
    two_types.to_frame().to_csv(tmp_path / "events.csv")
    options = ["--time=time", "--type=type", "--method=adam", "--num-steps=1", "--json"]
    assert main(["fit", str(tmp_path / "events.csv"), *options]) == 0
    output = capsys.readouterr()
    assert json.loads(output.out)["converged"] is False
    assert output.err.startswith("hawkes-ppl: warning: adam had not converged")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, [], "There is no file"),
        ("", [], "is empty"),
        ("when\n1\n", [], "no column 'time'"),
        ("time\n1\nsoon\n3\n", [], "line 3"),
        ("time\n1\nnan\n", [], "missing"),
        ("time\n1\n5\n", ["--end", "2"], "1 event lies after end=2.0"),
        ("time\n1\n5\n", ["--end", "x"], "end='x' is not a time"),
        ("time\n1\n5\n", ["--method", "magic"], "Unknown method 'magic'"),
        ("time\n1\n5\n", ["--model", "magic"], "invalid choice: 'magic'"),
        ("time\n1\n5\n", ["--out", "no/such/fit.nc"], "Cannot write"),
        ("time\n1\n5\n", ["--out", "events.csv"], "is the input file"),
    ],
)
def test_bad_input_ends_with_status_2_and_one_line(
    content, options, cause, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        Path("events.csv").write_text(content)
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main(["fit", "events.csv", "--time", "time", *options]))
    output = capsys.readouterr()
    assert (stopped.value.code, output.out) == (2, "")
    (line,) = output.err.splitlines()
    assert cause in line


def test_the_marked_model_reads_its_jumps_from_columns(tmp_path, capsys):
    events = hp.simulate(hp.MarkedHawkes(), MARKED, end=200)
    events.to_frame().to_csv(tmp_path / "events.csv")
    options = [
        "--time=time",
        "--type=type",
        "--jumps",
        "jump[0]",
        "jump[1]",
        "--start=0",
        "--end=200",
    ]
    main(
        ["fit", str(tmp_path / "events.csv"), "--model=marked", "--method=mle", "--json", *options]
    )
    expected = hp.fit(hp.MarkedHawkes(), events, method="mle").log_likelihood()
    assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(expected)


def test_help_imports_no_jax():
    code = "import sys, hawkes_ppl.cli as cli\ntry: cli.main(['fit', '--help'])\n"
    code += "finally: assert 'jax' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "--distributed" in done.stdout


@pytest.mark.slow
def test_a_second_run_finds_all_its_compilations_in_the_cache(tmp_path, two_types):
    two_types.to_frame().to_csv(tmp_path / "a.csv", index=False)
    command = [sys.executable, "-m", "hawkes_ppl", "fit", tmp_path / "a.csv", "--time", "time"]
    kept = []
    for order in "123":  # of NumPyro's fields
        environment = os.environ | {"HAWKES_PPL_CACHE": str(tmp_path), "PYTHONHASHSEED": order}
        subprocess.run([*command, "--method", "imh"], env=environment, check=True)
        kept.append(set(tmp_path.glob("executables/*")))
    assert kept[0]
    assert kept[0] == kept[1] == kept[2]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--model marked --kernel gamma --latency 0.5 --equilibrium --pooled",
            hp.MarkedHawkes(kernel="gamma", latency=0.5, equilibrium=True, pooled=True),
        ),
        (
            "--model state-dependent --productivity power --pooled",
            hp.StateDependentHawkes(productivity="power", pooled=True),
        ),
        ("--model pooled --equilibrium", hp.PooledHawkes(equilibrium=True)),
    ],
)
def test_the_flags_of_a_preset_become_its_keywords(flags, expected):
    parser = argparse.ArgumentParser()
    add_model_options(parser)
    assert repr(build_model(parser.parse_args(flags.split()))) == repr(expected)
