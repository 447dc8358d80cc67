"""How much the priors influence the posterior, by power-scaling (Kallioinen et al., 2024)."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Bool, Float

from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fix, free_dirichlets
from hawkes_ppl.inference.packed_draws import draws_at
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.models.links import MODULATION
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import Smoothed
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import in_float64
from hawkes_ppl.results.diagnosis.findings import Finding, some_of
from hawkes_ppl.results.estimates import Estimates
from hawkes_ppl.results.inference_data import prior_sensitivity
from hawkes_ppl.results.summary import entry_names

_MOST_ENTRIES = 40
_MOST_DRAWS = 2000
_MOST_VALUES = 1 << 25  # of all those draws
_LEAST_DRAWS = 200
_NOTABLE = 0.05  # the sensitivity that the paper flags
_STRONG = 0.3
_NOTABLE_SHIFT = 1.4  # posterior standard deviations, for a prior that is twice as wide
_STRONG_SHIFT = 2.0
_UNDETERMINED = 0.5  # a posterior's standard deviation over the prior's
_SPREAD_FOR_STRONG = 0.2  # the standard deviation of the log-prior over the draws


def _judged(fit: Estimates, supported: np.ndarray | None) -> Bool[np.ndarray, " flat"]:
    """Return the entries to judge. Some follow their priors by design, as absent links' do."""
    problem = fit._problem
    checks = fit._capabilities.checks
    skipped = {*checks.learned_priors, *checks.initial_state, *checks.nuisance}
    if problem.shrinkage:  # whose priors are learned
        skipped |= {*problem.shrinkage.kernels, *problem.shrinkage.distributions}
    if hierarchy := fit._capabilities.hierarchy:
        skipped |= {*hierarchy.names}
    skipped |= {
        *problem.space.optional,
        *(smoothed.name for smoothed in problem.layout.those(Smoothed)),
    }
    kept = {}
    for name, parameter in problem.parameters.items():
        kept[name] = np.full(
            parameter.shape, name not in skipped and parameter.support != "simplex"
        )
        if supported is not None and "source" in parameter.dims:
            kept[name] &= np.broadcast_to(supported.T, parameter.shape[::-1]).T
    (indices,) = np.nonzero(problem.free & problem.layout.flatten(kept) & ~fit._unobserved)
    indices = indices[:: max(-(-len(indices) // _MOST_ENTRIES), 1)]
    return np.isin(np.arange(len(problem.free)), indices)


@persistent_jit
def _total(priors: PriorDict, values: Params, masks: Params) -> Float[Array, " draw"]:
    log_priors = (
        jnp.where(masks[name], prior.log_prob(values[name]), 0) for name, prior in priors.items()
    )
    return jnp.stack([entries.reshape(len(entries), -1).sum(axis=1) for entries in log_priors]).sum(
        axis=0
    )


@in_float64
def _log_prior(fit: Estimates, draws: np.ndarray, judged: np.ndarray) -> Float[np.ndarray, " draw"]:
    problem = with_raw_values(fix(fit._problem, free_dirichlets(fit._problem)), uses_priors=True)
    raw = np.array(list(map(problem.to_raw, draws))) if problem.layout.transforms else draws
    # A link that is absent in some draws has no density there.
    usable = judged & problem.free & (raw != 0)
    values = problem.layout.unflatten(raw)
    masks = problem.layout.unflatten(usable)
    priors = PriorDict({name: problem.priors[name] for name in masks if masks[name].any()})
    return np.asarray(_total(priors, values, masks)) if priors else np.zeros(len(draws))


class JudgedDraws(NamedTuple):
    """Some draws of the entries that are judged, with their log prior density."""

    names: list[str]
    values: Float[np.ndarray, "draw entry"]
    log_prior: Float[np.ndarray, " draw"]

    @property
    def prior_may_be_strong(self) -> bool:
        """A cheap screen, which spares a printed fit the slow import of ArviZ.

        It can miss a prior whose log-density has a heavy tail over the draws.
        """
        return bool(self.log_prior.std() >= _SPREAD_FOR_STRONG)


def judged_draws(fit: Estimates, supported: np.ndarray | None) -> JudgedDraws | None:
    """Return what `check_priors` takes, or None if the fit has nothing that it can judge."""
    num_chains, num_draws, size = fit._outcome.draws.shape
    total = num_chains * num_draws
    most = min(_MOST_DRAWS, max(_MOST_VALUES // size, 1))
    positions = np.arange(0, total, -(-total // most))
    if len(positions) < _LEAST_DRAWS or fit._capabilities.invariants:
        return None
    draws = draws_at(fit._outcome.draws, positions)
    judged = _judged(fit, supported) & (np.ptp(draws, axis=0) > 0)
    if not judged.any():
        return None
    log_prior = _log_prior(fit, draws, judged)
    if not np.isfinite(log_prior).all():
        return None
    names = np.array(entry_names(fit._problem))[judged].tolist()
    return JudgedDraws(names, draws[:, judged], log_prior)


def check_priors(draws: JudgedDraws) -> Finding:
    """Name the entries whose posterior moves when the priors are raised to a power."""
    sensitivity = prior_sensitivity(draws.values, draws.log_prior)
    highest = sensitivity.max()
    if highest < _NOTABLE:
        text = f"The priors hardly move the estimates (sensitivity at most {highest:.2g})."
        return Finding("priors", "passed", text)
    notable = np.argsort(-sensitivity)[: np.count_nonzero(sensitivity >= _NOTABLE)]
    names = [draws.names[entry] for entry in notable]
    text = (
        f"The priors influence {some_of(names)} (sensitivity up to {highest:.2g}, where "
        f"{_NOTABLE} is notable and {_STRONG} is strong). "
    )
    if highest < _STRONG:
        text += "If a conclusion is a close call, see whether it holds under other priors=."
        return Finding("priors", "note", text)
    text += (
        "The data say little about them, or disagree with the priors. Fit a simpler model, or the "
        "same under other priors=, and see if your conclusions hold."
    )
    return Finding("priors", "warning", text)


def check_undetermined(fit: Estimates) -> Iterator[Finding]:
    """Give the model's note on each parameter whose log-normal prior the data hardly narrow."""
    for name, message in fit._capabilities.checks.undetermined.items():
        prior = fit._problem.parameter_priors.get(name) if fit._sampled else None
        if isinstance(prior, dist.LogNormal) and fit._problem.space.free(name).all():
            spread = np.log(fit._aligned[name]).std()
            if spread > _UNDETERMINED * float(prior.scale):
                yield Finding("priors", "note", message)


def check_modulations_level(fit: Estimates) -> Iterator[Finding]:
    """Say if the size of a modulation's prior, which is taken as known, decides the baseline.

    Under z ~ Normal(0, size²), a posterior mean has the derivative Cov(·, Σ(z/size)²) in log size.
    """
    offered = fit._capabilities
    is_learned = fit._sampled and MODULATION in offered.checks.learned_priors
    prior = fit._problem.parameter_priors.get(MODULATION) if is_learned else None
    if offered.counts or not isinstance(prior, dist.Normal):
        return
    draws = fit._some_draws(_MOST_DRAWS, fit._sequences)
    squares = np.sum((draws[MODULATION] / np.asarray(prior.scale)) ** 2, axis=1)
    level = draws["baseline"].reshape(len(squares), -1).sum(axis=1)
    if len(level) < _LEAST_DRAWS or not np.ptp(level):
        return
    shift = np.log(2) * abs(np.cov(level, squares)[0, 1]) / level.std()
    if shift > _NOTABLE_SHIFT:
        yield Finding(
            "priors",
            "warning" if shift > _STRONG_SHIFT else "note",
            "The data hardly tell the baseline from the branching ratio's level. A modulation that "
            f"is twice as rough would move the baseline by about {shift:.1f} standard deviations, "
            "which the intervals leave out. Rely on the shape of the reproduction number more than "
            "on its level, or fix the baseline if you know it.",
        )
