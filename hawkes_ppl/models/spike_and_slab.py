"""The spike-and-slab prior on links.

Each link is present with the probability `link_density`. A present link's branching ratio has the
prior `priors["branching"]`, the slab, and an absent link's is exactly 0, the spike. A link that
`mask=` or `fixed=` settles is no draw from this prior, so it says nothing of the density.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Bool, Float

from hawkes_ppl.models.gibbs_blocks import Latent, ScalingBlock, Scheme
from hawkes_ppl.models.parameters import Parameter, Params, support_of

DENSITY = "link_density"
PARAMETERS = {DENSITY: Parameter((), ())}

Free = Bool[Any, "target source"]


def default_priors(num_types: int) -> dict[str, dist.Distribution]:
    """Return the default slab, and a uniform prior on the share of links that are present.

    In a stationary process a target's links add up to about 1 at most. The slab's mean is the
    geometric mean of 1, as if there were one link, and 1/types, as if all were present.
    """
    return {"branching": dist.Gamma(2.0, 2 * num_types**0.5), DENSITY: dist.Beta(1.0, 1.0)}


def check_density(priors: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    """Refuse a value or a prior of `link_density` that is no probability."""
    prior, value = priors.get(DENSITY), np.asarray(fixed.get(DENSITY, 0.5))
    if isinstance(prior, dist.Distribution) and np.any(support_of(prior)[1] > 1):
        raise ValueError(
            f"priors[{DENSITY!r}] gives weight to values above 1, but it is a probability. Use a "
            "distribution such as Beta."
        )
    if value.dtype.kind in "iuf" and np.any((value <= 0) | (value >= 1)):
        raise ValueError(
            f"fixed[{DENSITY!r}] is a probability, and must lie between 0 and 1, not {value}. For "
            "all links use links='dense', and for none use fixed={'branching': 0}."
        )


def _num_present(params: Params, latent: Latent, free: Free) -> Float[Array, ""]:
    return jnp.sum(free & (params["branching"] > 0), dtype=params[DENSITY].dtype)


def log_probability(params: Params, latent: Latent, free: Free) -> Float[Array, ""]:
    """Return the log-probability of which links are present."""
    present, density = _num_present(params, latent, free), params[DENSITY]
    return xlogy(present, density) + xlog1py(free.sum() - present, -density)


def scheme(free: Free) -> Scheme:
    """Return the Gibbs block that draws `link_density`, given the links that are free."""
    return Scheme((ScalingBlock(DENSITY, log_probability, _num_present),), free)
