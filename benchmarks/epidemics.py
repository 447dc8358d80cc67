"""What counts of cases and a modulation cost, beside plain fits and the R packages.

`python -m benchmarks.epidemics` prints the backtests' scores instead.
"""

import shutil
import subprocess
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from scipy import stats

import hawkes_ppl as hp
from benchmarks.timing import measure, print_table, show
from hawkes_ppl.models import Sequences

ITALY_INTERVAL = stats.gamma(2.63, scale=1.79)
PLAIN = {"baseline": 1.0, "branching": 0.5, "decay": 2.0}

_HHH4 = """
suppressMessages(library(surveillance)); data(measlesWeserEms); x <- measlesWeserEms
endemic <- list(f = addSeason2formula(~1 + t, period = 52), offset = population(x))
nearby <- list(f = ~1, weights = neighbourhood(x) == 1)
work <- function() hhh4(x, list(end = endemic, ar = list(f = ~1), ne = nearby, family = "NegBin1"))
"""
_EPIESTIM = """
suppressMessages(library(EpiEstim)); cases <- scan(file("stdin"), quiet = TRUE)
config <- make_config(mean_si = 4.7, std_si = 2.9)
work <- function() suppressMessages(estimate_R(cases, "parametric_si", config = config))
"""
_BEST_OF_TEN = "cat(min(replicate(10, system.time(work())[3])))"


def _seconds_in_r(script: str, data: str = "") -> float | None:
    """Return the best time of the script's `work`, or None if R or its package is not installed."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", "; ".join([*script.strip().splitlines(), _BEST_OF_TEN])]
    done = subprocess.run(command, input=data, capture_output=True, text=True)
    if "there is no package called" in done.stderr:
        return None
    done.check_returncode()
    return float(done.stdout)


def basic_model(districts: pd.DataFrame) -> hp.DiscreteHawkes:
    """Return the basic model of `hhh4`'s vignette, which is conditional on the first week."""
    week = np.arange(104)
    angle = 2 * np.pi * week / 52
    covariates = pd.DataFrame(
        {"week": week, "sine": np.sin(angle), "cosine": np.cos(angle)},
        pd.date_range("2001-01-01", periods=len(week), freq="7D"),
    )
    return hp.DiscreteHawkes(
        [1.0],
        modulation=None,
        baseline=hp.LogLinear(covariates),
        population=districts["population_share"],
        neighbours=districts,
        tied=dict.fromkeys(["baseline", "within", "from_neighbours"], True),
        fixed={"from_elsewhere": 0, "overdispersion_power": 2},
    )


def _fit_seconds(model: hp.models.Model, events: hp.Events, **options: object) -> float:
    found = measure(lambda: hp.fit(model, events, **options), longest=100)
    assert found["answer"].converged, found["answer"].warnings
    return found["best"]


def _row(work: str, seconds: float, beside: str, its_seconds: float | None) -> list[str]:
    if its_seconds is None:
        return [work, show(seconds), beside, "not installed", ""]
    return [work, show(seconds), beside, show(its_seconds), f"{seconds / its_seconds:.2g}"]


def _real_rows() -> Iterator[list[str]]:
    italy = hp.datasets.italy()
    seconds = _fit_seconds(hp.DiscreteHawkes(ITALY_INTERVAL), italy)
    exact = _fit_seconds(hp.Hawkes(), hp.simulate(hp.Hawkes(), PLAIN, end=1000))
    yield _row("Italy's posterior", seconds, "`hp.Hawkes()` on 2,000 exact events", exact)
    cases = " ".join(f"{count:.0f}" for count in italy._counts()[:, 0])
    yield _row("the same", seconds, "EpiEstim's closed form", _seconds_in_r(_EPIESTIM, cases))
    _, later = hp.datasets.measles().split(at="2001-01-08")
    seconds = _fit_seconds(basic_model(hp.datasets.measles_districts()), later, method="mle")
    yield _row("the measles by `mle`", seconds, "`hhh4`", _seconds_in_r(_HHH4))


def _gradient_seconds(model: hp.Hawkes, params: dict[str, object], events: hp.Events) -> float:
    sequences = Sequences(events)
    with jax.enable_x64():
        data = jax.device_put(model.prepare(sequences))
        values = model._parameter_space(sequences).resolve(params)
        gradient = jax.jit(jax.value_and_grad(lambda *args: model.log_likelihood(*args).sum()))
        return measure(lambda: jax.block_until_ready(gradient(values, data)))["best"]


