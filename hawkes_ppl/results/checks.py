"""Whether to trust a fit: the checks of its estimates, each made once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.analysis.link_selection import select_links
from hawkes_ppl.analysis.residuals import Residuals
from hawkes_ppl.errors import UncoveredTimeError
from hawkes_ppl.inference.methods import SAMPLERS
from hawkes_ppl.numerics.precision import Seed, in_float64
from hawkes_ppl.numerics.spectrum import radii
from hawkes_ppl.results.diagnosis import bounds, goodness, priors, windows
from hawkes_ppl.results.diagnosis.false_excitation import FalseExcitation
from hawkes_ppl.results.diagnosis.findings import Diagnosis, Finding, Status
from hawkes_ppl.results.diagnosis.links import (
    LinkEvidence,
    check_support,
    check_time_scales,
    material_links,
)
from hawkes_ppl.results.estimates import Estimates

_NO_EVENTS = (
    "There are no events, so the data say only that the baseline is low. Every other estimate "
    "reflects the priors or the optimiser's start. Check the window, and the column that was read."
)


def _of_the_model(status: Status, messages: Iterable[str]) -> list[Finding]:
    return [Finding("model", status, message) for message in messages]


@dataclass(frozen=True, eq=False)
class Checks:
    """What the checks in `diagnosis/` find of one fit."""

    fit: Estimates

    # Which links the data show.

    @cached_property
    def links(self) -> LinkEvidence | None:
        """What the data say about each link, before the test against a Poisson process."""
        return LinkEvidence.of(self.fit)

    @cached_property
    def excitation(self) -> FalseExcitation | None:
        """The rival explanations of the clustering, if the fit estimates any excitation."""
        offered = self.fit._capabilities.checks
        if not (offered.background and offered.excites):
            return None
        if self.fit._sequences.num_events < 2 or self.fit.model._is_cascade:
            return None
        return FalseExcitation(self.fit, offered.background, self.links)

    @property
    def is_excited(self) -> bool:
        """False if a Poisson process explains the events as well."""
        return self.excitation is None or self.excitation.excited

    @property
    def is_confounded(self) -> bool:
        """Whether the fit warns that a rate that varies may pass for excitation."""
        return any(
            finding.check == "baseline" and finding.status == "warning" for finding in self.findings
        )

    @cached_property
    def explained_away(self) -> Bool[np.ndarray, "*links"]:
        """The links that a varying rate explains; one value for a model that has no links."""
        if self.excitation and self.is_confounded:
            return self.excitation.explained_away()
        return np.array(False)

    @cached_property
    def supported_links(self) -> Bool[np.ndarray, "*links"] | None:
        """The links that the data show. With one link, the test of excitation is a test of it."""
        if self.links is None:
            return None
        alone = self.links.score.size == 1 and self.excitation is not None
        fixed = np.isposinf(self.links.score)
        return fixed | ((self.links.supported | alone) & self.is_excited & ~self.explained_away)

    @property
    def eligible_links(self) -> Bool[np.ndarray, "*links"]:
        """The links that may be selected. A default fit leaves out those that do not matter."""
        if self.fit._capabilities.spike_and_slab or self.links is None:
            return ~self.explained_away
        return ~self.explained_away & material_links(self.fit, self.links)

    @property
    def probable_links(self) -> Bool[np.ndarray, "target source"]:
        """A sparse fit's links by their probabilities alone, whatever a changing rate explains."""
        return select_links(self.fit.link_probabilities, self.fit.params["branching"], None)

    def selected_links(
        self, false_discovery_rate: float | None
    ) -> Bool[np.ndarray, "target source"]:
        """Select a sparse fit's links, among those that a changing rate does not explain."""
        probabilities = self.fit.link_probabilities * self.eligible_links
        return select_links(probabilities, self.fit.params["branching"], false_discovery_rate)

    # The checks that every fit gets.

    def _stationarity(self) -> Iterator[Finding]:
        radius = self.fit.spectral_radius or 0.0
        offered = self.fit._capabilities
        may_grow = offered.counts or offered.analyses.modulation or self.fit.model._is_cascade
        if may_grow or not 1 <= radius < np.inf:
            return
        # A long tail can lift the mean above 1 where most draws are stationary.
        if self.links is None or radii(self.fit._among_present(self.links.branching)) >= 1:
            yield Finding(
                "stationarity",
                "warning",
                f"The estimate is not stationary: its spectral radius is {radius:.4g}, which is 1 "
                "or more. It describes this window, but long simulations from it explode. That is "
                "right for an outbreak that is growing. Otherwise look for a trend in the data. "
                + self.fit._remedies.get("growth", ""),
            )

    @cached_property
    def findings(self) -> list[Finding]:
        """The findings of the checks that are cheap enough for every fit."""
        fit = self.fit
        findings = [Finding("convergence", "warning", text) for text in fit._convergence_warnings]
        if update := fit._outcome.update:
            findings += [Finding("update", "warning", text) for text in update.warnings]
            findings += [Finding("update", "note", text) for text in update.notes]
        if not fit._sequences.num_events:
            return findings + _of_the_model("warning", [_NO_EVENTS])
        misplaced = list(windows.check_windows(fit))
        findings += misplaced
        if self.excitation and not self.excitation.excited:
            findings.append(self.excitation.evidence())
        elif self.excitation and not misplaced:  # whose own bias would pass for these
            findings += self.excitation.earlier_events()
            if fit._capabilities.analyses.modulation is None:  # its rivals have constant branching
                findings += self.excitation.baseline()
        if self.is_excited:  # otherwise the finding of no excitation says it all
            if self.links and not fit._capabilities.counts:
                findings += check_time_scales(fit, self.links)
            findings += self._stationarity()
            findings += priors.check_modulations_level(fit)
        inaccuracies = fit.model._inaccuracies(fit.params, fit._sequences)
        return findings + _of_the_model("warning", [*fit._messages.warnings, *inaccuracies])

    @property
    def warnings(self) -> list[str]:
        """The messages of the findings that warn."""
        return [finding.message for finding in self.findings if finding.status == "warning"]

    @cached_property
    def notes(self) -> list[Finding]:
        """What a reader of the estimates should know."""
        notes = _of_the_model("note", self.fit._method_notes)
        notes += [finding for finding in self.findings if finding.status == "note"]
        if self.links and self.is_excited:
            notes += check_support(self.fit, self.links)
        notes += priors.check_undetermined(self.fit)
        return notes + list(bounds.check_bounds(self.fit))

    # The further checks of a printed fit, and of `diagnose`.

    def residuals_if_any(self, seed: Seed) -> Residuals | None:
        """Return the fitted events' residuals, unless they cannot be computed."""
        if self.fit._problem.has_missing:
            return goodness.residuals_of(self.fit, seed=seed)
        return self._exact_residuals if isinstance(self._exact_residuals, Residuals) else None

    @cached_property
    def _exact_residuals(self) -> Residuals | list[Finding]:
        """The residuals, or else what there is to say of their absence."""
        try:
            return goodness.residuals_of(self.fit)
        except NotImplementedError:  # a user's model with no compensator
            return []
        except UncoveredTimeError as error:  # the likelihood needs no baseline in a history
            text = f"The residuals were not checked, since they reach into the history. {error}"
            return [Finding("residuals", "note", text)]

    def check_residuals(self, residuals: Residuals, which: str = "fitted") -> list[Finding]:
        """Judge the residuals of the "fitted" events, or of "held-out" ones."""
        remedy = self.fit._remedies.get("residuals")
        return list(goodness.check_residuals(residuals, which, remedy))

    @cached_property
    def _judged_draws(self) -> priors.JudgedDraws | None:
        if self.fit.method in SAMPLERS and self.fit.converged and self.is_excited:
            return priors.judged_draws(self.fit, self.supported_links)
        return None

    @cached_property
    def _prior_findings(self) -> list[Finding]:
        return [priors.check_priors(self._judged_draws)] if self._judged_draws else []

    @cached_property
    def further_warnings(self) -> list[Finding]:
        """The further warnings of `diagnose` that take no particle filter, and no latent times."""
        fit = self.fit
        if not (fit.complete and fit._sequences.num_events):
            return []
        findings = list[Finding]()
        rounding = fit._capabilities.rounding
        are_cheap = not fit._problem.has_missing or (rounding and rounding.bin_residuals)
        if are_cheap and (fitted := self.residuals_if_any(seed=0)):
            findings += goodness.residual_faults(fitted, "fitted", fit._remedies.get("residuals"))
        if self._judged_draws and self._judged_draws.prior_may_be_strong:
            findings += self._prior_findings
        return [finding for finding in findings if finding.status == "warning"]

    def _convergence(self) -> Finding:
        table = self.fit._table
        text = f"{self.fit.method} converged."
        if "r_hat" in table:
            text = (
                f"The chains agree (R-hat is at most {table['r_hat'].max():.3f}), and every "
                f"estimate rests on at least {table['ess_bulk'].min():,.0f} effective draws. The "
                f"ends of the intervals rest on at least {table['ess_tail'].min():,.0f}."
            )
        return Finding("convergence", "passed", text)

    def _kernel_advice(self) -> list[Finding]:
        advise = self.fit._capabilities.checks.kernel_advice
        if not (advise and self.fit._sequences.num_events and self.is_excited):
            return []
        return _of_the_model("note", in_float64(advise)(self.fit._medians))

    def diagnosis(self, fitted: Residuals | None) -> Diagnosis:
        """Make all the checks, given the fitted events' residuals."""
        findings = [self._convergence()] if self.fit.converged else []
        findings += self.findings
        findings += self.notes
        if self.excitation:
            findings.append(self.excitation.evidence())
        if fitted:
            findings += self.check_residuals(fitted)
        elif fitted is None and isinstance(self._exact_residuals, list):
            findings += self._exact_residuals
        findings += self._kernel_advice()
        findings += goodness.check_point_estimate(self.fit)
        findings += self._prior_findings
        return Diagnosis(tuple(findings))
