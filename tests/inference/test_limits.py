import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hawkes_ppl as hp
from hawkes_ppl.inference.runtime import compilations as kept

COUNT = np.arange(200_000)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.fit(hp.Hawkes(), hp.Events(COUNT, COUNT)), "look like a column of ids"),
        (lambda: hp.fit(hp.Hawkes(), hp.Events(COUNT, COUNT % 50_000)), "50,000 types needs about"),
        (lambda: hp.fit(hp.Hawkes(), hp.Events([1, 2]), num_samples=10**10), "Lower num_samples"),
        (
            lambda: hp.read_events({"t": COUNT, "id": COUNT}, time="t", sequence="id"),
            "column of ids",
        ),
    ],
)
def test_what_is_too_large_is_refused_before_the_fit_compiles(
    call, cause, compilations, monkeypatch
):
    monkeypatch.setenv("HAWKES_PPL_MEMORY", "16")
    with pytest.raises(ValueError, match=cause):
        call()
    assert set(compilations) <= {"jit(log)"}  # of a prior


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from hawkes_ppl.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_the_command_keeps_to_a_cap_on_its_memory(tmp_path):
    hp.Events(COUNT, COUNT % 500).to_csv(tmp_path / "events.csv")
    words = [
        "fit",
        tmp_path / "events.csv",
        "--time=time",
        "--type=type",
        "--method=adam",
        "--kernel=power-law",  # whose memory grows with events × types
        "--no-progress",
    ]
    done = subprocess.run([sys.executable, "-c", CAPPED, *words], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert "500 types needs about" in line


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.slow
def test_a_fit_frees_compilations_only_near_the_limit_on_mappings(
    two_types, compilations, monkeypatch, tmp_path
):
    def mappings():
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    hp.fit(hp.Hawkes(), two_types, method="em")
    first = hp.fit(hp.Hawkes(), two_types, method="mle")
    compilations.clear()
    hp.fit(hp.Hawkes(), two_types, method="mle")
    assert not compilations
    before = mappings()
    (tmp_path / "limit").write_text(str(before))
    monkeypatch.setattr(kept, "_LIMIT", tmp_path / "limit")
    again = hp.fit(hp.Hawkes(), two_types, method="mle")
    assert compilations
    assert mappings() < before
    assert again.log_likelihood(two_types) == first.log_likelihood(two_types)
