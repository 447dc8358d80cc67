"""Constraints among a problem's entries: the raw values that meet them."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln

from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import Odds, RawValues, Smoothed, Summands, Tied


class _BetaPrime(dist.Distribution):
    """The distribution of x/(1 − x), where x is Beta(first, second)."""

    support = dist.constraints.positive
    pytree_data_fields = ("first", "second")

    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second
        super().__init__(np.shape(first), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        density = (self.first - 1) * jnp.log(value) - (self.first + self.second) * jnp.log1p(value)
        return density - betaln(self.first, self.second)


def _summands(problem: Problem, name: str, free: Params) -> bool:
    """Whether the weights `name` and the branching are free together, link by link."""
    links = free.get("branching")
    rows = free[name][..., 0]
    if problem.parameters[name].dims[-1] != "component" or links is None or links.size != rows.size:
        return False
    return not problem.layout.those(Tied) and np.array_equal(links.ravel(), rows.ravel())


def with_raw_values(problem: Problem, uses_priors: bool) -> Problem:
    """Return the problem whose free entries, supports and priors are those of its raw values."""
    layout = problem.layout if uses_priors else problem.layout.without(Smoothed)
    rows = [name for name, each in problem.parameters.items() if each.support == "simplex"]
    free = layout.unflatten(problem.free)
    implied = np.zeros_like(problem.free)
    if not layout.those(Tied) and not any(free[name].any() for name in rows):
        return problem
    declared = dict(problem.parameters)
    priors = PriorDict(problem.priors)
    unused = layout.unflatten(implied)  # views, so a change to one changes `implied`
    smoothed = [each.name for each in layout.those(Smoothed)]
    transforms = list[RawValues]()
    for name in (name for name in rows if free[name].any()):
        if name in smoothed:
            declared[name] = replace(declared[name], support="real")
        elif not uses_priors and _summands(problem, name, free):
            declared[name] = replace(declared[name], support="nonnegative")
            unused["branching"] |= free["branching"]
            transforms.append(Summands(name, "branching"))
        else:
            declared[name] = replace(declared[name], support="positive", limits=(1e-9, 1e9))
            unused[name][..., -1] = free[name][..., -1]
            transforms.append(Odds(name))
            own = np.broadcast_to(getattr(priors[name], "concentration", 1.0), free[name].shape)
            later = own.sum(axis=-1, keepdims=True) - own.cumsum(axis=-1)
            priors[name] = _BetaPrime(
                own.astype(float), np.where(unused[name], 1.0, later + 1e-300)
            )
    for tied in layout.those(Tied):
        unused[tied.name] |= tied.unused().reshape(free[tied.name].shape) & free[tied.name]
    problem = problem.fixing(np.where(implied, 1.0, problem.fixed))
    problem.priors = priors
    problem.parameters = declared
    problem.implied = implied
    problem.layout = layout._replace(transforms=(*transforms, *layout.transforms))
    return problem