def _modulation_rows() -> Iterator[list[str]]:
    events = hp.simulate(hp.Hawkes(), PLAIN, end=10_000)
    plain = hp.Hawkes()
    step = hp.Hawkes(modulation=hp.Piecewise([5000]))
    smooth = hp.Hawkes(modulation=hp.Smooth())
    fitted = hp.fit(smooth, events)
    yield _row(
        "a gradient under `Smooth`, 20,000 exact events",
        _gradient_seconds(fitted.model, fitted.params, events),
        "no modulation",
        _gradient_seconds(plain, PLAIN, events),
    )
    by_nuts = _fit_seconds(plain, events, method="nuts")
    by_default = _fit_seconds(plain, events)
    for name, model in {"one step": step, "`Smooth`": smooth}.items():
        seconds = _fit_seconds(model, events)
        yield _row(f"their posterior under {name}", seconds, "no modulation, by `nuts`", by_nuts)
        yield _row("the same", seconds, "no modulation, by default", by_default)


def _endemic(num_days: int, num_regions: int) -> hp.Events:
    model = hp.DiscreteHawkes([0.2, 0.5, 0.3], modulation=None, links="regions")
    params = {"baseline": np.full(num_regions, 4.0), "within": 0.7, "overdispersion": 0.05}
    params |= {"from_elsewhere": 0.1 / num_regions, "earlier": 20.0}
    return hp.simulate(model, params, start="2015-01-05", end=_after(num_days))


def _after(num_days: int) -> pd.Timestamp:
    return pd.Timestamp("2015-01-05") + pd.Timedelta(days=num_days)


def _scaling_rows() -> Iterator[list[str]]:
    model = hp.DiscreteHawkes([0.2, 0.5, 0.3])
    short, long = (_fit_seconds(model, _endemic(days, 1)) for days in (200, 2000))
    yield _row("the posterior of 2,000 days", long, "200 days", short)
    few, many = (_fit_seconds(model, _endemic(100, regions)) for regions in (5, 50))
    yield _row("the posterior of 50 regions over 100 days", many, "5 regions", few)


def _small_counts_row() -> list[str]:
    model = hp.Hawkes(baseline=hp.Periodic("week"))
    params = {
        "baseline": np.outer([0.5, 0.4, 0.3], [1.3, 1.2, 1.1, 1, 1, 0.7, 0.7]),
        "branching": [[0.3, 0.1, 0], [0, 0.3, 0.1], [0.1, 0, 0.3]],
        "decay": 0.5,
    }
    window = {"start": "2015-01-05", "end": _after(728)}
    exact = hp.simulate(model, params, **window)
    counts = hp.Events(exact.calendar().floor("D"), exact.types, resolution="1D", **window)
    work = f"`hp.Hawkes` with a weekly baseline, daily counts of {len(exact):,} events of 3 types"
    return _row(work, _fit_seconds(model, counts), "their exact times", _fit_seconds(model, exact))


def run() -> None:
    """Print the table of times."""
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        rows = [*_real_rows(), *_modulation_rows(), *_scaling_rows(), _small_counts_row()]
    header = ["work", "time", "beside", "its time", "time ÷ its time"]
    print_table("Compiled, beside other work", header, rows)


def print_backtests() -> None:
    """Print the scores on Italy's cases and on the measles."""
    model = hp.DiscreteHawkes(ITALY_INTERVAL)
    print(hp.backtest(model, hp.datasets.italy(), horizon=14, origins=range(39, 117, 7)).summary())
    districts = hp.datasets.measles_districts()
    models = {
        "districts": hp.DiscreteHawkes(
            population=districts["population_share"], neighbours=districts
        ),
        "no options": hp.DiscreteHawkes(),
    }
    origins = 7 * np.arange(52, 104)
    measles = hp.datasets.measles()
    scores = hp.backtest(models, measles, horizon="7D", origins=origins, num_paths=4000).scores
    week = (scores["origin"] - pd.Timestamp("2001-01-01")).dt.days // 7 + 1
    for first, last in (66, 78), (53, 104):
        of_weeks = scores[week.between(first, last)]
        print(f"weeks {first} to {last}", of_weeks.groupby("model")[["log_score", "crps"]].mean())


if __name__ == "__main__":
    print_backtests()
