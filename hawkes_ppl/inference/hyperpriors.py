"""Empirical Bayes: the sizes of some default priors, from the marginal likelihood.

A group of entries has, on the real line, the prior Normal(mean + shift, (factor·profile·std)²).
Near the posterior's mode the likelihood is about normal in them, with the other entries integrated
out. So the marginal likelihood of the shift, the factor and the profile has a closed form. Their
posterior gives the prior of the next round, and the last one is taken as known.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float
from scipy.special import softmax

from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.optimise.laplace import covariance_at
from hawkes_ppl.inference.optimise.newton import Objective, maximise, multi_start
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.inference.transforms import Posterior, PosteriorTransform
from hawkes_ppl.models.capabilities.engines import Hyperprior

_ROUNDS = 8
_NEWTON_STEPS = 50
_LOG_FACTORS = np.linspace(-2.5, 2.5, 51)  # in prior standard deviations
_MOST_GROWTH = 3.0  # of a factor in one round, beyond which the normal approximation is not trusted
_SETTLED = 0.1  # the change of a log-factor, or of a shift over the entries' standard deviation
_LEAST_ENTRIES = 3


class _Group(NamedTuple):
    """Some entries with their default prior, and the factors and the shift that it has by now."""

    hyperprior: Hyperprior
    entries: Bool[np.ndarray, " flat"]
    means: Float[np.ndarray, " entry"]
    stds: Float[np.ndarray, " entry"]
    profiles: Float[np.ndarray, "profile entry"]
    factors: Float[np.ndarray, " entry"]
    shift: float = 0.0


def _groups(problem: Problem) -> list[_Group]:
    """Return the groups that neither the user nor an earlier run has given a prior."""
    model = problem.model
    decided = {*(model.priors or {}), *(model.tied or {}), *problem.saved_priors.distributions}
    groups = []
    for hyperprior in problem.capabilities.engines.hyperpriors():
        name = hyperprior.name
        is_member = hyperprior.entries & problem.space.free(name)
        if name in decided or is_member.sum() < _LEAST_ENTRIES:
            continue
        prior = problem.parameter_priors[name]
        entries = problem.layout.flatten(
            dict.fromkeys(problem.parameters, False) | {name: is_member}
        )
        means, stds = (
            np.broadcast_to(x, is_member.shape)[is_member] for x in (prior.loc, prior.scale)
        )
        ones = np.ones(len(stds))
        profiles = ones[None]
        if hyperprior.profiles is not None:
            profiles = hyperprior.profiles[:, is_member[hyperprior.entries]]
        groups.append(_Group(hyperprior, entries, means, stds, profiles, ones))
    return groups


def _priors(problem: Problem, groups: list[_Group]) -> dict[str, dist.Distribution]:
    priors = dict[str, dist.Distribution]()
    for group in groups:
        name = group.hyperprior.name
        prior = priors.get(name, problem.parameter_priors[name])
        is_member = problem.layout.unflatten(group.entries)[name]
        means, stds = (np.full(is_member.shape, x) for x in (prior.loc, prior.scale))
        means[is_member] = group.means + group.shift
        stds[is_member] = group.stds * group.factors
        priors[name] = type(prior)(means, stds)
    return priors


class _Evidence(NamedTuple):
    """The log marginal likelihood under each factor, and the shift's posterior given that."""

    log_evidence: Float[np.ndarray, " factor"]
    shift_mean: Float[np.ndarray, " factor"]
    shift_variance: Float[np.ndarray, " factor"]


