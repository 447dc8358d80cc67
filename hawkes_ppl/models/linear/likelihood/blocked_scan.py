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
_NUM_RUNNING_SUMS = (0, 3, 10)  # by the order of the derivatives


def value_and_derivatives(process: LinearProcess, index: EventIndex, order: int) -> Expansion:
    """Return the log-likelihood of one type and, up to `order`, its gradient and Hessian."""
    baseline = process.baseline
    branching = process.branching
    (decay,) = process.kernel_values
    scan_blocks = index.scan_blocks
    assert scan_blocks is not None

    def visit(state: Any, moments: Moments, kind: Int[Array, " blocks"]) -> Any:
        product, running = state
        sums = sums_from_moments(moments, decay[0, 0])
        intensity = jnp.where(kind >= 0, baseline[0] + branching[0, 0] * sums[0], 1)
        inverse = (kind >= 0) / intensity
        terms = [inverse, *(feature * inverse for feature in sums)] if order else []
        if order == 2:
            scores = [*terms[:2], branching[0, 0] * terms[2]]
            terms += [first * second for first, second in combinations_with_replacement(scores, 2)]
        running = [total + term for total, term in zip(running, terms, strict=True)]
        return product.times(intensity), running

    zero = jnp.zeros(scan_blocks.gap.shape[1], decay.dtype)
    state = Product.of_nothing(zero.shape, zero.dtype), [zero] * _NUM_RUNNING_SUMS[order]
    (product, running), ends = fold_blocks(scan_blocks, decay[0, 0], order, visit, state)

    totals = Totals(product.log().sum()[None])
    sums = [values.sum()[None] for values in running]
    if order:
        totals = totals._replace(
            inverses=sums[0], weighted=[values[None] for values in sums[1 : order + 2]]
        )
    if order == 2:
        totals = totals._replace(gram=jnp.column_stack(sums[4:])[:, _GRAM])
    exposure = exposure_from_moments([-end[None, None] for end in ends], index)
    return subtract_compensator(process, totals, exposure, index)
