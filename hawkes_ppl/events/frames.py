"""A window's events as a table, in the form in which they came."""

import pandas as pd

from hawkes_ppl.events.clock import Clock
from hawkes_ppl.events.labels import Labels, label_index
from hawkes_ppl.events.marks import coordinate_names
from hawkes_ppl.events.rows import Rows


def as_frame(
    rows: Rows, clock: Clock, labels: Labels, state_labels: Labels, geographic: bool
) -> pd.DataFrame:
    """Return a row for each event, and a column for all that the events carry."""
    column = rows.per_event
    names = label_index(labels)
    frame = pd.DataFrame({"time": clock.calendar(column("times")), "type": names[column("types")]})
    if rows.destinations is not None:
        frame = frame.rename(columns={"type": "source"})
        frame["destination"] = names[column("destinations")]
    if rows.states is not None:
        frame["state"] = label_index(state_labels)[column("states")]
    if rows.jumps is not None:
        frame[[f"jump[{label}]" for label in labels]] = column("jumps")
    if rows.resolution is not None:
        frame["resolution"] = column("resolution")
    if rows.magnitudes is not None:
        frame["magnitude"] = column("magnitudes")
    if rows.locations is not None:
        frame[list(coordinate_names(geographic))] = column("locations")
    return frame
