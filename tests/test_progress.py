"""Long work is never silent, promises no time that it cannot know, and ends cleanly at Ctrl-C."""

import json
import signal
import subprocess
import sys
import threading

import pytest

import hawkes_ppl as hp
from hawkes_ppl import progress
from hawkes_ppl.cli import main
from hawkes_ppl.inference.mcmc import gibbs
from hawkes_ppl.numerics.precision import in_float64
from tests.zoo import events_of, fit_at


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_a_sampler_that_runs_until_it_converges_shows_r_hat_ess_and_its_cap(capsys, monkeypatch):
    monkeypatch.setattr(gibbs, "_PLAIN_DRAWS", (20, 40, 60))
    options = {"method": "gibbs", "sweep": "plain", "num_warmup": 10, "num_chains": 2}
    fit = hp.fit(hp.Hawkes(), events_of("exponential"), progress=True, **options)
    assert fit.draws["baseline"].shape[1] == 60
    lines = [x for x in capsys.readouterr().err.split("\r") if x.startswith("sampling")]
    assert "step 70 of at most 70; R-hat " in lines[-1]
    assert " of 400" in lines[-1]
    assert not any("<" in line for line in lines)  # which tqdm puts before the time left


@pytest.mark.parametrize(("show", "is_logged"), [(None, True), (False, False), (True, False)])
def test_work_that_has_no_bar_is_logged_unless_silence_was_asked_for(show, is_logged, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    lines = []
    written = threading.Event()

    def write(line):
        lines.append(line)
        written.set()

    with progress.progress_bar(10, "sampling", show) as bar:
        bar.update(3)
        with progress.logging_progress(write):
            assert written.wait(30 if is_logged else 0.2) == is_logged
    assert all(line.endswith("s, sampling: 3 of 10") for line in lines)


def test_a_hidden_stage_hides_those_within_it(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.progress_bar(1, "a", False), progress.progress_bar(1, "b", None) as inner:
        assert not inner.is_visible
    with progress.progress_bar(1, "b", None) as alone:
        assert alone.is_visible


def test_the_command_logs_its_stage_where_there_is_no_terminal(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.001)
    events_of("exponential").to_csv(path := tmp_path / "events.csv")
    assert main(["fit", str(path), "--time=time", "--method=mle", "--json"]) == 0
    printed = capsys.readouterr()
    assert "hawkes-ppl: working: " in printed.err
    assert json.loads(printed.out)["method"] == "mle"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_slow_questions_of_a_fit_show_their_stage(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PASSING_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    events = hp.Events([1, 2, 2.5, 7, 7.1, 9], start=0, end=10, gaps=[(4, 6)])
    fit = fit_at(hp.Hawkes(), {"baseline": 0.5, "branching": 0.3, "decay": 2.0}, events)
    fit.diagnose()
    fit.report(tmp_path / "report.html")
    shown = capsys.readouterr().err
    for stage in ("checking the fit", "writing the report", "filtering the history"):
        assert stage in shown


def test_a_generator_cannot_be_made_to_run_in_float64():
    with pytest.raises(TypeError, match="generator"):
        in_float64(lambda: (yield))


INTERRUPTED = """
import os, signal, sys, threading
import hawkes_ppl as hp
from jax._src import compiler

compile_and_load = compiler.backend_compile_and_load
def backend_compile_and_load(backend, module, *arguments, **options):
    if sys.argv[1] in str(module.operation.attributes["sym_name"]):
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    return compile_and_load(backend, module, *arguments, **options)
compiler.backend_compile_and_load = backend_compile_and_load

signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
hp.fit(hp.Hawkes(), hp.Events([k**1.5 % 97 for k in range(300)]), method=sys.argv[2])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize(("program", "method"), [("deriv", "mle"), ("_chunk", "collapsed")])
def test_ctrl_c_during_compilation_ends_in_a_keyboard_interrupt(program, method, monkeypatch):
    monkeypatch.setenv("HAWKES_PPL_NO_COMPILE_CACHE", "1")
    command = [sys.executable, "-c", INTERRUPTED, program, method]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == -signal.SIGINT
    assert ended.stderr.splitlines()[-1] == "KeyboardInterrupt"
