"""`backtest`: forecasts from rolling origins, each from earlier events alone, and their scores."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.analysis.count_scores import score_columns
from hawkes_ppl.analysis.forecast import USUAL_BINS, Duration, bin_edges, forecast, length_of
from hawkes_ppl.analysis.naive_forecast import counts_between, naive_paths
from hawkes_ppl.errors import FitWarning, check_count, check_level, listing, warn
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.bins import SLACK
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.files import FilePath
from hawkes_ppl.fitting import origins as rolling
from hawkes_ppl.fitting.result import Fit
from hawkes_ppl.fitting.run import fit
from hawkes_ppl.fitting.updating import FOR_FORECASTS, Settings, updated, with_room_to_grow
from hawkes_ppl.models import Model
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.precision import Seed, as_generator, in_float64
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.results.backtest import NAIVE, BacktestScores

Forecaster = Model | Fit

_MOST_OWN_BINS = 200  # in a horizon, beyond which rounded times are counted as exact ones are
_UNEVEN_MONTHS = 0.1  # the share by which February is shorter than January
_DIGITS = 8  # of a horizon
_GROWTH = 3.0  # of the events, after which a model is fitted anew


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(BacktestScores):
    """The result of `hp.backtest`.

    Attributes:
        scores: A row for each model, origin, sequence, bin and type. `horizon` is the time from the
            origin to the bin's end. Beside the `observed` count stand the forecast's `mean`,
            `median`, `lower` and `upper`, its scores, and its probabilities of some counts.
        level: The probability of the intervals.
        warnings: What the fits and the forecasts warned of.
    """

    def report(self, path: FilePath) -> None:
        """Write the scores and the plots as one self-contained HTML page."""
        from hawkes_ppl.report import write_backtest  # Matplotlib is slow to import

        write_backtest(self, path)


class _Task(NamedTuple):
    """What is forecast from each origin."""

    horizon: Duration
    bins: int | Duration | None
    num_paths: int
    level: float

    def edges(self, past: Events) -> Float[np.ndarray, " bin+1"]:
        """Return the borders of the bins that follow a past."""
        return bin_edges(self.bins_after(past), past, length_of(self.horizon, past))

    def bins_after(self, past: Events) -> int | Duration:
        """Return the argument `bins` of a forecast."""
        if self.bins is not None:
            return self.bins
        if past._grid is None:
            return 1
        (data_width,) = past._grid.after(np.array([past.end]), past._clock) - past.end
        return USUAL_BINS if length_of(self.horizon, past) <= _MOST_OWN_BINS * data_width else 1


def _by_name(model: Forecaster | Mapping[Hashable, Forecaster]) -> dict[Hashable, Forecaster]:
    if isinstance(model, list | tuple):
        raise TypeError(
            "Several models go in a dict by name, such as {'exponential': hp.Hawkes()}."
        )
    by_name: dict[Hashable, Forecaster] = (
        dict(model) if isinstance(model, Mapping) else {"model": model}
    )
    if not by_name or NAIVE in by_name:
        raise ValueError(f"Pass at least one model, under another name than {NAIVE!r}.")
    for forecaster in by_name.values():
        check_model(forecaster.model if isinstance(forecaster, Fit) else forecaster)
    return by_name


def _completely_reported(events: Events, models: list[Model]) -> Events:
    """Leave out the last bins if late reports are still to raise their counts."""
    end = min(model._complete_until(events) for model in models)
    return events.split(at=end)[0] if end < events.end else events


def _fits(
    forecaster: Forecaster,
    items: list[Events],
    origins: Float[np.ndarray, " origin"],
    fit_anew: Callable[[Model, Sequences], Fit],
    settings: Settings,
    refit: bool,
) -> Iterator[Fit]:
    """Yield the fit at each origin. Between new fits it is updated, under the last one's priors."""
    clock = items[0]._clock
    latest = forecaster if isinstance(forecaster, Fit) else None
    if latest is not None:
        rolling.refuse_future(latest.events, origins[0], clock)
    num_fitted = 0
    for origin in origins:
        known = rolling.known_at(items, origin)
        events = known[0] if len(items) == 1 else known
        size = sum(map(len, known))
        if isinstance(forecaster, Model) and (refit or size > _GROWTH * num_fitted):
            padded = with_room_to_grow(forecaster, Sequences(known))
            latest = replace(fit_anew(forecaster, padded), events=events)
            num_fitted = size
        else:
            assert latest is not None
            latest = updated(latest, events, settings)
            for message in [*latest._convergence_warnings, *latest._update_warnings]:
                warn(message)
        rolling.refuse_future(latest.events, origin, clock)
        if not latest.complete:
            raise KeyboardInterrupt
        yield latest


