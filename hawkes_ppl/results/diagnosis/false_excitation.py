"""Whether what a fit calls excitation is excitation: or noise, a trend, a season or the past."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.analysis.excitation import DECISIVE, poisson_p_value
from hawkes_ppl.analysis.seasons import find_season
from hawkes_ppl.errors import significant
from hawkes_ppl.models.capabilities.checks import Background
from hawkes_ppl.models.timeline import Timeline, rates_by_state
from hawkes_ppl.models.trends import Alternatives, Cause, series
from hawkes_ppl.results.diagnosis.findings import Finding, p_value
from hawkes_ppl.results.diagnosis.links import LinkEvidence
from hawkes_ppl.results.estimates import Estimates

_LEVEL = 0.05  # of the test against a Poisson process
_WEAK = 0.01  # the p-value from which its evidence gets a note
_SILENT = 50  # baseline events that a silence must lack, to look like a break in the record
_SUGGESTIVE = 0.05  # the branching ratio from which a fit suggests excitation
_MATERIAL = 0.1  # by which an alternative must lower it

# Log Bayes factors over excitation alone. The first gives about 2% false alarms, in `inference/`.
_FOR_WARNING = 1.5
_FOR_EARLIER_EVENTS = 3.0
_FOR_NOTE = -1.0
_AT_STAKE = 0.6  # the fall in the branching ratio, from which such a note is a warning
_LEAST_AT_STAKE = 300  # events; fewer can seldom tell the two apart, whichever is true


class _Wording(NamedTuple):
    subject: str
    remedy: str  # where the model has none of its own


class _BestAlternative(NamedTuple):
    gain: float  # its log Bayes factor over excitation alone
    remaining: float  # the branching ratio under it
    cause: Cause
    kind: int | None  # the type whose counts it explains, or None for all together


_VARYING_BASELINES: dict[Cause, _Wording] = {
    "time": _Wording(
        "A baseline that varies slowly",
        "Fit shorter windows, in each of which the rate is steady.",
    ),
    "time since the start": _Wording(
        "A baseline that varies in the same way through each window",
        "Cut the windows into parts with a steady rate.",
    ),
    "sequence": _Wording(
        "A baseline that differs between the sequences",
        "Fit each sequence by itself.",
    ),
}
_PASS_HISTORY = "Pass the events before each window as its history=."
_SEASONS = {"day": ("'day'", "day"), "week": ("'week', 168", "week --pieces 168")}


class FalseExcitation:
    """The checks of one fit. Each looks at the times and types alone, whatever the model."""

    def __init__(self, fit: Estimates, background: Background, links: LinkEvidence | None) -> None:
        self.fit = fit
        self.background = background
        self.links = links

    @cached_property
    def line(self) -> Timeline:
        """The events, with the shape of the fitted baseline or else the rates of their states."""
        fit = self.fit
        background = self.background
        shape = None
        if background.varies and background.rates:
            shape = partial(background.rates, fit.params)
        elif fit._has_states and fit._sequences.num_states > 1:
            shape = rates_by_state(fit._sequences)  # type: ignore[assignment]
        return Timeline.of(fit._sequences, shape)

    @cached_property
    def estimated_branching(self) -> float:
        """The spectral radius or the strongest link; infinite if the model has no such number."""
        strongest = np.inf if self.links is None else self.links.branching.max()
        return float(strongest if self.fit.spectral_radius is None else self.fit.spectral_radius)

    def _estimated_branching_of(self, kind: int | None) -> float:
        """Return what the fit has in place of the branching of one type's counts, or of all."""
        if kind is None:
            return self.estimated_branching
        return np.inf if self.links is None else float(self.links.branching[..., kind, kind].max())

    @cached_property
    def excited(self) -> bool:
        """Whether the data show any excitation."""
        decisive = self.links is not None and self.links.decisive
        return decisive or self._p_value(_LEVEL) < _LEVEL

    def _p_value(self, enough: float) -> float:
        return poisson_p_value(self.line, self.background.inhibits, enough)

    def evidence(self) -> Finding:
        """Give the evidence for excitation."""
        level = self._p_value(DECISIVE)
        against = "a Poisson process"
        if self.background.varies:
            against += " with this baseline"
        if self.excited and level >= _LEVEL:
            return Finding(
                "excitation",
                "passed",
                "Some link stands clear of 0, though the pairs of close events alone would not "
                f"rule out {against} ({p_value(level)}).",
            )
        if self.excited and level >= _WEAK and not (self.links and self.links.decisive):
            return Finding(
                "excitation",
                "note",
                f"The evidence for excitation, against {against}, is weak ({p_value(level)}). "
                "Quote the branching ratio's whole interval, and do not rely on the time scale.",
            )
        if self.excited:
            if self.background.inhibits:
                text = "The events depend on each other, unlike those of"
            else:
                text = "The events cluster more than those of"
            return Finding("excitation", "passed", f"{text} {against} ({p_value(level)}).")
        strongest = self.estimated_branching
        if self.links is not None:
            strongest = max(strongest, self.links.branching.max())
        return Finding(
            "excitation",
            "warning" if strongest >= _SUGGESTIVE else "note",
            f"The data show no evidence of excitation: {against} explains them "
            f"({p_value(level)}). The estimates of the excitation and of its time scale reflect "
            "noise or the priors. Read only the branching ratio's upper limit, or "
            "collect more events.",
        )

    @cached_property
    def _alternatives(self) -> dict[int | None, Alternatives]:
        """Other explanations of each type's counts, from the start that favours a trend least."""
        running = self.background.running or not self.fit._sequences._all_scored
        starts = (True, False) if self._estimates_start else (running,)
        by_start = [series(self.line, start) for start in starts]
        return {
            kind: min(
                (counts[kind].alternatives() for counts in by_start),
                key=lambda alternatives: alternatives.gain("time"),
            )
            for kind in by_start[0]
        }

    @property
    def _estimates_start(self) -> bool:
        """Whether the level before a window is estimated, so that a trend must win from either."""
        return self.fit.method == "binned"

    def earlier_events(self) -> Iterator[Finding]:
        """Warn if the windows seem to be cut from a running process."""
        alternatives = self._alternatives.get(None)
        if alternatives is None or not self.excited or self._estimates_start:
            return
        gain = alternatives.gain("earlier events")
        # Sequences of unequal rates pass for running ones too, so this must clearly beat them.
        best_other = max(map(alternatives.gain, _VARYING_BASELINES))
        if gain > max(_FOR_EARLIER_EVENTS, best_other + _FOR_WARNING):
            yield Finding(
                "windows",
                "warning",
                "The process seems to be running already as each window begins, but the model "
                "starts it there with no earlier events. That makes the baseline too high. "
                + self.fit._remedies.get("earlier events", _PASS_HISTORY),
            )

    @cached_property
    def _best_alternative(self) -> _BestAlternative:
        """The varying baseline with the most evidence, of those that lower the branching ratio."""
        candidates = [_BestAlternative(-np.inf, 0.0, "time", None)]
        for kind, alternatives in self._alternatives.items():
            cause = max(_VARYING_BASELINES, key=alternatives.gain)
            below = min(alternatives.alone, self._estimated_branching_of(kind)) - _MATERIAL
            gain, remaining = alternatives.averaged(cause, below)
            if kind is None and gain > _FOR_WARNING:
                return _BestAlternative(gain, remaining, cause, kind)
            # All events together tell the branching best, so single types count for less.
            cost = 0 if kind is None else np.log(2 * len(self._alternatives))
            candidates.append(_BestAlternative(gain - cost, remaining, cause, kind))
        return max(candidates, key=lambda candidate: candidate.gain)

    def explained_away(self) -> Bool[np.ndarray, "*state target source"]:
        """Return the slow links, if a rate that varies leaves next to no excitation.

        A link that is over within one inter-event time cannot stand for a trend.
        """
        best = self._best_alternative
        is_explained = np.array(best.gain > _FOR_WARNING and best.remaining < _MATERIAL)
        if self.links is None:
            return is_explained & (best.kind is None)
        targets = np.arange(self.links.half_life.shape[-2])[:, None]
        slow = self.links.half_life * self.fit._sequences.scales.mean > 1
        return is_explained & slow & (best.kind is None or targets == best.kind)

    def _silence(self) -> str:
        """Return what to do about the longest inter-event time, if the record may have a break."""
        sequences = self.fit._sequences
        lengths = self.line.lengths
        longest = sequences._by_row.waits.max(initial=0) - (0 if lengths is None else lengths.max())
        rate = sequences.num_events / sequences.duration * max(1 - self.estimated_branching, 0.1)
        if sequences.has_gaps or longest * rate < _SILENT:
            return ""
        length = significant(longest)
        return (
            f" But no event occurs for {length} {sequences.unit or 'time unit'}s. If none "
            "could be recorded then, as at night, make each period of recording a sequence instead."
        )

    def baseline(self) -> Iterator[Finding]:
        """Warn if a rate that varies explains what the fit takes for excitation."""
        if not self.excited or self.estimated_branching < _MATERIAL or any(self.earlier_events()):
            return
        best = self._best_alternative
        kind = best.kind
        wording = _VARYING_BASELINES[best.cause]
        fit = self.fit
        events = "the events" if kind is None else f"the events of type {fit.labels[kind]!r}"
        estimated = self._estimated_branching_of(kind)
        if np.isinf(estimated) and kind in self._alternatives:
            estimated = self._alternatives[kind].alone
        ratio = "the branching ratio" if kind is None else "that type's branching ratio on itself"
        season = None if self.background.varies else find_season(self.line, fit._sequences)
        certain = best.gain > _FOR_WARNING
        if certain or (best.gain > _FOR_NOTE and best.remaining < estimated / 2):
            fall = min(self._alternatives[kind].alone, estimated) - best.remaining
            is_at_stake = fall > _AT_STAKE and fit._sequences.num_events >= _LEAST_AT_STAKE
            yield Finding(
                "baseline",
                "warning" if certain or is_at_stake else "note",
                f"{wording.subject} explains {events} {'at least' if certain else 'about'} as well "
                f"as this fit does. Under it {ratio} is about {best.remaining:.2f}, not "
                f"{estimated:.2f}, so a changing rate may be passing for excitation. "
                + fit._remedies.get(best.cause, wording.remedy)
                + self._silence(),
            )
        elif self._alternatives and not season:
            yield Finding("baseline", "passed", "No slow trend explains the excitation away.")
        if season:
            period, amplitude = season
            remedy = fit._remedies.get("season", "Fit the busy hours as separate sequences.")
            yield Finding(
                "baseline",
                "warning",
                f"The rate follows the {period}, by ±{amplitude:.0%} around its mean, but the "
                "baseline is constant. A season passes for excitation. "
                + remedy.format(*_SEASONS[period]),
            )
