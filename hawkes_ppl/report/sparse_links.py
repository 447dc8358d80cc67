"""The report's section on which links exist, for a fit with the spike-and-slab prior."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hawkes_ppl import plot
from hawkes_ppl.analysis.link_selection import describe_rule, rank_links
from hawkes_ppl.plot.links import matrix_size
from hawkes_ppl.report import page
from hawkes_ppl.results.diagnosis.links import link_name, link_names
from hawkes_ppl.results.fitted_model import FittedModel


def section(fit: FittedModel, false_discovery_rate: float | None) -> Iterator[str]:
    """Yield the selection in words, the picture of the probabilities, and the selected links."""
    if not fit._has_link_probabilities:
        return
    probabilities = fit.link_probabilities
    selected = fit._checks.selected_links(false_discovery_rate)
    count = int(selected.sum())
    absent = (1 - probabilities[selected]).sum()
    lines = [
        "A link's probability is the share of the posterior draws in which events of its source "
        "directly cause events of its target.",
        f"{count:,} of the {selected.size:,} links {'is' if count == 1 else 'are'} selected "
        f"{describe_rule(false_discovery_rate)}.",
    ]
    if count:
        lines.append(
            f"The expected number of false links among those selected is {absent:,.1f}, or "
            f"{absent / count:.1%} of them."
        )
    explained = fit._checks.explained_away & fit._checks.probable_links
    if explained.any():
        names = link_names(fit, explained, probabilities)
        lines.append(f"A changing rate explains {names}, which the selection therefore leaves out.")
    left_out = ~selected & ~explained
    if left_out.any():
        missed = probabilities[left_out].sum()
        lines.append(f"The expected number of real links that are left out is {missed:,.1f}.")
    lines.append(
        "These figures assume that the model is right. A common cause that it lacks, such as a "
        "daily cycle or an unobserved type, can pass for a link."
    )
    yield page.bullets(lines)
    draw = partial(plot.link_probabilities, fit, false_discovery_rate=false_discovery_rate)
    caption = "The probability of each link. The selected links are outlined."
    yield page.figure(draw, caption, matrix_size(fit))
    if count:
        yield page.paragraph("The selected links, each with its branching ratio if it is present:")
        yield page.table(_table(fit, selected))


def _table(fit: FittedModel, selected: np.ndarray) -> pd.DataFrame:
    probabilities = fit.link_probabilities
    draws = fit._draws_of_links(selected)
    column = np.cumsum(selected) - 1
    order = rank_links(probabilities, fit.params["branching"])
    rows = []
    names = []
    for flat in order[selected.ravel()[order]]:
        place = np.unravel_index(flat, selected.shape)
        of_link = draws[:, :, column[flat]]
        present = of_link[of_link > 0]
        interval = np.quantile(present, [0.025, 0.975])
        rows.append([probabilities[place], present.mean(), *interval])
        names.append(link_name(fit, place))
    return pd.DataFrame(rows, names, ["probability", "mean", "2.5%", "97.5%"])
