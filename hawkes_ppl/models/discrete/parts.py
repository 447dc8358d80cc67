"""`Parts`: what a `DiscreteHawkes` is made of, on the bins and the types of some data."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.bins import Grid
from hawkes_ppl.models.discrete import noise
from hawkes_ppl.models.discrete.delays import Probabilities
from hawkes_ppl.models.discrete.renewal import (
    WEEK,
    Calendar,
    CountData,
    Incomplete,
    Positive,
    Setting,
)
from hawkes_ppl.models.discrete.reports import Artefact, with_late_reports, without_artefacts
from hawkes_ppl.models.discrete.table import Table, on_grid
from hawkes_ppl.models.linear.baselines.curve import Curve
from hawkes_ppl.numerics.padding import bucket, pad

_LEAST_ROWS = 16
_LEAST_POSITIVE = 128


@dataclass(frozen=True, eq=False)
class Parts:
    """The model's arguments as arrays.

    Attributes:
        step: The usual length of a bin.
        delays: The probabilities of reporting delays of 0, 1, ... bins, if there are any.
        reported_until: In the form in which the times came, or None for each window's end.
    """

    grid: Grid
    step: float
    setting: Setting
    baseline: Curve
    modulation: Curve
    has_weekdays: bool
    delays: Probabilities | None
    reported_until: object
    artefacts: tuple[Artefact, ...]

    @property
    def num_lags(self) -> int:
        """The longest serial interval, in bins."""
        return len(self.setting.lags)

    def table(self, events: Events) -> Table:
        """Tabulate one sequence after its history."""
        whole = on_grid(events, self.grid)
        table = without_artefacts(Table.of(whole, events.start), whole, self.artefacts)
        if self.delays is None:
            return table
        until = max(whole.end, events._table_end)
        if self.reported_until is not None:
            until = max(whole._clock.number(self.reported_until, "reported_until"), until)
        return with_late_reports(table, whole, self.delays, until, self.step)

    def calendar(self, table: Table, events: Events) -> Calendar:
        """Place a sequence's bins in time. Dates count from Monday, and numbers from 0."""
        weekday = None
        if self.has_weekdays and events._clock.is_calendar:
            weekday = events.calendar(table.middles).day_of_week.to_numpy(int)
        elif self.has_weekdays:
            middles = table.middles + (events._clock.origin or 0)
            weekday = np.floor(middles / self.step).astype(int) % WEEK
        return Calendar(table.widths, np.minimum(table.age, self.num_lags), weekday)

    def _incomplete(self, table: Table, num_rows: int) -> Incomplete | None:
        rows = table.incomplete
        if not len(rows):
            return None
        lag = np.arange(len(table.age))[:, None] - rows
        is_reached = (lag > 0) & (lag <= np.minimum(table.age, self.num_lags)[:, None])
        capacity = bucket(len(rows), 4)
        padded: Int[np.ndarray, "rows incomplete"] = pad((lag * is_reached).T, capacity).T
        return Incomplete(pad(rows, capacity), pad(padded, num_rows))

    def prepare(self, sequences: Sequences) -> CountData:
        """Build the likelihood's arrays."""
        return self.arrays(list(map(self.table, sequences)), list(sequences))

    def arrays(self, tables: list[Table], sequences: list[Events]) -> CountData:
        """Build them from each sequence's table."""
        table = Table.joined(tables)
        num_rows = bucket(len(table.age), _LEAST_ROWS)

        def columns(curve: Curve) -> Float[np.ndarray, "rows term"]:
            by_sequence = []
            for events, of_events in zip(sequences, tables, strict=True):
                # A complete history only excites, so no covariate is needed there.
                is_needed = of_events.in_window | np.any(of_events.reported < 1, axis=1)
                values = np.zeros((len(is_needed), curve.columns.shape[1]))
                values[is_needed] = curve.columns_at(events, of_events.middles[is_needed])
                by_sequence.append(values)
            return pad(np.concatenate(by_sequence), num_rows)

        calendars = list(map(self.calendar, tables, sequences))
        calendar = Calendar._make(
            None if parts[0] is None else pad(np.concatenate(parts), num_rows)
            for parts in zip(*calendars, strict=True)
        )
        lagged = table.lagged(np.arange(len(table.age)), self.num_lags)
        if self.setting.serial is not None:
            lagged = lagged @ self.setting.serial
        cells = np.flatnonzero(table.counts * table.scored)
        # Sizes come in steps of four, so that tables which grow share a compilation for long.
        capacity = num_rows * table.counts.shape[1]
        while capacity >= 4 * max(len(cells), _LEAST_POSITIVE):
            capacity //= 4
        positive = Positive(pad(cells, capacity), pad(table.counts.ravel()[cells], capacity))
        return CountData(
            setting=self.setting,
            calendar=calendar,
            counts=pad(table.counts, num_rows),
            reported=pad(table.reported, num_rows),
            scored=pad(table.scored, num_rows),
            lagged=pad(lagged, num_rows),
            baseline_columns=columns(self.baseline),
            modulation_columns=columns(self.modulation),
            positive=positive,
            incomplete=self._incomplete(table, num_rows),
            log_constant=np.sum(noise.log_constant(table.counts) * table.scored),
        )
