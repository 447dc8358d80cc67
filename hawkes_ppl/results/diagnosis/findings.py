"""`Diagnosis`: the checks of a fit, as one short list."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from html import escape
from typing import Literal

import pandas as pd

_ORDER = ("warning", "note", "passed")
_DOUBTS = ("baseline", "excitation", "priors", "residuals")  # whose notes bear on the verdict

Status = Literal["warning", "note", "passed"]


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Attributes:
        check: "convergence", "excitation", "baseline", "windows", "links", "stationarity",
            "model", "estimates", "residuals", "priors" or "update".
        status: A "warning" means that the estimates should not be trusted as they stand. A "note"
            is something to know when reading them.
        message: What was found and, unless the check passed, what to do next.
    """

    check: str
    status: Status
    message: str


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`. Iterating gives the findings.

    Attributes:
        findings: The warnings first, then the notes, and then the checks that passed.
    """

    findings: tuple[Finding, ...]

    def __post_init__(self) -> None:
        ordered = sorted(
            dict.fromkeys(self.findings), key=lambda finding: _ORDER.index(finding.status)
        )
        object.__setattr__(self, "findings", tuple(ordered))

    def __iter__(self) -> Iterator[Finding]:
        return iter(self.findings)

    def __len__(self) -> int:
        return len(self.findings)

    @property
    def warnings(self) -> list[str]:
        """The messages of the warnings: the fit's own, and those of the further checks."""
        return [finding.message for finding in self if finding.status == "warning"]

    @property
    def ok(self) -> bool:
        """Whether no check gave a warning."""
        return not self.warnings

    @property
    def verdict(self) -> str:
        """One sentence that says whether to trust the estimates."""
        failed = dict.fromkeys(finding.check for finding in self if finding.status == "warning")
        noted = dict.fromkeys(
            finding.check
            for finding in self
            if finding.status == "note" and finding.check in _DOUBTS
        )
        if not failed and noted:
            return f"No check gave a warning, but read the notes on these: {', '.join(noted)}."
        if not failed:
            return "No check found a reason to distrust the estimates."
        return (
            f"Do not rely on the estimates yet. These checks gave a warning: {', '.join(failed)}."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each finding."""
        return pd.DataFrame(list(map(asdict, self)), columns=["check", "status", "message"])

    def __repr__(self) -> str:
        return self._shown(self)

    def _shown(self, findings: Iterable[Finding]) -> str:
        lines = (
            textwrap.fill(
                finding.message,
                100,
                initial_indent=f"{finding.status:<9}{finding.check:<14}",
                subsequent_indent=" " * 23,
            )
            for finding in findings
        )
        return "\n".join([self.verdict, "", *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left;vertical-align:top;max-width:45em"'
        rows = ""
        for finding in self:
            status = "<b>warning</b>" if finding.status == "warning" else finding.status
            cells = (status, finding.check, escape(finding.message))
            rows += "<tr>" + "".join(f"<td {left}>{cell}</td>" for cell in cells) + "</tr>"
        verdict = f"<p><b>{self.verdict}</b></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{verdict}<table>{rows}</table></div>'


def p_value(value: float) -> str:
    """Format a p-value, and never as 0."""
    return f"p = {value:.2g}" if value >= 1e-12 else "p < 1e-12"


def some_of(names: list[str], count: int | None = None, most: int = 4) -> str:
    """List the first few of `count` names."""
    rest = (len(names) if count is None else count) - most
    listed = ", ".join(names[:most])
    return f"{listed} and {rest:,} more" if rest > 0 else listed
