"""The spike-and-slab prior on links.

Each link is present with the probability `link_density`. A present link's branching ratio has the
prior `priors["branching"]`, the slab, and an absent link's is exactly 0, the spike.
"""

import numpyro.distributions as dist

from hawkes_ppl.models.parameters import Parameter

DENSITY = "link_density"
PARAMETERS = {DENSITY: Parameter((), (), limits=(0.0, 1.0))}


def default_priors() -> dict[str, dist.Distribution]:
    """Return the default slab, and a uniform prior on the share of links that are present."""
    return {"branching": dist.Gamma(2.0, 4.0), DENSITY: dist.Beta(1.0, 1.0)}
