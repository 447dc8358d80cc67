"""The code of the README and the manual runs, and what the manual lists is what the code has."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from docs import outputs
from examples import sample_files

ROOT = outputs.ROOT
PAGES = [str(path.relative_to(ROOT)) for path in outputs.pages()]
IN_CI = ("README.md", "docs/first-fit.md", "docs/data.md", "docs/files.md", "docs/command-line.md")
IN_CI += ("docs/guides/cascades.md", "docs/baselines.md", "docs/simulation.md", "docs/tick.md")


def what_a_reader_has():
    """The files and variables that the pages take for granted."""
    rng = np.random.default_rng(0)
    params = {"baseline": 2.0, "branching": 0.25, "decay": 20.0}
    events = hp.simulate(
        hp.Hawkes(), params, start="2024-01-01", end="2024-02-10", labels=["buy", "sell"]
    )
    table = events.to_frame()[["time", "type"]]
    size = len(events)
    table = table.assign(side=table["type"], day=table["time"].dt.month, sensor="door")
    table = table.assign(
        regime=rng.choice(["calm", "wild"], size), magnitude=3 + rng.exponential(size=size)
    )
    for name in ("orders", "events", "quakes", "log"):
        table.to_csv(f"{name}.csv", index=False)
    clock = {"date": table["time"].dt.date, "time": table["time"].dt.time}
    pd.DataFrame(clock).astype(str).to_excel("log.xlsx", index=False)
    Path("outages.csv").write_text("type,from,to\ndoor,2024-02-10,2024-02-11\n")

    outage = (events.times > 10) & (events.times < 25)
    train, test = events.split(0.8)
    return {
        "hp": hp,
        "model": hp.Hawkes(),
        "events": events,
        "newer": test,
        "times": np.where(outage, events.times + 35, events.times),
        "types": np.array(["door", "sensor 2"])[events.types],
        "regimes": table["regime"],
        "magnitudes": table["magnitude"],
        "fit": hp.fit(hp.Hawkes(decay="shared"), train, method="mle"),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")  # the data are few
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.long] * (page not in IN_CI)) for page in PAGES]
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "hawkes_ppl.inference.runtime.devices.join_cluster", lambda: None
    )  # a job of one
    monkeypatch.setattr(hp, "join_cluster", lambda: None)
    if "hp.datasets" in (text := (ROOT / page).read_text()):
        request.getfixturevalue("data_folder")
    sample_files.write_all()
    names = {} if outputs.shows_output(ROOT / page) else what_a_reader_has()
    assert words_of(outputs.run(ROOT / page, names)) == words_of(text)


def words_of(text):
    """The words of a page and its outputs, whose numbers depend on the machine."""
    return re.findall(r"[^\W\d_]{3,}", text)


def test_troubleshooting_quotes_messages_that_the_code_has():
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("hawkes_ppl/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    source = "\n".join(str(node.value) for node in nodes)
    quoted = re.findall("“(.*?)”", (ROOT / "docs/troubleshooting.md").read_text())
    assert len(quoted) > 40
    assert [words for words in quoted if words not in source] == []


@pytest.mark.parametrize("name", ["Hawkes", "ETAS", "GraphHawkes", "SwitchingHawkes"])
def test_the_manual_lists_a_models_methods(name):
    marks = {"sources": [0, 1], "destinations": [1, 0], "magnitudes": [3, 4]}
    methods = getattr(hp, name)().methods(hp.models.Sequences(hp.Events([1, 2], **marks)))
    row = f"| `{name}` | {', '.join(f'`{method}`' for method in methods)} |"
    assert row in (ROOT / "docs/methods.md").read_text()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    listed = {name.removesuffix("()") for name in re.findall(r"auto\w+:: hawkes_ppl\.(\S+)", text)}
    wanted = {*hp.__all__, *(f"inference.{name}" for name in hp.inference.__all__)}
    wanted |= {f"random.{name}" for name in hp.random.__all__}
    wanted |= {f"models.{name}" for name in hp.models.__all__ if name not in hp.__all__}
    assert wanted - listed == {"inference", "models", "models.Params"}


def test_the_example_of_a_model_is_under_100_lines():
    assert len((ROOT / "examples/self_correcting.py").read_text().splitlines()) < 100
