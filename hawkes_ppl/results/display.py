"""A fit for people to read: as text, and as HTML for Jupyter."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from hawkes_ppl.errors import significant
from hawkes_ppl.inference.methods import SAMPLERS
from hawkes_ppl.results.checks import Checks
from hawkes_ppl.results.diagnosis.bounds import entry_marks
from hawkes_ppl.results.diagnosis.findings import Diagnosis, some_of
from hawkes_ppl.results.estimates import MOST_MATRICES, Estimates

Formatter = Callable[[dict[str, str], pd.DataFrame, list[str], list[str]], str]

_MOST_ROWS = 40
_DRAWS = 400  # for the intervals above the table
_FEW_TYPES = 20
_TREND_TERM = (
    r"(?:covariate|term)=trend \d+\]$"  # which means nothing alone, and would hide the other rows
)
_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}", "remark": "{}"}


def _parameters(entries: pd.Index) -> list[str]:
    return [str(name).split("[")[0] for name in entries]


def _precedence(table: pd.DataFrame) -> np.ndarray:
    """Return a key that puts the links that lie furthest from 0 first, and leaves other rows be."""
    spread = table.filter(["sd", "se"])
    with np.errstate(all="ignore"):
        distance = table.iloc[:, 0] / (spread.iloc[:, 0] if spread.size else 1)
    is_link = ["source=" in str(name) for name in table.index]
    return np.where(is_link, -distance.abs().fillna(0), 0)


def without_trend_terms(table: pd.DataFrame) -> pd.DataFrame:
    """Return a summary without the coefficients of smooth curves."""
    return table[~table.index.str.contains(_TREND_TERM)] if len(table) else table


def _cells(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    shown = without_trend_terms(table)
    # Every parameter gets its turn, so that a long one does not hide the others.
    keys = pd.Series(_precedence(shown), shown.index)
    turn = keys.groupby(_parameters(shown.index)).rank(method="first").to_numpy()
    shown = shown.iloc[np.sort(np.argsort(turn, kind="stable")[:_MOST_ROWS])]
    shown = shown.drop(columns="mcse_mean", errors="ignore")
    if "median" in shown:
        shown = shown[["mean", "median", *shown.columns.drop(["mean", "median"])]]
    cells = shown.apply(lambda column: column.map(_FORMATS.get(column.name, "{:.4g}").format))
    hidden = table.index[~table.index.isin(shown.index)]
    names = some_of(list(dict.fromkeys(_parameters(hidden))))
    if not len(hidden):
        return cells, []
    return cells, [f"{len(hidden):,} more rows, of {names}, are in summary()."]


def _remarks(more: list[str], warnings: list[str], notes: list[str]) -> list[tuple[str, str]]:
    return [("Warning", text) for text in warnings] + [("Note", text) for text in more + notes]


def as_text(
    facts: dict[str, str], table: pd.DataFrame, warnings: list[str], notes: list[str]
) -> str:
    """Format a fit as text: the facts, the table, and then the warnings and notes."""
    cells, more = _cells(table)
    head = "\n".join(f"{name:<16}{value}" for name, value in facts.items())
    remarks = [
        textwrap.fill(f"{kind}: {text}", 100) for kind, text in _remarks(more, warnings, notes)
    ]
    return "\n\n".join([head, cells.to_string(), *remarks])


def as_html(
    facts: dict[str, str], table: pd.DataFrame, warnings: list[str], notes: list[str]
) -> str:
    """Format a fit as HTML, with every label escaped. Colours are inherited, to suit any theme."""
    cells, more = _cells(table)
    left = 'style="text-align:left"'
    rows = [
        f"<tr><th {left}>{name}</th><td {left}>{escape(value)}</td></tr>"
        for name, value in facts.items()
    ]
    remarks = [
        f'<p style="border-left:4px solid {"#d55e00" if kind == "Warning" else "#999"};'
        f'padding-left:.6em;max-width:50em"><b>{kind}:</b> {escape(text)}</p>'
        for kind, text in _remarks(more, warnings, notes)
    ]
    with pd.option_context("display.max_colwidth", None):
        body = cells.to_html(border=0)
    # The classes keep MathJax from reading labels as formulas.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table>{"".join(rows)}</table>'
        f"{body}{''.join(remarks)}</div>"
    )


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}s" if number > 1 else f"{number} {noun}"


def _data_in_words(fit: Estimates) -> str:
    sequences = fit._sequences
    if "node" in next(iter(fit._problem.parameters.values())).dims:
        words = f"{sequences.num_events:,} events among {len(sequences.labels):,} nodes"
    else:
        words = f"{sequences.num_events:,} events of {_counted(len(sequences.labels), 'type')}"
    if len(sequences) > 1:
        words += f" in {len(sequences):,} sequences"
    words += f" over {sequences.duration:,.6g}"
    if sequences.unit:
        words += f" {sequences.unit}s; rates are per {sequences.unit}"
    return words


def _method_in_words(fit: Estimates) -> str:
    num_chains, num_draws, _ = fit._outcome.draws.shape
    if fit.method in SAMPLERS:
        effort = f"{num_chains} × {num_draws:,} draws"
    else:
        effort = f"{fit._outcome.num_steps:,} steps"
    if update := fit._outcome.update:
        effort += f", {update.way} for new events"
    if not fit.complete:
        verdict = "INCOMPLETE"
    else:
        verdict = "converged" if fit.converged else "NOT converged"
    return f"{fit.method}, {effort} in {significant(fit.seconds, 2)} s, {verdict}"


def _interval(draws: np.ndarray) -> str:
    if len(draws) < 2 or not np.isfinite(draws).all() or not np.ptp(draws):
        return ""
    low, high = np.quantile(draws, [0.025, 0.975])
    return f" (95% interval {low:.3g} to {high:.3g})"


def _point_in_words(fit: Estimates) -> str:
    if fit._takes_medians or fit.method == "svi":
        return "posterior median"
    return "best draw" if fit._capabilities.invariants else "posterior mean"


@dataclass(frozen=True, eq=False)
class Printout:
    """What `print` and Jupyter show of a fit.

    Attributes:
        log_likelihood: Computes that of the fitted events, at the estimate.
    """

    fit: Estimates
    checks: Checks
    log_likelihood: Callable[[], float]

    @cached_property
    def facts(self) -> dict[str, str]:
        """The lines above the table, by their headings."""
        fit = self.fit
        facts = {
            "model": repr(fit.model),
            "data": _data_in_words(fit),
            "method": _method_in_words(fit),
        }
        if not fit._problem.has_missing:  # otherwise it takes a particle filter
            facts["log-likelihood"] = f"{self.log_likelihood():.6f}"
            if fit._sampled:
                facts["log-likelihood"] += f" at the {_point_in_words(fit)}"
        if fit._has_link_probabilities:
            likely = self.checks.probable_links
            facts["links"] = f"{likely.sum():,} of {likely.size:,} with a probability over one half"
        if fit._capabilities.analyses.modulation or fit._capabilities.counts:
            numbers = fit._latest_reproduction()
            facts["R at the end"] = f"{numbers.mean():.3g}{_interval(numbers)}"
        elif (radius := fit.spectral_radius) is not None:
            count = MOST_MATRICES if len(fit.labels) <= _FEW_TYPES else _DRAWS
            drawn = fit._radii(count) if fit._sampled and np.isfinite(radius) else np.zeros(0)
            facts["spectral radius"] = f"{radius:.4g}{_interval(drawn)}"
        if (
            fit._capabilities.analyses.mean_delay
            and fit._sequences.num_events
            and self.checks.is_excited
        ):
            delays = fit._mean_delays(_DRAWS)
            delays = delays[np.isfinite(delays)]
            unit = f" {fit._sequences.unit}s" if fit._sequences.unit else ""
            if len(delays):
                facts["mean delay"] = f"{np.median(delays):.3g}{unit}{_interval(delays)}"
        return facts

    @property
    def judged_facts(self) -> dict[str, str]:
        """The facts, and the verdict if some check warns."""
        diagnosis = Diagnosis((*self.checks.findings, *self.checks.further_warnings))
        return self.facts if diagnosis.ok else self.facts | {"verdict": diagnosis.verdict}

    @property
    def table(self) -> pd.DataFrame:
        """The summary, with a remark beside each entry that is no ordinary estimate."""
        fit = self.fit
        free = fit._listed.free
        table = fit.summary()
        remarks = np.full(len(free), "", object)
        for cause, entries in entry_marks(fit).items():
            remarks[entries] = cause if cause.startswith("at") else "undetermined"
        if any(remarks):
            num_derived = len(table) - len(fit._table)
            table = table.assign(remark=[*remarks[free], *[""] * num_derived])
        hidden = fit._unobserved[free] & fit._sampled
        return table.drop(index=table.index[: len(hidden)][hidden]) if hidden.any() else table

    @property
    def further_warnings(self) -> list[str]:
        """The warnings that the fit itself did not give."""
        return [finding.message for finding in self.checks.further_warnings]

    def formatted(self, as_format: Formatter) -> str:
        """Return it all `as_text` or `as_html`."""
        warnings = self.checks.warnings + self.further_warnings
        notes = [finding.message for finding in self.checks.notes]
        return as_format(self.judged_facts, self.table, warnings, notes)
