"""The events outside a region, which excite those inside and are not scored."""

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.region import Region
from hawkes_ppl.events.rows import MARKS, PER_EVENT, join
from hawkes_ppl.events.selection import keep


def set_aside(region: Region, events: Events) -> Events:
    """Return the events inside a region. They hold the others, which `outside_of` gives."""

    def is_inside(part: Events) -> Bool[np.ndarray, " events"]:
        assert part.locations is not None
        return region.contains(part.locations)

    whole = events._with_history()
    inside = is_inside(whole)
    if inside.all():
        return events
    parts = [part for part in (outside_of(events), whole._select(~inside)) if part]
    columns = {name: join(parts, name) for name in ("times", "types", *MARKS)}
    outside = whole._emptied(**dict.fromkeys(PER_EVENT) | columns, _outside=None)
    in_order = outside._select(outside.times.argsort())
    return keep(events, is_inside)._replace(_outside=in_order)


def outside_of(events: Events, until: float | None = None) -> Events | None:
    """Return the events that were set aside as outside the region; by default up to the end."""
    part = events
    while part._outside is None:
        if part.history is None:
            return None
        part = part.history
    last = events.end if until is None else until
    return part._outside._select(part._outside.times <= last)
