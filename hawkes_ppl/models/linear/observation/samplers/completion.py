"""The latent times at given parameters: draws of them, and the probability of the counts.

That probability comes from annealed importance sampling (Neal, 2001). The branching matrix grows
from 0, where the counts are Poisson, to its value, while the sampler of the times keeps up.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.events.events import MARKS, Events
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.observation.complete_data import initial
from hawkes_ppl.models.linear.observation.complete_data.observed import observed_data
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    PREVIOUS,
    Latent,
    RoundedData,
)
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.observation.moves.candidates import shares
from hawkes_ppl.models.linear.observation.moves.latent_times import LatentTimes
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import pad
from hawkes_ppl.numerics.segments import segment_sum

Places = Int[np.ndarray, " events"]

_FIRST_SWEEPS, _SWEEPS = 200, 25  # for the first draw, and for each later one


def prepare(parts: ModelParts, sequences: Sequences) -> RoundedData:
    """Build the arrays in NumPy."""
    observed = observed_data(sequences, parts.links.allowed(len(sequences.labels)), parts.baseline)
    lengths = sequences._resolution
    covariate = parts.marks.covariate(sequences)
    stop = sequences.first_of_ties
    begins = sequences.sequence.searchsorted(sequences.sequence)
    first = np.maximum(stop[np.maximum(stop - 1, begins)], stop - PREVIOUS)
    previous = np.column_stack([first, stop, np.cumsum(stop == np.arange(len(stop))) % 2])
    return RoundedData(
        observed,
        pad(0 * sequences.times if lengths is None else lengths, len(observed.time)),
        pad(previous.astype(np.int32), len(observed.time)).T,
        None if covariate is None else pad(covariate, len(observed.time)),
        parts.marks.statistics(sequences),
        observed.start if observed.start.any() else None,
    )


def first_latent(data: RoundedData, sequences: Sequences, rng: np.random.Generator) -> Latent:
    """Return uniform times, with no parents."""
    time = data.observed.time + data.length * rng.random(len(data.length))
    if not data.observed.first_gap[-1]:
        return Latent(time, np.full(len(time), -1, np.int32), None)
    least = max(sequences._capacity, sequences._min_events)
    return Latent(time, None, initial.buffer_at_mean_rates(data.observed, sequences, least, None))


def at_times(
    sequences: Sequences, time: np.ndarray, missing: Any = None
) -> tuple[Sequences, Places]:
    """Return the sequences at exact times since their origins, and where each event has gone."""
    count = len(sequences.times)
    size = len(sequences.labels)
    more = (
        (np.zeros(0), np.zeros(0, int))
        if missing is None
        else (x[: missing.count] for x in (missing.time, missing.group))
    )
    own = time[:count], sequences.sequence * size + sequences.types
    time, group = map(np.append, own, more)
    order = np.lexsort((time, group // size))
    items = []
    rows = np.split(order, np.cumsum(np.bincount(group // size, minlength=len(sequences)))[:-1])
    for events, whole, some in zip(sequences, sequences.wholes, rows, strict=True):
        marks = {
            n: None if (x := getattr(sequences, n)) is None or missing else x[some] for n in MARKS
        }
        times = np.minimum(whole.start + time[some], whole.end)
        done = whole._emptied(times=times, types=group[some] % size, **marks)
        done = done._replace(destinations=None, jumps=None, states=None)
        items.append(done if events.history is None else done.split(at=events.start)[1])
    return Sequences(items, sequences.labels), np.argsort(order)[:count]


def jittered(sequences: Sequences, rng: np.random.Generator) -> tuple[Sequences, Places]:
    """Return the events at uniform times in their intervals, without the gaps."""
    since = sequences.times - sequences.origins[sequences.sequence]
    lengths = sequences._resolution
    return at_times(sequences, since + (0 if lengths is None else lengths) * rng.random(len(since)))


@persistent_jit(static_argnums=0)
def _anneal(
    steps: LatentTimes,
    key: PRNGKeyArray,
    params: Params,
    latent: Latent,
    data: RoundedData,
    path: Any,
) -> tuple[Latent, Any, Float[Array, " rows"], Float[Array, " sequences"]]:
    """Make `count` sweeps while the branching's factor rises from `first`² to 1.

    It returns the state with its missing events too, the log weight's part from each row's
    intensity, and each sequence's whole log weight.
    """
    (first, count) = path
    observed = data.observed

    def sweep(turn: Array, state: Any) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, turn), 3)
        low, high = ((first + (1 - first) * k / count) ** 2 for k in (turn, turn + 1))
        before, after = (params | {"branching": params["branching"] * x} for x in (low, high))
        given = forest, _ = steps.augment(keys[0], before, state[0], data)
        baseline, added = shares(steps, params, *given, data)
        gain = jnp.log1p((high - low) / (baseline / added.sum(axis=0) + low))
        net = gain - (high - low) * steps.children(params, forest, data).sum(axis=0)
        totals = segment_sum(net, forest.group // observed.num_types, len(observed.end))
        forest = steps.regraft(
            keys[2], after, steps.update(keys[1], after, given, data), data, turn
        )
        kept = steps.keep(forest, data)[0]
        return kept, forest.missing, state[2] + gain[: len(state[2])], state[3] + totals

    state = latent, latent.missing, jnp.zeros_like(latent.time), jnp.zeros_like(observed.end)
    return lax.fori_loop(0, count, sweep, state)


class Completion:
    """A chain over the latent times of some sequences, whose histories must be exact."""

    def __init__(self, parts: ModelParts, sequences: Sequences) -> None:
        self.parts = parts
        self.sequences = sequences
        self.data = prepare(parts, sequences)
        self.steps = LatentTimes(parts.kernel, parts.marks, parts.latency)
        self.latent: Any = None

    def _run(self, key: PRNGKeyArray, params: Params, first: float, count: int) -> Any:
        if self.latent is None or not first:
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            self.latent = first_latent(self.data, self.sequences, rng)
        while True:
            found = jax.device_get(
                _anneal(self.steps, key, params, self.latent, self.data, (first, count))
            )
            if not (found[0].missing and found[0].missing.overflow):
                self.latent = found[0]
                return found[1:]
            self.latent = self.latent._replace(missing=self.latent.missing.enlarged())

    def draw(self, params: Params, key: PRNGKeyArray) -> tuple[Sequences, Places]:
        """Move the chain on, and return its events as `at_times` does."""
        missing = self._run(key, params, 1.0, _SWEEPS if self.latent else _FIRST_SWEEPS)[0]
        return at_times(self.sequences, self.latent.time, missing)

    def anneal(
        self, params: Params, key: PRNGKeyArray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the log-probability of each sequence, and each event's log intensity in that."""
        _, gains, totals = self._run(key, params, 0.0, count)
        own = self.sequences
        poisson = [_poisson(self.parts, params, events) for events in own]
        logs = gains[: len(own.times)] * own.scored
        logs[own.scored] += (
            base := np.concatenate([x for x, _ in poisson]) + own._log_volumes[own.scored]
        )
        totals = totals + np.bincount(own.sequence[own.scored], base, len(own))
        return totals - [expected for _, expected in poisson], logs


def _poisson(parts: ModelParts, params: Params, events: Events) -> tuple[np.ndarray, float]:
    """Return the log of the baseline's mean in each interval, and its observed integral."""
    rates = parts.baseline._step_function(params, events)
    until = rates.until
    times = events.times
    types = events.types
    gaps = events._gaps
    lengths = 0 * times if events.resolution is None else events.resolution
    means = rates.rates[types, rates.locate(times)]
    np.divide(
        until(times + lengths, types) - until(times, types), lengths, means, where=lengths > 0
    )
    unseen = np.sum(until(gaps.high, gaps.type) - until(gaps.low, gaps.type))
    with np.errstate(divide="ignore"):
        return np.log(means), rates.integrals()[:, -1].sum() - unseen
