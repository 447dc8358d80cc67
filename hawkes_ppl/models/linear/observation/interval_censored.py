"""`RoundedTimes`: what a linear model offers the engines and the analyses for rounded times."""

from functools import cached_property, partial
from itertools import count
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy import special

from hawkes_ppl.events.bins import bin_of
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.rounding import Augmentation, Rounding
from hawkes_ppl.models.capabilities.structure import LatentData
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear.observation.large_counts import binned
from hawkes_ppl.models.linear.observation.large_counts.count_paths import count_paths
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.models.linear.observation.samplers.completion import Completion
from hawkes_ppl.models.parameters import Params, num_draws, select
from hawkes_ppl.models.particle_filters import Filtered
from hawkes_ppl.models.paths import Paths, joined
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.indices import renumbered
from hawkes_ppl.numerics.precision import as_key

LARGE_COUNT = 10  # of each type in a bin, on average, from which the binned likelihood is used
_LEAST_EVENTS = 5000  # for that too
_HISTORIES = 40  # that the paths of a forecast continue
_NEIGHBOURS = np.delete(np.arange(-8, 9), 8)  # among which an event's likeliest parents are sought

_by_bin = persistent_jit(binned.BinnedLikelihood.by_bin, static_argnums=0)


class RoundedTimes:
    """A linear model with some sequences whose times are rounded."""

    def __init__(self, model: Any, sequences: Sequences) -> None:
        self.model = model
        observation = model._parts.observation
        self.sequences = observation.widen(sequences)
        self.whole = observation.all_seen(model)
        self.parts: ModelParts = self.whole._parts
        self.approximation = binned.BinnedLikelihood(self.parts.kernel, self.parts.latency)

    @cached_property
    def is_large(self) -> bool:
        """Whether the counts are so large that the binned likelihood serves for them."""
        own = self.sequences
        if (
            len(own.times) < _LEAST_EVENTS
            or self.parts.marks.weights_vary
            or not binned.on_one_grid(own)
        ):
            return False
        bins = np.sum(own.ends - own.origins) / np.mean(own._resolution)
        return bool(np.bincount(own.types, minlength=len(own.labels)).min() >= LARGE_COUNT * bins)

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
        return binned.prepare(self.sequences, self.parts.baseline)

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
        start = completion.jittered(self.sequences, rng)[0]
        return Augmentation(chain.steps, chain.data, init, start, self.parts.kernel.from_time_scale)

    def complete(self, params: Params, key: PRNGKeyArray) -> tuple[Sequences, np.ndarray]:
        """Draw exact times, and say where each event has gone. Large counts get uniform ones."""
        if self.is_large:
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            return completion.jittered(self.sequences, rng)
        wholes, places = self._chain.draw(params, key)
        pairs = zip(wholes, self.sequences, strict=True)
        items = [x if own.history is None else x.split(at=own.start)[1] for x, own in pairs]
        return Sequences(items, wholes.labels), places

    def recorded(self, params: Params, key: PRNGKeyArray) -> Sequences:
        """Return such a draw without the hidden types."""
        return self.model._parts.observation.narrow(self.complete(params, key)[0])

    def before(self, window: Events, params: Params, rng: np.random.Generator) -> Events:
        """Return a window that follows these events, after a draw of their exact times."""
        done = self.recorded(params, as_key(int(rng.integers(2**63))))
        return window._replace(history=done.items[0])

    def paths(self, draws: Params, window: Events, rng: np.random.Generator, most: int) -> Paths:
        """Simulate a following window. A draw of the exact times serves several paths."""
        count = num_draws(draws)
        parts = []
        for group in np.array_split(
            np.arange(count), min(count, 1 if self.is_large else _HISTORIES)
        ):
            exact = self.before(window, select(draws, (group[0], ...)), rng)
            parts.append(self.model._simulate_paths(select(draws, group), exact, rng, most))
        return joined(parts)

    def bin_residuals(self, params: Params) -> np.ndarray:
        """Return unit exponential residuals, [bin, type]."""
        data = self._binned
        normal = np.asarray(_by_bin(self.approximation, params, data)[1])
        found = np.where(data.scored, -special.log_ndtr(normal), np.nan)
        return found.mT.reshape(-1, len(data.level))

    def probabilities(self, params: Params, keys: PRNGKeyArray, effort: int) -> Filtered:
        """Estimate the probability of the counts, as runs of a particle filter would."""
        if self.is_large:  # nothing is random
            runs = [self._of_bins(params)] * len(keys)
        else:
            runs = [self._annealed(params, key, 4 * effort) for key in keys]
        totals, by_event = map(np.stack, zip(*runs, strict=True))
        return Filtered(totals.sum(axis=1), by_event * np.nan, totals, by_event, [])

    def _of_bins(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        running = np.cumsum(_by_bin(self.approximation, params, self._binned)[0], axis=1)
        each = zip(self.sequences.wholes, running, strict=True)
        return running[:, -1], np.concatenate(
            [x[bin_of(own._edges(), own.times)] for own, x in each if len(own)]
        )

    def _annealed(
        self, params: Params, key: PRNGKeyArray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Complete the histories, and then anneal the windows given those."""
        own = self.sequences
        (first, second) = jax.random.split(key)
        items = list(own)
        if later := [k for k, events in enumerate(own) if events.history is not None]:
            past = Sequences([items[k].history._with_history() for k in later], own.labels)
            for k, done in zip(
                later, Completion(self.parts, past).draw(params, first)[0], strict=True
            ):
                items[k] = items[k]._replace(history=done)
        chain = Completion(self.parts, given := Sequences(items, own.labels))
        totals, logs = chain.anneal(params, second, count)
        # For blocks of time, each event is charged the compensator since the last one of its type.
        wholes = Sequences(completion.at_times(given, chain.latent.time)[0].wholes, own.labels)
        integrals = pd.Series(self.whole.compensator(params, wholes))
        charges = integrals.groupby([wholes.sequence, wholes.types]).diff().fillna(integrals)
        terms = pd.Series(logs[given.scored] - charges.to_numpy()[given.scored])
        by_event = np.zeros(len(own.times))
        by_event[own.scored] = terms.groupby(own.sequence[own.scored]).cumsum()
        return totals, by_event

    def causes(self, key: PRNGKeyArray) -> Causes:
        """Return causes that draw the times anew for each set of parameters."""
        own = self.sequences
        turns = count()
        state = dict[str, Any]()
        children = np.flatnonzero(own.scored)

        def given(params: Params) -> tuple[Causes, np.ndarray, np.ndarray]:
            if state.get("params") is not params:
                done, places = self.complete(params, jax.random.fold_in(key, next(turns)))
                found = self.parts.causes(done), places, renumbered(done.scored)[places[children]]
                state.update(params=params, found=found)
            return state["found"]

        def rates(params: Params) -> tuple[np.ndarray, ...]:
            causes, _, rows = given(params)
            return tuple(x[rows] for x in causes.rates(params))

        def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
            causes, places, _ = given(params)
            return causes.excitation(params, places[child], places[parent])

        def candidates() -> np.ndarray:
            near = np.clip(children[:, None] + _NEIGHBOURS, 0, len(own.times) - 1)
            return np.where(own.sequence[near] == own.sequence[children, None], near, -1)

        return Causes([], rates, excitation, candidates=candidates)


def after_rounded(model: Any, window: Events) -> RoundedTimes | None:
    """Return a window's history, if its times are rounded."""
    past = None if window.history is None else Sequences(window.history._with_history())
    return None if past is None or past._resolution is None else RoundedTimes(model, past)
