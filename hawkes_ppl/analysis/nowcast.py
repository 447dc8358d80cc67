"""The whole counts of the bins whose cases are not all reported."""

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.forecast import describe_counts
from hawkes_ppl.events import Events
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models.capabilities.counts import Nowcast


def nowcast_table(nowcast: Nowcast, events: Events, level: float) -> pd.DataFrame:
    """Return the table of `Fit.nowcast`."""
    if not len(nowcast.begins):
        raise ValueError(
            "The fit takes every count as complete, so there is nothing to nowcast. Give "
            "DiscreteHawkes a reporting_delay= (on the command line, --reporting-delay)."
        )
    is_incomplete = nowcast.share_reported < 1
    bins, types = np.nonzero(is_incomplete)
    index = events.calendar(nowcast.begins[bins]).rename("time")
    if len(events.labels) > 1:
        index = pd.MultiIndex.from_arrays([index, label_index(events.labels, "type")[types]])
    columns = {
        "reported": nowcast.reported[is_incomplete].astype(np.int64),
        "share_reported": nowcast.share_reported[is_incomplete],
        **describe_counts(nowcast.counts[:, is_incomplete].astype(np.int64), level),
    }
    return pd.DataFrame(columns, index).drop(columns="at_least_one")
