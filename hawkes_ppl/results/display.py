"""A fit for people to read: as text, and as HTML for Jupyter."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from hawkes_ppl.errors import significant
from hawkes_ppl.inference.methods import SAMPLERS
from hawkes_ppl.results.checked_fit import CheckedFit
from hawkes_ppl.results.diagnosis.bounds import entry_marks
from hawkes_ppl.results.diagnosis.findings import Diagnosis, some_of

_MOST_ROWS = 40
_TREND_TERM = r"covariate=trend \d+\]$"  # which means nothing alone, and would hide the other rows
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


def _cells(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    shown = table[~table.index.str.contains(_TREND_TERM)] if len(table) else table
    # Every parameter gets its turn, so that a long one does not hide the others.
    keys = pd.Series(_precedence(shown), shown.index)
    turn = keys.groupby(_parameters(shown.index)).rank(method="first").to_numpy()
    shown = shown.iloc[np.sort(np.argsort(turn, kind="stable")[:_MOST_ROWS])]
    shown = shown.drop(columns="mcse_mean", errors="ignore")
    cells = shown.apply(lambda column: column.map(_FORMATS.get(column.name, "{:.4g}").format))
    hidden = table.index[~table.index.isin(shown.index)]
    names = some_of(list(dict.fromkeys(_parameters(hidden))))
    return cells, [f"{len(hidden):,} more rows, of {names}, are in summary()."] * (len(hidden) > 0)


def _remarks(more: list[str], warnings: list[str], notes: list[str]) -> list[tuple[str, str]]:
    return [("Warning", text) for text in warnings] + [("Note", text) for text in more + notes]


def as_text(
    facts: dict[str, str], table: pd.DataFrame, warnings: list[str], notes: list[str]
) -> str:
    """Format a fit as text: the facts, the table, and then the warnings and notes."""
    cells, more = _cells(table)
    head = "\n".join(f"{name:<16}{value}" for name, value in facts.items())
    remarks = [textwrap.fill(f"{k}: {text}", 100) for k, text in _remarks(more, warnings, notes)]
    return "\n\n".join([head, cells.to_string(), *remarks])


def as_html(
    facts: dict[str, str], table: pd.DataFrame, warnings: list[str], notes: list[str]
) -> str:
    """Format a fit as HTML, with every label escaped. Colours are inherited, to suit any theme."""
    cells, more = _cells(table)
    left = 'style="text-align:left"'
    rows = [f"<tr><th {left}>{k}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items()]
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


@dataclass(frozen=True, eq=False, repr=False)
class PrintedFit(CheckedFit):
    """The checked estimates, with what `print` and Jupyter show of them."""

    @cached_property
    def _facts(self) -> dict[str, str]:
        sequences = self._sequences
        result = self._outcome
        (count, draws, _) = result.draws.shape
        sampled = self._sampled
        chains = self.method in SAMPLERS
        effort = f"{count} × {draws:,} draws" if chains else f"{result.num_steps:,} steps"
        verdict = "converged" if self.converged else "NOT converged"
        verdict = verdict if self.complete else "INCOMPLETE"
        types = len(sequences.labels)
        radius = self.spectral_radius
        data = f"{sequences.num_events:,} events of {types} type{'s' * (types > 1)}"
        if "node" in next(iter(self._problem.parameters.values())).dims:
            data = f"{sequences.num_events:,} events among {types:,} nodes"
        data += f" in {len(sequences):,} sequences" * (len(sequences) > 1)
        unit = f" {sequences.unit}s; rates are per {sequences.unit}" if sequences.unit else ""
        facts = {
            "model": repr(self.model),
            "data": f"{data} over {sequences.duration:,.6g}{unit}",
            "method": f"{self.method}, {effort} in {significant(self.seconds, 2)} s, {verdict}",
        }
        if not self._problem.has_missing:  # otherwise it takes a particle filter
            point = "best draw" if self._capabilities.invariants else "posterior mean"
            point = "posterior median" if self._takes_medians or self.method == "svi" else point
            facts["log-likelihood"] = f"{self.log_likelihood():.6f}" + f" at the {point}" * sampled
        if self._has_link_probabilities:
            likely = self._probable_links
            facts["links"] = f"{likely.sum():,} of {likely.size:,} with a probability over one half"
        return facts | ({} if radius is None else {"spectral radius": f"{radius:.4g}"})

    @property
    def _printed(self) -> pd.DataFrame:
        """The summary, with a remark beside each entry that is no ordinary estimate."""
        table = self.summary()
        remarks = np.full(len(self._problem.free), "", object)
        for cause, entries in entry_marks(self).items():
            remarks[entries] = cause if cause.startswith("at") else "undetermined"
        own = [*remarks[self._problem.free], *[""] * (len(table) - len(self._table))]
        table = table.assign(remark=own) if any(remarks) else table
        hidden = self._unobserved[self._problem.free] & self._sampled
        return table.drop(index=table.index[: len(hidden)][hidden]) if hidden.any() else table

    @property
    def _further_warnings(self) -> list[str]:
        return [finding.message for finding in self._printed_warnings]

    @property
    def _judged_facts(self) -> dict[str, str]:
        """The facts, and the verdict if some check warns."""
        diagnosis = Diagnosis((*self._findings, *self._printed_warnings))
        return self._facts | ({} if diagnosis.ok else {"verdict": diagnosis.verdict})

    def __repr__(self) -> str:
        warnings = self.warnings + self._further_warnings
        return as_text(self._judged_facts, self._printed, warnings, self.notes)

    def _repr_html_(self) -> str:
        warnings = self.warnings + self._further_warnings
        return as_html(self._judged_facts, self._printed, warnings, self.notes)
