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
_TIE_BREAK = 1e-6  # the weight of the larger of an event's two shares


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

    `p_early` is 1 − exp(−rescaled wait), `p_late` is exp(−rescaled wait), and `surprise` is
    −log(intensity × the edge's probability).

    `known` names the edges of the fitted data, and `fitted` says whether these are those data.
    """
    wholes = Sequences(sequences.wholes, sequences.labels)
    scored = sequences.scored
    graph = _edge_model(model)
    edges, names = model._counting_processes(wholes)
    # A time is known only to its last digit, so a tie is as early as the clock can show: not 0.
    tick = 1 / wholes.scales.fastest if np.any(wholes.waits == 0) else 0
    early_total = np.zeros(len(edges))
    late_total = np.zeros(len(edges))
    rate_total = np.zeros(len(edges))
    for rates, integrals in graph._edge_scores(draws, wholes):
        rescaled = increments(integrals[None], edges, wholes.sequence)[0]
        early_total += -np.expm1(-(rescaled + rates * tick))
        late_total += np.exp(-rescaled)
        rate_total += rates
    table = sequences.to_frame()
    table["new_edge"] = ~names.isin(known)[edges[scored]]
    table["p_early"] = early_total[scored] / num_draws(draws)
    table["p_late"] = late_total[scored] / num_draws(draws)
    mean_rates = rate_total[scored] / num_draws(draws)
    mean_rates *= graph._edge_probabilities(wholes, known[:0] if fitted else known)[scored]
    with np.errstate(divide="ignore"):
        table["surprise"] = -np.log(mean_rates)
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
    least = shares.min(axis=1) + _TIE_BREAK * shares.max(axis=1)
    num_earlier = len(both) - len(table)
    p_values = _conformal(least).to_numpy()[num_earlier:]
    order = np.lexsort((least.to_numpy()[num_earlier:], p_values))
    return table.assign(p_value=p_values).iloc[order]


def with_new_nodes(table: pd.DataFrame, earlier: pd.DataFrame) -> pd.DataFrame:
    """Mark the events whose source or destination never had that role in the `earlier` ones."""
    known_source = table["source"].isin(earlier["source"])
    known_destination = table["destination"].isin(earlier["destination"])
    table = table.copy()
    table.insert(
        table.columns.get_loc("new_edge") + 1, "new_node", ~(known_source & known_destination)
    )
    return table
