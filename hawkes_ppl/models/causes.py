"""How a model says who may have caused an event, and with what part of its intensity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.parameters import Params


class Causes(NamedTuple):
    """Positions count all events of the sequences, history included.

    Attributes:
        lines: Pairs of keys, each an array over the events or one number. An event's parent is an
            earlier event whose first key equals its own second key, in one of the pairs.
        rates: From parameters to the baseline, and the whole intensity, at each scored event.
        excitation: From parameters, children and earlier events to what each of those adds to its
            child's intensity.
        falling: Whether, along a line, an earlier event never adds more than a later one.
    """

    lines: list[tuple[Int[np.ndarray, " events"], Any]]
    rates: Callable[[Params], tuple[np.ndarray, ...]]
    excitation: Callable[[Params, np.ndarray, np.ndarray], np.ndarray]
    decreasing: bool = True
