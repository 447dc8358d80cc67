"""Links that may be absent: which entries are theirs, and which of those the data identify."""

from math import prod

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.packed_draws import Draws, PackedDraws, Packing
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import BRANCHING

_SOMETIMES = 0.25  # the share of some chain's draws, from which a link is judged
_MOSTLY = 0.9  # the share of all draws, from which its kernel is judged too
_LISTED = 0.05  # the probability from which a large network's link is in the summary
_LEAST_PACKED = 80**2  # links


def link_entries(problem: Problem) -> Int[np.ndarray, "link entry"]:
    """Return the flat positions that belong to each link alone, its branching ratio first."""
    links = problem.parameters[BRANCHING]
    places = problem.layout.unflatten(np.arange(len(problem.free), dtype=np.int32))
    names = [
        name
        for name, parameter in problem.parameters.items()
        if name != BRANCHING and parameter.dims[: len(links.dims)] == links.dims
    ]
    return np.hstack([places[x].reshape(places[BRANCHING].size, -1) for x in (BRANCHING, *names)])


def presence_by_chain(problem: Problem, draws: Draws) -> Float[np.ndarray, "chain link"]:
    """Return the share of each chain's draws in which each link is present."""
    if isinstance(draws, PackedDraws):
        return draws.presence
    return np.mean(problem.layout.unflatten(draws)[BRANCHING] > 0, axis=1).reshape(len(draws), -1)


def is_identified(problem: Problem, draws: Draws) -> Bool[np.ndarray, " flat"]:
    """Return the entries to judge convergence on.

    A link that all chains agree is rare has too few draws to judge, and too little effect to
    matter. One chain that is stuck with it is enough to have it judged. The kernel of a link that
    is often absent mostly follows its prior.
    """
    presence = presence_by_chain(problem, draws)
    entries = link_entries(problem)
    is_judged = np.ones(len(problem.free), bool)
    is_judged[entries[:, 0]] = presence.max(axis=0) >= _SOMETIMES
    is_judged[entries[:, 1:]] = presence.mean(axis=0)[:, None] >= _MOSTLY
    return is_judged


def is_listed(problem: Problem, draws: Draws) -> Bool[np.ndarray, " flat"]:
    """Return the entries that have a row in the summary. Packed draws omit improbable links."""
    if not isinstance(draws, PackedDraws):
        return problem.free
    is_rare = (draws.presence.mean(axis=0) < _LISTED) & (draws.presence.max(axis=0) < _SOMETIMES)
    listed = problem.free.copy()
    listed[draws.packing.of_links[is_rare]] = False
    return listed


def is_worth_packing(problem: Problem) -> bool:
    """Return whether a run keeps only the present links of its draws.

    Not where the draws are changed afterwards, by sorting a mixture or by drawing transitions.
    """
    if not (problem.shrinkage and problem.has_spike):
        return False
    is_changed = problem.capabilities.mixture or problem.capabilities.engines.dirichlet_counts()
    return prod(problem.parameters[BRANCHING].shape) >= _LEAST_PACKED and not is_changed


def packing_of(problem: Problem, absent: Float[np.ndarray, " flat"]) -> Packing:
    """Return the packing of a problem's draws, given the values of absent links' entries."""
    entries = link_entries(problem)
    is_of_link = np.zeros(len(absent), bool)
    is_of_link[entries] = True
    return Packing(np.flatnonzero(~is_of_link).astype(np.int32), entries, absent)
