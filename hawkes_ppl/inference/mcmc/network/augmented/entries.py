"""Which of a position's entries belong to which link, for moves of one link or one kernel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.capabilities.rounding import Augmentation
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.raw_values import Smoothed, Tied


class Switches(NamedTuple):
    """The switches that make links present or absent. They are numbered as the links are.

    Attributes:
        of_link: Each link's switch: its own, or that of the first link that it is tied to.
        is_free: The switches that are draws from the spike-and-slab prior.
        of_entry: The switch of the links that alone use an entry; past the last if there is none.
            While that switch is off, only the entry's own prior may depend on it.
        by_term: The switches that each term of the likelihood depends on.
    """

    of_link: Int[ArrayLike, "*links"]
    is_free: Bool[ArrayLike, "*links"]
    of_entry: Int[ArrayLike, " free"]
    by_term: Int[ArrayLike, "terms switches"]


class Kernels(NamedTuple):
    """The distinct kernels, by number.

    Attributes:
        of_entry: The kernel that an entry is a parameter of, or −1.
        direction: In which the position moves as all kernels get faster.
    """

    of_link: Int[ArrayLike, "target source"]
    of_entry: Int[ArrayLike, " free"]
    direction: Float[ArrayLike, " free"]


def _along_first_axes(values: np.ndarray, ndim: int) -> np.ndarray:
    return values.reshape(values.shape + (1,) * (ndim - values.ndim))


def uses_absent_branching(problem: Problem) -> bool:
    """Return whether links have non-centred factors, which depend even on an absent one's ratio."""
    hierarchy = problem.capabilities.hierarchy
    return hierarchy is not None and f"{BRANCHING}_factor" in hierarchy.names


def switches_of(problem: Problem) -> Switches:
    """Describe the switches of a problem in its raw values."""
    layout = problem.layout
    links = problem.parameters[BRANCHING]
    first_of_group = {tied.name: np.array(tied.first) for tied in layout.those(Tied)}
    numbers = np.arange(np.prod(links.shape)).reshape(links.shape)
    of_link = first_of_group.get(BRANCHING, numbers).reshape(links.shape)
    no_switch = numbers.size

    of_entry = {}
    for name, parameter in problem.parameters.items():
        switch = np.full(parameter.shape, no_switch)
        if parameter.dims[: len(links.dims)] == links.dims:
            switch[...] = _along_first_axes(of_link, switch.ndim)
        if name in first_of_group:  # an entry that several switches' links use belongs to none
            first = first_of_group[name]
            differs = switch.ravel() != switch.ravel()[first]
            switch.flat[first[differs]] = no_switch
        of_entry[name] = switch
    for smoothed in layout.those(Smoothed):  # shared weights make their smoothness shared
        is_shared = np.any(of_entry[smoothed.name] == no_switch, axis=-1)
        of_entry[smoothed.length][is_shared] = no_switch
    if uses_absent_branching(problem):
        of_entry[BRANCHING][...] = no_switch

    # Given the true times the likelihood has a term for each target, whatever else is tied.
    has_terms = layout.by_term or problem.capabilities.rounding is not None
    by_target = np.moveaxis(numbers, links.dims.index("target"), 0)
    num_terms = len(by_target) if has_terms and BRANCHING not in first_of_group else 1
    return Switches(
        of_link=of_link,
        is_free=layout.unflatten(problem.free)[BRANCHING],
        of_entry=layout.flatten(of_entry)[problem.free],
        by_term=by_target.reshape(num_terms, -1),
    )


def kernels_of(problem: Problem, posterior: Posterior, augmentation: Augmentation) -> Kernels:
    """Describe the kernels of a problem in its raw values."""
    layout = problem.layout
    declared = problem.parameters
    start = layout.unflatten(problem.starts()[0])
    slow = augmentation.time_scale(problem.sequences.scales.mean)
    fast = augmentation.time_scale(problem.sequences.scales.mean * np.e)
    slow_position, fast_position = (
        posterior.unconstrain_all(problem.to_raw(layout.flatten(start | kernel)))
        for kernel in (slow, fast)
    )
    sets_time_scale = layout.flatten({name: name != "weights" for name in declared})
    direction = np.where(sets_time_scale, fast_position - slow_position, 0)

    shape = declared[BRANCHING].shape
    num_axes = sum(dim in ("target", "source") for dim in declared[next(iter(slow))].dims)
    numbers = np.arange(np.prod(shape[:num_axes], dtype=int)).reshape(shape[:num_axes])
    of_entry = {
        name: _along_first_axes(numbers, len(parameter.shape)) if name in slow else -1
        for name, parameter in declared.items()
    }
    return Kernels(
        of_link=np.broadcast_to(_along_first_axes(numbers, len(shape)), shape),
        of_entry=layout.flatten(of_entry)[problem.free],
        direction=direction[problem.free],
    )
