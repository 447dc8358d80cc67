import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest

import hawkes_ppl as hp
from hawkes_ppl.report import words
from tests.zoo import CASES, LINEAR, events_of, fit_at

LABELS = ["<script>document.title='ran'</script>", "=1+1"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.sources = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    events = hp.simulate(hp.Hawkes(), LINEAR, start="2024-01-01", end="2024-07-01", labels=LABELS)
    (train, test) = events.split(0.8)
    path = tmp_path_factory.mktemp("report") / "fit.html"
    fit_at(hp.Hawkes(), LINEAR, train).report(path, held_out=test, horizon="7D")
    return path


def test_the_page_is_self_contained_and_keeps_labels_as_text(path):
    page = Page(path.read_text("utf-8"))
    assert len(page.sources) == 6
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert not {"script", "link"} & set(page.tags)
    assert f"Each “{LABELS[0]}” event directly causes 0.3 further “=1+1” events" in page.text
    assert "within 0.231 days (5.55 hours)" in page.text  # log(2)/3
    assert "held-out events the rescaled inter-event times" in page.text


def test_a_browser_shows_the_labels_and_runs_nothing(path, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        (pytest.fail if "HAWKES_PPL_CI" in os.environ else pytest.skip)("Chromium is not installed")
    flags = ["--headless", "--dump-dom", f"--user-data-dir={tmp_path}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)  # root must
    flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    done = subprocess.run(
        [browser, *flags, path.as_uri()], capture_output=True, timeout=60, check=True
    )
    page = Page(done.stdout.decode())
    assert "<title>Hawkes, fitted to" in done.stdout.decode()
    assert LABELS[0] in page.text
    assert page.tags.count("img") == 6


@pytest.mark.parametrize(
    "name", [n if n == "graph" else pytest.param(n, marks=pytest.mark.long) for n in CASES]
)
def test_every_model_has_a_report(name, tmp_path):
    model, params = CASES[name]
    fit_at(
        model, params if isinstance(model, hp.GraphHawkes) else [params] * 4, events_of(name)
    ).report(tmp_path / "fit.html")
    text = Page((tmp_path / "fit.html").read_text("utf-8")).text
    assert "as they would under the model" in text
    assert "paths continue the events" in text
    assert "nan" not in text.split()


@pytest.mark.slow
def test_a_bad_fit_gets_warnings_with_remedies(tmp_path):
    fit_at(hp.Hawkes(), LINEAR | {"branching": 2.0}, events_of("exponential")).report(
        tmp_path / "a.html"
    )
    text = Page((tmp_path / "a.html").read_text("utf-8")).text
    assert all(
        part in text for part in ("not stationary", "kernel='power-law'", "passed max_events")
    )


@pytest.mark.parametrize("method", ["mle", pytest.param("collapsed", marks=pytest.mark.slow)])
def test_a_link_that_is_not_there_is_not_called_a_cause(method):
    truth = {"baseline": 0.5, "branching": np.eye(2) / 2, "decay": 2.0}
    model = hp.Hawkes(decay="shared", shrinkage=False)
    events = hp.simulate(model, truth, end=300, labels=["a", "b"])
    lines = words.links(hp.fit(model, events, method=method))
    crossed = [line for line in lines if "“a”" in line and "“b”" in line]
    assert crossed
    assert [line for line in lines if "directly causes" not in line] == crossed


@pytest.mark.long
def test_the_default_fit_tells_only_of_the_links_that_are_there():
    truth = {"baseline": 0.5, "branching": np.eye(2) / 2, "decay": 2.0}
    events = hp.simulate(hp.Hawkes(), truth, end=300, labels=["a", "b"])
    lines = words.links(hp.fit(hp.Hawkes(), events))
    assert sorted(("“a”" in line, "“b”" in line) for line in lines) == [
        (False, True),
        (True, False),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
def test_a_forecast_that_needs_long_filters_is_made_only_on_request(tmp_path, monkeypatch):
    monkeypatch.setattr("hawkes_ppl.report.sections._MOST_FILTERED", 17)
    events = hp.Events([1, 2, 2.5, 7, 7.1, 9], start=0, end=10, gaps=[(4, 6)])
    fit = fit_at(hp.Hawkes(), {"baseline": 0.5, "branching": 0.3, "decay": 2.0}, events)
    for horizon, text in [(None, "give the report a horizon"), (1, "paths continue the events")]:
        fit.report(tmp_path / "fit.html", horizon=horizon)
        assert text in (tmp_path / "fit.html").read_text("utf-8")