def _cells(
    paths: Int[np.ndarray, "path bin type"],
    observed: Float[np.ndarray, "bin type"],
    past: Events,
    edges: Float[np.ndarray, " bin+1"],
    level: float,
) -> pd.DataFrame:
    """Return a row for each bin and type that was observed."""
    is_observed = np.isfinite(observed)
    bins, types = np.nonzero(is_observed)
    keys = {
        "sequence": label_index([past.name]).repeat(len(bins)),
        "bin": bins,
        "horizon": edges[1:][bins] - edges[0],
        "type": label_index(past.labels)[types],
    }
    return pd.DataFrame(keys | score_columns(paths[:, is_observed], observed[is_observed], level))


class _Cells(NamedTuple):
    of_model: pd.DataFrame
    of_naive: pd.DataFrame


def _check_edges(edges: Float[np.ndarray, " bin+1"], past: Events) -> None:
    """Refuse bins whose counts cannot be observed, or whose last is shorter than the others."""
    widths = np.diff(edges)
    if past._grid is not None:
        data_edges = past._grid.edges(edges[0], edges[-1], past._clock)
        in_data_bins = np.interp(edges, data_edges, np.arange(len(data_edges)))
        is_inside_a_bin = np.abs(in_data_bins - np.rint(in_data_bins)) > SLACK
        if len(data_edges) <= _MOST_OWN_BINS * len(widths) and is_inside_a_bin.any():
            raise ValueError(
                "The bins cut through the data's own, whose counts cannot be divided. Leave bins "
                "out, or make the horizon and each bin a whole number of the data's."
            )
    if widths[-1] < widths[0] * (1 - (_UNEVEN_MONTHS if past._grid else SLACK)):
        raise ValueError("The horizon is no whole number of bins. Change one of them.")


def _scored(fitted: Fit, events: Events, origin: float, task: _Task, seed: int) -> _Cells | None:
    """Return the model's cells and the naive forecast's, if a sequence can be scored here."""
    if not events.start < origin < events.end:
        return None
    past, _ = events.split(at=origin)
    edges = task.edges(past)
    if not rolling.covers(events, origin, edges[-1]):
        return None
    # Only the events that the model takes count, such as earthquakes above its magnitude.
    model, _, taken_past = fitted._align(past)
    (history,) = taken_past
    (taken,) = fitted._align(events).sequences.wholes
    of_naive = naive_paths(history._with_history(), edges, task.num_paths)
    if of_naive is None:
        return None
    rolling.refuse_future(history, origin, past._clock)
    draws = fitted._some_draws(task.num_paths, taken_past, repeat=True)
    # What was observed lacks the small earthquakes that follow a large one.
    options = model._simulation_options(history) if fitted._capabilities.analyses.seismicity else {}
    bins = task.bins_after(past)
    paths = forecast(model, draws, history, task.horizon, bins, None, as_generator(seed), **options)
    named = history._replace(name=past.name)
    observed = counts_between(taken, edges)
    cells = partial(_cells, observed=observed, past=named, edges=edges, level=task.level)
    return _Cells(cells(paths.binned), cells(of_naive))


class _Run(NamedTuple):
    """One model's cells at all origins, and its warnings by origin."""

    of_model: pd.DataFrame
    of_naive: pd.DataFrame
    warnings: dict[str, list[str]]


@contextmanager
def _recording(messages: list[str]) -> Iterator[None]:
    """Collect the fits' warnings, and let all others pass."""
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        yield
    for warning in caught:
        if warning.category is FitWarning:
            messages.append(str(warning.message))
        else:
            warnings.warn(warning.message, stacklevel=1)


