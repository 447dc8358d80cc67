"""The arguments and the catalogues that ETAS refuses."""

import numbers
from collections.abc import Collection

import numpy as np

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.completeness import are_placeholders
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING


def check_magnitude(name: str, value: object, least: float = -100) -> None:
    """Refuse an argument that is neither a magnitude nor None."""
    if value is not None and not (isinstance(value, numbers.Real) and least <= float(value) < 1e3):
        raise ValueError(f"{name} must be a magnitude or None, not {value!r}.")


def check_columns(sequences: Sequences, space: bool, geographic: bool | None) -> None:
    """Refuse events of several types, and those that lack a mark which the model needs."""
    if len(sequences.labels) > 1:
        raise ValueError("ETAS has one type of event. Use hp.Hawkes(productivity='exponential').")
    if len(sequences.times) and sequences.magnitudes is None:
        raise ValueError("ETAS needs every event's magnitude. Read them with magnitude=.")
    if not space:
        return
    if len(sequences.times) and sequences.locations is None:
        raise ValueError(
            "space=True needs every event's location. Read them with longitude= and latitude=, "
            "or with x= and y=."
        )
    kinds = {whole.geographic for whole in sequences.wholes if len(whole)} | {geographic}
    if kinds >= {True, False}:
        raise ValueError("Some locations are in degrees and others planar. Read them all alike.")


def check_selected(selected: Sequences, fixed: Collection[str]) -> None:
    """Refuse a selection of events from which the free parameters cannot be estimated."""
    if not selected.num_events:
        raise ValueError(
            f"No event is left to score. {' '.join(selected._notes)} Check min_magnitude and "
            "the region, and that longitudes and latitudes are not swapped."
        )
    assert selected.magnitudes is not None
    if not np.ptp(selected.magnitudes) and not {"alpha", "b"} <= set(fixed):
        raise ValueError(
            "All magnitudes are equal, so they say nothing of alpha and b. Fix both, or use "
            "hp.Hawkes('power-law')."
        )


def refuse_placeholders(recorded: Sequences, minimum: float) -> None:
    """Refuse a value that stands for an unknown magnitude, unless the threshold drops it."""
    if recorded.magnitudes is None:
        return
    known = np.flatnonzero(~np.isnan(recorded.magnitudes))
    values = recorded.magnitudes[known]
    places = known[are_placeholders(values) & (values >= minimum - ROUNDING)]
    if not len(places):
        return
    first = places[0]
    sequence = recorded.sequence[first]
    row = first - recorded.sequence.searchsorted(sequence) + 1
    where = f" of the sequence {recorded.names[sequence]!r}" if len(recorded) > 1 else ""
    time = recorded.wholes[sequence]._clock.show(recorded.times[first])
    others = f"; {len(places):,} rows are like it" if len(places) > 1 else ""
    raise ValueError(
        f"The magnitude {recorded.magnitudes[first]:g} in row {row}{where}, counted in order of "
        f"time (at {time}{others}), is no earthquake's, and looks like a placeholder for an "
        "unknown one. Leave its cell empty, or remove the row. If it is real, pass a max_magnitude."
    )
