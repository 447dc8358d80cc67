"""The code of the README, the manual and the model cards runs, page by page and in order."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from hawkes_ppl.cli import main

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PATHS = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("models/*/README.md")]
PAGES = sorted(str(path.relative_to(ROOT)) for path in PATHS if BLOCK.search(path.read_text()))
LONG = (
    "docs/hawkes.md",
    "docs/checking.md",
    "docs/collapsed.md",
    "docs/gibbs.md",
    "docs/counts.md",
    "models/etas/README.md",
    "models/missing-data/README.md",
    "models/switching-hawkes/README.md",
)


def what_a_reader_has():
    """The files and variables that the pages take for granted."""
    rng = np.random.default_rng(0)
    params = {"baseline": 2.0, "branching": 0.25, "decay": 20.0}
    events = hp.simulate(
        hp.Hawkes(), params, start="2024-01-01", end="2024-02-10", labels=["buy", "sell"]
    )
    table, size = events.to_frame()[["time", "type"]], len(events)
    table = table.assign(side=table["type"], day=table["time"].dt.month, sensor="door")
    table = table.assign(
        regime=rng.choice(["calm", "wild"], size), magnitude=3 + rng.exponential(size=size)
    )
    table = table.assign(client=rng.choice(list("abc"), size), server=rng.choice(list("xy"), size))
    for name in ("orders", "events", "quakes", "log", "flows"):
        table.to_csv(f"{name}.csv", index=False)
    table[:200].to_csv("old.csv", index=False)
    table[200:].to_csv("new.csv", index=False)
    clock = {"date": table["time"].dt.date, "time": table["time"].dt.time}
    pd.DataFrame(clock).astype(str).to_excel("log.xlsx", index=False)
    daily = table["time"].dt.date.value_counts().rename("cases")
    daily.rename_axis("date").to_csv("cases.csv")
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
        "jumps": rng.gamma(2.0, 0.5, (size, 2)),
        "frame": pd.DataFrame({"day": [3, 40, 7], "patient": ["ann", "ann", "bo"]}),
        "fit": hp.fit(hp.Hawkes(decay="shared"), train, method="mle"),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")  # the data are few
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.long] * (page in LONG)) for page in PAGES]
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "hawkes_ppl.inference.runtime.devices.join_cluster", lambda: None
    )  # a job of one
    monkeypatch.setattr(hp, "join_cluster", lambda: None)
    names, ran = what_a_reader_has(), 0
    for language, code in BLOCK.findall((ROOT / page).read_text()):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            ran += 1
        for command in re.findall(r"^hawkes-ppl (.*)", code, re.MULTILINE):
            assert main(shlex.split(command)) == 0
    plt.close("all")
    assert ran


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    listed = {name.removesuffix("()") for name in re.findall(r"auto\w+:: hawkes_ppl\.(\S+)", text)}
    wanted = {*hp.__all__, *(f"inference.{name}" for name in hp.inference.__all__)}
    wanted |= {f"random.{name}" for name in hp.random.__all__}
    wanted |= {f"models.{name}" for name in hp.models.__all__ if name not in hp.__all__}
    assert wanted - listed == {"inference", "models", "models.Params"}


def test_the_example_of_a_model_is_under_100_lines():
    assert len((ROOT / "examples/self_correcting.py").read_text().splitlines()) < 100
