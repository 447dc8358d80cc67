"""The possible parents of each event, and their contributions to its intensity."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.parameters import Params


class Causes(NamedTuple):
    """The possible parents of the events. Positions count all events, history included.

    Attributes:
        lines: Pairs of keys, each an array over the events or one number. An event's parent is an
            earlier event whose first key equals its own second key, in one of the pairs.
        rates: Maps parameters to the baseline and the intensity at each event in the likelihood.
        excitation: Maps `params, children, parents` to what each parent adds to its child's
            intensity.
        decreasing: Whether, for one key, an earlier event never adds more than a later one.
        candidates: Maps parameters to further possible parents of each of those events, or −1.
    """

    lines: list[tuple[Int[np.ndarray, " events"], Any]]
    rates: Callable[[Params], tuple[np.ndarray, ...]]
    excitation: Callable[[Params, np.ndarray, np.ndarray], np.ndarray]
    decreasing: bool = True
    candidates: Callable[[Params], Int[np.ndarray, "events candidates"]] | None = None
