"""Whether to trust a fit: its warnings, its residuals and its diagnosis."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.analysis.link_selection import select_links
from hawkes_ppl.analysis.residuals import Residuals, residuals
from hawkes_ppl.errors import check_count, warn
from hawkes_ppl.events import EventData
from hawkes_ppl.inference.methods import SAMPLERS
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.functions import log_likelihood_of
from hawkes_ppl.models.parameters import each_draw
from hawkes_ppl.numerics.precision import Seed, in_float64
from hawkes_ppl.numerics.spectrum import radii
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.results.diagnosis import bounds, goodness, links, priors, windows
from hawkes_ppl.results.diagnosis.false_excitation import FalseExcitation
from hawkes_ppl.results.diagnosis.findings import Diagnosis, Finding
from hawkes_ppl.results.estimates import Estimates

_MOST_DRAWS = 20  # over which residuals are averaged
_EVENTS_IN_DRAWS = 2_000_000  # with more events the posterior is narrow, and a few draws suffice
_NO_EVENTS = (
    "There are no events, so the data say only that the baseline is low. Every other estimate "
    "reflects the priors or the optimiser's start. Check the window, and the column that was read."
)


@dataclass(frozen=True, eq=False, repr=False)
class CheckedFit(Estimates):
    """The estimates, with the checks of them."""

    @cached_property
    def _links(self) -> links.LinkEvidence | None:
        """What the data say about each link, before the test against a Poisson process."""
        return links.LinkEvidence.of(self)

    @cached_property
    def _excitation(self) -> FalseExcitation | None:
        own = self._capabilities.checks
        if not (own.background and own.excites and self._sequences.num_events > 1):
            return None
        return (
            None if self.model._is_cascade else FalseExcitation(self, own.background, self._links)
        )

    @property
    def _is_excited(self) -> bool:
        return self._excitation is None or self._excitation.excited

    @property
    def _is_confounded(self) -> bool:
        """Whether the fit warns that a rate that varies may pass for excitation."""
        return any((x.check, x.status) == ("baseline", "warning") for x in self._findings)

    @cached_property
    def _explained_away(self) -> np.ndarray:
        """The links that such a rate explains; one value for a model that has no links."""
        own = self._excitation
        return own.explained_away() if own and self._is_confounded else np.array(False)

    @cached_property
    def _supported_links(self) -> np.ndarray | None:
        """The links that the data show. With one link, the test of excitation is a test of it."""
        if self._links is None:
            return None
        alone = self._links.score.size == 1 and self._excitation is not None
        fixed = np.isposinf(self._links.score)
        return fixed | ((self._links.supported | alone) & self._is_excited & ~self._explained_away)

    @property
    def _probable_links(self) -> Bool[np.ndarray, "target source"]:
        """A sparse fit's links by their probabilities alone, whatever a changing rate explains."""
        return select_links(self.link_probabilities, self.params["branching"], None)

    def _selected_links(
        self, false_discovery_rate: float | None
    ) -> Bool[np.ndarray, "target source"]:
        """Select a sparse fit's links, among those that a changing rate does not explain."""
        probabilities = self.link_probabilities * ~self._explained_away
        return select_links(probabilities, self.params["branching"], false_discovery_rate)

    def _stationarity(self) -> Iterator[Finding]:
        radius = self.spectral_radius or 0.0
        if not 1 <= radius < np.inf or self.model._is_cascade:
            return
        # A long tail can lift the mean above 1 where most draws are stationary.
        if self._links is None or radii(self._among_present(self._links.branching)) >= 1:
            yield Finding(
                "stationarity",
                "warning",
                f"The estimate is not stationary: its spectral radius is {radius:.4g}, which is 1 "
                "or more. It describes this window, but long simulations from it explode. Look "
                "for a trend in the data, or use a prior that keeps the branching ratios lower.",
            )

    @cached_property
    def _findings(self) -> list[Finding]:
        """Those of the checks that are cheap enough for every fit."""
        found = [Finding("convergence", "warning", text) for text in self._convergence_warnings]
        if not self._sequences.num_events:
            return [*found, Finding("model", "warning", _NO_EVENTS)]
        found += (misplaced := list(windows.check_windows(self)))
        if self._excitation and not self._excitation.excited:
            found.append(self._excitation.evidence())
        elif self._excitation and not misplaced:  # whose own bias would pass for these
            found += [*self._excitation.earlier_events(), *self._excitation.baseline()]
        if self._is_excited:  # otherwise the finding of no excitation says it all
            found += links.check_time_scales(self, self._links) if self._links else []
            found += self._stationarity()
        inaccuracies = self.model._inaccuracies(self.params, self._sequences)
        cautions = (*self._messages.warnings, *inaccuracies)
        return found + [Finding("model", "warning", text) for text in cautions]

    @cached_property
    def _noted(self) -> list[Finding]:
        found = [Finding("model", "note", text) for text in self._method_notes]
        found += [finding for finding in self._findings if finding.status == "note"]
        found += links.check_support(self, self._links) if self._links and self._is_excited else []
        return found + list(bounds.check_bounds(self))

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit gave. Printing it, and `diagnose()`, make further checks."""
        return [finding.message for finding in self._findings if finding.status == "warning"]

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates should know."""
        return [finding.message for finding in self._noted]

    def _announced(self, progress: bool | None = None) -> Self:
        with progress_bar(None, "checking the fit", progress):
            messages = self.warnings
        for message in messages:
            warn(message)
        return self

    def _convergence(self) -> Finding:
        table = self._table
        text = f"{self.method} converged."
        if "r_hat" in table:
            text = (
                f"The chains agree (R-hat is at most {table['r_hat'].max():.3f}), and every "
                f"estimate rests on at least {table['ess_bulk'].min():,.0f} effective draws. The "
                f"ends of the intervals rest on at least {table['ess_tail'].min():,.0f}."
            )
        return Finding("convergence", "passed", text)

    def _kernel_advice(self) -> list[Finding]:
        advise = self._capabilities.checks.kernel_advice
        usable = advise and self._sequences.num_events and self._is_excited
        texts = in_float64(advise)(self._medians) if advise and usable else []
        return [Finding("model", "note", text) for text in texts]

    def diagnose(self, *, seed: Seed = 0) -> Diagnosis:
        """Check the fit in every way that takes less time than fitting, and say what to do next.

        To the fit's own warnings and notes it adds the evidence for excitation, the tests of the
        residuals, and for a sampler the influence of the priors. It warns of nothing itself.

        >>> params = {"baseline": 1, "branching": 0.5, "decay": 2}
        >>> events = hp.simulate(hp.Hawkes(), params, end=500)
        >>> hp.fit(hp.Hawkes(), events, method="mle").diagnose().ok
        True
        """
        with progress_bar(None, "checking the fit", None):
            return self._diagnosis(self._residuals_if_any(seed))

    def _residuals_if_any(self, seed: Seed) -> Residuals | None:
        if not self._problem.has_missing:  # then nothing is random
            return self._exact_residuals
        return self.residuals(seed=seed)

    @cached_property
    def _exact_residuals(self) -> Residuals | None:
        try:
            return self.residuals()
        except NotImplementedError:  # a user's model with no compensator
            return None

    def _prior_findings(self, least_spread: float = 0.0) -> list[Finding]:
        if self.method in SAMPLERS and self.converged and self._is_excited:
            return list(priors.check_priors(self, self._supported_links, least_spread))
        return []

    @cached_property
    def _printed_warnings(self) -> list[Finding]:
        """The further warnings of `diagnose` that take no particle filter, and no latent times."""
        if not (self.complete and self._sequences.num_events):
            return []
        rounding = self._capabilities.rounding
        are_cheap = not self._problem.has_missing or (rounding and rounding.bin_residuals)
        fitted = self._residuals_if_any(0) if are_cheap else None
        remedy = self._remedies.get("residuals")
        faults = goodness.residual_faults(fitted, "fitted", remedy) if fitted else []
        findings = [*faults, *self._prior_findings(priors.SPREAD_FOR_STRONG)]
        return [finding for finding in findings if finding.status == "warning"]

    def _check_residuals(self, residuals: Residuals, which: str = "fitted") -> list[Finding]:
        return list(goodness.check_residuals(residuals, which, self._remedies.get("residuals")))

    def _diagnosis(self, fitted: Residuals | None) -> Diagnosis:
        found = [self._convergence()] * self.converged + self._findings + self._noted
        found += [self._excitation.evidence()] if self._excitation else []
        found += self._check_residuals(fitted) if fitted else []
        found += [*self._kernel_advice(), *goodness.check_point_estimate(self)]
        return Diagnosis((*found, *self._prior_findings()))

    def log_likelihood(
        self,
        events: EventData | None = None,
        *,
        marks: bool = False,
        seed: Seed = 0,
        num_particles: int = NUM_PARTICLES,
    ) -> float:
        """Return the log-likelihood at `params`, of the fitted events or of other ones.

        Events are conditioned on their history. The keywords are those of `hp.log_likelihood`.
        For a score that is averaged over the posterior, use `hp.compare`.
        """
        model, params, sequences = self._align(events)
        given = marks, seed, num_particles, self.warnings
        found = log_likelihood_of(model, params, sequences.items, *given)
        if found == -np.inf:
            warn(f"The log-likelihood is -inf, since {bounds.why_impossible(self, sequences)}.")
        return found

    def residuals(
        self,
        events: EventData | None = None,
        *,
        seed: Seed = 0,
        num_particles: int = NUM_PARTICLES,
        num_draws: int | None = None,
    ) -> Residuals:
        """Return the time-rescaling residuals of the fitted events, or of others.

        A posterior's compensator is averaged over `num_draws`, by default up to 20, since the mean
        of a skewed posterior can fit far worse than its draws. `seed` and `num_particles` are for
        the particle filters, where something is unobserved.
        """
        model, params, sequences = self._align(events)
        usual = np.clip(_EVENTS_IN_DRAWS // max(len(sequences.times), 1), 2, _MOST_DRAWS)
        count = int(usual) if num_draws is None else check_count("num_draws", num_draws)
        draws = list(each_draw(self._some_draws(count, sequences))) if self._sampled else params
        return residuals(model, draws, sequences, seed, num_particles)
