"""Which events are surprising, given everything before them."""

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.residuals import increments
from hawkes_ppl.events import Sequences
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities import EdgeModel
from hawkes_ppl.numerics.precision import in_float64


@in_float64
def score(model: Model, params: Params, sequences: Sequences, known: pd.Index) -> pd.DataFrame:
    """Rank the events, the most surprising first. `known` names the edges of the fitted data."""
    if not isinstance(model, EdgeModel):
        raise ValueError(
            f"Scores rank the events on a graph's edges, and {type(model).__name__} has none. "
            "Fit GraphHawkes, or use the p-values of the residuals."
        )
    wholes = Sequences(sequences.wholes, sequences.labels)
    rates, integrals = model._edge_scores(params, wholes)
    edges, names = model._counting_processes(wholes)
    rescaled = increments(integrals[None], edges, wholes.sequence)[0]
    # A time is known only to its last digit, so a tie is as early as the clock can show: not 0.
    tick = 1 / wholes.scales.fastest if np.any(wholes.waits == 0) else 0
    scored = sequences.scored
    table = sequences.to_frame()
    table["new_edge"] = ~names.isin(known)[edges[scored]]
    table["p_early"] = -np.expm1(-(rescaled + rates * tick))[scored]
    table["p_late"] = np.exp(-rescaled)[scored]
    return table.rename_axis("event").sort_values("p_early", kind="stable")
