"""The checks of what a user passes to `Events`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.columns import as_column, refuse_rows
from hawkes_ppl.events.labels import Labels, as_labels, encode, factorize, in_order


def encode_types(
    types: Any, length: int, labels: Iterable[Hashable] | None, known: Labels
) -> tuple[Int[np.ndarray, " events"], Labels]:
    """Return each event's type as a position in the labels, and the labels."""
    chosen = None if labels is None else as_labels(labels)
    if types is not None:
        return encode(as_column(types, "types", length), "type", chosen, known)
    named = chosen or known
    if length and len(named) > 1:
        raise ValueError(f"There are {len(named)} labels but no types. Pass each event's type.")
    return np.zeros(length, np.int64), named or ((0,) if length else ())


def encode_nodes(
    types: Any,
    sources: Any,
    destinations: Any,
    length: int,
    labels: Iterable[Hashable] | None,
    known: Labels,
) -> tuple[Int[np.ndarray, " events"], Int[np.ndarray, " events"], Labels]:
    """Return each event's two nodes as positions in the labels, and the labels."""
    if sources is None or destinations is None:
        present = "destinations" if sources is None else "sources"
        lacking = "sources" if sources is None else "destinations"
        raise ValueError(f"There are {present} but no {lacking}. An edge needs both its nodes.")
    if types is not None:
        raise ValueError("Events have either types, or sources and destinations. Leave one out.")
    columns = {
        "source": as_column(sources, "sources", length),
        "destination": as_column(destinations, "destinations", length),
    }
    if labels is None:
        nodes = {node for what, column in columns.items() for node in factorize(column, what)[1]}
        labels = known + in_order(nodes - set(known))
    labels = as_labels(labels)
    source_codes, _ = encode(columns["source"], "source", labels)
    destination_codes, _ = encode(columns["destination"], "destination", labels)
    return source_codes, destination_codes, labels


def check_jumps(jumps: Any, length: int, labels: Labels) -> Float[np.ndarray, "events target"]:
    """Return a copy of the jumps, with a column for each label."""
    if isinstance(jumps, pd.DataFrame) and set(jumps.columns) == set(labels):
        jumps = jumps[list(labels)]
    try:
        values = np.array(jumps, float)
    except (TypeError, ValueError):
        raise ValueError("jumps must be a table of numbers, with a row for each event.") from None
    shape = (length, len(labels))
    if values.ndim == 1 and len(values) == length and (len(labels) == 1 or not length):
        values = values.reshape(shape)
    if values.shape != shape:
        raise ValueError(
            f"jumps has the shape {values.shape}, but must have the shape {shape}: a row for each "
            "event, and a column for each of the labels."
        )
    bad = ~(np.isfinite(values) & (values >= 0))
    shown = np.where(bad, values, 0).sum(axis=1)
    refuse_rows(bad.any(axis=1), shown, "A jump is negative or not finite", "Correct the row.")
    return values


def _events_lie(count: int | np.integer) -> str:
    return "1 event lies" if count == 1 else f"{count} events lie"


def check_window(
    times: Float[np.ndarray, " events"],
    start: Any,
    end: Any,
    clock: Clock,
    history_end: float | None,
) -> tuple[float, float]:
    """Return the window's start and end, which must hold all the times."""
    if start is None and history_end is not None:
        start = history_end
    if not len(times) and (start is None or end is None):
        raise ValueError("There are no events, so the window is unknown. Pass start and end.")
    low = float(times.min()) if start is None else clock.number(start, "start")
    high = float(times.max()) if end is None else clock.number(end, "end")
    if start is not None and end is not None and high < low:
        raise ValueError(f"end={clock.show(high)} lies before start={clock.show(low)}. Swap them.")
    if history_end is not None and clock.coincide(low, history_end):
        low = history_end
    elif history_end is not None:
        raise ValueError(
            f"The history ends at {clock.show(history_end)}, but start={clock.show(low)}. "
            "Leave start out, or give the history that end."
        )
    if start is not None and np.any(times < low):
        raise ValueError(
            f"{_events_lie(np.count_nonzero(times < low))} before start={clock.show(low)} (the "
            f"first at {clock.show(times.min())}). Pass an earlier start, or leave start out."
        )
    if end is not None and np.any(times > high):
        raise ValueError(
            f"{_events_lie(np.count_nonzero(times > high))} after end={clock.show(high)} (the "
            f"last at {clock.show(times.max())}). Pass a later end, or leave end out."
        )
    return low, high
