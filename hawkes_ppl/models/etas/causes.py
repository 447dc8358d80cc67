"""Stochastic declustering: each event's background share, and its possible parents."""

import jax
import numpy as np
from jaxtyping import Int

from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.data import Builder
from hawkes_ppl.models.parameters import Params

_STRATA = 96


def causes_of(builder: Builder) -> Causes:
    """Return the causes. The candidates are the largest event in each of an event's strata."""
    data = jax.device_put(builder.catalogue())
    rows = builder.rows
    scored = builder.row_of[builder.sequences.scored]

    def rates(params: Params) -> tuple[np.ndarray, ...]:
        background, triggered = (np.asarray(x)[scored] for x in likelihood.rates(params, data))
        return background, background + triggered

    def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
        later = rows.at(builder.row_of[child])
        earlier = rows.at(builder.row_of[parent])
        return params["K"] * np.exp(data.kernel.log_pair(params, later, earlier, np))

    def candidates(params: Params) -> Int[np.ndarray, "events candidates"]:
        position = np.full(len(builder.times), -1)
        position[builder.row_of] = np.arange(len(builder.row_of))
        strata = builder.tree.strata(scored, builder.first, builder.before, _STRATA)
        largest = np.concatenate([builder.tree.heaviest[nodes] for nodes, _ in strata])
        possible = (largest >= builder.first[scored, None]) & (
            largest < builder.before[scored, None]
        )
        return np.where(possible, position[largest], -1)

    return Causes([], rates, excitation, candidates=candidates)
