"""`RoundedTimes`: what a linear model offers the engines and the analyses for rounded times."""

from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import special

from hawkes_ppl.events.bins import bin_of
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.rows import tally
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.rounding import Augmentation, Rounding
from hawkes_ppl.models.capabilities.structure import LatentData
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear.observation.large_counts import binned
from hawkes_ppl.models.linear.observation.large_counts.count_paths import count_paths
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.models.linear.observation.samplers.completion import Completed, Completion
from hawkes_ppl.models.parameters import Params, num_draws, select
from hawkes_ppl.models.particle_filters import Filtered
from hawkes_ppl.models.paths import Paths, joined
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.indices import renumbered
from hawkes_ppl.numerics.precision import as_key

LARGE_COUNT = 10  # of each type in a bin, on average, from which the binned likelihood is used
_LEAST_EVENTS = 5000  # for that too
_HISTORIES = 40  # that the paths of a forecast continue
_SWEEPS_PER_PARTICLE = 4  # of annealing, which takes the place of a particle filter
_NEIGHBOURS = np.delete(np.arange(-8, 9), 8)  # among which an event's likeliest parents are sought

_by_bin = persistent_jit(binned.BinnedLikelihood.by_bin, static_argnums=0)


class _Scores(NamedTuple):
    """The log-probability of each sequence's counts, and that up to and with each row."""

    by_sequence: Float[np.ndarray, " sequences"]
    by_row: Float[np.ndarray, " rows"]


class _DrawnCauses(NamedTuple):
    """The causes of the events under one draw of their exact times."""

    params: Params
    causes: Causes
    places: Int[np.ndarray, " events"]  # of the recorded events in that draw
    rows: Int[np.ndarray, " scored"]  # of the scored ones among that draw's scored events


