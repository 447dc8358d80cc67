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
from hawkes_ppl.numerics.source_sums import AtEvents, Source, TargetEvents


class KernelSums(Hashable, Protocol):
    """A traced function that evaluates one link of each target."""

    def __call__(
        self,
        targets: TargetEvents,
        data: Any,
        source: Source,
        kernel: Float[Array, "parameter #target"],
    ) -> tuple[AtEvents, Float[Array, " #target"]]:
        """Return the kernel sums at the targets' events, and their integrals over the windows."""


class Links(NamedTuple):
    """A model's intensity on one data set.

    The parameters `baseline`, and `branching` and `coefficients` if the model has them, mean what
    they do in `Hawkes`. Without `branching`, each link's sums count once.

    Attributes:
        kernel_names: The parameters that `kernel_sums` takes. The first sets the time scale.
        as_matrix: Arranges `branching` or a kernel's parameter as [#target, #source].
        data: The arrays that `kernel_sums` takes.
        durations: The time that the windows spend in each cell of the baseline.
        covariates: The covariates of a log-linear baseline in each cell.
        others: Gibbs blocks for the parameters that the intensity does not depend on. Their data
            must also serve the model's `_log_marks`.
    """

    kernel_sums: KernelSums
    kernel_names: tuple[str, ...]
    as_matrix: Callable[[np.ndarray], np.ndarray]
    targets: TargetEvents
    data: Any
    num_sources: int
    durations: Float[np.ndarray, " cell"]
    covariates: Float[np.ndarray, "cell covariate"] | None = None
    others: Scheme = Scheme((), None)
