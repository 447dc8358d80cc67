"""The report's section on a reproduction number that varies, and on late reports."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hawkes_ppl import plot
from hawkes_ppl.numerics.precision import Seed
from hawkes_ppl.report import page, words
from hawkes_ppl.results.fitted_model import FittedModel

HEADING = "How fast does it spread?"

_LATEST_CELLS = 14


def _latest(fit: FittedModel) -> str:
    numbers = fit._latest_reproduction()
    text = (
        f"At the end of the data the reproduction number is {page.number(numbers.mean())}"
        f"{words.interval(numbers)}. That is how many further events each would cause, if "
        "conditions stayed as they are then."
    )
    if fit._sampled:
        text += (
            f" The probability that it is below 1 is {words.percent(float(np.mean(numbers < 1)))}."
        )
    return text


def section(fit: FittedModel, seed: Seed) -> Iterator[str]:
    """Yield the section, if the fit has a modulation or is one of counts."""
    counts = fit._capabilities.counts
    varies = fit._capabilities.analyses.modulation is not None
    if not (varies or counts):
        return
    yield page.paragraph(_latest(fit))
    if varies:
        caption = "The reproduction number. Above 1 the events multiply, and below it they fade."
        yield page.figure(partial(plot.reproduction_number, fit), caption)
    if counts and counts.has_late_reports and len(fit._sequences) == 1:
        yield page.paragraph("The latest counts are incomplete. These are their likely totals:")
        yield page.table(fit.nowcast(seed=seed).tail(_LATEST_CELLS))
        yield page.figure(partial(plot.nowcast, fit), "The reports so far, and the nowcast.")
