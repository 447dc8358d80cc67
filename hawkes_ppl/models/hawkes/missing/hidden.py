"""Types that are never observed: their priors, where a fit starts them, and what is identified."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.hawkes.scales import mean_rates
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.indices import renumbered


def calm(prior: dist.Gamma, sequences: Sequences) -> dist.Gamma:
    """The prior of the branching, with little excitation of types that no data keep in check."""
    unseen = sequences.unseen
    return (
        dist.Gamma(1.0, np.where(unseen[:, None], 10.0 * len(unseen), prior.rate))
        if unseen.any()
        else prior
    )


def woken(start: Params, sequences: Sequences, rng: np.random.Generator) -> np.ndarray:
    """A start's branching with no link at 0, in which each unseen type has its own effects."""
    unseen, rates = sequences.unseen, mean_rates(sequences)
    branching = np.maximum(start["branching"], 0.01 / len(rates))
    effects = rng.dirichlet(np.ones(len(rates)), unseen.sum()).T * rates[:, None]
    branching[:, unseen] = effects / effects.sum(axis=0)
    branching[unseen] = 0.05 / len(rates)
    return branching


def identified(
    params: Params, labels: tuple[Any, ...], names: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """From draws: the observed types' own parameters, and what reaches them via hidden ones."""
    size, branching = len(labels), params["branching"]
    inner = np.eye(branching.shape[-1] - size) - branching[..., size:, size:]
    onward = branching[..., :size, size:] @ np.linalg.inv(inner)
    arrays = {
        name: params[name][(..., *[slice(size)] * (params[name].ndim - 2))]
        for name in ("baseline", "branching", *names)
    }
    arrays["rate_from_hidden"] = (onward @ params["baseline"][..., size:, None])[..., 0]
    arrays["branching_through_hidden"] = onward @ branching[..., size:, :size]
    found = {}
    for name, values in arrays.items():
        for place in np.ndindex(values.shape[2:]):
            axes = ", ".join(
                f"{a}={labels[k]}" for a, k in zip(("target", "source"), place, strict=False)
            )
            found[f"{name}[{axes}]" if axes else name] = values[(..., *place)]
    return found


def without_hidden(events: Events, window: Events) -> Events:
    """What would be recorded of a simulation. An event with a hidden parent has none."""
    seen = events.types < len(window.labels)

    def parents() -> np.ndarray:
        return renumbered(seen)[events.parents][seen]

    return window._replace(times=events.times[seen], types=events.types[seen], _parents=parents)
