"""The state of the system that events happen in."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from hawkes_ppl.errors import check_count, listing
from hawkes_ppl.events.columns import as_column, refuse_rows
from hawkes_ppl.events.labels import Labels, as_labels, encode, factorize, in_order, positions


class States(NamedTuple):
    """The states of a sequence, as positions in `labels`."""

    after: Int[np.ndarray, " events"] | None
    initial: int | None  # None leaves it to the first event
    labels: Labels


def encode_states(
    states: Any, initial: Hashable, labels: Iterable[Hashable] | None, length: int, past: States
) -> States:
    """Check a user's states. Of a history, `past.initial` is the state that it ends in."""
    if states is None:
        if length and (initial is not None or labels is not None or past.labels):
            raise ValueError("The events have no states. Pass the state after each as states=.")
        if initial is None and labels is None and not past.labels:
            return States(None, None, ())
    column = as_column([] if states is None else states, "states", length)
    if labels is None and isinstance(column, pd.CategoricalIndex) and not past.labels:
        labels = column.categories
    if labels is None:
        _, distinct = factorize(column, "state")
        occurring = set(distinct)
        if initial is not None:
            occurring.add(initial)
        labels = past.labels + in_order(occurring - set(past.labels))
    labels = as_labels(labels)
    after, _ = encode(column, "state", labels, keyword="state_labels")
    if past.initial is not None:
        last = past.labels[past.initial]
        if initial is not None and initial != last:
            raise ValueError(
                f"The history ends in the state {last!r}, but initial_state={initial!r}. "
                "Leave initial_state out."
            )
        initial = last
    if initial is None:
        return States(after, None, labels)
    first = int(positions([initial], labels)[0])
    if first < 0:
        raise ValueError(
            f"initial_state={initial!r} is not among {listing(labels)}. Add it to state_labels."
        )
    return States(after, first, labels)


def bin_states(
    values: Any, bins: Any, *, labels: Iterable[Hashable] | None = None
) -> pd.Categorical:
    """Cut a continuous column, such as a magnitude or an imbalance, into states.

    Args:
        bins: The rising values at which the next state begins. Or the number of states, which
            then hold equal shares of the values: bin all the data before you split them.
        labels: For the states, lowest first. By default they spell out the ranges.

    >>> bin_states([3.1, 4.0, 6.5], [4, 6]).tolist()
    ['< 4', '4 to 6', '>= 6']
    """
    column = as_column(values, "values")
    numbers = np.asarray(pd.to_numeric(column, errors="coerce"), float)
    refuse_rows(np.isnan(numbers), column, "A state is not a number", "Correct or remove the row.")
    if np.ndim(bins) == 0:
        count = check_count("bins (a number of states; give edges as a list)", bins, least=2)
        distinct = np.unique(numbers)
        if len(distinct) < 2:
            raise ValueError("The values are all the same, so they make only one state.")
        # The lowest state keeps the smallest value, however common that is.
        quantiles = np.quantile(numbers, np.arange(1, count) / count)
        edges = np.unique(np.maximum(quantiles, distinct[1]))
    else:
        edges = np.asarray(bins, float)
    if edges.ndim != 1 or not len(edges) or not np.all(np.diff(edges, prepend=-np.inf) > 0):
        raise ValueError(f"The edges of the states must be rising numbers, not {bins!r}.")
    # As few digits as tell the edges apart.
    digits = next(n for n in range(4, 18) if len({f"{edge:.{n}g}" for edge in edges}) == len(edges))
    shown = [f"{edge:.{digits}g}" for edge in edges]
    ranges = [
        f"< {shown[0]}",
        *(f"{low} to {high}" for low, high in pairwise(shown)),
        f">= {shown[-1]}",
    ]
    labels = as_labels(ranges if labels is None else labels)
    if len(labels) != len(ranges):
        raise ValueError(f"labels has {len(labels)} entries, but the states are {listing(ranges)}.")
    return pd.Categorical.from_codes(np.searchsorted(edges, numbers, "right"), labels, ordered=True)
