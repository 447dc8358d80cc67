"""The default `Shrinkage` of a network. It leaves alone whatever the user has chosen."""

from collections.abc import Mapping

import numpyro.distributions as dist

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import coordinate_moments
from hawkes_ppl.models.shrinkage import Shrinkage

_USUAL_SELF_RATE = 5.0  # so that a self-link's mean is about 0.4


def default_shrinkage(
    parts: Parts,
    sequences: Sequences,
    space: ParameterSpace,
    defaults: Priors,
    chosen: Mapping[str, dist.Distribution],
) -> Shrinkage | None:
    """Return what the links learn from each other, given the priors that the user has `chosen`.

    A link between M types usually has the mean 1/(2√M), halfway on a logarithmic scale between a
    target's only link and one of M. The share of outliers is 1/(10 + M), so that a network of any
    size expects a few. The links of a type that is never observed are unlike the others, and need
    priors of their own, so such a network has no shrinkage.
    """
    num_types = len(sequences.labels)
    if num_types < 2 or parts.observation.hidden or sequences.unseen.any():
        return None

    def is_left_to_us(name: str) -> bool:
        return name in space.declared and name not in chosen and bool(space.free(name).any())

    of_kernel = parts.kernel.parameters(sequences)
    kernels = {}
    for name, parameter in of_kernel.items():
        moments = coordinate_moments(defaults[name]) if parameter.support != "simplex" else None
        if moments and "source" in parts.kernel_axes and is_left_to_us(name):
            mean, std = moments
            kernels[name] = (float(mean), float(std))
    # An improper prior of a kernel would leave a link's odds undefined.
    is_improper = any(isinstance(chosen.get(name), dist.ImproperUniform) for name in of_kernel)
    learns_slab = is_left_to_us(BRANCHING) and not is_improper
    if not (kernels or learns_slab):
        return None
    return Shrinkage(
        kernels=kernels,
        has_spike=learns_slab and not parts.links.spike_and_slab,
        usual_rates=(4 * num_types**0.5, _USUAL_SELF_RATE) if learns_slab else None,
        outlier_share=1 / (10 + num_types),
    )
