"""The arrays that the ETAS likelihood needs, built once in NumPy."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.events.rows import MARKS, join
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas import background
from hawkes_ppl.models.etas.background import Components
from hawkes_ppl.models.etas.baseline import RateCells, Spans, durations_by_deficit
from hawkes_ppl.models.etas.border import BorderRule, border_rule
from hawkes_ppl.models.etas.incompleteness import Periods
from hawkes_ppl.models.etas.magnitudes import GutenbergRichter
from hawkes_ppl.models.etas.settings import Settings, outside_of
from hawkes_ppl.models.etas.strata import Tree
from hawkes_ppl.numerics.indices import first_of_runs
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.platform import chunk_size

EXACT_PAIRS = 5_000_000  # up to which a catalogue in space is summed exactly by default
PAIRS_PER_EVENT = 192  # beyond that

TILE = 128
_STEPS_AT_ONCE = 256


class EventRows(NamedTuple):
    """Every event that excites, sequence after sequence and in order of time."""

    time: Float[Any, "2 rows"]  # since the sequence began: to float32's precision, and the rest
    magnitude: Float[Any, " rows"]  # less m₀
    deficit: Float[Any, " rows"] | None  # of the completeness just before it, if that varies
    position: Float[Any, "3 rows"] | None
    first: Int[Any, " rows"]  # its parents lie from this row on
    before: Int[Any, " rows"]  # and before this one


class Steps(NamedTuple):
    """The events and any further times, through which the sums of exponentials are scanned."""

    gap: Float[Any, "blocks steps"]  # since the step before; ∞ where a sequence begins
    at: Int[Any, " rows"]  # each row's step
    arrives: Int[Any, " rows"]  # the first step that is later than it
    length: Float[Any, " steps"] | None = None  # of the gap, if it lies in a window
    deficit: Float[Any, " steps"] | None = None  # in the gap


class Pairs(NamedTuple):
    """Tiles of pairs, each between one block of rows and some of their possible parents."""

    count: Int[Any, ""]
    block: Int[Any, " tiles"]
    parent: Int[Any, "tiles parents #rows"]
    weight: Float[Any, "tiles parents rows"] | None  # how many pairs each stands for


class Catalogue(NamedTuple):
    """All that the likelihood needs. Without space it has `steps`, and with space `pairs`."""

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

    def __init__(self, settings: Settings, sequences: Sequences) -> None:
        self.settings = settings
        self.sequences = sequences
        outside = {k: part for k, events in enumerate(sequences) if (part := outside_of(events))}
        parts = [*sequences.wholes, *outside.values()]
        count = len(sequences.times)
        more = np.repeat(list(outside), list(map(len, outside.values()))).astype(int)
        sequence = np.append(sequences.sequence, more)
        times = join(parts, "times")
        order = np.lexsort((times, sequence)) if outside else np.arange(count)
        self.row_of = np.argsort(order)[:count] if outside else order
        self.times = times[order]
        self.sequence = sequence[order]
        self.scored = pad(sequences.scored, len(order))[order]
        marks = {name: join(parts, name) if len(order) else np.zeros((0, 2)) for name in MARKS}
        self.magnitudes = marks["magnitudes"].ravel()[order] - settings.minimum
        self.locations: Any = marks["locations"][order] if settings.region else None
        self.capacity = _capacity(max(len(order), sequences._min_events), TILE)
        self.first = self.sequence.searchsorted(np.arange(len(sequences)))[self.sequence]
        self.before = first_of_runs(_ties(self.times, self.sequence))

    @cached_property
    def _periods(self) -> list[Periods]:
        return [self.settings.periods(events) for events in self.sequences]

    def _deficit(self, times: np.ndarray, sequence: np.ndarray) -> np.ndarray | None:
        if not self.settings.incompleteness:
            return None
        parts = np.split(times, sequence.searchsorted(np.arange(1, len(self.sequences))))
        return np.concatenate(list(map(Periods.deficit, self._periods, parts)))

    @cached_property
    def rows(self) -> EventRows:
        """The events, with no padding."""
        time = self.times - self.sequences.origins[self.sequence]
        coarse = time.astype(np.float32).astype(float)
        position = None
        if region := self.settings.region:
            position = (region.embed(self.locations) - region.embed(region.bounds.mean(axis=0))).T
        return EventRows(
            time=np.stack([coarse, time - coarse]),
            magnitude=self.magnitudes,
            deficit=self._deficit(self.times, self.sequence),
            position=position,
            first=self.first.astype(np.int32),
            before=self.before.astype(np.int32),
        )

    @cached_property
    def tree(self) -> Tree:
        """The k-d tree of the rows, with the sequences laid end to end in time."""
        lengths = self.sequences.ends - self.sequences.origins
        time = self.rows.time.sum(axis=0) + (np.cumsum(lengths) - lengths)[self.sequence]
        space = [] if self.rows.position is None else [x for x in self.rows.position if np.ptp(x)]
        return Tree(np.column_stack([time, *space]), self.magnitudes)

    def steps(self, whole: bool, at: Any = ()) -> tuple[Steps, Int[np.ndarray, " at"]]:
        """Return the steps, and those of the times `at` in the first sequence.

        With `whole` they cover the windows, and have the borders of the incomplete periods.
        """
        sequences = self.sequences
        count = len(self.times)
        more = [(np.asarray(at, float), 0)]
        for k, events in enumerate(sequences if whole else ()):
            falls = self._periods[k].ends() if self.settings.incompleteness else np.zeros(0)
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
    def pairs_per_event(self) -> int | None:
        """The number of pairs that are sampled for each event, or None if all are summed."""
        possible = (self.before - self.first)[self.scored]
        if requested := self.settings.pairs_per_event:
            return None if possible.max(initial=0) <= requested else requested
        return None if possible.sum() <= EXACT_PAIRS else PAIRS_PER_EVENT

    def sample(self, events: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield parents of some events, and how many each stands for.

        They are the latest few, and one from each stratum of the rest.
        """
        rng = np.random.default_rng(0)
        recent = 1 + np.arange(count // 10)
        done = 0
        older = np.maximum(self.before - len(recent), self.first)
        for nodes, scores in self.tree.strata(events, self.first, older, count - len(recent)):
            batch = events[done : done + len(nodes), None]
            done = done + len(nodes)
            parent, weight = self.tree.sample(rng, nodes)
            latest = self.before[batch] - recent
            weight = np.hstack(
                [latest >= self.first[batch], weight * (scores > 0) * (parent < older[batch])]
            )
            yield (
                np.hstack([np.maximum(latest, 0), parent]).astype(np.int32),
                weight.astype(np.float32),
            )

    def pairs(self) -> Pairs:
        """Return all pairs of the scored events, or else a stratified sample of them."""
        blocks = np.unique(np.flatnonzero(self.scored) // TILE)
        if count := self.pairs_per_event:
            events = np.minimum(blocks[:, None] * TILE + np.arange(TILE), len(self.times) - 1)
            parent, weight = (
                pad(np.concatenate(x).reshape(-1, TILE, count).mT, self.capacity // TILE)
                for x in zip(*self.sample(events.ravel(), count), strict=True)
            )
            return Pairs(np.int32(len(blocks)), pad(blocks, len(parent)), parent, weight)
        tiles = [(k, j) for k in blocks for j in range(self.first[k * TILE] // TILE, k + 1)]
        side = self.capacity // TILE
        capacity = side * (side + 1) // 2 if side <= 32 else bucket(len(tiles))
        block, source = pad(np.array(tiles, np.int32).reshape(-1, 2), capacity).T
        parent = source[:, None, None] * TILE + np.arange(TILE, dtype=np.int32)[:, None]
        return Pairs(np.int32(len(tiles)), block, parent, None)

    def background(self, components: Components | None) -> Float[np.ndarray, " rows"] | None:
        """Return the background's density at the rows."""
        if not (region := self.settings.region):
            return None
        return pad(background.density(region, components, self.locations), self.capacity, 1)

    def spans(self) -> list[Spans]:
        """Return each window's intervals in which both μ and the completeness are constant."""
        baseline = self.settings.baseline
        return [
            Spans.of(baseline, events, self._periods[k] if self.settings.incompleteness else None)
            for k, events in enumerate(self.sequences)
        ]

    def cells(self) -> RateCells | None:
        """Return the cells of μ, or None if it is constant. Only a scored row's cell is used."""
        cells = self.settings.baseline._cells(self.sequences)
        if cells is None:
            return None
        of_row = np.zeros(self.capacity, np.int32)
        of_row[self.row_of] = cells.of_event
        durations, deficits = durations_by_deficit(self.spans(), cells.size)
        return RateCells(of_row, durations, deficits, cells.covariates)

    def catalogue(self, sums: bool = True) -> Catalogue:
        """Return the arrays; without `sums`, all but those for the intensity at the events."""
        sequences = self.sequences
        settings = self.settings
        size = self.capacity
        ages = np.maximum(
            np.stack([sequences.ends, sequences.starts])[:, self.sequence] - self.times, 0
        )
        num_sides = 2 if ages[1].any() else 1
        data = Catalogue(
            rows=jax.tree.map(lambda x: np.ascontiguousarray(pad(x.T, size).T), self.rows),
            real=np.arange(size) < len(self.times),
            scored=pad(self.scored, size),
            ages=np.pad(ages[:num_sides], [(0, 0), (0, size - len(self.times))]),
            duration=np.float64(sequences.duration),
            horizon=np.float64(ages.max(initial=0)),
            magnitudes=settings.magnitudes,
            background=self.background(settings.background),
            cells=self.cells() if sums else None,
        )
        if region := settings.region:
            rule = BorderRule._make(pad(x, size) for x in border_rule(region, self.locations))
            data = data._replace(border=rule, pairs=self.pairs() if sums else None)
        if settings.incompleteness or (sums and not region):
            data = data._replace(steps=self.steps(bool(settings.incompleteness))[0])
        return data
