"""The likelihood of one long sequence under a shared kernel, in order of time.

With one type and the exponential kernel it is one fused pass: every strand keeps its own running
sums, so nothing is gathered. With more types those sums are too many to gain anything.
"""

from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.hawkes.likelihood import Jets, Totals, conclude, exposure_jets, kernel_jets
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.blocked_scan import Moments, fold_blocks, scan_mixture
from hawkes_ppl.numerics.event_index import EventIndex, Targets
from hawkes_ppl.numerics.fast_math import Product
from hawkes_ppl.numerics.indices import take

_GRAM = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # where each pair of scores stands


def expand(
    baseline: Float[Array, " 1"],
    branching: Float[Array, "1 1"],
    decay: Float[Array, "1 1"],
    index: EventIndex,
    order: int,
) -> tuple[Float[Array, " 1"], Any, Any]:
    """What `likelihood.assemble` gives, for one type."""
    scan_blocks: Any = index.scan_blocks

    def visit(state: Any, moments: Moments, kind: Int[Array, " strands"]) -> Any:
        sums = kernel_jets(moments, decay[0, 0])
        intensity = jnp.where(kind >= 0, baseline[0] + branching[0, 0] * sums[0], 1)
        inverse = (kind >= 0) / intensity
        terms = [inverse, *(jet * inverse for jet in sums)] if order else []
        if order == 2:
            scores = [*terms[:2], branching[0, 0] * terms[2]]
            terms += [one * other for one, other in combinations_with_replacement(scores, 2)]
        return state[0].times(intensity), [a + b for a, b in zip(state[1], terms, strict=True)]

    zero = jnp.zeros(scan_blocks.gap.shape[1], decay.dtype)
    state = Product.of_nothing(zero.shape, zero.dtype), [zero] * (0, 3, 10)[order]
    (product, running), ends = fold_blocks(scan_blocks, decay[0, 0], order, visit, state)

    totals, sums = Totals(product.log().sum()[None]), [x.sum()[None] for x in running]
    if order:
        totals = totals._replace(inverses=sums[0], weighted=[x[None] for x in sums[1 : order + 2]])
    if order == 2:
        totals = totals._replace(gram=jnp.column_stack(sums[4:])[:, _GRAM])
    exposure = exposure_jets([-end[None, None] for end in ends], index)
    return conclude(baseline, branching, (decay,), totals, exposure, index)


def mixed_jets(
    decays: Float[Array, " terms"], weights: Float[Array, "terms jets"], index: EventIndex
) -> Jets:
    """For a sum of exponentials. One exponential for each event and decay serves all the types."""
    scan_blocks: Any = index.scan_blocks
    sums, ends = scan_mixture(scan_blocks, decays, weights * decays[:, None])

    def at_events(chunk: Targets, _: None) -> list[Array]:
        return list(take(sums, jnp.maximum(chunk.event, 0)).transpose(3, 0, 2, 1))

    exposure = decayed_sums.contract("kj,ik->ji", weights, index.counts.T - ends)
    return Jets(at_events, list(exposure[:, None]))
