"""The latent times at given parameters: draws of them, and the probability of the counts.

That probability comes from annealed importance sampling (Neal, 2001). The branching matrix grows
from 0, where the counts are Poisson, to its value, while the sampler of the times keeps up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.rows import MARKS
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.observation.complete_data import initial
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.modulation import ModulationIntervals
from hawkes_ppl.models.linear.observation.complete_data.observed import observed_data
from hawkes_ppl.models.linear.observation.complete_data.structure import (
    NUM_PREVIOUS,
    CensoredData,
    LatentEvents,
)
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.observation.moves.candidates import shares
from hawkes_ppl.models.linear.observation.moves.latent_times import LatentTimes
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import pad
from hawkes_ppl.numerics.segments import segment_sum

_FIRST_SWEEPS = 200  # before the first draw
_LATER_SWEEPS = 25  # before each later one


class Completed(NamedTuple):
    """Sequences with exact times, and the position among them of each recorded event."""

    sequences: Sequences
    places: Int[np.ndarray, " events"]


def _previous_events(sequences: Sequences) -> Int[np.ndarray, "events 3"]:
    """Return the columns of `CensoredData.previous`. Events of one interval are ties."""
    stop = sequences.first_of_ties
    first_of_sequence = sequences.sequence.searchsorted(sequences.sequence)
    first_of_interval_before = stop[np.maximum(stop - 1, first_of_sequence)]
    first = np.maximum(first_of_interval_before, stop - NUM_PREVIOUS)
    parity = np.cumsum(stop == np.arange(len(stop))) % 2
    return np.column_stack([first, stop, parity]).astype(np.int32)


def prepare(parts: ModelParts, sequences: Sequences) -> CensoredData:
    """Build the arrays in NumPy."""
    observed = observed_data(sequences, parts.links.allowed(len(sequences.labels)), parts.baseline)
    num_rows = len(observed.time)
    lengths = sequences._resolution
    covariate = parts.marks.covariate(sequences)
    return CensoredData(
        observed=observed,
        length=pad(np.zeros_like(sequences.times) if lengths is None else lengths, num_rows),
        previous=pad(_previous_events(sequences), num_rows).T,
        covariate=None if covariate is None else pad(covariate, num_rows),
        marks=parts.marks.statistics(sequences),
        start=observed.start if observed.start.any() else None,
        modulation=ModulationIntervals.of(parts.modulation.curve, sequences)
        if parts.modulation.varies
        else None,
    )


def first_latent(
    data: CensoredData, sequences: Sequences, rng: np.random.Generator
) -> LatentEvents:
    """Return uniform times, with no parents."""
    time = data.uniform_times(rng)
    if not data.observed.num_gaps:
        return LatentEvents(time, parent=np.full(len(time), -1, np.int32), missing=None)
    least = max(sequences._capacity, sequences._min_events)
    missing = initial.buffer_at_mean_rates(data.observed, sequences, least, None)
    return LatentEvents(time, parent=None, missing=missing)


def at_times(
    sequences: Sequences, time: Float[np.ndarray, " rows"], missing: Buffer | None = None
) -> Completed:
    """Return the sequences at exact times since their origins, with any missing events too."""
    num_recorded = len(sequences.times)
    num_types = len(sequences.labels)
    time = time[:num_recorded]
    group = sequences.sequence * num_types + sequences.types
    if missing is None:
        marks = {name: getattr(sequences, name) for name in MARKS}
    else:
        marks = dict.fromkeys(MARKS)
        time = np.append(time, missing.time[: missing.count])
        group = np.append(group, missing.group[: missing.count])
    sequence = group // num_types
    order = np.lexsort((time, sequence))
    by_sequence = np.split(order, np.cumsum(np.bincount(sequence, minlength=len(sequences)))[:-1])
    items = []
    for events, whole, rows in zip(sequences, sequences.wholes, by_sequence, strict=True):
        exact = whole._emptied(
            times=np.minimum(whole.start + time[rows], whole.end),
            types=group[rows] % num_types,
            **{name: None if column is None else column[rows] for name, column in marks.items()},
        )
        exact = exact._replace(destinations=None, jumps=None, states=None)
        items.append(exact if events.history is None else exact.split(at=events.start)[1])
    return Completed(Sequences(items, sequences.labels), np.argsort(order)[:num_recorded])


def jittered(sequences: Sequences, rng: np.random.Generator) -> Completed:
    """Return the events at uniform times in their intervals, without the gaps."""
    low = sequences.times - sequences.origins[sequences.sequence]
    lengths = 0 if sequences._resolution is None else sequences._resolution
    return at_times(sequences, low + lengths * rng.random(len(low)))


class _Annealing(NamedTuple):
    """The chain's state, and its log importance weight so far."""

    latent: LatentEvents
    missing: Buffer | None  # all the missing events, where `latent` has only the ancestors
    by_event: Float[Any, " observed"]  # the log weight's part from each event's intensity
    by_sequence: Float[Any, " sequences"]  # the whole log weight


