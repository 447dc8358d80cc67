"""Where the samplers of missing events start, and how much room they need. On the host."""

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Sequences
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.models.hawkes.missing.buffer import MOST_EVENTS, Buffer, check_room
from hawkes_ppl.models.hawkes.missing.scene import Law, Scene
from hawkes_ppl.models.hawkes.scales import mean_rates
from hawkes_ppl.numerics.padding import bucket
from hawkes_ppl.numerics.spectrum import radii

Found = tuple[Float[np.ndarray, " events"], Int[np.ndarray, " events"]]  # times and groups

NOTHING: Found = (np.zeros(0), np.zeros(0, int))
_GENERATIONS = 10  # of ancestors, at most


def _gaps(scene: Scene) -> Gaps:
    real = slice(scene.first_gap[-1])
    return Gaps(scene.gap_group[real], scene.gap_low[real], scene.gap_high[real])


def _observed(scene: Scene) -> Found:
    return scene.time[scene.group < scene.none], scene.group[scene.group < scene.none]


def _choose(
    running: Float[np.ndarray, "rows options"], row: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """An option for each row, from cumulative weights."""
    rows, options = running.shape
    keys = (np.arange(rows)[:, None] + 1j * running).ravel()
    point = (1 - rng.random(len(row))) * running[row, -1]
    return np.searchsorted(keys, row + 1j * point) - row * options


def descendants(law: Law, scene: Scene, rng: np.random.Generator) -> Int[np.ndarray, " events"]:
    """The groups of one forward draw of the missing events. It is an error if they explode."""
    size, gaps = scene.num_types, _gaps(scene)

    def spread(means: np.ndarray) -> np.ndarray:
        if means.sum() + sum(map(len, found)) > MOST_EVENTS + 10 * len(scene.time):
            unseen = np.unique(gaps.type % size)
            radius = radii(law.branching[np.ix_(unseen, unseen)])
            raise TooManyEventsError(
                f"The missing events explode: a draw has more than {MOST_EVENTS:,}. The spectral "
                f"radius among the types with gaps is {radius:.4g}. Lower the branching or the "
                "baselines, or check the unit of the gaps."
            )
        return np.repeat(np.arange(len(means)), rng.poisson(means))

    found: list[np.ndarray] = []
    gap = spread(law.baseline[gaps.type % size] * (gaps.high - gaps.low))
    found.append(gaps.type[gap])
    time, group = map(
        np.append, _observed(scene), (rng.uniform(gaps.low[gap], gaps.high[gap]), found[0])
    )
    while len(time):
        parent = spread(law.running[group % size, -1])
        source = group[parent] % size
        target = _choose(law.running, source, rng)
        time = time[parent] + law.kernel.lag(
            law.at(target, source), -rng.exponential(size=len(parent)), np
        )
        group = group[parent] - source + target
        hidden = gaps.cover(group, time)
        time, group = time[hidden], group[hidden]
        found.append(group)
    return np.concatenate(found)


def forebears(law: Law, scene: Scene, rng: np.random.Generator) -> Found:
    """Missing ancestors for the observed events, drawn backward with each type at its mean rate.

    A chain drops spare ancestors quickly, but may wait long for one that is rare under the prior.
    """
    size, gaps, rates = scene.num_types, _gaps(scene), law.baseline
    for _ in range(_GENERATIONS):
        rates = law.baseline + law.branching @ rates
    running = np.cumsum(np.column_stack([law.branching * rates, law.baseline + 1e-300]), axis=1)
    (time, group), found = _observed(scene), []
    for _ in range(_GENERATIONS):
        source = _choose(running, group % size, rng)
        time, group, source = (column[source < size] for column in (time, group, source))
        shape = law.at(group % size, source)
        reach = -np.expm1(law.kernel.log_survival(shape, time, np))
        time = time - law.kernel.lag(shape, np.log1p(-rng.random(len(time)) * reach), np)
        group = group - group % size + source
        hidden = gaps.cover(group, time)
        time, group = time[hidden], group[hidden]
        found.append((time, group))
    times, groups = zip(*found, strict=True)
    return np.concatenate(times), np.concatenate(groups)


def buffer_for(scene: Scene, held: Found, expected: np.ndarray, least: int = 0) -> Buffer:
    """A buffer with some events, and ample room for more with groups like the `expected` ones."""
    degree, groups = np.diff(scene.first_link), np.append(held[1], expected).astype(int)
    count = len(groups) + 6 * np.sqrt(len(groups)) + 12 if scene.first_gap[-1] else 0
    capacity = bucket(max(int(1.2 * count), least), 4)
    typical = degree[groups % scene.num_types].mean() if len(groups) else degree.max()
    observed = degree[scene.group[scene.scored] % scene.num_types].sum()
    pairs = max(observed, least * typical) + capacity * typical
    return Buffer.holding(*held, capacity, bucket(int(pairs), 16))


def _at_mean_rates(scene: Scene, sequences: Sequences) -> Int[np.ndarray, " events"]:
    """The groups of the missing events, if each type keeps its observed rate in its gaps."""
    gaps = _gaps(scene)
    means = mean_rates(sequences)[gaps.type % scene.num_types] * (gaps.high - gaps.low)
    check_room(int(means.sum()))
    return np.repeat(gaps.type, np.ceil(means).astype(int))


def buffer_at_mean_rates(scene: Scene, sequences: Sequences, least: int, law: Law | None) -> Buffer:
    """A buffer with room for those. With a law it starts with as many of the forebears."""
    expected, rng = _at_mean_rates(scene, sequences), np.random.default_rng(0)
    empty = buffer_for(scene, NOTHING, expected, least)
    if law is None:
        return empty
    time, group = forebears(law, scene, rng)
    kept = rng.permutation(len(time))[: len(expected)]
    return Buffer.holding(time[kept], group[kept], len(empty.time), empty.pairs)
