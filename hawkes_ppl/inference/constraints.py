"""Constraints among a problem's entries: the raw values that meet them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln
from jaxtyping import Array, Bool, PRNGKeyArray

from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import Odds, RawValues, Smoothed, Summands, Tied
from hawkes_ppl.numerics.variates.gamma import log_gamma


class _BetaPrime(dist.Distribution):
    """The distribution of x/(1 − x), where x is Beta(first, second)."""

    support = dist.constraints.positive
    pytree_data_fields = ("first", "second")

    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second
        super().__init__(np.shape(first), validate_args=False)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shapes = jnp.stack([self.first, self.second], axis=-1)
        logs = log_gamma(key, jnp.broadcast_to(shapes, (*sample_shape, *shapes.shape)))
        return jnp.exp(logs[..., 0] - logs[..., 1])

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        density = (self.first - 1) * jnp.log(value) - (self.first + self.second) * jnp.log1p(value)
        return density - betaln(self.first, self.second)


def _are_summands(problem: Problem, name: str, free: Params) -> bool:
    """Return whether the weights `name` and the branching are free together, link by link."""
    links = free.get(BRANCHING)
    rows = free[name][..., 0]
    if problem.parameters[name].dims[-1] != "component" or links is None or links.size != rows.size:
        return False
    return not problem.layout.those(Tied) and np.array_equal(links.ravel(), rows.ravel())


def _prior_of_odds(prior: dist.Distribution, unused: Bool[np.ndarray, "... size"]) -> _BetaPrime:
    """Return the prior of stick-breaking odds: under Dirichlet(a), BetaPrime(a_k, Σ_{j>k} a_j)."""
    concentration = np.broadcast_to(getattr(prior, "concentration", 1.0), unused.shape)
    later = concentration.sum(axis=-1, keepdims=True) - concentration.cumsum(axis=-1)
    return _BetaPrime(concentration.astype(float), np.where(unused, 1.0, later + 1e-300))


def with_raw_values(problem: Problem, uses_priors: bool, but: Collection[str] = ()) -> Problem:
    """Return the problem whose free entries, supports and priors are those of its raw values.

    The probabilities named in `but` stay as they are, for a Gibbs block to draw.
    """
    layout = problem.layout if uses_priors else problem.layout.without(Smoothed)
    free = layout.unflatten(problem.free)
    simplexes = [
        name
        for name, parameter in problem.parameters.items()
        if parameter.support == "simplex" and free[name].any() and name not in but
    ]
    if not layout.those(Tied) and not simplexes:
        return problem
    declared = dict(problem.parameters)
    raw_priors = dict[str, dist.Distribution]()
    unused = {name: np.zeros_like(mask) for name, mask in free.items()}
    smoothed = [transform.name for transform in layout.those(Smoothed)]
    transforms = list[RawValues]()
    for name in simplexes:
        if name in smoothed:
            declared[name] = replace(declared[name], support="real")
        elif not uses_priors and _are_summands(problem, name, free):
            declared[name] = replace(declared[name], support="nonnegative")
            unused[BRANCHING] |= free[BRANCHING]
            transforms.append(Summands(name, BRANCHING))
        else:
            declared[name] = replace(declared[name], support="positive", limits=(1e-9, 1e9))
            unused[name][..., -1] = free[name][..., -1]
            transforms.append(Odds(name))
            raw_priors[name] = _prior_of_odds(problem.priors[name], unused[name])
    for tied in layout.those(Tied):
        unused[tied.name] |= tied.unused().reshape(free[tied.name].shape) & free[tied.name]
    implied = layout.flatten(unused)
    return replace(
        problem.with_raw_priors(raw_priors),
        fixed=np.where(implied, 1.0, problem.fixed),
        implied=implied,
        parameters=declared,
        layout=layout._replace(transforms=(*transforms, *layout.transforms)),
    )