def _run(
    fits: Iterator[Fit],
    items: list[Events],
    origins: Float[np.ndarray, " origin"],
    task: _Task,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> _Run:
    of_model = []
    of_naive = []
    warned = {}
    for origin in origins:
        messages: list[str] = []
        with _recording(messages):
            fitted = next(fits)
            for events in items:
                if cells := _scored(fitted, events, origin, task, int(rng.integers(2**31))):
                    of_model.append(cells.of_model.assign(origin=origin))
                    of_naive.append(cells.of_naive.assign(origin=origin))
        if messages:
            warned[items[0]._clock.show(origin)] = messages
        advance()
    if not sum(map(len, of_model)):
        raise ValueError(
            "No origin has a whole bin before it and an observed one after it. Pass later origins, "
            "or a shorter horizon."
        )
    return _Run(
        pd.concat(of_model, ignore_index=True), pd.concat(of_naive, ignore_index=True), warned
    )


def _one_table(by_model: dict[Hashable, pd.DataFrame], items: list[Events]) -> pd.DataFrame:
    """Join the models' cells, with the origins and horizons in the form of the user's times."""
    clock = items[0]._clock
    table = pd.concat(by_model.values(), ignore_index=True)
    table["model"] = label_index(by_model).repeat(len(table) // len(by_model))
    # Rounding, and months of unequal length, must not split a horizon into several.
    horizons = table.groupby("bin")["horizon"].transform("first").to_numpy()
    rounded = np.round(horizons, _DIGITS - int(np.log10(horizons.max())))
    table["horizon"] = clock.durations(horizons) if clock.is_calendar else rounded
    table["origin"] = clock.calendar(table["origin"].to_numpy())
    table["observed"] = table["observed"].astype(np.int64)
    keys = ["model", "origin", *(["sequence"] if len(items) > 1 else []), "horizon", "type"]
    return table[[*keys, *table.columns.drop([*keys, "sequence", "bin"])]]


def _in_one_message(name: Hashable, by_origin: dict[str, list[str]], num_origins: int) -> str:
    last_origin = list(by_origin)[-1]
    return (
        f"The fit or the forecast of {name!r} warned at {len(by_origin):,} of {num_origins:,} "
        f"origins. At {last_origin} it said: {' '.join(dict.fromkeys(by_origin[last_origin]))}"
    )


@in_float64
def backtest(
    model: Forecaster | Mapping[Hashable, Forecaster],
    events: EventData,
    *,
    horizon: Duration,
    origins: rolling.Origins = 10,
    bins: int | Duration | None = None,
    level: float = 0.9,
    num_paths: int = 1000,
    refit: bool = False,
    seed: Seed = 0,
    progress: bool | None = None,
    **options: object,
) -> Backtest:
    """Forecast the counts from rolling origins, and score them against what happened.

    Each forecast uses the events up to its origin alone, for the default priors too. The model is
    fitted at the first origin and whenever the events have tripled, and is updated in between.
    Beside it stands a naive forecast, which repeats the latest counts.

    Args:
        model: A model, or a dict of several by name. Do not pass `fit.model`, which may have
            learned from later events. A `Fit` that ends by the first origin is updated from there.
        horizon: Of each forecast: a number in the events' unit, or a duration such as "7D".
        origins: The times to forecast from, or how many, spread over the data's second half.
        bins: The number of bins in the horizon, or their width as a duration. By default there is
            one, but counts and rounded times keep their own.
        level: Of the intervals.
        num_paths: Of each forecast.
        refit: Whether to fit anew at every origin.
        options: Those of `hp.fit`, such as `method`.

    Warns:
        FitWarning: Once for each model whose fits or forecasts warned.

    >>> events = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 2}, end=500)
    >>> backtest(hp.Hawkes(), events, horizon=10, method="mle").summary().index.tolist()
    ['model', 'naive']
    """
    by_name = _by_name(model)
    check_level(level)
    models = [x.model if isinstance(x, Fit) else x for x in by_name.values()]
    items = [_completely_reported(item, models) for item in rolling.named_on_one_clock(events)]
    task = _Task(horizon, bins, check_count("num_paths", num_paths, least=2), level)
    length = length_of(horizon, items[0])
    times = rolling.origins_of(origins, items, horizon)
    for past in rolling.known_at(items, times[-1]):
        _check_edges(task.edges(past), past)
    fit_anew = partial(fit, seed=seed, progress=False, **options)  # type: ignore[arg-type]
    as_in_fit = {name: options.get(name) for name in ("blocks", "devices")}
    settings = Settings(seed, False, precision=FOR_FORECASTS, **as_in_fit)  # type: ignore[arg-type]
    tables: dict[Hashable, pd.DataFrame] = {}
    messages = []
    with progress_bar(len(by_name) * len(times), "backtest", progress) as bar:
        for name, forecaster in by_name.items():
            fits = _fits(forecaster, items, times, fit_anew, settings, refit)
            run = _run(fits, items, times, task, as_generator(seed), bar.update)
            if not tables.setdefault(NAIVE, run.of_naive)["observed"].equals(
                run.of_naive["observed"]
            ):
                raise ValueError(
                    f"The models {listing(by_name)} leave out different events, so their scores "
                    "would not compare. Give them one min_magnitude and one region."
                )
            tables[name] = run.of_model
            if run.warnings:
                messages.append(_in_one_message(name, run.warnings, len(times)))
    for message in messages:
        warn(message)
    tables[NAIVE] = tables.pop(NAIVE)
    overlap = np.max(times.searchsorted(times + length * (1 - 1e-9)) - np.arange(len(times))) - 1
    clock_of = items[0]._emptied(history=None)
    return Backtest(
        _one_table(tables, items), level, messages, _clock_of=clock_of, _overlap=overlap
    )
