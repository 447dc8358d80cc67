import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_equal

import hawkes_ppl as hp
from hawkes_ppl.inference.mcmc import driver, gibbs
from hawkes_ppl.inference.runtime import checkpoint, snapshot
from tests.inference import completed_models, first_release, second_release
from tests.zoo import events_of, slow_but

pytestmark = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
EVENTS = events_of("exponential", 50.0)
RESULTS = Path(__file__).parents[1] / "results"
SHORT = {"num_chains": 2, "num_warmup": 20, "num_samples": 30}


@pytest.fixture
def signal_at(monkeypatch):
    """Send this process a signal at some of the ends of chunks, which are one step long."""
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0)
    maybe_save = checkpoint.Checkpointer.maybe_save
    calls = []

    def arm(*moments, number=signal.SIGINT):
        def passing_after_a_signal(self, *arguments, **options):
            calls.append(None)
            if len(calls) in moments:
                signal.raise_signal(number)
            return maybe_save(self, *arguments, **options)

        monkeypatch.setattr(checkpoint.Checkpointer, "maybe_save", passing_after_a_signal)
        return calls

    # A job in a shell's background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arm
    signal.signal(signal.SIGINT, before)


def same(one, other):
    assert_equal((one.draws, one.sample_stats), (other.draws, other.sample_stats))


@pytest.mark.parametrize(
    "method", slow_but(["nuts", "gibbs"], ["nuts", "gibbs", "imh", "collapsed"])
)
def test_interrupted_runs_go_on_to_the_very_same_draws(method, signal_at, tmp_path):
    options = SHORT | {"method": method, "checkpoint": tmp_path / "run"}
    whole = hp.fit(hp.Hawkes(), EVENTS, method=method, **SHORT)
    calls = signal_at(5, 8, 20, 27)
    for _ in range(3):  # inside a window of the warm-up, at one's end, and at the warm-up's end
        with pytest.raises(KeyboardInterrupt):
            hp.fit(hp.Hawkes(), EVENTS, **options)
    with pytest.warns(hp.FitWarning, match="interrupted after 7 draws"):
        part = hp.fit(hp.Hawkes(), EVENTS, **options)
    assert (part.complete, part.converged, "INCOMPLETE" in repr(part)) == (False, False, True)
    assert_equal(part.draws["decay"], whole.draws["decay"][:, :7])
    same(hp.fit(hp.Hawkes(), EVENTS, **options), whole)
    assert len(calls) == 50  # no step was taken twice
    part.save(tmp_path / "part.nc")
    same(hp.load(tmp_path / "part.nc").extend(), whole)
    longer = hp.fit(hp.Hawkes(), EVENTS, **options | {"num_samples": 45})
    same(whole.extend(15), longer)
    same(hp.fit(hp.Hawkes(), EVENTS, **options), whole)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [hp.DiscreteHawkes([0.5, 0.5]), hp.Hawkes(modulation=hp.Smooth())]
)
def test_a_run_that_learned_its_priors_goes_on_to_the_very_same_draws(model, signal_at, tmp_path):
    events = EVENTS
    if isinstance(model, hp.DiscreteHawkes):
        events = hp.Events(np.arange(300) ** 2 % 41, resolution=1)
    options = SHORT | {"checkpoint": tmp_path / "run"}
    whole = hp.fit(model, events, **SHORT)
    signal_at(5, 27)
    with pytest.raises(KeyboardInterrupt):
        hp.fit(model, events, **options)
    assert not hp.fit(model, events, **options).complete
    same(hp.fit(model, events, **options), whole)


def test_a_checkpoint_of_the_released_default_call_resumes_under_the_same_call(tmp_path):
    """Commit 3c70569 wrote the file, with nuts as its default, and was stopped after 7 draws."""
    path = shutil.copy(Path(__file__).with_name("checkpoint-1") / "default", tmp_path)
    priors = dict.fromkeys(["baseline", "branching", "decay"], dist.Gamma(2.0, 2.0))
    events = hp.Events([0, 1, 1.25, 4, 4.5, 4.75, 9], start=0, end=10)
    saved = np.load(path)["record/flat"]
    fit = hp.fit(hp.Hawkes(priors=priors), events, checkpoint=path, **SHORT)
    assert (fit.method, fit.complete, saved.shape[1]) == ("nuts", True, 7)
    assert_equal(fit.draws["baseline"][:, :7], saved[..., :1])


