"""Parameters that a fit keeps above others, such as a decay above its jump.

Engines move raw values that are merely positive. The raw value of the larger parameter is its
excess. Where the larger is held, the smaller one's raw value x stands for x·larger/(x + larger).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hawkes_ppl.models.parameters import Parameter, Params

Ordered = tuple[tuple[str, str], ...]  # the larger and the smaller


def ordered_pairs(parameters: dict[str, Parameter]) -> Ordered:
    """The pairs that some parameters declare."""
    return tuple((name, each.above) for name, each in parameters.items() if each.above)


def from_raw(raw: Params, free: Params, pairs: Ordered, xp: Any = jnp) -> Params:
    """The parameters that raw values stand for."""
    params = dict(raw)
    for larger, smaller in pairs:
        high, low = raw[larger], raw[smaller]
        params[larger] = xp.where(free[larger], high + low, high)
        params[smaller] = xp.where(free[smaller] & ~free[larger], low / (1 + low / high), low)
    return params


def to_raw(params: Params, free: Params, pairs: Ordered) -> Params:
    """The inverse. A pair that is out of order is brought just inside."""
    raw = dict(params)
    for larger, smaller in pairs:
        high, low = params[larger], params[smaller]
        excess = np.where(high > low, high - low, 0.1 * low)
        raw[larger] = np.where(free[larger], excess, high)
        raw[smaller] = np.where(free[smaller] & ~free[larger], low * (high / excess), low)
    return raw
