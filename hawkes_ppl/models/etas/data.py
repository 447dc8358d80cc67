"""The arrays that the ETAS likelihood needs, built once in NumPy."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.events.rows import MARKS, join
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.incompleteness import Periods
from hawkes_ppl.models.etas.joined import Parts
from hawkes_ppl.models.etas.parts.magnitudes import GutenbergRichter
from hawkes_ppl.models.etas.rate_cells import RateCells, Spans, durations_by_deficit
from hawkes_ppl.models.etas.separable import EventRows, Separable
from hawkes_ppl.models.space.background import BackgroundMap
from hawkes_ppl.models.space.distances import positions_of
from hawkes_ppl.models.space.edge_correction import BorderRule, border_rule
from hawkes_ppl.models.space.outside import outside_of
from hawkes_ppl.models.space.pairs import TILE, Pairs, PossibleParents
from hawkes_ppl.models.space.tree import Tree
from hawkes_ppl.numerics.indices import first_of_runs
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.platform import chunk_size

_STEPS_AT_ONCE = 256
_ROUGH_ALPHA = 1.3  # by which the tree weighs the events, whatever the parameters


class Steps(NamedTuple):
    """The events and any further times, through which the sums of exponentials are scanned."""

    gap: Float[Any, "blocks steps"]  # since the step before; ∞ where a sequence begins
    at: Int[Any, " rows"]  # each row's step
    arrives: Int[Any, " rows"]  # the first step that is later than it
    length: Float[Any, " steps"] | None = None  # of the gap, if it lies in a window
    deficit: Float[Any, " steps"] | None = None  # in the gap


class Catalogue(NamedTuple):
    """All that the likelihood needs. Without space it has `steps`, and with space `pairs`."""

    kernel: Separable
    rows: EventRows
    real: Bool[Any, " rows"]  # False for padding
    scored: Bool[Any, " rows"]
    ages: Float[Any, "side rows"]  # at the window's end and, with a history, at its start
    duration: Float[Any, ""]
    horizon: Float[Any, ""]
    magnitudes: GutenbergRichter
    background: Float[Any, " rows"] | None = None  # its density
    border: BorderRule | None = None
    steps: Steps | None = None
    pairs: Pairs | None = None
    cells: RateCells | None = None  # if μ varies


def _ties(times: np.ndarray, sequence: np.ndarray) -> Bool[np.ndarray, " rows"]:
    return (np.diff(times, prepend=np.nan) == 0) & (np.diff(sequence, prepend=-1) == 0)


def _capacity(size: int, block: int) -> int:
    return -(-bucket(size + 1) // block) * block


class Builder:
    """The events of some sequences, merged with those outside the region.

    Attributes:
        row_of: The row of each of the sequences' own events.
    """

    def __init__(self, parts: Parts, sequences: Sequences) -> None:
        self.parts = parts
        self._is_incomplete = parts.magnitudes.incompleteness is not None
        self.sequences = sequences
        outside = {k: part for k, events in enumerate(sequences) if (part := outside_of(events))}
        windows = [*sequences.wholes, *outside.values()]
        count = len(sequences.times)
        more = np.repeat(list(outside), list(map(len, outside.values()))).astype(int)
        sequence = np.append(sequences.sequence, more)
        times = join(windows, "times")
        order = np.lexsort((times, sequence)) if outside else np.arange(count)
        self.row_of = np.argsort(order)[:count] if outside else order
        self.times = times[order]
        self.sequence = sequence[order]
        self.scored = pad(sequences.scored, len(order))[order]
        marks = {name: join(windows, name) if len(order) else np.zeros((0, 2)) for name in MARKS}
        self.magnitudes = marks["magnitudes"].ravel()[order] - parts.magnitudes.minimum
        self.locations: Any = marks["locations"][order] if parts.region else None
        self.capacity = _capacity(max(len(order), sequences._min_events), TILE)
        self.first = self.sequence.searchsorted(np.arange(len(sequences)))[self.sequence]
        self.before = first_of_runs(_ties(self.times, self.sequence))

    @cached_property
    def _periods(self) -> list[Periods]:
        return [self.parts.magnitudes.periods(events) for events in self.sequences]

    def _deficit(self, times: np.ndarray, sequence: np.ndarray) -> np.ndarray | None:
        if not self._is_incomplete:
            return None
        by_sequence = np.split(times, sequence.searchsorted(np.arange(1, len(self.sequences))))
        return np.concatenate(list(map(Periods.deficit, self._periods, by_sequence)))

    @cached_property
    def rows(self) -> EventRows:
        """The events, with no padding."""
        time = self.times - self.sequences.origins[self.sequence]
        coarse = time.astype(np.float32).astype(float)
        region = self.parts.region
        return EventRows(
            time=np.stack([coarse, time - coarse]),
            magnitude=self.magnitudes,
            deficit=self._deficit(self.times, self.sequence),
            position=positions_of(region, self.locations) if region else None,
            first=self.first.astype(np.int32),
            before=self.before.astype(np.int32),
        )

    @cached_property
    def tree(self) -> Tree:
        """The k-d tree of the rows, with the sequences laid end to end in time."""
        lengths = self.sequences.ends - self.sequences.origins
        time = self.rows.time.sum(axis=0) + (np.cumsum(lengths) - lengths)[self.sequence]
        space = [] if self.rows.position is None else [x for x in self.rows.position if np.ptp(x)]
        return Tree(np.column_stack([time, *space]), _ROUGH_ALPHA * self.magnitudes)

    def steps(
        self, whole: bool, at: Float[np.ndarray, " at"] | tuple[()] = ()
    ) -> tuple[Steps, Int[np.ndarray, " at"]]:
        """Return the steps, and those of the times `at` in the first sequence.

        With `whole` they cover the windows, and have the borders of the incomplete periods.
        """
        sequences = self.sequences
        count = len(self.times)
        more = [(np.asarray(at, float), 0)]
        for k, events in enumerate(sequences if whole else ()):
            falls = self._periods[k].ends() if self._is_incomplete else np.zeros(0)
            more.append((np.append(falls[falls < events.end], [events.start, events.end]), k))
        times = np.concatenate([self.times, *(x for x, _ in more)])
        sequence = np.concatenate([self.sequence, *(np.full(len(x), k) for x, k in more)])
        place = np.arange(len(times))
        if len(times) > count:
            order = np.lexsort((times, sequence))
            times = times[order]
            sequence = sequence[order]
            place = np.argsort(order)
        begins = np.diff(sequence, prepend=-1) > 0
        block = chunk_size(_STEPS_AT_ONCE)
        gap = np.where(begins, np.inf, np.diff(times, prepend=0))
        size = _capacity(max(len(times), sequences._min_events * (1 + whole)), block)
        fresh = ~_ties(times, sequence)
        later = np.append(np.flatnonzero(fresh), len(times))[np.cumsum(fresh)]
        steps = Steps(
            gap=pad(gap, size, np.inf).reshape(-1, block),
            at=pad(place[:count], self.capacity, size - 1).astype(np.int32),
            arrives=pad(later[place[:count]], self.capacity, size - 1).astype(np.int32),
        )
        if whole:
            inside = (
                ~begins & (times > sequences.starts[sequence]) & (times <= sequences.ends[sequence])
            )
            deficit = self._deficit(times, sequence)
            steps = steps._replace(length=pad(np.where(inside, gap, 0), size))
            steps = steps._replace(deficit=None if deficit is None else pad(deficit, size))
        return steps, place[count : count + len(at)]

    @property
    def possible_parents(self) -> PossibleParents:
        """The scored rows, and the range of each row's parents."""
        return PossibleParents(self.scored, self.first, self.before)

    @property
    def pairs_per_event(self) -> int | None:
        """The number of pairs that are sampled for each event, or None if all are summed."""
        return self.possible_parents.sample_size(self.parts.pairs_per_event)

    def pairs(self) -> Pairs:
        """Return all pairs of the scored events, or else a stratified sample of them."""
        if count := self.pairs_per_event:
            return self.possible_parents.sampled_pairs(self.tree, count, self.capacity)
        return self.possible_parents.all_pairs(self.capacity)

    def background(self, background_map: BackgroundMap | None) -> Float[np.ndarray, " rows"] | None:
        """Return a map's density at the rows."""
        if background_map is None:
            return None
        return pad(background_map.density(self.locations), self.capacity, 1)

    def spans(self) -> list[Spans]:
        """Return each window's intervals in which both μ and the completeness are constant."""
        baseline = self.parts.background_rate.baseline
        return [
            Spans.of(baseline, events, self._periods[k] if self._is_incomplete else None)
            for k, events in enumerate(self.sequences)
        ]

    def cells(self) -> RateCells | None:
        """Return the cells of μ, or None if it is constant. Only a scored row's cell is used."""
        cells = self.parts.background_rate.baseline._cells(self.sequences)
        if cells is None:
            return None
        of_row = np.zeros(self.capacity, np.int32)
        of_row[self.row_of] = cells.of_event
        durations, deficits = durations_by_deficit(self.spans(), cells.size)
        return RateCells(of_row, durations, deficits, cells.covariates)

    def catalogue(self, sums: bool = True) -> Catalogue:
        """Return the arrays; without `sums`, all but those for the intensity at the events."""
        sequences = self.sequences
        parts = self.parts
        size = self.capacity
        ages = np.maximum(
            np.stack([sequences.ends, sequences.starts])[:, self.sequence] - self.times, 0
        )
        num_sides = 2 if ages[1].any() else 1
        data = Catalogue(
            kernel=parts.kernel,
            rows=jax.tree.map(lambda x: np.ascontiguousarray(pad(x.T, size).T), self.rows),
            real=np.arange(size) < len(self.times),
            scored=pad(self.scored, size),
            ages=np.pad(ages[:num_sides], [(0, 0), (0, size - len(self.times))]),
            duration=np.float64(sequences.duration),
            horizon=np.float64(ages.max(initial=0)),
            magnitudes=parts.magnitudes.distribution,
            background=self.background(parts.background_map),
            cells=self.cells() if sums else None,
        )
        if region := parts.region:
            rule = BorderRule._make(pad(x, size) for x in border_rule(region, self.locations))
            data = data._replace(border=rule, pairs=self.pairs() if sums else None)
        if self._is_incomplete or (sums and not region):
            data = data._replace(steps=self.steps(self._is_incomplete)[0])
        return data