@pytest.mark.long
@pytest.mark.parametrize("name", first_release.CALLS)
def test_a_released_checkpoint_resumes_though_the_calls_defaults_have_changed(name, tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint-1") / name, tmp_path)
    (model, events, options) = first_release.CALLS[name]
    saved = dict(np.load(path))
    for count in (6, 8):  # the second time from the file that this release has written
        fit = hp.fit(model, events, checkpoint=path, **options | {"num_samples": count})
        if name == "graph":
            assert_equal((fit.method, fit.trace), ("adam", saved["record/trace"].sum(axis=1)))
        else:
            assert_equal(fit._outcome.draws[:, :4, :2], saved["record/flat"][..., :2])
            assert (fit._outcome.draws.shape[1], fit.model.priors) == (count, {})


@pytest.mark.slow
@pytest.mark.usefixtures("other_defaults")
@pytest.mark.parametrize("name", second_release.CALLS)
def test_a_checkpoint_of_the_second_release_resumes_under_its_own_priors(name, tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint-1") / name, tmp_path)
    model, events, options = second_release.CALLS[name]
    saved = hp.load(RESULTS / "format-2" / f"{name}.nc")
    if name == "svi":
        assert_equal(hp.fit(model, events, checkpoint=path, **options).trace, saved.trace)
        return
    for count in (6, 7):  # the second time from the file that this release has written
        fit = hp.fit(model, events, checkpoint=path, **options | {"num_samples": count})
    expected = json.loads((RESULTS / "extended-2.json").read_text())[name]
    for parameter, draws in fit.draws.items():
        assert_equal(draws[:, :5], saved.draws[parameter])
        if name not in second_release.REPLACED:
            assert draws[:, -1].sum() == pytest.approx(expected[parameter], rel=1e-5)
    if name in second_release.REPLACED:
        second_release.check_released_priors(fit, 5)


@pytest.mark.long
@pytest.mark.parametrize("name", completed_models.CALLS)
def test_a_released_checkpoint_keeps_its_model_however_often_it_resumes(name, tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint-1") / name, tmp_path)
    model, events, options = completed_models.CALLS[name]
    saved = np.load(path)["record/flat"]
    for count in (6, 8):  # the second time from the file that this release has written
        fit = hp.fit(model, events, checkpoint=path, **options | {"num_samples": count})
        assert fit._outcome.draws.shape[1] == count
        assert_equal(fit._outcome.draws[:, :4, 0], saved[..., 0])
        if name == "masked-ties":
            assert np.ptp(fit.draws["decay"]) == 0
        else:
            assert fit.model.magnitude_step == 0.01


def test_a_checkpoint_keeps_its_priors_and_options_when_the_defaults_change(
    request, monkeypatch, tmp_path
):
    options = {"method": "gibbs", "sweep": "plain", "num_chains": 2}
    whole = hp.fit(hp.Hawkes(), EVENTS, num_samples=20, **options)
    hp.fit(hp.Hawkes(), EVENTS, num_samples=10, checkpoint=tmp_path / "run", **options)
    request.getfixturevalue("other_defaults")
    monkeypatch.setitem(gibbs.fit_gibbs.__kwdefaults__, "num_warmup", 7)
    same(hp.fit(hp.Hawkes(), EVENTS, num_samples=20, checkpoint=tmp_path / "run", **options), whole)
    fresh = hp.fit(hp.Hawkes(), EVENTS, num_samples=20, **options)
    assert fresh.params["branching"].max() < whole.params["branching"].max() / 10


@pytest.mark.parametrize("dropped", ["priors", "num_warmup"])
def test_a_call_that_drops_what_the_user_chose_is_another_run(dropped, tmp_path):
    options = SHORT | {"method": "gibbs", "sweep": "plain", "checkpoint": tmp_path / "run"}
    model = hp.Hawkes(priors={"decay": dist.Gamma(2.0)})
    hp.fit(model, EVENTS, **options)
    with pytest.raises(ValueError, match=f"differs in (the )?{dropped}"):
        hp.fit(hp.Hawkes() if dropped == "priors" else model, EVENTS, **options | {dropped: None})


@pytest.mark.parametrize(("method", "steps"), [("adam", 100), ("mcem", 6)])
def test_an_optimiser_resumes_after_sigterm(method, steps, signal_at, tmp_path):
    whole = hp.fit(hp.Hawkes(), EVENTS, method=method, num_steps=steps)
    calls = signal_at(2, number=signal.SIGTERM)
    options = {"method": method, "num_steps": steps}
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with pytest.raises(SystemExit):
            hp.fit(hp.Hawkes(), EVENTS, checkpoint=tmp_path / "run", **options)
    finally:
        signal.signal(signal.SIGTERM, before)
    same(hp.fit(hp.Hawkes(), EVENTS, checkpoint=tmp_path / "run", **options), whole)
    assert len(calls) == (4 if method == "adam" else 6)


def test_buffers_are_restored_at_the_size_that_they_grew_to():
    events = events_of("gaps", 50.0)
    fresh = hp.Hawkes().gibbs_scheme(hp.models.Sequences(events)).data.buffer
    grown = [fresh, fresh.enlarged().enlarged()]
    found = snapshot.restored([fresh, fresh], snapshot.leaves_of(grown))
    assert [(len(x.time), x.pairs) for x in found] == [(len(x.time), x.pairs) for x in grown]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"events": EVENTS.split(0.9)[0]}, "the data"),
        ({"model": hp.Hawkes(fixed={"decay": 1})}, "the model"),
        ({"model": hp.Hawkes(priors={"decay": dist.Gamma(2)})}, "the priors"),
        ({"seed": 1}, "seed"),
        ({"num_warmup": 21}, "num_warmup"),
        ({"method": "metropolis"}, "method"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(change, named, tmp_path):
    path = tmp_path / "run"
    options = {
        "model": hp.Hawkes(),
        "events": EVENTS,
        "method": "gibbs",
        "checkpoint": path,
    } | SHORT
    hp.fit(**options)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run: it differs in {named}"):
        hp.fit(**options | change)
    assert path.read_bytes() == content


def test_bad_paths_and_methods_are_refused_before_the_fit(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a checkpoint"):
        hp.fit(hp.Hawkes(), EVENTS, checkpoint=tmp_path / "notes")
    with pytest.raises(OSError, match="Cannot write"):
        hp.fit(hp.Hawkes(), EVENTS, checkpoint=tmp_path / "no" / "run")
    with pytest.raises(ValueError, match="writes no checkpoints"):
        hp.fit(hp.Hawkes(), EVENTS, method="mle", checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="no chains to go on with"):
        hp.fit(hp.Hawkes(), EVENTS, method="mle").extend()


@contextmanager
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_costs_neither_the_run_nor_the_old_files(tmp_path):
    options = SHORT | {"method": "gibbs", "checkpoint": tmp_path / "run"}
    hp.fit(hp.Hawkes(), EVENTS, **options).save(tmp_path / "fit.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with full_disk(), pytest.warns(hp.FitWarning, match="checkpoint is not up to date"):
        longer = hp.fit(hp.Hawkes(), EVENTS, **options | {"num_samples": 40})
    with full_disk(), pytest.raises(OSError, match="older file there is unchanged"):
        longer.save(tmp_path / "fit.nc")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def start(method, folder, name, count):
    script = Path(__file__).with_name("resumable.py")
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    words = [sys.executable, script, method, folder / name, folder / f"{name}.npz", str(count)]
    return subprocess.Popen(words, env=os.environ | cache)


def step_of(path):
    with np.load(path) as file:
        return json.loads(file["header"].item())["step"]


@pytest.mark.parametrize(
    ("method", "kills"),
    [
        pytest.param("metropolis", 2, marks=pytest.mark.slow),
        *(pytest.param(m, 20, marks=pytest.mark.long) for m in ("collapsed", "nuts", "gibbs")),
    ],
)
def test_a_process_killed_at_random_moments_ends_with_the_same_draws(method, kills, tmp_path):
    count = 40 * kills
    rng = np.random.default_rng(0)
    path = tmp_path / "broken"
    steps = []
    assert start(method, tmp_path, "whole", count).wait() == 0
    for turn, goal in enumerate(np.sort(rng.integers(1, 1.6 * count, kills + 1))):
        process = start(method, tmp_path, "broken", count)
        number = signal.SIGKILL if turn else signal.SIGTERM
        while process.poll() is None and not (
            path.exists() and step_of(path) > max([goal, *steps])
        ):
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.01))
        process.send_signal(number)
        assert process.wait() == -number
        steps.append(step_of(path))
    assert steps[0] < count < steps[-1] < 2 * count  # in the warm-up, and after it
    assert start(method, tmp_path, "broken", count).wait() == 0
    assert_equal(*(dict(np.load(tmp_path / f"{name}.npz")) for name in ("whole", "broken")))
