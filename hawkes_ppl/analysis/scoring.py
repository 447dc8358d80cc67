"""Which events are surprising, given everything before them."""

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.residuals import increments
from hawkes_ppl.events import Sequences
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.capabilities.structure import EdgeModel
from hawkes_ppl.models.parameters import num_draws
from hawkes_ppl.numerics.precision import in_float64

_REFERENCE = 2000  # earlier events, among which an event's surprise is ranked


def _edge_model(model: Model) -> EdgeModel:
    if not isinstance(model, EdgeModel):
        raise ValueError(
            f"Scores rank the events on a graph's edges, and {type(model).__name__} has none. "
            "Fit GraphHawkes, or use the p-values of the residuals."
        )
    return model


@in_float64
def score(
    model: Model, draws: Params, sequences: Sequences, known: pd.Index, fitted: bool
) -> pd.DataFrame:
    """Score the events in order, averaging over some draws.

    `known` names the edges of the fitted data, and `fitted` says whether these are those data.
    """
    wholes = Sequences(sequences.wholes, sequences.labels)
    scored = sequences.scored
    graph = _edge_model(model)
    (edges, names) = model._counting_processes(wholes)
    # A time is known only to its last digit, so a tie is as early as the clock can show: not 0.
    tick = 1 / wholes.scales.fastest if np.any(wholes.waits == 0) else 0
    totals = np.zeros((3, len(edges)))
    for rates, integrals in graph._edge_scores(draws, wholes):
        rescaled = increments(integrals[None], edges, wholes.sequence)[0]
        totals += -np.expm1(-(rescaled + rates * tick)), np.exp(-rescaled), rates
    early, late, rates = totals[:, scored] / num_draws(draws)
    table = sequences.to_frame()
    table["new_edge"] = ~names.isin(known)[edges[scored]]
    table["p_early"] = early
    table["p_late"] = late
    rates *= graph._edge_probabilities(wholes, known[:0] if fitted else known)[scored]
    with np.errstate(divide="ignore"):
        table["surprise"] = -np.log(rates)
    return table.rename_axis("event")


def _conformal(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the share of the latest scores, each one included, that are at most as high as it."""
    return scores.rolling(_REFERENCE, 1).rank("max", pct=True)


def calibrated(table: pd.DataFrame, earlier: pd.DataFrame | None) -> pd.DataFrame:
    """Add each event's conformal p-value, given the `earlier` events' scores, and rank by it."""
    both = pd.concat([earlier, table], ignore_index=True)
    shares = _conformal(
        pd.DataFrame({"unlikely": np.exp(-both["surprise"]), "early": both["p_early"]})
    )
    least = shares.min(axis=1) + 1e-6 * shares.max(axis=1)  # the other one breaks ties
    found = pd.concat([_conformal(least), least], axis=1).to_numpy()[len(both) - len(table) :]
    return table.assign(p_value=found[:, 0]).iloc[np.lexsort(found.T[::-1])]


def with_new_nodes(table: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """Mark the events whose source or destination never had that role in the `earlier` ones."""
    known = (table[end].isin(earlier[end]) for end in ("source", "destination"))
    table = table.copy()
    table.insert(table.columns.get_loc("new_edge") + 1, "new_node", ~np.logical_and(*known))
    return table
