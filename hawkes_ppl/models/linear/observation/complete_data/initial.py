"""The initial states of the samplers of missing events, and their capacities, in NumPy."""

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Sequences
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.models.linear.default_priors import mean_rates
from hawkes_ppl.models.linear.observation.complete_data.buffer import (
    MOST_EVENTS,
    Buffer,
    check_capacity,
)
from hawkes_ppl.models.linear.observation.complete_data.observed import ObservedData
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics.padding import bucket
from hawkes_ppl.numerics.spectrum import radii

SomeEvents = tuple[Float[np.ndarray, " events"], Int[np.ndarray, " events"]]  # times and groups

NOTHING: SomeEvents = (np.zeros(0), np.zeros(0, int))
_GENERATIONS = 10  # of ancestors, at most


def _gaps(observed: ObservedData) -> Gaps:
    real = slice(observed.first_gap[-1])
    return Gaps(observed.gap_group[real], observed.gap_low[real], observed.gap_high[real])


def _observed(observed: ObservedData) -> SomeEvents:
    real = observed.group < observed.none
    return observed.time[real], observed.group[real]


def _choose(
    running: Float[np.ndarray, "rows options"], row: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw an option for each row, from cumulative weights."""
    rows, options = running.shape
    keys = (np.arange(rows)[:, None] + 1j * running).ravel()
    point = (1 - rng.random(len(row))) * running[row, -1]
    return np.searchsorted(keys, row + 1j * point) - row * options


def descendants(
    process: LinearProcess, observed: ObservedData, rng: np.random.Generator
) -> Int[np.ndarray, " events"]:
    """Simulate the missing events once, and return their groups. An explosion is an error."""
    size = observed.num_types
    gaps = _gaps(observed)
    running = process.branching.T.cumsum(1)

    def draw_children(means: np.ndarray) -> np.ndarray:
        if means.sum() + sum(map(len, found)) > MOST_EVENTS + 10 * len(observed.time):
            unseen = np.unique(gaps.type % size)
            radius = radii(process.branching[np.ix_(unseen, unseen)])
            raise TooManyEventsError(
                f"The missing events explode: a draw has more than {MOST_EVENTS:,}. The spectral "
                f"radius among the types with gaps is {radius:.4g}. Lower the branching ratios "
                "or the baselines, or check the unit of the gaps."
            )
        return np.repeat(np.arange(len(means)), rng.poisson(means))

    found: list[np.ndarray] = []
    gap = draw_children(observed.immigrants(process)[: len(gaps.type)])
    found.append(gaps.type[gap])
    immigrants = rng.uniform(gaps.low[gap], gaps.high[gap]), found[0]
    time, group = map(np.append, _observed(observed), immigrants)
    while len(time):
        parent = draw_children(running[group % size, -1])
        source = group[parent] % size
        target = _choose(running, source, rng)
        params = process.kernel_at(target, source)
        levels = -rng.exponential(size=len(parent))
        time = time[parent] + process.kernel.inverse_log_survival(params, levels, np)
        group = group[parent] - source + target
        hidden = gaps.cover(group, time)
        time = time[hidden]
        group = group[hidden]
        found.append(group)
    return np.concatenate(found)


def initial_ancestors(
    process: LinearProcess, observed: ObservedData, rng: np.random.Generator
) -> SomeEvents:
    """Draw missing ancestors of the observed events backward, with each type at its mean rate.

    A chain drops spare ancestors quickly, but may wait long for one that is rare under the prior.
    """
    size = observed.num_types
    gaps = _gaps(observed)
    rates = baseline = process.baseline.reshape(size, -1).mean(axis=1)
    for _ in range(_GENERATIONS):
        rates = baseline + process.branching @ rates
    running = np.cumsum(np.column_stack([process.branching * rates, baseline + 1e-300]), axis=1)
    (time, group) = _observed(observed)
    found = []
    for _ in range(_GENERATIONS):
        source = _choose(running, group % size, rng)
        time, group, source = (column[source < size] for column in (time, group, source))
        params = process.kernel_at(group % size, source)
        mass = -np.expm1(process.kernel.log_survival(params, time, np))
        levels = np.log1p(-rng.random(len(time)) * mass)
        time = time - process.kernel.inverse_log_survival(params, levels, np)
        group = group - group % size + source
        hidden = gaps.cover(group, time)
        time = time[hidden]
        group = group[hidden]
        found.append((time, group))
    times, groups = zip(*found, strict=True)
    return np.concatenate(times), np.concatenate(groups)


def buffer_for(
    observed: ObservedData, kept: SomeEvents, expected: np.ndarray, least: int = 0
) -> Buffer:
    """Return a buffer of the `kept` events, with ample capacity for ones like the `expected`."""
    degree = np.diff(observed.first_link)
    groups = np.append(kept[1], expected).astype(int)
    count = len(groups) + 6 * np.sqrt(len(groups)) + 12 if observed.first_gap[-1] else 0
    capacity = bucket(max(int(1.2 * count), least), 4)
    typical = degree[groups % observed.num_types].mean() if len(groups) else degree.max()
    observed_pairs = degree[observed.group[observed.scored] % observed.num_types].sum()
    pairs = max(observed_pairs, least * typical) + capacity * typical
    return Buffer.holding(*kept, capacity, bucket(int(pairs), 16))


def _at_mean_rates(observed: ObservedData, sequences: Sequences) -> Int[np.ndarray, " events"]:
    """Return the missing events' groups, if each type keeps its observed rate in its gaps."""
    gaps = _gaps(observed)
    means = mean_rates(sequences)[gaps.type % observed.num_types] * (gaps.high - gaps.low)
    check_capacity(int(means.sum()))
    return np.repeat(gaps.type, np.ceil(means).astype(int))


def buffer_at_mean_rates(
    observed: ObservedData, sequences: Sequences, least: int, process: LinearProcess | None
) -> Buffer:
    """Return a buffer sized for the observed rates. With a process, it starts with ancestors."""
    expected = _at_mean_rates(observed, sequences)
    rng = np.random.default_rng(0)
    empty = buffer_for(observed, NOTHING, expected, least)
    if process is None:
        return empty
    time, group = initial_ancestors(process, observed, rng)
    kept = rng.permutation(len(time))[: len(expected)]
    return Buffer.holding(time[kept], group[kept], len(empty.time), empty.pairs)
