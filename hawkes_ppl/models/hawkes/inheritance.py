"""The children that a history has in the window after it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.parameters import Params

Poisson = Callable[[np.ndarray], np.ndarray]
Children = tuple[Int[np.ndarray, "path target"], Float[np.ndarray, " children"]]


def spread(values: Any, counts: np.ndarray) -> Any:
    """One value for each child, from one for each group of them."""
    if np.size(values) == 1:
        return np.ravel(values)[0]
    flat = np.broadcast_to(values, counts.shape).ravel()
    return flat[0] if np.all(flat == flat[0]) else np.repeat(flat, counts.ravel())


class Leftover(NamedTuple):
    """Excitations at the window's start, which decay exponentially."""

    excitation: Float[np.ndarray, "path target kinds"]
    decay: Float[np.ndarray, "path target kinds"]

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Their numbers, and their times since the start."""
        reach = -np.expm1(-self.decay * (window.end - window.start))
        counts = poisson(self.excitation * reach / self.decay)
        levels = np.log1p(-rng.random(counts.sum()) * spread(reach, counts))
        return counts.sum(axis=2), -levels / spread(self.decay, counts)


class Ancestry(NamedTuple):
    """The window's own history, under any falling kernel.

    Back from the start, each type's events fall into blocks of 1, 2, 4, ... Children are proposed
    as if a block's events were all as young as its youngest, and then thinned. So a path costs
    the logarithm of the history's length.
    """

    branching: Float[np.ndarray, "path target source"]
    kernel: Kernel
    shape: Params

    def _tails(self, pair: tuple[Any, ...], age: np.ndarray, length: float) -> tuple[Any, ...]:
        """A kernel, its log-survival at an age, and the share of that rest inside the window."""
        shape = {n: np.broadcast_to(x, self.branching.shape)[pair] for n, x in self.shape.items()}
        near, far = (self.kernel.log_survival(shape, lag, np) for lag in (age, age + length))
        return shape, near, -np.expm1(far - near)

    def children(self, window: Events, poisson: Poisson, rng: np.random.Generator) -> Children:
        """Their numbers, and their times since the start."""
        past, length = window._with_history(), window.end - window.start
        size = self.branching.shape[1]
        ages = (window.start - past.times)[::-1][np.argsort(past.types[::-1], kind="stable")]
        totals = np.bincount(past.types, minlength=size)
        ranks = 2 ** np.arange(int(totals.max()).bit_length()) - 1
        source, block = np.nonzero(totals[:, None] > ranks)
        first = (np.cumsum(totals) - totals)[source] + ranks[block]
        members = np.minimum(ranks[block] + 1, totals[source] - ranks[block])

        _, near, inside = self._tails((..., source), ages[first], length)
        bounds = np.exp(near) * inside
        counts = poisson(self.branching[..., source] * members * bounds)
        proposed = np.repeat(np.arange(counts.size), counts.ravel())
        path, target, block = np.unravel_index(proposed, (*counts.shape[:2], len(first) or 1))
        age = ages[first[block] + rng.integers(members[block])]
        shape, near, inside = self._tails((path, target, source[block]), age, length)
        kept = rng.random(len(age)) * bounds[path, target, block] < np.exp(near) * inside
        lags = self.kernel.lag(shape, near + np.log1p(-rng.random(len(age)) * inside), np)
        found = np.bincount((path * size + target)[kept], minlength=len(counts) * size)
        return found.reshape(-1, size), np.maximum(lags - age, 0)[kept]


Inheritance = Leftover | Ancestry
