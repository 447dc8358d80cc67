"""What an update, a backtest and `predict_next` cost, beside a fit and its residuals."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

import hawkes_ppl as hp
from benchmarks.timing import measure, print_table, show
from benchmarks.workloads import process
from hawkes_ppl.numerics.compilation.executables import LOAD_EVENT

_NUM_BATCHES = 20
_MOST_TYPES_IN_LOOP = 2
_NUM_ORIGINS = 50


@contextmanager
def _compilations() -> Iterator[list[str]]:
    seen = []

    def listen(event: str, seconds: float, **details: object) -> None:
        if event.endswith("backend_compile_duration") or event == LOAD_EVENT:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _row(work: str, seconds: float, beside: str, its_seconds: float) -> list[str]:
    return [work, show(seconds), beside, show(its_seconds), f"{seconds / its_seconds:.2g}"]


def _loop(fit: hp.Fit, batches: list[hp.Events]) -> tuple[list[float], list[str], list[bool]]:
    """Return each update's seconds, its way, and whether it compiled."""
    seconds = []
    ways = []
    compiled = []
    for batch in batches:
        with _compilations() as seen:
            fit = fit.update(batch)
        seconds.append(fit.seconds)
        ways.append(fit._outcome.update.way)
        compiled.append(bool(seen))
    return seconds, ways, compiled


def _update_rows(num_types: int) -> Iterator[list[str]]:
    params, end = process(num_types, 100_000)
    events, later = hp.simulate(hp.Hawkes(), params, end=1.2 * end).split(at=end)
    fit = hp.fit(hp.Hawkes(), events)
    fit_seconds = _seconds(lambda: hp.fit(hp.Hawkes(), events))
    batches = []
    for cut in np.linspace(end, later.end, _NUM_BATCHES + 1)[1:]:
        batch, later = later.split(at=cut)
        batches.append(batch)
    name = f"{num_types} type{'s' * (num_types > 1)}"
    first = measure(lambda: fit.update(batches[0]).seconds)["best"]
    yield _row(f"an update by 1% of 100,000 events, {name}", first, "a fit", fit_seconds)
    if num_types <= _MOST_TYPES_IN_LOOP:
        seconds, ways, compiled = _loop(fit, batches)
        loop = (
            f"{_NUM_BATCHES} in a row, of which {len(ways) - ways.count('reweighted')} ran the "
            f"chains and {sum(compiled)} compiled; their mean, without the latter"
        )
        yield _row(loop, np.mean(seconds, where=np.logical_not(compiled)), "a fit", fit_seconds)
    predicting = measure(lambda: len(fit.predict_next()))["best"]
    residuals = measure(lambda: fit.residuals().ks)["best"]
    yield _row(f"`predict_next` on 100,000 events, {name}", predicting, "`residuals`", residuals)


def _backtest_rows(num_types: int, size: int) -> Iterator[list[str]]:
    params, end = process(num_types, size)
    events = hp.simulate(hp.Hawkes(), params, end=end)

    def fit() -> object:
        return hp.fit(hp.Hawkes(), events)

    def backtest() -> object:
        return hp.backtest(hp.Hawkes(), events, horizon=end / 100, origins=_NUM_ORIGINS)

    name = f"{size:,} events of {num_types} type{'s' * (num_types > 1)}"
    first_fit = _seconds(fit)
    first_backtest = _seconds(backtest)
    yield _row(f"a backtest with 50 origins, {name}", _seconds(backtest), "a fit", _seconds(fit))
    yield _row("the same as a first call", first_backtest, "a first fit", first_fit)


def run() -> None:
    """Print the table."""
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        rows = [*_update_rows(1), *_update_rows(2), *_update_rows(5)]
        rows += [*_backtest_rows(1, 10_000), *_backtest_rows(2, 10_000), *_backtest_rows(5, 5000)]
    print_table("Beside a fit", ["work", "time", "beside", "its time", "ratio"], rows)
