"""How a linear model describes itself link by link, for the collapsed sampler.

Target m has the intensity

    baseline[m](t) + Σ_i branching[m, i]·sums[m, i](t)

where sums[m, i] is the link's kernel added up over the earlier events of source i. The sampler
knows a link only by those sums at the target's events, and by their integral.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.source_sums import Source
from hawkes_ppl.numerics.target_blocks import AtEvents, TargetEvents

BRANCHING = "branching"  # the parameter that holds the links' strengths
MODULATION = "modulation"  # the coefficients of a factor on all links
DENSITY = "link_density"  # the parameter of the spike-and-slab prior

LinkParams = Float[Array, "parameter #target"]  # of the kernel of one link of each target
Sums = tuple[AtEvents, Float[Array, " #target"]]


class KernelSums(Hashable, Protocol):
    """A traced function that evaluates one link of each target."""

    def __call__(
        self, targets: TargetEvents, data: Any, source: Source, kernel: LinkParams
    ) -> Sums:
        """Return the kernel sums at the targets' events, and their integrals over the windows."""


class Links(NamedTuple):
    """A model's intensity on one data set.

    The parameters `baseline`, and `branching` and `coefficients` if the model has them, mean what
    they do in `Hawkes`. Without `branching`, each link's sums count once.

    Attributes:
        kernel_params: Picks the scalars that `kernel_sums` takes. The first sets the time scale.
        as_matrix: Arranges `branching` or a kernel's parameter as [#target, #source].
        data: The arrays that `kernel_sums` takes.
        durations: The time that the windows spend in each cell of the baseline.
        covariates: The covariates of a log-linear baseline in each cell.
        others: Gibbs blocks for all further parameters. Their latent variables begin with the
            `targets`, and at their events the `baseline`, the `intensity`, and the `excitation` by
            the link in each slot, whose `sources` they have too. Under a learned slab,
            `log_slab_ratio` maps the branching matrix to what that adds to each entry's log prior.
        log_others: Maps `params, others.data` to what those add to the log posterior density.
        factors: Where sequences differ, it maps the further parameters and `targets, data,
            others.data` to the
            baseline's factor at each event, each target's `durations`, and the new `data`.
    """

    kernel_sums: KernelSums
    kernel_params: Callable[[Params], Params]
    as_matrix: Callable[[np.ndarray], np.ndarray]
    targets: TargetEvents
    data: Any
    num_sources: int
    durations: Float[np.ndarray, " cell"]
    covariates: Float[np.ndarray, "cell covariate"] | None
    others: Scheme
    log_others: Callable[[Params, Any], Array]
    factors: Callable[..., tuple[AtEvents, Float[Array, "target cell"], Any]] | None
