"""A report's section on how earlier forecasts did."""

from collections.abc import Hashable, Iterator
from functools import partial

import pandas as pd

from hawkes_ppl import plot
from hawkes_ppl.files import FilePath, check_writable, replacing
from hawkes_ppl.report import page
from hawkes_ppl.results.backtest import NAIVE, BacktestScores

HEADING = "How good were earlier forecasts?"

_CLEAR = 2.0  # standard errors
_COLUMNS = {
    "crps": "CRPS",
    "mae": "absolute error",
    "log_score": "log score",
    "coverage": "inside the interval",
    "expected_coverage": "expected inside",
}


def _verdict(name: Hashable, summary: pd.DataFrame) -> str:
    row = summary.loc[name]
    difference = row["crps_difference"]
    error = row["crps_difference_se"]
    if abs(difference) > _CLEAR * error:
        comparison = "beat" if difference < 0 else "did worse than"
    else:
        comparison = "cannot be told from"
    subject = "The model" if name == "model" else f"The model {name!r}"
    uncertainty = f", and the difference has a standard error of {error:.2g}" if error >= 0 else ""
    return (
        f"{subject} {comparison} the naive forecast: its CRPS is {row['crps']:.3g} against "
        f"{summary.loc[NAIVE, 'crps']:.3g}{uncertainty}. Its intervals held {row['coverage']:.0%} "
        f"of the counts, where they should hold {row['expected_coverage']:.0%}."
    )


def section(backtest: BacktestScores | None) -> Iterator[str]:
    """Yield the verdicts, the table and the plots."""
    if backtest is None:
        return
    summary = backtest.summary()
    yield page.paragraph(
        f"There were {backtest._origins_in_words()}, and each forecast used only the events up to "
        f"its origin. The intervals hold {backtest.level:.0%}. The naive forecast repeats the "
        "latest counts. The CRPS is an error in events that allows for the forecast's spread, and "
        "lower scores are better."
    )
    for name in backtest.models:
        yield page.paragraph(_verdict(name, summary), "verdict")
    for message in backtest.warnings:
        yield page.paragraph(message, "warning")
    yield page.table(summary[list(_COLUMNS)].rename(columns=_COLUMNS))
    for name in backtest.models:
        draw = partial(plot.backtest, backtest, model=name)
        yield page.figure(draw, "Each origin's forecast, and the counts that then happened.")
    caption = (
        "A calibrated forecast follows the diagonal. A flatter curve means too narrow a forecast."
    )
    yield page.figure(partial(plot.calibration, backtest), caption, (5.6, 4.2))


def write_backtest(backtest: BacktestScores, path: FilePath) -> None:
    """Write that section as a page of its own."""
    check_writable(path)
    text = page.page("A backtest", {HEADING: list(section(backtest))})
    with replacing(path) as new:
        new.write(text.encode())
