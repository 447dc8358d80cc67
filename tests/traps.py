"""Data on which a fit misleads, and their true counterparts."""

import warnings

import numpy as np
import pandas as pd

import hawkes_ppl as hp

SHORT = {"baseline": 0.2, "branching": 0.5, "decay": 1.0}
RUNNING = {"baseline": 0.2, "branching": 0.7, "decay": 0.5}


def poisson_times(rate, end, highest, seed=0):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, end, rng.poisson(highest * end)))
    return times[rng.uniform(0, highest, len(times)) < rate(times)]


def step(seed=0, **more):
    times = poisson_times(lambda t: 1 + 2 * (t > 500), 1000, 3, seed)
    return hp.Events(times, start=0, end=1000, **{n: f(len(times)) for n, f in more.items()})


def year(seed=0):
    times = poisson_times(lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 365), 1825, 1.8, seed)
    return hp.Events(times, start=0, end=1825)


def on_a_trend(seed=0):
    model = hp.Hawkes(baseline=hp.Piecewise(np.arange(10.0, 1000, 10)))
    rates = 1 + 0.7 * np.sin(np.arange(100) / 8)
    return hp.simulate(
        model, {"baseline": [rates], "branching": 0.5, "decay": 2}, end=1000, seed=seed
    )


def uniform():
    return hp.Events(np.random.default_rng(4).uniform(0, 500, 500), start=0, end=500)


def short_table(count=300):
    sequences = (hp.simulate(hp.Hawkes(), SHORT, end=10, seed=k) for k in range(count))
    return pd.concat([pd.DataFrame({"time": e.times, "id": k}) for k, e in enumerate(sequences)])


def cut_from_a_run(count=300, params=RUNNING, seed=0):
    run = hp.simulate(hp.Hawkes(), params, end=60 * count + 200, seed=seed)
    starts = 200 + 60 * np.arange(count)
    inside = [(run.times > start) & (run.times <= start + 10) for start in starts]
    return [
        hp.Events(
            run.times[in_window] - start, run.types[in_window], start=0, end=10, labels=run.labels
        )
        for in_window, start in zip(inside, starts, strict=True)
    ]


def quietly(model, events, **options):
    """A fit, whose warnings must be those that it keeps, each given once."""
    with warnings.catch_warnings(record=True, action="always", category=hp.FitWarning) as caught:
        fit = hp.fit(model, events, **options)
        repr(fit)
    assert [str(x.message) for x in caught if x.category is hp.FitWarning] == fit.warnings
    return fit


def warned(fit, check):
    return [x.message for x in fit.diagnose() if (x.check, x.status) == (check, "warning")]