@persistent_jit(static_argnums=0)
def _anneal(
    steps: LatentTimes,
    key: PRNGKeyArray,
    params: Params,
    latent: LatentEvents,
    data: CensoredData,
    first_root: float,
    num_sweeps: int,
) -> _Annealing:
    """Make some sweeps while a factor on the branching rises from `first_root`² to 1.

    A rise from f to f′ multiplies the weight by the ratio of the likelihoods given the candidates,

        Π_i (baseline_i + f′·excitation_i)/(baseline_i + f·excitation_i)·exp(−(f′ − f)·children_i).
    """
    observed = data.observed

    def factor_at(turn: Int[Array, ""]) -> Float[Array, ""]:
        return (first_root + (1 - first_root) * turn / num_sweeps) ** 2

    def scaled(factor: Float[Array, ""]) -> Params:
        return params | {"branching": params["branching"] * factor}

    def sweep(turn: Int[Array, ""], state: _Annealing) -> _Annealing:
        augment_key, update_key, cluster_key = jax.random.split(jax.random.fold_in(key, turn), 3)
        factor = factor_at(turn)
        next_factor = factor_at(turn + 1)
        rise = next_factor - factor
        auxiliary = steps.augment(augment_key, scaled(factor), state.latent, data)
        structure = auxiliary.structure
        unscaled = shares(steps, params, structure, auxiliary.candidates, data)
        excitation = unscaled.by_candidate.sum(axis=0)
        of_intensity = jnp.log1p(rise / (unscaled.baseline / excitation + factor))
        by_row = of_intensity - rise * steps.expected_children(params, structure, data).sum(axis=0)
        by_sequence = segment_sum(by_row, structure.group // observed.num_types, len(observed.end))

        next_params = scaled(next_factor)
        structure = steps.update(update_key, next_params, auxiliary, data)
        structure = steps.move_clusters(cluster_key, next_params, structure, data, turn)
        kept, _ = steps.to_state(structure, data)
        return _Annealing(
            latent=kept,
            missing=structure.missing,
            by_event=state.by_event + of_intensity[: len(state.by_event)],
            by_sequence=state.by_sequence + by_sequence,
        )

    start = _Annealing(
        latent, latent.missing, jnp.zeros_like(latent.time), jnp.zeros_like(observed.end)
    )
    return lax.fori_loop(0, num_sweeps, sweep, start)


class Completion:
    """A chain over the latent times of some sequences, whose histories must be exact."""

    def __init__(self, parts: ModelParts, sequences: Sequences) -> None:
        self.parts = parts
        self.sequences = sequences
        self.data = prepare(parts, sequences)
        self.steps = LatentTimes(parts.kernel, parts.marks, parts.latency)
        self.latent: LatentEvents | None = None

    def _run(
        self, key: PRNGKeyArray, params: Params, first_root: float, num_sweeps: int
    ) -> _Annealing:
        """Run `_anneal`, and again with a larger buffer if that overflows."""
        latent = self.latent
        if latent is None or not first_root:  # with no branching, uniform times are an exact draw
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            latent = first_latent(self.data, self.sequences, rng)
        while True:
            end: _Annealing = jax.device_get(
                _anneal(self.steps, key, params, latent, self.data, first_root, num_sweeps)
            )
            if end.latent.missing is None or not end.latent.missing.overflow:
                self.latent = end.latent
                return end
            assert latent.missing is not None
            latent = latent._replace(missing=latent.missing.enlarged())

    def draw(self, params: Params, key: PRNGKeyArray) -> Completed:
        """Move the chain on, and return its events at their exact times."""
        end = self._run(key, params, 1.0, _FIRST_SWEEPS if self.latent is None else _LATER_SWEEPS)
        return at_times(self.sequences, end.latent.time, end.missing)

    def anneal(
        self, params: Params, key: PRNGKeyArray, num_sweeps: int
    ) -> tuple[Float[np.ndarray, " sequences"], Float[np.ndarray, " events"]]:
        """Estimate the log-probability of each sequence, and each event's log intensity in that."""
        end = self._run(key, params, 0.0, num_sweeps)
        sequences = self.sequences
        scored = sequences.scored
        log_means, expected_counts = zip(
            *(_poisson(self.parts, params, events) for events in sequences), strict=True
        )
        log_poisson = np.concatenate(log_means) + sequences._log_volumes[scored]
        by_event = end.by_event[: len(sequences.times)] * scored
        by_event[scored] += log_poisson
        of_events = np.bincount(sequences.sequence[scored], log_poisson, len(sequences))
        return end.by_sequence + of_events - np.array(expected_counts), by_event


def _poisson(
    parts: ModelParts, params: Params, events: Events
) -> tuple[Float[np.ndarray, " events"], float]:
    """Return the log of the baseline's mean in each event's interval, and its observed integral."""
    baseline = parts.baseline._step_function(params, events)
    times = events.times
    types = events.types
    gaps = events._gaps
    lengths = np.zeros_like(times) if events.resolution is None else events.resolution
    means = baseline.rates[types, baseline.locate(times)]
    in_intervals = baseline.until(times + lengths, types) - baseline.until(times, types)
    np.divide(in_intervals, lengths, out=means, where=lengths > 0)
    in_gaps = np.sum(baseline.until(gaps.high, gaps.type) - baseline.until(gaps.low, gaps.type))
    with np.errstate(divide="ignore"):
        return np.log(means), baseline.integrals()[:, -1].sum() - in_gaps
