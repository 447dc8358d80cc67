"""Labels of any kind, as positions in an ordered tuple."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events.columns import as_column, refuse_rows

Labels = tuple[Hashable, ...]


def as_labels(labels: Iterable[Hashable]) -> Labels:
    """Return distinct labels, as plain Python values."""
    column = as_column(labels, "labels")
    if column.has_duplicates:
        repeated = listing(column[column.duplicated()].unique().tolist())
        raise ValueError(f"labels names {repeated} more than once. List each label once.")
    return tuple(column.tolist())


def label_index(labels: Iterable[Hashable], name: str | None = None) -> pd.Index:
    """Return labels as a flat index, even if they are tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def in_order(labels: Iterable[Any]) -> Labels:
    """Return distinct labels, sorted; by kind first, where kinds do not compare."""
    distinct = set(labels)
    try:
        return tuple(sorted(distinct))
    except TypeError:
        return tuple(sorted(distinct, key=lambda label: (type(label).__name__, str(label))))


def factorize(column: pd.Index, what: str) -> tuple[Int[np.ndarray, " rows"], list[Hashable]]:
    """Return each row's position among the distinct values. A missing value is an error."""
    if isinstance(column, pd.CategoricalIndex) and len(column) and column.codes.min() >= 0:
        codes = column.codes
        distinct = column.categories
        # The first rows mostly show that every category occurs, which spares a pass over all.
        if len(pd.unique(codes[: 20 * len(distinct) + 1000])) == len(distinct):
            return codes, distinct.tolist()
    codes, distinct = pd.factorize(column)
    refuse_rows(codes < 0, column, f"A {what} is missing", "Fill it in, or remove the row.")
    return codes, distinct.tolist()


def positions(sought: Sequence[Hashable], labels: Labels) -> Int[np.ndarray, " sought"]:
    """Return the position of each sought label in `labels`, or −1."""
    lookup = {label: position for position, label in enumerate(labels)}
    return np.array([lookup.get(label, -1) for label in sought], np.int64)


def encode(
    column: pd.Index, what: str, labels: Labels | None, known: Labels = (), keyword: str = "labels"
) -> tuple[Int[np.ndarray, " rows"], Labels]:
    """Return positions in `labels`: by default the `known` ones and then the rest, sorted."""
    codes, distinct = factorize(column, what)
    if labels is None:
        labels = known + in_order(set(distinct) - set(known))
    places = positions(distinct, labels)
    codes = codes.astype(np.int64) if np.array_equal(places, range(len(places))) else places[codes]
    remedy = f"The labels are {listing(labels)}: add it to them, or leave {keyword} out."
    if np.any(places < 0):
        refuse_rows(codes < 0, column, f"A {what} is not among the labels", remedy)
    return codes, labels
