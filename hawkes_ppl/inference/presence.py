"""Which entries the data identify, where links may be absent."""

import numpy as np
from jaxtyping import Bool, Float

from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import BRANCHING

_SOMETIMES = 0.25  # the share of some chain's draws, from which a link is judged
_MOSTLY = 0.9  # the share of all draws, from which its kernel is judged too


def is_identified(
    problem: Problem, presence: Float[np.ndarray, "chain *links"]
) -> Bool[np.ndarray, " flat"]:
    """Return the entries to judge convergence on, given how often each chain has each link.

    A link that all chains agree is rare has too few draws to judge, and too little effect to
    matter. One chain that is stuck with it is enough to have it judged. The kernel of a link that
    is often absent mostly follows its prior.
    """
    link_dims = problem.parameters[BRANCHING].dims
    is_sometimes_present = presence.max(axis=0) >= _SOMETIMES
    is_mostly_present = presence.mean(axis=0) >= _MOSTLY
    by_name: dict[str, np.ndarray | bool] = {}
    for name, parameter in problem.parameters.items():
        further_axes = len(parameter.dims) - len(link_dims)
        if name == BRANCHING:
            by_name[name] = is_sometimes_present
        elif parameter.dims[: len(link_dims)] == link_dims:
            by_name[name] = is_mostly_present[(..., *[None] * further_axes)]
        else:
            by_name[name] = True
    return problem.layout.flatten(by_name)
