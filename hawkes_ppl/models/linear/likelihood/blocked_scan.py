"""The likelihood of one long sequence under a shared kernel, in order of time.

With one type and the exponential kernel it is one fused pass: every block keeps its own running
sums, so nothing is gathered. With more types those sums are too many to gain anything.
"""

from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hawkes_ppl.models.linear.evaluators.exponentials import (
    exposure_from_moments,
    sums_from_moments,
)
from hawkes_ppl.models.linear.likelihood.core import Expansion, Totals, subtract_compensator
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.blocked_scan import Moments, fold_blocks
from hawkes_ppl.numerics.event_index import EventIndex
from hawkes_ppl.numerics.fast_math import Product

_GRAM = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # where each pair of scores stands


def value_and_derivatives(process: LinearProcess, index: EventIndex, order: int) -> Expansion:
    """Return what `core.value_and_derivatives` does, for one type."""
    baseline = process.baseline
    branching = process.branching
    (decay,) = process.kernel_values
    scan_blocks: Any = index.scan_blocks

    def visit(state: Any, moments: Moments, kind: Int[Array, " blocks"]) -> Any:
        sums = sums_from_moments(moments, decay[0, 0])
        intensity = jnp.where(kind >= 0, baseline[0] + branching[0, 0] * sums[0], 1)
        inverse = (kind >= 0) / intensity
        terms = [inverse, *(feature * inverse for feature in sums)] if order else []
        if order == 2:
            scores = [*terms[:2], branching[0, 0] * terms[2]]
            terms += [one * other for one, other in combinations_with_replacement(scores, 2)]
        return state[0].times(intensity), [a + b for a, b in zip(state[1], terms, strict=True)]

    zero = jnp.zeros(scan_blocks.gap.shape[1], decay.dtype)
    state = Product.of_nothing(zero.shape, zero.dtype), [zero] * (0, 3, 10)[order]
    (product, running), ends = fold_blocks(scan_blocks, decay[0, 0], order, visit, state)

    totals = Totals(product.log().sum()[None])
    sums = [x.sum()[None] for x in running]
    if order:
        totals = totals._replace(inverses=sums[0], weighted=[x[None] for x in sums[1 : order + 2]])
    if order == 2:
        totals = totals._replace(gram=jnp.column_stack(sums[4:])[:, _GRAM])
    exposure = exposure_from_moments([-end[None, None] for end in ends], index)
    return subtract_compensator(process, totals, exposure, index)
