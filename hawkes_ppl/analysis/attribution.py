"""Stochastic declustering: each event's probability of being background, and its parents."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.errors import check_level
from hawkes_ppl.events import Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models import Params
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.parameters import each_draw, num_draws
from hawkes_ppl.numerics.indices import renumbered
from hawkes_ppl.numerics.precision import in_float64

Positions = Int[np.ndarray, " pairs"]

_DEEPER = 10  # times as many candidates, where an older event may be the stronger
_TINY = 1e-300  # keeps a divisor above 0


@dataclass(frozen=True, eq=False, repr=False)
class Attribution:
    """The result of `Fit.attribution`. Events stand in order, sequence after sequence.

    Attributes:
        background: Each event's probability that no event caused it.
        parents: The positions of its likeliest parents, the likeliest first; −1 where it has no
            more. Events of a history are not listed.
        probabilities: The probability of each of those.
    """

    background: Float[np.ndarray, " events"]
    parents: Int[np.ndarray, "events rank"]
    probabilities: Float[np.ndarray, "events rank"]
    _triggered: Float[np.ndarray, "draw type"] = field(kw_only=True)
    _sequences: Sequences = field(kw_only=True)

    @property
    def triggered_share(self) -> float:
        """The expected share of the events that earlier ones caused."""
        return float(1 - self.background.mean())

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return each type's triggered share, with `lower` and `upper` if the draws vary."""
        counts = self._sequences.counts
        shares = self._triggered[:, counts > 0] / counts[counts > 0]
        columns = {"events": counts[counts > 0], "triggered_share": shares.mean(axis=0)}
        if np.ptp(shares, axis=0).any():
            lower, upper = np.quantile(shares, check_level(level), axis=0)
            columns |= {"lower": lower, "upper": upper}
        return pd.DataFrame(columns, label_index(self._sequences.labels, "type")[counts > 0])

    def to_frame(self) -> pd.DataFrame:
        """Return the events, each with its background probability and its likeliest parent."""
        table = self._sequences.to_frame().drop(columns="parent", errors="ignore")
        best = pd.array(self.parents[:, 0], "Int64")
        best[self.parents[:, 0] < 0] = pd.NA
        table = table.assign(background=self.background, parent=best)
        return table.assign(parent_probability=self.probabilities[:, 0])

    def __repr__(self) -> str:
        head = f"{self.triggered_share:.1%} of {len(self.background):,} events were triggered"
        return f"{head}\n\n{self.summary().round(3).to_string(max_rows=40)}"


def _candidates(
    causes: Causes, params: Params, sequences: Sequences, depth: int
) -> Iterator[tuple[Positions, Positions, Positions]]:
    """Yield children with their last, second last, ... earlier event in each of `causes.lines`.

    Each batch holds the children's ranks among the scored events, and then the positions of the
    children and of their candidate parents among all events.
    """
    size = len(sequences.times)
    children = np.flatnonzero(sequences.scored)
    before = sequences.first_of_ties[children]
    sequence = sequences.sequence
    if causes.candidates:
        for parent in causes.candidates(params).T:
            rows = np.flatnonzero((parent >= 0) & sequences.scored[parent])
            yield rows, children[rows], parent[rows]
    for offered, sought in causes.lines:
        wanted = np.broadcast_to(sought, size)[children]
        members = np.flatnonzero(offered == sought) if np.ndim(sought) == 0 else np.arange(size)
        # One integer orders the events by their line, and within it by their position.
        keys = np.sort(offered[members].astype(np.int64) * size + members)
        place = np.searchsorted(keys, wanted.astype(np.int64) * size + before)
        for step in range(1, depth + 1):
            line, parent = np.divmod(keys[np.maximum(place - step, 0)], size)
            sound = (place >= step) & (line == wanted) & (sequence[parent] == sequence[children])
            rows = np.flatnonzero(sound & sequences.scored[parent])
            yield rows, children[rows], parent[rows]


def _strongest(
    causes: Causes, params: Params, sequences: Sequences, count: int
) -> Int[np.ndarray, "events rank"]:
    """Return the earlier events `[event, rank]` that add most to each intensity, in no order."""
    parents = np.full((count, sequences.num_events), -1)
    strengths = np.zeros(parents.shape)
    depth = count * (1 if causes.decreasing else _DEEPER)
    for rows, child, parent in _candidates(causes, params, sequences, depth):
        strength = causes.excitation(params, child, parent)
        so_far = strengths[:, rows]
        better = (strength > so_far.min(axis=0)) & (parents[:, rows] != parent).all(axis=0)
        weakest = so_far[:, better].argmin(axis=0)
        parents[weakest, rows[better]] = parent[better]
        strengths[weakest, rows[better]] = strength[better]
    return parents.T


@in_float64
def attribution(
    causes: Causes, params: Params, draws: Params, sequences: Sequences, num_parents: int
) -> Attribution:
    """Pick the likeliest parents at `params`, and average their probabilities over the draws.

    Under one draw an event is background with probability baseline/intensity, and the child of an
    earlier event with probability excitation/intensity.
    """
    if not sequences.num_events:
        raise ValueError("There are no events to attribute.")
    parents = _strongest(causes, params, sequences, num_parents)
    children = np.flatnonzero(sequences.scored)
    rows, ranks = np.nonzero(parents >= 0)
    types = sequences.types[children]
    pair_children = children[rows]
    pair_parents = parents[rows, ranks]
    background = np.zeros(len(children))
    totals = np.zeros(len(rows))
    triggered = []
    for draw in each_draw(draws):
        baseline, intensity = causes.rates(draw)
        # An event that could not have happened has no cause among the others.
        share = np.divide(baseline, intensity, out=np.ones(len(children)), where=intensity > 0)
        excitation = causes.excitation(draw, pair_children, pair_parents)
        totals += excitation / np.maximum(intensity, _TINY)[rows]
        background += share
        triggered.append(np.bincount(types, 1 - share, len(sequences.labels)))
    probabilities = np.zeros(parents.shape)
    probabilities[rows, ranks] = totals / num_draws(draws)
    order = np.argsort(np.where(parents >= 0, -probabilities, 1), axis=1, kind="stable")
    position = renumbered(sequences.scored)
    return Attribution(
        background / num_draws(draws),
        position[np.take_along_axis(parents, order, axis=1)],
        np.take_along_axis(probabilities, order, axis=1),
        _triggered=np.array(triggered),
        _sequences=sequences,
    )
