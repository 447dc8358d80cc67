"""The counts of all sequences as one table, with a row for each bin."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.bins import SLACK, Grid
from hawkes_ppl.events.clock import Clock

_NEEDS_BINS = (
    "DiscreteHawkes takes counts in bins of one length. Read a table of counts with "
    "hp.read_events(file, count=...), or give single events a resolution=, such as '1D' (on the "
    "command line, --count or --time-resolution). For exact times use hp.Hawkes."
)
_MEAN_MONTH = "730.485h"


def grid_of(sequences: Sequences, bin_length: float | None) -> Grid:
    """Return the bins of the counts. An empty window has those of the model, or of length 1."""
    windows = [
        part for events in sequences for part in (events, events.history) if part is not None
    ]
    grids = [events._grid for events in windows if events._grid or len(events)]
    if None in grids or len({(grid.kind, round(grid.step, 9)) for grid in grids if grid}) > 1:
        raise ValueError(_NEEDS_BINS)
    first = sequences.items[0]
    of_the_model = Grid.of(bin_length or 1, first._clock)._replace(anchor=first.start)
    grid = next(filter(None, grids), of_the_model)
    step = step_of(grid, first._clock)
    if bin_length and not np.isclose(step, bin_length, atol=0):
        raise ValueError(
            f"These counts are in bins of length {step:g}, and the model's bin_length is "
            f"{bin_length:g}. Add the counts up in those bins, or make a new model."
        )
    return grid


def step_of(grid: Grid, clock: Clock) -> float:
    """Return the usual length of a bin, in the events' unit."""
    if grid.kind == "length":
        return grid.step
    return grid.step * clock.number(pd.Timedelta("1D" if grid.kind == "days" else _MEAN_MONTH), "")


def days_in(length: float, clock: Clock) -> float | None:
    """Return a length in days, if the unit of time is known."""
    return clock.durations(np.array([length]))[0] / pd.Timedelta("1D") if clock.unit else None


def on_grid(events: Events, grid: Grid) -> Events:
    """Return a sequence together with its history, with its bins even if it has no events."""
    whole = events._with_history()
    known = whole._grid or (events.history and events.history._grid)
    whole = whole._replace(_grid=known or grid._replace(anchor=whole.start))
    assert whole._grid is not None
    for time in {whole.start, events.start, whole.end}:
        edges = whole._grid.edges(time, time, whole._clock)
        if not np.any(np.abs(edges - time) <= 2 * SLACK * step_of(grid, whole._clock)):
            raise ValueError(
                f"The window has an end at {whole._clock.show(time)}, which is inside a bin. "
                "Begin and end it with whole bins."
            )
    return whole


class Table(NamedTuple):
    """The bins of each sequence, after those of its history.

    Attributes:
        counts: 0 where nothing is known.
        reported: The share of a bin's cases that its count has by now; 0 in a gap.
        in_window: False in a history, which is not scored.
        age: The number of earlier bins in the same sequence.
    """

    begins: Float[np.ndarray, " rows"]
    widths: Float[np.ndarray, " rows"]
    counts: Float[np.ndarray, "rows type"]
    reported: Float[np.ndarray, "rows type"]
    in_window: Bool[np.ndarray, " rows"]
    age: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, whole: Events, start: float) -> "Table":
        """Tabulate the result of `on_grid`, whose own window begins at `start`."""
        edges = whole._edges()
        counts = whole._counts()
        num_bins = len(counts) if whole.end > whole.start else 0
        table = cls(
            begins=edges[:-1],
            widths=np.diff(edges),
            counts=np.nan_to_num(counts),
            reported=np.isfinite(counts).astype(float),
            in_window=edges[:-1] + edges[1:] > 2 * start,
            age=np.arange(len(counts)),
        )
        return cls._make(column[:num_bins] for column in table)

    @classmethod
    def joined(cls, tables: "list[Table]") -> "Table":
        """Lay tables end to end."""
        return cls._make(map(np.concatenate, zip(*tables, strict=True)))

    @property
    def middles(self) -> Float[np.ndarray, " rows"]:
        """The times at which a baseline or a modulation is read."""
        return self.begins + self.widths / 2

    @property
    def scored(self) -> Bool[np.ndarray, "rows type"]:
        """The counts that the likelihood includes."""
        return self.in_window[:, None] & (self.reported > 0)

    @property
    def incomplete(self) -> Int[np.ndarray, " incomplete"]:
        """The rows in which some cases are unreported."""
        return np.flatnonzero(np.any(self.reported < 1, axis=1))

    def followed_by(self, edges: Float[np.ndarray, " bin+1"]) -> "Table":
        """Append bins of which nothing is known."""
        count = len(edges) - 1
        nothing = np.zeros((count, self.counts.shape[1]))
        age = len(self.age) + np.arange(count)
        later = Table(edges[:-1], np.diff(edges), nothing, nothing, np.ones(count, bool), age)
        return Table.joined([self._replace(in_window=np.zeros_like(self.in_window)), later])

    def lagged(
        self, rows: Int[np.ndarray, " some"], num_lags: int
    ) -> Float[np.ndarray, "some type lag"]:
        """Return the counts 1, 2, ... bins before some rows; 0 before a sequence begins."""
        lags = np.arange(1, num_lags + 1)
        exists = lags <= self.age[rows, None]
        return (self.counts[(rows[:, None] - lags) * exists] * exists[..., None]).mT
