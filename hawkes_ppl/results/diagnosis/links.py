"""Which of a fit's links the data support."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from hawkes_ppl.analysis.network import THRESHOLD
from hawkes_ppl.inference.packed_draws import PackedDraws
from hawkes_ppl.results.diagnosis.findings import Finding, some_of
from hawkes_ppl.results.estimates import Estimates

Links = Float[np.ndarray, "*state target source"]

# An optimiser picks the best of all time scales, so an absent link passes 3 standard errors about
# once in a hundred (Davies, 1987). A posterior averages over the time scales.
_LEAST_SCORE = {"estimate": 3.0, "posterior": 2.5}
_MOST_ENTRIES = 1 << 22  # of the draws that are used
_MATERIAL = 0.1  # a branching ratio
NEGLIGIBLE = 0.005


class LinkEvidence(NamedTuple):
    """What the data say about each link.

    Attributes:
        branching: The estimate, or the posterior median.
        half_life: The median lag of a child.
        score: The branching ratio over its error toward 0. It is NaN where there is no error, and
            infinite for a link that is fixed.
        least: The score from which a link counts as supported.
    """

    branching: Links
    half_life: Links
    score: Links
    least: float

    @classmethod
    def of(cls, fit: Estimates) -> "LinkEvidence | None":
        """Judge the links of a model that has constant ones."""
        if (summary := fit._capabilities.analyses.link_summary) is None:
            return None
        branching, half_life = summary(fit._medians)
        if not fit._sampled:
            known = fit._outcome.standard_errors is not None and "branching" in fit.params
            errors = fit.standard_errors["branching"] if known and not fit.penalty else np.nan
        elif isinstance(fit._outcome.draws, PackedDraws):
            errors = np.nan  # the links' probabilities judge them
        else:
            step = -(-fit._outcome.draws[..., 0].size * branching.size // _MOST_ENTRIES)
            draws = {name: values[:, ::step] for name, values in fit._aligned.items()}
            drawn: Any = draws["branching"] if "branching" in draws else fit.model.branching(draws)
            low, branching = np.quantile(drawn, [0.1587, 0.5], axis=(0, 1))
            errors = branching - low
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where(branching > 0, branching / errors, 0)
        least = _LEAST_SCORE["posterior" if fit._sampled else "estimate"]
        if fit._has_link_probabilities:
            absent = np.clip(1 - fit.link_probabilities, 1e-6, 1)
            score = -special.ndtri(absent)
            least = 1e-9
        return cls(branching, half_life, score, least)

    @property
    def supported(self) -> Bool[np.ndarray, "*state target source"]:
        """The links that the data can tell from 0, or that cannot be judged."""
        return ~(self.score < self.least)

    @property
    def decisive(self) -> bool:
        """Whether some link stands out even among all the others."""
        level = np.sqrt(
            max(self.least, _LEAST_SCORE["posterior"]) ** 2 + 2 * np.log(self.score.size)
        )
        return bool(np.any(self.score > level))


def link_name(fit: Estimates, place: Iterable[int | np.integer]) -> str:
    """Name the link at [*state, target, source]."""
    *state, target, source = place
    states = fit._sequences.state_labels
    where = f" in the state {states[state[0]]}" if state and states else ""
    return f"{fit.labels[source]} → {fit.labels[target]}{where}"


def link_names(fit: Estimates, chosen: np.ndarray, strengths: np.ndarray) -> str:
    """Name the strongest of some links."""
    if chosen.size == 1:
        return "the self-excitation"
    strongest = np.argwhere(chosen)[np.argsort(-strengths[chosen])[:4]]
    names = [link_name(fit, place) for place in strongest]
    return some_of(names, int(chosen.sum()))


def outlasts_window(fit: Estimates, half_life: Links) -> Bool[np.ndarray, "*state target source"]:
    """Return the links whose half-life is over half of the window."""
    return half_life > 1 / fit._sequences.scales.slowest / 2


def material_links(fit: Estimates, links: LinkEvidence) -> Bool[np.ndarray, "*state target source"]:
    """Return the links that have children for 1% of the source's events, or of the target's.

    A frequent type can cause all the events of a rare one with a tiny branching ratio. A link that
    outlasts the window does not count, since the window cannot tell it from a trend.
    """
    branching = fit.params["branching"]
    counts = np.maximum(fit._sequences.counts, 1)
    share_of_target = branching * counts / counts[:, None]
    is_large = np.maximum(branching, share_of_target) > THRESHOLD
    return is_large & ~outlasts_window(fit, links.half_life)


def check_time_scales(fit: Estimates, links: LinkEvidence) -> Iterator[Finding]:
    """Warn of a link most of whose children would come after the data end."""
    window = 1 / fit._sequences.scales.slowest
    by_state = fit._among_present(links.branching)
    slow = outlasts_window(fit, links.half_life) & (by_state > _MATERIAL) & ~np.isinf(links.score)
    if slow.any():
        yield Finding(
            "links",
            "warning",
            f"The time scale of {link_names(fit, slow, by_state)} is as long as the window: a "
            f"half-life of {links.half_life[slow].max():.3g}, against {window:.3g}. The branching "
            f"ratio of {by_state[slow].max():.3g} counts children that no window could show, and "
            "may stand for a trend or for noise. Do not read it. Use longer windows, or fix or "
            "share the kernel's parameters.",
        )


def check_support(fit: Estimates, links: LinkEvidence) -> Iterator[Finding]:
    """Name the links whose estimate the data cannot tell from 0."""
    doubtful = ~links.supported & (links.branching > NEGLIGIBLE)
    if doubtful.size > 1 and doubtful.any() and not fit._has_link_probabilities:
        yield Finding(
            "links",
            "note",
            f"The data cannot tell {doubtful.sum():,} of the {doubtful.size:,} links from 0: "
            f"{link_names(fit, doubtful, links.branching)}. Do not read them as causes. "
            f"{fit._remedies.get('links', '')}".strip(),
        )
