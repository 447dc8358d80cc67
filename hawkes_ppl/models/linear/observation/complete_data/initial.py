"""The initial states of the samplers of missing events, and their capacities, in NumPy."""

from typing import NamedTuple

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


class SomeEvents(NamedTuple):
    """Events in no order, and with no padding."""

    time: Float[np.ndarray, " events"]
    group: Int[np.ndarray, " events"]


NOTHING = SomeEvents(np.zeros(0), np.zeros(0, int))
_GENERATIONS = 10  # of ancestors, at most
_SPARE_DEVIATIONS = 6  # of a Poisson count, for which a buffer has room
_SPARE_EVENTS = 12
_SPARE_FACTOR = 1.2


def _gaps(observed: ObservedData) -> Gaps:
    """Return the gaps without their padding, and with groups in the place of types."""
    real = slice(observed.num_gaps)
    return Gaps(observed.gap_group[real], observed.gap_low[real], observed.gap_high[real])


def _observed_events(observed: ObservedData) -> SomeEvents:
    real = observed.group < observed.num_groups
    return SomeEvents(observed.time[real], observed.group[real])


def _choose(
    cumulative: Float[np.ndarray, "rows options"],
    row: Int[np.ndarray, " draws"],
    rng: np.random.Generator,
) -> Int[np.ndarray, " draws"]:
    """Draw an option from each of some rows of cumulative weights."""
    num_rows, num_options = cumulative.shape
    # Complex numbers sort by their real part first, so one search serves all the rows.
    keys = (np.arange(num_rows)[:, None] + 1j * cumulative).ravel()
    point = (1 - rng.random(len(row))) * cumulative[row, -1]
    return np.searchsorted(keys, row + 1j * point) - row * num_options


def _explosion(process: LinearProcess, observed: ObservedData) -> TooManyEventsError:
    gapped_types = np.unique(_gaps(observed).type % observed.num_types)
    radius = radii(process.branching[np.ix_(gapped_types, gapped_types)])
    return TooManyEventsError(
        f"The missing events explode: a draw has more than {MOST_EVENTS:,}. The spectral "
        f"radius among the types with gaps is {radius:.4g}. Lower the branching ratios "
        "or the baselines, or check the unit of the gaps."
    )


def descendants(
    process: LinearProcess, observed: ObservedData, rng: np.random.Generator
) -> Int[np.ndarray, " events"]:
    """Simulate the missing events once, and return their groups. An explosion is an error."""
    num_types = observed.num_types
    gaps = _gaps(observed)
    cumulative_branching = process.branching.T.cumsum(1)
    generations: list[Int[np.ndarray, " events"]] = []

    def draw_children(means: Float[np.ndarray, " parents"]) -> Int[np.ndarray, " children"]:
        if means.sum() + sum(map(len, generations)) > MOST_EVENTS + 10 * len(observed.time):
            raise _explosion(process, observed)
        return np.repeat(np.arange(len(means)), rng.poisson(means))

    gap = draw_children(observed.immigrants_in_gaps(process)[: len(gaps.type)])
    immigrants = SomeEvents(rng.uniform(gaps.low[gap], gaps.high[gap]), gaps.type[gap])
    generations.append(immigrants.group)
    recorded = _observed_events(observed)
    time = np.append(recorded.time, immigrants.time)
    group = np.append(recorded.group, immigrants.group)
    while len(time):
        parent = draw_children(cumulative_branching[group % num_types, -1])
        source = group[parent] % num_types
        target = _choose(cumulative_branching, source, rng)
        kernel_params = process.kernel_at(target, source)
        log_survival = -rng.exponential(size=len(parent))
        time = time[parent] + process.kernel.inverse_log_survival(kernel_params, log_survival, np)
        group = group[parent] - source + target
        in_gap = gaps.cover(group, time)
        time = time[in_gap]
        group = group[in_gap]
        generations.append(group)
    return np.concatenate(generations)


def initial_ancestors(
    process: LinearProcess, observed: ObservedData, rng: np.random.Generator
) -> SomeEvents:
    """Draw missing ancestors of the observed events backward, with each type at its mean rate.

    A chain drops spare ancestors quickly, but may wait long for one that is rare under the prior.
    """
    num_types = observed.num_types
    gaps = _gaps(observed)
    baseline = process.baseline.reshape(num_types, -1).mean(axis=1)
    rates = baseline
    for _ in range(_GENERATIONS):
        rates = baseline + process.branching @ rates
    # The last cause of each target is its baseline.
    causes = np.cumsum(np.column_stack([process.branching * rates, baseline + 1e-300]), axis=1)
    time, group = _observed_events(observed)
    generations = []
    for _ in range(_GENERATIONS):
        source = _choose(causes, group % num_types, rng)
        has_parent = source < num_types
        time, group, source = (column[has_parent] for column in (time, group, source))
        kernel_params = process.kernel_at(group % num_types, source)
        mass_since_origin = -np.expm1(process.kernel.log_survival(kernel_params, time, np))
        log_survival = np.log1p(-rng.random(len(time)) * mass_since_origin)
        time = time - process.kernel.inverse_log_survival(kernel_params, log_survival, np)
        group = group - group % num_types + source
        in_gap = gaps.cover(group, time)
        time = time[in_gap]
        group = group[in_gap]
        generations.append(SomeEvents(time, group))
    return SomeEvents._make(map(np.concatenate, zip(*generations, strict=True)))


def buffer_for(
    observed: ObservedData,
    kept: SomeEvents,
    expected_groups: Int[np.ndarray, " events"],
    least: int = 0,
) -> Buffer:
    """Return a buffer of the `kept` events, with ample capacity for the expected ones too."""
    links_into = np.diff(observed.first_link)
    groups = np.append(kept.group, expected_groups).astype(int)
    count = 0
    if observed.num_gaps:
        count = len(groups) + _SPARE_DEVIATIONS * np.sqrt(len(groups)) + _SPARE_EVENTS
    capacity = bucket(max(int(_SPARE_FACTOR * count), least), 4)
    if len(groups):
        typical_links = links_into[groups % observed.num_types].mean()
    else:
        typical_links = links_into.max()
    observed_pairs = links_into[observed.group[observed.scored] % observed.num_types].sum()
    pairs = max(observed_pairs, least * typical_links) + capacity * typical_links
    return Buffer.holding(kept.time, kept.group, capacity, bucket(int(pairs), 16))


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
    expected_groups = _at_mean_rates(observed, sequences)
    empty = buffer_for(observed, NOTHING, expected_groups, least)
    if process is None:
        return empty
    rng = np.random.default_rng(0)
    time, group = initial_ancestors(process, observed, rng)
    kept = rng.permutation(len(time))[: len(expected_groups)]
    return Buffer.holding(time[kept], group[kept], len(empty.time), empty.pairs)
