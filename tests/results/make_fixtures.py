"""Write the saved fits that later releases must open. Never run it over those of a release.

python -m tests.results.make_fixtures FOLDER [NAME ...]
"""

import dataclasses
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import hawkes_ppl as hp
from tests.oracles.etas import SPACE
from tests.zoo import CASES, LINEAR, events_of

SHORT = {"num_chains": 2, "num_warmup": 20, "num_samples": 5}
DATED = {"start": pd.Timestamp("2024-03-20", tz="Europe/Berlin"), "end": "2024-04-10"}


def fits():
    dated = hp.simulate(hp.Hawkes(), LINEAR, labels=["007", "é"], **DATED)
    priors = {
        "decay": dist.TransformedDistribution(dist.Normal(1.0), dist.transforms.ExpTransform())
    }
    table = pd.DataFrame({"rain": np.arange(40) % 3}, pd.date_range(DATED["start"], periods=40))
    weekly = hp.Hawkes(baseline=hp.Periodic("week"), priors=priors, mask=[[1, 0], [1, 1]])
    yield "hawkes", weekly, dated.split(0.3)[1], "nuts"
    yield "covariates", hp.Hawkes("power-law", "shared", baseline=hp.LogLinear(table)), dated, "mle"
    yield "missing", hp.Hawkes(decay="shared", hidden=1), events_of("gaps", 30.0), "gibbs"
    several = [events_of("exponential", 15.0, seed) for seed in range(3)]
    yield "pooled", hp.PooledHawkes(baseline=hp.Piecewise(2)), several, "nuts"
    methods = {"marked": "gibbs", "graph": "adam", "switching": "vi", "state-dependent": "mle"}
    for name, method in methods.items():
        yield name, CASES[name][0], events_of(name, 30.0), method
    quakes = hp.ETAS(3.0, True, (-117, -116, 34, 35), magnitude_step=0.1, geographic=True)
    mixture = dataclasses.replace(quakes, background_mixture=np.array([[0.8, 10, 5, 30, 5, 20]]))
    yield "etas", quakes, hp.simulate(mixture, SPACE, end=80).split(0.2)[1], "imh"
    sizes = hp.Productivity("power", [1, 2, 5])
    traded = hp.simulate(hp.Hawkes(productivity=sizes), LINEAR | {"alpha": 1.0}, end=40)
    yield "productivity", hp.Hawkes(productivity="power"), traded, "mle"
    months = pd.date_range("2024-01-01", periods=8, freq="MS", tz="Europe/Berlin")
    table = pd.DataFrame({"month": months, "cases": [2, 0, 5, None, 1, 1, 3, 0]}).drop(index=1)
    yield "counts", hp.Hawkes(), hp.read_events(table, time="month", count="cases"), "augmented"
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(80, (40, 3)), columns=["north", "mid", "south"])
    table.loc[20, "mid"] = 900
    table["day"] = pd.date_range("2024-01-01", periods=40)
    regions = hp.read_events(table, time="day", count=["north", "mid", "south"])
    nearby = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    discrete = hp.DiscreteHawkes(
        stats.gamma(3, scale=1.5),
        reporting_delay=[0.9, 0.1],
        reported_until="2024-02-15",
        population=[1, 2, 1],
        neighbours=nearby,
    )
    yield "discrete", discrete, regions, "nuts"
    yield "modulation", hp.Hawkes(modulation=hp.Smooth()), dated, "nuts"


def facts(fit):
    """What must not change, whatever the random numbers of a later release are."""
    first = fit.events if isinstance(fit.events, hp.Events) else fit.events[0]
    score = fit.log_likelihood()
    return {
        "model": repr(fit.model),
        "labels": list(fit.labels),
        "last_time": str(first.calendar()[-1]),
        "sums": {name: float(draws.sum()) for name, draws in fit.draws.items()},
        "log_likelihood": [float(score), getattr(score, "standard_error", 0.0)],
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    names = sys.argv[2:]
    warnings.simplefilter("ignore", hp.FitWarning)
    for name, model, events, method in fits():
        if name in names or not names:
            fit = hp.fit(model, events, method=method, **SHORT)
            fit.save(folder / f"{name}.nc")
            (folder / f"{name}.json").write_text(json.dumps(facts(fit), indent=1) + "\n")
