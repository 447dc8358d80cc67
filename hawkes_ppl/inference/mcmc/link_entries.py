"""Which of a position's entries belong to which link, for moves of one link or one kernel."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.capabilities.rounding import Augmentation


class LinkEntries(NamedTuple):
    """The arrays of those moves. Links that share a kernel have the same number for it."""

    own: Int[Any, " free"]  # each entry's link, as a flat position; past the last if it has none
    direction: Float[Any, " free"]  # in which the position moves as all kernels get faster
    kernel_of_link: Int[Any, "target source"]
    kernel_of_entry: Int[Any, " free"]  # or −1
    free: Bool[Any, "target source"]


def link_entries(problem: Problem, posterior: Posterior, augmentation: Augmentation) -> LinkEntries:
    """Describe a problem's free entries."""
    layout = problem.layout
    declared = problem.parameters
    rate = problem.sequences.scales.mean
    shape = declared["branching"].shape
    start = problem.starts()[0]
    params = layout.unflatten(start)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    slow, fast = (augmentation.time_scale(rate * np.exp(k)) for k in (0, 1))
    ends = [
        posterior.unconstrain_all(problem.to_raw(layout.flatten(params | x))) for x in (slow, fast)
    ]
    axes = sum(dim in ("target", "source") for dim in declared[next(iter(slow))].dims)

    def spread(values: np.ndarray, name: str) -> np.ndarray:
        return values.reshape(values.shape + (1,) * (len(declared[name].shape) - values.ndim))

    kernels = np.arange(np.prod(shape[:axes], dtype=int)).reshape(shape[:axes])
    of_entry = {name: spread(kernels, name) if name in slow else -1 for name in declared}
    by_link = [name for name, each in declared.items() if each.dims[:2] == ("target", "source")]
    own = {name: spread(numbers, name) if name in by_link else numbers.size for name in declared}
    direction = np.where(
        layout.flatten({n: n != "weights" for n in declared}), ends[1] - ends[0], 0
    )
    own, direction, of_entry = (
        x[problem.free] for x in (layout.flatten(own), direction, layout.flatten(of_entry))
    )
    of_link = np.broadcast_to(spread(kernels, "branching"), shape)
    return LinkEntries(
        own, direction, of_link, of_entry, layout.unflatten(problem.free)["branching"]
    )
