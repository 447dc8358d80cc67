"""What a report says. A part that has no meaning for a model is left out."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from hawkes_ppl import plot
from hawkes_ppl.analysis.forecast import length_of
from hawkes_ppl.analysis.residuals import Residuals
from hawkes_ppl.errors import FitWarning, TooManyEventsError
from hawkes_ppl.events import EventData, Events
from hawkes_ppl.files import FilePath, check_writable, replacing
from hawkes_ppl.numerics.precision import Seed
from hawkes_ppl.plot.links import matrix_size
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.report import backtests, earthquakes, epidemics, page, sparse_links, words
from hawkes_ppl.results.backtest import BacktestScores
from hawkes_ppl.results.comparison import compare
from hawkes_ppl.results.diagnosis.findings import Finding
from hawkes_ppl.results.diagnosis.goodness import ALARM
from hawkes_ppl.results.display import without_trend_terms
from hawkes_ppl.results.fitted_model import FittedModel

Parts = Iterator[str]

_SIMULATED = 20_000_000  # events, in all the paths of one section
_GRAPH_COST = 20  # of simulating an event on a graph, relative to any other
_LEAST_PATHS = 40
_LATEST_EVENTS = 300  # under the plot of the intensity
_MOST_FILTERED = 300_000  # events times parameters, for which a forecast's filters take minutes
_HINTS = (
    "Short inter-event times point at the kernel's shape or at rounded times; the count and the "
    "dispersion at a trend; daily or weekly seasonality at a periodic baseline, without which it "
    "passes for excitation."
)
_HINTS_FOR_COUNTS = (
    "Zeros point at days with no report, the largest count and the roughness at backlogs, and a "
    "region's count at an outbreak that takes a course of its own."
)


def _busiest(fit: FittedModel) -> Events:
    return max(fit._sequences, key=len)


def _paths(most: int, events: float, fit: FittedModel) -> int:
    """Return how many paths to simulate: fewer for graphs, which are simulated event by event."""
    budget = _SIMULATED / (1 if fit._sequences.destinations is None else _GRAPH_COST)
    return int(np.clip(budget / max(events, 1), _LEAST_PATHS, most))


def _data(fit: FittedModel) -> Parts:
    busiest = _busiest(fit)
    several = len(fit._sequences) > 1
    yield page.facts(fit._printout.facts | ({} if several else {"window": busiest._window()}))
    rows = 8 if busiest._grid else min(len(busiest.labels), 30)
    caption = "The events of the busiest sequence" if several else "The events"
    yield page.figure(partial(plot.events, busiest), f"{caption}.", (9, 1.1 + 0.22 * rows))
    if len(busiest.state_labels) > 1:
        size = (9, 1.1 + 0.3 * min(len(busiest.state_labels), 30))
        yield page.figure(partial(plot.states, busiest), "The state over time.", size)


def _paragraphs(findings: Iterable[Finding]) -> Parts:
    return (page.paragraph(finding.message, finding.status) for finding in findings)


def _verdict(fit: FittedModel, get_residuals: Callable[[], Residuals | None]) -> Parts:
    diagnosis = fit._checks.diagnosis(get_residuals())
    yield page.paragraph(diagnosis.verdict, "verdict")
    yield from _paragraphs(diagnosis)


def _triggered(fit: FittedModel, seed: Seed) -> list[str]:
    if (
        fit._capabilities.analyses.causes is None
        or not fit._sequences.num_events
        or fit._capabilities.count_paths
    ):
        return []
    if not fit._checks.is_excited or fit._checks.is_confounded:
        return []
    count = _paths(100, 20 * fit._sequences.num_events, fit) // 4
    share = fit.attribution(num_parents=1, num_draws=count, seed=seed).triggered_share
    return [f"Earlier events caused {share:.0%} of the events. The rest are background."]


def _estimates(fit: FittedModel, seed: Seed, false_discovery_rate: float | None) -> Parts:
    between_types = (
        fit._sequences.destinations is None and not fit._capabilities.analyses.seismicity
    )
    lines = _triggered(fit, seed) + words.stability(fit)
    if fit._checks.is_confounded:
        text = "These estimates take a changing rate for excitation, and so may overstate it."
        yield page.paragraph(text, "note")
    if fit._capabilities.analyses.modulation:
        yield page.paragraph(
            "The branching ratios are those under a modulation of 1: at the end of a trend, before "
            "the first break, or at a season's or the covariates' mean."
        )
    yield page.bullets(lines + (words.links(fit) if between_types else []))
    estimates = without_trend_terms(fit._printout.table)
    yield page.table(estimates.drop(columns=["mcse_mean", "ess_tail"], errors="ignore"))
    if fit._capabilities.analyses.varying_baseline:
        caption = "The baseline: the rate of the events that no earlier event causes."
        yield page.figure(partial(plot.baseline, fit, _busiest(fit)), caption)
    if between_types:
        yield page.figure(partial(plot.kernels, fit), "What one event adds, by the time since it.")
    if fit.spectral_radius is not None and len(fit.labels) > 1:
        caption = "The branching matrix: how many target events one event of the source causes."
        yield page.figure(partial(plot.branching, fit), caption, matrix_size(fit))
    if fit.spectral_radius is not None and len(fit.labels) > 2:
        caption = "The links as a network. Colours are communities; rings are self-excitation."
        draw = partial(plot.network, fit, false_discovery_rate=false_discovery_rate)
        yield page.figure(draw, caption, (7, 5.5))
    busiest = _busiest(fit)
    if not (fit._problem.has_missing or fit._capabilities.counts) and len(busiest):
        start = busiest.start
        if len(busiest) > _LATEST_EVENTS and busiest.times[-_LATEST_EVENTS] < busiest.end:
            start = busiest.times[-_LATEST_EVENTS]
        draw = partial(plot.intensity, fit, busiest, start=start)
        yield page.figure(draw, "The intensity over the latest events, which are the ticks below.")


def _replicas(fit: FittedModel, seed: Seed) -> Parts:
    if fit.method == "binned" and fit._sequences.num_events > _SIMULATED:
        text = "The counts are too large to compare with simulations, which draw every event."
        yield page.paragraph(text, "note")
        return
    are_counts = fit._capabilities.counts is not None
    count = _paths(200, 0 if are_counts else fit._sequences.num_events, fit)
    table = fit.predictive_check(num_samples=count, seed=seed).summary()
    # With few replicas the smallest p-value is 2/(count + 1), and then means "beyond them all".
    odd = table.index[table["p_value"] <= max(ALARM, 2 / (count + 1))].tolist()
    if odd:
        text = f"{count} simulations from the fit do not reproduce {', '.join(odd[:8])}."
        hints = _HINTS_FOR_COUNTS if are_counts else _HINTS
        yield page.paragraph(
            f"{text} {hints} {fit._remedies.get('residuals', '')}".strip(), "warning"
        )
    else:
        yield page.paragraph(f"{count} simulations from the fit look like the data.", "passed")
    yield page.table(table.iloc[np.argsort(table.index.str.startswith("count["), kind="stable")])


def _checks(
    fit: FittedModel,
    get_residuals: Callable[[], Residuals | None],
    held_out: EventData | None,
    seed: Seed,
) -> Parts:
    residuals = get_residuals()
    if residuals and residuals.tested.any():
        tests = residuals.summary().sort_values("events", ascending=False, kind="stable")
        yield page.table(tests.rename(columns={"events": residuals._of_what}))
        caption = "Under the model the points follow the line, and most stay in the grey band."
        yield page.figure(partial(plot.residuals, residuals), caption, (6.5, 4.4))
    yield from _replicas(fit, seed)
    if held_out is not None:
        yield from _paragraphs(
            fit._checks.check_residuals(fit.residuals(held_out, seed=seed), "held-out")
        )
        yield page.paragraph("The held-out events, compared with a constant rate:")
        yield page.table(compare({"this fit": fit}, held_out, seed=seed))


def _forecast(fit: FittedModel, held_out: EventData | None, horizon: Any, seed: Seed) -> Parts:
    history = held_out if isinstance(held_out, Events) and held_out.history else _busiest(fit)
    whole = history._with_history()
    as_counts = fit._capabilities.count_paths
    needs_filters = fit._capabilities.latent and not as_counts
    filter_size = len(whole) * len(fit._problem.free) if needs_filters else 0
    if horizon is None and filter_size > _MOST_FILTERED:
        yield page.paragraph(
            "There is no forecast, since filtering what was not observed would take many minutes. "
            "To have one all the same, give the report a horizon.",
            "note",
        )
        return
    span = (whole.end - whole.start) / 10 if horizon is None else length_of(horizon, history)
    expected_events = len(whole) * span / ((whole.end - whole.start) or np.inf)
    count = 1000 if as_counts else _paths(1000, expected_events, fit)
    try:
        forecast = fit.forecast(span, num_samples=count, seed=seed, history=history)
    except ValueError as error:  # such as covariates that end with the window
        if horizon is not None:
            raise
        yield page.paragraph(f"There is no forecast. {error}", "note")
        return
    source = "a draw of the parameters" if fit._sampled else "the estimate, as if it were certain"
    which = " of the busiest sequence" if len(fit._sequences) > 1 else ""
    yield page.paragraph(
        f"{count:,} paths continue the events{which} for {words.length(span, fit)}, each under "
        f"{source}. They start at {history._clock.show(history.end)}. The intervals hold 90%."
    )
    yield page.table(forecast.summary().sort_values("mean", ascending=False, kind="stable"))
    yield page.figure(partial(plot.forecast, forecast), "The count before the forecast, and after.")
    yield from earthquakes.forecast(forecast)
    if fit.model._is_cascade:
        yield page.paragraph(f"The final size of the cascade{which}:")
        yield page.table(fit.final_size(history, seed=seed))


def _collect(parts: Callable[[], Parts], said: set[str]) -> list[str]:
    """Return a section with the warnings that were not `said` yet. An explosion ends only it."""
    section = []
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            for part in parts():
                section.append(part)
        except (TooManyEventsError, NotImplementedError) as error:
            section.append(page.paragraph(str(error), "note"))
    texts = dict.fromkeys(
        str(warning.message) for warning in caught if warning.category is FitWarning
    )
    section += [page.paragraph(text, "warning") for text in texts if text not in said]
    said.update(texts)
    return section


def write_report(
    fit: FittedModel,
    path: FilePath,
    held_out: EventData | None,
    horizon: Any,
    seed: Seed,
    false_discovery_rate: float | None,
    backtest: BacktestScores | None,
) -> None:
    """Write the HTML page of a fit. `Fit.report` describes the arguments."""
    check_writable(path)
    if not isinstance(backtest, BacktestScores | None):
        raise TypeError(f"backtest must be the result of hp.backtest, not {backtest!r}.")
    if horizon is not None:
        length_of(horizon, _busiest(fit))
    if false_discovery_rate is not None:  # a refusal should come before the slow sections
        fit._checks.selected_links(false_discovery_rate)
    get_residuals = cache(partial(fit._checks.residuals_if_any, seed))
    sections = {
        "Can the estimates be trusted?": partial(_verdict, fit, get_residuals),
        "The data": partial(_data, fit),
        epidemics.HEADING: partial(epidemics.section, fit, seed),
        "The estimates": partial(_estimates, fit, seed, false_discovery_rate),
        "Which links exist?": partial(sparse_links.section, fit, false_discovery_rate),
        "When and where?": partial(earthquakes.section, fit),
        "Does the model fit?": partial(_checks, fit, get_residuals, held_out, seed),
        backtests.HEADING: partial(backtests.section, backtest),
        "What comes next?": partial(_forecast, fit, held_out, horizon, seed),
    }
    title = f"{type(fit.model).__name__}, fitted to {fit._sequences.num_events:,} events"
    said = set(fit.warnings)
    with progress_bar(None, "writing the report", None):
        text = page.page(title, {name: _collect(parts, said) for name, parts in sections.items()})
    with replacing(path) as new:
        new.write(text.encode())
