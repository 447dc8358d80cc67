"""Estimates in plain words."""

from typing import Literal, NamedTuple

import numpy as np

from hawkes_ppl.models.parameters import each_draw
from hawkes_ppl.report.page import number
from hawkes_ppl.results.diagnosis.links import NEGLIGIBLE, outlasts_window
from hawkes_ppl.results.fitted_model import FittedModel

_MOST_LINKS = 8
_DRAWS = 4000


def length(value: float, fit: FittedModel) -> str:
    """Format a length of time in the user's unit, and in another too if that is easier to read."""
    unit = fit._sequences.unit
    clock = fit._sequences.items[0]._clock
    shown = f"{number(value)} {unit}s" if unit else f"{number(value)} units of time"
    easier = unit and clock.readable(value)
    return f"{shown} ({easier})" if easier and not 1 <= value < 1000 else shown


def percent(value: float) -> str:
    if value > 0.99:
        return "over 99%"
    if value < 0.01:
        return "under 1%"
    return f"{value:.0%}"


def interval(values: np.ndarray) -> str:
    method: Literal["linear", "nearest"] = "linear" if np.isfinite(values).all() else "nearest"
    low, high = np.quantile(values, [0.025, 0.975], method=method)
    return f" (95% interval {number(low, 2)} to {number(high, 2)})" if len(values) > 1 else ""


class _LinkWords(NamedTuple):
    """The words for a link in a sentence such as "Each “a” event causes 2 “b” events"."""

    opening: str
    source: str
    target: str


def _link(fit: FittedModel, place: tuple[int, ...]) -> _LinkWords:
    """Return the words for the link at [*state, target, source]."""
    *state, target, source = place
    states = fit._sequences.state_labels
    opening = f"In the state “{states[state[0]]}”, each" if state and states else "Each"
    if fit.labels == (0,):
        return _LinkWords(opening, "event", "event")
    return _LinkWords(opening, f"“{fit.labels[source]}” event", f"“{fit.labels[target]}” event")


def _doubtful(fit: FittedModel, place: tuple[int, ...], estimate: float, drawn: np.ndarray) -> str:
    opening, source, target = _link(fit, place)
    explained = fit._checks.explained_away
    rival = "a changing rate" if explained.ndim and explained[place] else "0"
    return (
        f"{opening} {source} may or may not cause {target}s: the estimate is {number(estimate, 2)}"
        f"{interval(drawn)}, which the data cannot tell from {rival}."
    )


def links(fit: FittedModel) -> list[str]:
    """Return a sentence for each of the strongest links between types."""
    if not fit._checks.is_excited:
        return ["The data show no evidence of excitation, so no event is known to cause another."]
    if fit._checks.explained_away.all():
        return ["A changing rate explains the clustering, so no event is known to cause another."]
    summary = fit._capabilities.analyses.link_summary
    if summary is None:
        return _shapes(fit)
    evidence = fit._checks.links
    supported = fit._checks.supported_links
    assert evidence is not None
    assert supported is not None
    if fit._has_link_probabilities:
        return _probable_links(fit, *summary(fit.params))
    strongest = np.argsort(-evidence.branching, axis=None)[:_MOST_LINKS]
    summaries = map(summary, each_draw(fit._some_draws(_DRAWS, fit._sequences)))
    strengths = np.array([branching.ravel()[strongest] for branching, _ in summaries])
    lines = []
    for flat, drawn in zip(strongest, strengths.T, strict=True):
        place = tuple(map(int, np.unravel_index(flat, evidence.branching.shape)))
        opening, source, target = _link(fit, place)
        size = number(evidence.branching[place], 2)
        if evidence.branching[place] < NEGLIGIBLE:
            continue
        if outlasts_window(fit, evidence.half_life[place]):
            lines.append(
                f"How many {target}s {opening.lower()} {source} causes is unknown, since their "
                "time scale is as long as the window."
            )
            continue
        if not supported[place]:
            lines.append(_doubtful(fit, place, evidence.branching[place], drawn))
            continue
        lines.append(
            f"{opening} {source} directly causes {size} further {target}s on average"
            f"{interval(drawn)}. Half of them come within "
            f"{length(evidence.half_life[place], fit)}: the half-life."
        )
    return lines or ["No type of event excites another, or itself, to any extent."]


def _probable_links(fit: FittedModel, branching: np.ndarray, half_lives: np.ndarray) -> list[str]:
    """Return a sentence for each of the strongest links whose probability is over one half."""
    is_told = fit._checks.probable_links & (fit._checks.eligible_links | fit._checks.explained_away)
    places = map(tuple, np.argwhere(is_told))
    lines = []
    selected = fit._checks.selected_links(None)
    for place in sorted(places, key=lambda place: -branching[place])[:_MOST_LINKS]:
        opening, source, target = _link(fit, place)
        drawn = fit._draws_of_link(place)
        present = drawn[drawn > 0]
        if not selected[place]:
            lines.append(_doubtful(fit, place, present.mean(), present))
            continue
        the = opening.replace("Each", "The").replace(", each", ", the")
        lines.append(
            f"{the} probability that {source}s directly cause {target}s is "
            f"{percent(present.size / drawn.size)}. If they do, each causes "
            f"{number(present.mean(), 2)} on average{interval(present)}. Half of them come within "
            f"{length(half_lives[place], fit)}: the half-life."
        )
    return lines or ["No link has a probability over one half."]


def _shapes(fit: FittedModel) -> list[str]:
    """Describe the strongest influences, where they may be negative and have any shape."""
    lags = np.linspace(0, fit.model.memory(fit.params), 1001)[1:]
    curves = fit.model.influence(fit.params, lags)
    lines = []
    sizes = np.abs(curves).cumsum(axis=-1)
    for flat in np.argsort(-sizes[..., -1], axis=None)[:_MOST_LINKS]:
        place = tuple(map(int, np.unravel_index(flat, sizes.shape[:-1])))
        opening, source, target = _link(fit, place)
        peak = np.abs(curves[place]).argmax()
        half = lags[sizes[place].searchsorted(sizes[place][-1] / 2)]
        lines.append(
            f"{opening} {source} {'excites' if curves[place][peak] > 0 else 'inhibits'} {target}s "
            f"most after {length(lags[peak], fit)}, when it moves the {fit.model._influence_on} "
            f"by {curves[place][peak]:+.2g}. Half of its effect comes within {length(half, fit)}."
        )
    return lines


def stability(fit: FittedModel) -> list[str]:
    """Describe what the spectral radius means."""
    if (
        fit.spectral_radius is None
        or fit._capabilities.counts
        or fit._capabilities.analyses.modulation
        or not fit._checks.is_excited
        or fit._checks.explained_away.all()
    ):
        return []
    radius = float(np.quantile(fit.spectral_radii, 0.5, method="nearest"))
    verdict = "so bursts die out" if radius < 1 else "so bursts need not die out"
    line = f"The spectral radius of the branching matrix is {number(radius)}"
    line += f"{interval(fit.spectral_radii)}, {verdict}."
    if fit._sampled:
        line += f" The probability that it is below 1 is {percent(fit.probability_stationary)}."
    return [line]