def evidence(
    information: Float[np.ndarray, "entry entry"],
    pull: Float[np.ndarray, " entry"],
    stds: Float[np.ndarray, " entry"],
    factors: Float[np.ndarray, " factor"],
    shift_std: float,
) -> _Evidence:
    """Integrate the likelihood exp(pull·x − x·information·x/2) over x ~ Normal(s, (factor·std)²).

    In x/std, let the information have the eigenvalue a along an eigenvector, and let b and d be the
    pull's part and that of a shift by 1. With g = 1/(1 + a·factor²), its logarithm has the term

        (log g + g·b²·factor²)/2 + s·g·b·d − s²·g·a·d²/2,

    which is normal in the shift s, as the prior of that is.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information * np.outer(stds, stds))
    eigenvalues = np.maximum(eigenvalues, 0)
    pull = (pull * stds) @ eigenvectors
    direction = (1 / stds) @ eigenvectors
    kept = 1 / (1 + np.outer(factors**2, eigenvalues))
    unshifted = np.sum(np.log(kept) + kept * np.outer(factors, pull) ** 2, axis=1) / 2
    narrowing = 1 + shift_std**2 * (kept @ (eigenvalues * direction**2))
    shift_pull = kept @ (pull * direction)
    variance = shift_std**2 / narrowing
    log_evidence = unshifted + (variance * shift_pull**2 - np.log(narrowing)) / 2
    return _Evidence(log_evidence, variance * shift_pull, variance)


def _updated(
    group: _Group, mode: Float[np.ndarray, " entry"], covariance: Float[np.ndarray, "entry entry"]
) -> _Group:
    """Return the group's next prior, given its Laplace approximation under the present one."""
    present = group.stds * group.factors
    eigenvalues, eigenvectors = np.linalg.eigh(
        np.linalg.inv(covariance / np.outer(present, present))
    )
    root = eigenvectors * np.sqrt(np.maximum(eigenvalues - 1, 0)) / present[:, None]
    information = root @ root.T
    position = mode - group.means
    pull = information @ position + (position - group.shift) / present**2

    factors = np.exp(group.hyperprior.log_factor_std * _LOG_FACTORS)
    by_profile = [
        evidence(information, pull, group.stds * profile, factors, group.hyperprior.shift_std)
        for profile in group.profiles
    ]
    log_evidence, shift_mean, shift_variance = np.stack(by_profile, axis=1)
    is_trusted = factors <= _MOST_GROWTH * np.sqrt(np.mean(group.factors**2))
    weights = softmax(np.where(is_trusted, log_evidence - _LOG_FACTORS**2 / 2, -np.inf))
    # What is unknown of the shift widens each entry's prior.
    variances = (weights @ factors**2) @ group.profiles**2
    variances += np.sum(weights * shift_variance) / group.stds**2
    return group._replace(factors=np.sqrt(variances), shift=float(np.sum(weights * shift_mean)))


def _has_settled(old: _Group, new: _Group) -> bool:
    rescaled = np.abs(np.log(new.factors / old.factors))
    moved = abs(new.shift - old.shift) / (new.factors * new.stds)
    return bool(np.maximum(rescaled, moved).max() < _SETTLED)


def _with_a_likelihood(problem: Problem, method: str) -> Problem | None:
    """Return a problem that has a Hessian: for rounded times, that of the method's first guess."""
    moving = with_raw_values(problem, uses_priors=True)
    if (rounding := problem.capabilities.rounding) is None:
        return moving
    if method == "binned":
        from hawkes_ppl.inference.mcmc.network.binned import binned_problem  # with BlackJAX

        return binned_problem(moving)
    return moving.with_events(rounding.augmentation().jittered)


def with_learned_priors(problem: Problem, method: str, progress: bool | None) -> Problem:
    """Return the problem under the priors that its capability `hyperpriors` asks for.

    Its `init` is then the last round's mode, from which a sampler soon finds its own.
    """
    groups = _groups(problem)
    smooth = _with_a_likelihood(problem, method) if groups else None
    if smooth is None or not smooth.has_hessian:
        return problem
    flat: Flat | None = None
    place = np.cumsum(smooth.free) - 1
    for _ in range(_ROUNDS):
        trial = smooth.with_raw_priors(_priors(problem, groups))
        objective = Objective(trial, PosteriorTransform(trial, Posterior.of(trial)))
        if flat is None:
            point = maximise(objective, _NEWTON_STEPS, progress).point
        else:
            point = multi_start(
                objective, [objective.start(flat)], _NEWTON_STEPS, 0, progress
            ).point
        flat = objective.parameters(point)
        mode = objective.flatten(point.coordinates)
        covariance = covariance_at(objective, point)
        before = groups
        groups = []
        for group in before:
            rows = place[group.entries]
            groups.append(_updated(group, mode[group.entries], covariance[np.ix_(rows, rows)]))
        if all(map(_has_settled, before, groups)):
            break
    saved = problem.saved_priors
    distributions = {**saved.distributions, **_priors(problem, groups)}
    assert flat is not None
    started = replace(problem, init=problem.layout.unflatten(flat))
    return started.with_priors(replace(saved, distributions=distributions))