class RoundedTimes:
    """A linear model with some sequences whose times are rounded.

    The model is a `LinearHawkes`, which imports this module and so cannot be named in it.
    """

    def __init__(self, model: Any, sequences: Sequences) -> None:
        self.model = model
        observation = model._parts.observation
        self.sequences = observation.widen(sequences)
        self.all_seen = observation.all_seen(model)
        self.parts: ModelParts = self.all_seen._parts
        self.approximation = binned.BinnedLikelihood(self.parts.kernel, self.parts.latency)

    @cached_property
    def is_large(self) -> bool:
        """Whether the counts are so large that the binned likelihood serves for them."""
        sequences = self.sequences
        if (
            sequences._size < _LEAST_EVENTS
            or self.parts.marks.weights_vary
            or not binned.on_one_grid(sequences)
        ):
            return False
        num_bins = np.sum(sequences.ends - sequences.origins) / sequences._interval_lengths.mean()
        counts = tally(sequences._by_row.types, sequences._multiplicity, len(sequences.labels))
        return bool(counts.min() >= LARGE_COUNT * num_bins)

    def capabilities(self, exact: Capabilities) -> Capabilities:
        """Return the capabilities, of which those that need exact times are withdrawn."""
        rounding = Rounding(
            self.augmentation,
            self.recorded,
            self.causes,
            lambda: (self.approximation, self._binned),
            self.bin_residuals if self.is_large else None,
            partial(count_paths, self.parts) if self.is_large else None,
        )
        return exact._replace(
            engines=exact.engines._replace(links=None, shards=None),
            analyses=exact.analyses._replace(sample_parents=None),
            checks=exact.checks._replace(kernel_advice=None),
            latent=LatentData(self.probabilities, None),
            rounding=rounding,
        )

    @cached_property
    def _binned(self) -> binned.BinnedData:
        return binned.prepare(self.sequences, self.parts.baseline, self.parts.modulation.curve)

    @cached_property
    def _chain(self) -> Completion:
        return Completion(self.parts, Sequences(self.sequences.wholes, self.sequences.labels))

    def augmentation(self) -> Augmentation:
        """Return what the sampler needs."""
        if any(events.history is not None for events in self.sequences):
            raise ValueError(
                "With rounded times, events that have a history can be scored but not fitted. Fit "
                "the history and the events as one window."
            )
        chain = Completion(self.parts, self.sequences)
        rng = np.random.default_rng(0)
        init = partial(completion.first_latent, chain.data, self.sequences)
        start = completion.jittered(self.sequences, rng).sequences
        return Augmentation(chain.steps, chain.data, init, start, self.parts.kernel.from_time_scale)

    def complete(self, params: Params, key: PRNGKeyArray) -> Completed:
        """Draw exact times, and say where each event has gone. Large counts get uniform ones."""
        if self.is_large:
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            return completion.jittered(self.sequences, rng)
        wholes, places = self._chain.draw(params, key)
        items = [
            whole if events.history is None else whole.split(at=events.start)[1]
            for whole, events in zip(wholes, self.sequences, strict=True)
        ]
        return Completed(Sequences(items, wholes.labels), places)

    def recorded(self, params: Params, key: PRNGKeyArray) -> Sequences:
        """Return the sequences at a draw of their exact times, without the hidden types."""
        return self.model._parts.observation.narrow(self.complete(params, key).sequences)

    def before(self, window: Events, params: Params, rng: np.random.Generator) -> Events:
        """Return a window that follows these events, after a draw of their exact times."""
        exact = self.recorded(params, as_key(int(rng.integers(2**63))))
        return window._replace(history=exact.items[0])

    def paths(self, draws: Params, window: Events, rng: np.random.Generator, most: int) -> Paths:
        """Simulate a following window. A draw of the exact times serves several paths."""
        num_paths = num_draws(draws)
        num_histories = min(num_paths, 1 if self.is_large else _HISTORIES)
        batches = []
        for group in np.array_split(np.arange(num_paths), num_histories):
            exact = self.before(window, select(draws, (group[0], ...)), rng)
            batches.append(self.model._simulate_paths(select(draws, group), exact, rng, most))
        return joined(batches)

    def bin_residuals(self, params: Params) -> Float[np.ndarray, "bin type"]:
        """Return unit exponential residuals, [bin, type]."""
        data = self._binned
        normal = np.asarray(_by_bin(self.approximation, params, data).normal)
        residuals = np.where(data.scored, -special.log_ndtr(normal), np.nan)
        return residuals.mT.reshape(-1, len(data.level))

    def probabilities(self, params: Params, keys: PRNGKeyArray, effort: int) -> Filtered:
        """Estimate the probability of the counts, as runs of a particle filter would."""
        if self.is_large:  # nothing is random
            runs = [self._of_bins(params)] * len(keys)
        else:
            runs = [self._annealed(params, key, _SWEEPS_PER_PARTICLE * effort) for key in keys]
        by_sequence = np.stack([run.by_sequence for run in runs])
        by_row = np.stack([run.by_row for run in runs])
        return Filtered(
            log_likelihood=by_sequence.sum(axis=1),
            compensator=np.full_like(by_row, np.nan),
            by_sequence=by_sequence,
            by_event=by_row,
            particles=[],
        )

    def _of_bins(self, params: Params) -> _Scores:
        """Score the counts by the binned likelihood."""
        by_bin = _by_bin(self.approximation, params, self._binned).log_probability
        cumulative = np.cumsum(by_bin, axis=1)
        by_row = [
            up_to_bin[bin_of(whole._edges(), whole._rows.times)]
            for whole, up_to_bin in zip(self.sequences.wholes, cumulative, strict=True)
            if len(whole)
        ]
        return _Scores(cumulative[:, -1], np.concatenate(by_row))

    def _with_exact_histories(self, params: Params, key: PRNGKeyArray) -> Sequences:
        """Return the sequences with a draw of the exact times in their histories."""
        labels = self.sequences.labels
        items = list(self.sequences)
        histories = {
            k: events.history._with_history()
            for k, events in enumerate(items)
            if events.history is not None
        }
        if histories:
            chain = Completion(self.parts, Sequences(list(histories.values()), labels))
            for k, history in zip(histories, chain.draw(params, key).sequences, strict=True):
                items[k] = items[k]._replace(history=history)
        return Sequences(items, labels)

    def _annealed(self, params: Params, key: PRNGKeyArray, num_sweeps: int) -> _Scores:
        """Complete the histories, and then anneal the windows given those."""
        history_key, anneal_key = jax.random.split(key)
        continued = self._with_exact_histories(params, history_key)
        chain = Completion(self.parts, continued)
        by_sequence, log_intensities = chain.anneal(params, anneal_key, num_sweeps)
        assert chain.latent is not None
        exact = completion.at_times(continued, chain.latent.time).sequences
        wholes = Sequences(exact.wholes, exact.labels)
        # For blocks of time, each event is charged the compensator since the last one of its type.
        integrals = pd.Series(self.all_seen.compensator(params, wholes))
        charges = integrals.groupby([wholes.sequence, wholes.types]).diff().fillna(integrals)
        terms = pd.Series(log_intensities[continued.scored] - charges.to_numpy()[continued.scored])
        scored = self.sequences.scored
        by_event = np.zeros(len(scored))
        by_event[scored] = terms.groupby(self.sequences.sequence[scored]).cumsum()
        multiplicity = self.sequences._multiplicity
        last_of_rows = slice(None) if multiplicity is None else np.cumsum(multiplicity) - 1
        return _Scores(by_sequence, by_event[last_of_rows])

    def causes(self, key: PRNGKeyArray) -> Causes:
        """Return causes that draw the times anew for each set of parameters."""
        sequence = self.sequences.sequence
        children = np.flatnonzero(self.sequences.scored)
        turns = count()
        latest: _DrawnCauses | None = None

        def drawn_at(params: Params) -> _DrawnCauses:
            nonlocal latest
            if latest is None or latest.params is not params:
                exact, places = self.complete(params, jax.random.fold_in(key, next(turns)))
                rows = renumbered(exact.scored)[places[children]]
                latest = _DrawnCauses(params, self.parts.causes(exact), places, rows)
            return latest

        def rates(params: Params) -> tuple[np.ndarray, ...]:
            drawn = drawn_at(params)
            return tuple(rate[drawn.rows] for rate in drawn.causes.rates(params))

        def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
            drawn = drawn_at(params)
            return drawn.causes.excitation(params, drawn.places[child], drawn.places[parent])

        def candidates(params: Params) -> Int[np.ndarray, "scored neighbours"]:
            near = np.clip(children[:, None] + _NEIGHBOURS, 0, len(sequence) - 1)
            return np.where(sequence[near] == sequence[children, None], near, -1)

        return Causes([], rates, excitation, candidates=candidates)


def after_rounded(model: Any, window: Events) -> RoundedTimes | None:
    """Return a window's history, if its times are rounded."""
    if window.history is None:
        return None
    past = Sequences(window.history._with_history())
    return RoundedTimes(model, past) if past._is_rounded else None
