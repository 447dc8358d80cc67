"""A window's types and states as positions in other labels, so that several windows agree."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from hawkes_ppl.errors import listing
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.labels import Labels, positions
from hawkes_ppl.events.rows import Rows


def relabelled(rows: Rows, gaps: Gaps, old: Labels, new: Labels) -> tuple[Rows, Gaps]:
    """Return the rows and the gaps under new labels, which must hold all that are used."""
    moved = positions(old, new)
    columns = (rows.types, rows.destinations, gaps.type)
    used = np.concatenate([column for column in columns if column is not None])
    if np.any(moved[used] < 0):
        unknown = listing(old[code] for code in np.unique(used[moved[used] < 0]))
        raise ValueError(
            f"These events have the label {unknown}, which is not among {listing(new)}. "
            "Give all the data, the training data too, the same labels=."
        )
    jumps = rows.jumps
    if jumps is not None:
        places = positions(new, old)
        if rows.num_events and np.any(places < 0):
            raise ValueError(
                f"These events have jumps for {listing(old)}, but the labels are "
                f"{listing(new)}. Give all the data the same labels=, and a jump for each."
            )
        jumps = jumps[:, places] if rows.num_events else np.empty((0, len(new)))
    destinations = None if rows.destinations is None else moved[rows.destinations]
    rows = replace(rows, types=moved[rows.types], destinations=destinations, jumps=jumps)
    return rows, gaps._replace(type=moved[gaps.type])


def restated(
    states: Int[np.ndarray, " events"], initial: int | None, old: Labels, new: Labels
) -> tuple[Int[np.ndarray, " events"], int | None]:
    """Return the states and the initial one under new labels, which must hold all that are used."""
    moved = positions(old, new)
    used = np.unique(states if initial is None else np.append(states, initial))
    unknown = used[moved[used] < 0]
    if len(unknown):
        raise ValueError(
            f"These events have the state {listing(old[code] for code in unknown)}, "
            f"which is not among {listing(new)}. Give all the data, the training data too, "
            "the same state_labels=."
        )
    return moved[states], None if initial is None else int(moved[initial])
