"""`Observation`: which events of a linear process were recorded, and what follows if not all."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.structure import LatentData
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import Imputer, Latent, Scheme
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.causes import linear_causes
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.link_priors import Mask
from hawkes_ppl.models.linear.observation import hidden_types
from hawkes_ppl.models.linear.observation.complete_data import initial
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.complete_data.observed import (
    ObservedData,
    completed,
    observed_data,
)
from hawkes_ppl.models.linear.observation.samplers import imputers, particle_filter, plain_sweep
from hawkes_ppl.models.linear.part import Support
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.models.linear.simulate.history import InitialExcitation
from hawkes_ppl.models.parameters import Params, overlay
from hawkes_ppl.models.particle_filters import Filtered, with_final_particles

_NUM_PARTICLES = 64  # to choose among the starts

MISSING = Support(
    "gaps or hidden types",
    "observation",
    ("gibbs", "mcem", "metropolis"),
    reason=", with which the likelihood has no closed form",
    advice="The intervals between gaps can also be passed as a list of sequences.",
)
HIDDEN_AND_ROUNDED = MISSING._replace(methods=("gibbs",))
ROUNDED = Support(
    "rounded times",
    "rounding",
    ("augmented", "binned", "mcem"),
    ("states", "observed jumps", "latent jumps", "pooling"),
    reason=", whose true values are latent",
    advice="Without resolution= the times are taken as exact.",
    needs="The true times are drawn with the events' parents, under one branching matrix that "
    "depends neither on their order nor on their sequence",
)


@dataclass(frozen=True)
class Observation:
    """All events are recorded, except those in the data's gaps and those of `hidden` types.

    The kernel and the baseline are those of the process.
    """

    hidden: int
    kernel: Kernel
    baseline: Baseline

    def is_partial(self, sequences: Sequences) -> bool:
        """Return whether any event may be missing."""
        return self.hidden > 0 or sequences.has_gaps

    def support(self, sequences: Sequences) -> Support | None:
        """Return what the observation scheme works with."""
        if self.hidden and sequences._is_rounded:
            return HIDDEN_AND_ROUNDED
        return MISSING if self.is_partial(sequences) else None

    def widen(self, sequences: Sequences) -> Sequences:
        """Return the sequences with the hidden types too."""
        return hidden_types.with_hidden(sequences, self.hidden)

    def narrow(self, sequences: Sequences) -> Sequences:
        """Return widened sequences without the hidden types again."""
        if not self.hidden:
            return sequences
        labels = sequences.labels[: len(sequences.labels) - self.hidden]

        def narrowed(events: Events) -> Events:
            past = None if events.history is None else narrowed(events.history)
            seen = events._select(events.types < len(labels), _parents=None)
            return seen._replace(labels=labels, history=past)

        return Sequences(list(map(narrowed, sequences)), labels)

    def all_seen(self, model: Model) -> Model:
        """Return the model of widened sequences in which the hidden events have been drawn."""
        return replace(model, hidden=0) if self.hidden else model  # type: ignore[call-arg]

    def check_complete(self, sequences: Sequences, what: str) -> None:
        """Refuse to compute something that needs all the events."""
        if sequences._is_rounded:
            raise ValueError(
                f"{what} depends on the exact times, and these are rounded. Fit them with "
                "method='augmented', and ask the fit."
            )
        if self.is_partial(sequences):
            raise ValueError(
                f"{what} depends on the events that were not observed. Draw them with hp.impute, "
                "and pass its .completed(draw) to a model without hidden=. A fit needs "
                "method='gibbs' or 'mcem'."
            )

    def notes(self) -> list[str]:
        """Return what a reader of a fit should know."""
        weak = (
            "Hidden types are only weakly identified: few events with strong effects look much "
            "like many with weak ones. One that the data do not need has links near 0, or a rate "
            "that follows its prior. Judge them by held-out scores."
        )
        return [weak] if self.hidden else []

    def num_recorded(self, num_types: int) -> int:
        """Return how many of the process's types are not hidden."""
        return max(num_types - self.hidden, 1)

    def invariants(
        self, model: Model, sequences: Sequences
    ) -> Callable[[Params], dict[str, np.ndarray]] | None:
        """Return the map to identifiable quantities, if several hidden types can switch labels."""

        def invariants(draws: Params) -> dict[str, np.ndarray]:
            declared = model.parameters(sequences)
            labels = model.axis_labels(sequences)
            return hidden_types.invariants(declared, labels, len(sequences.labels), draws)

        return invariants if self.hidden > 1 else None

    def aligned(self, model: Any, sequences: Sequences) -> Callable[[Params], Params] | None:
        """Return the map that matches the hidden types' labels, if nothing tells them apart."""

        def aligned(draws: Params) -> Params:
            return hidden_types.aligned(model.parameters(sequences), len(sequences.labels), draws)

        fixes_entries = any(np.ndim(value) for value in model.fixed.values())
        exchangeable = self.hidden > 1 and model.mask is None and not fixes_entries
        return aligned if exchangeable else None

    def recorded(self, events: Events, window: Events) -> Events:
        """Return what would be recorded of a simulation in the widened window."""
        return hidden_types.without_hidden(events, window) if self.hidden else events

    def best_start(
        self, starts: list[Params], fixed: Params, sequences: Sequences, rng: np.random.Generator
    ) -> Params:
        """Choose a start by a particle filter, since no optimiser can compare them."""
        branching = hidden_types.hidden_type_branching(starts[0], self.widen(sequences), rng)
        keys = jax.random.key(0)[None]

        def with_fixed(start: Params) -> Params:
            return {name: overlay(np.full(x.shape, start[name]), x) for name, x in fixed.items()}

        def log_likelihood(start: Params) -> float:
            return self._filter(sequences, start, keys, _NUM_PARTICLES).log_likelihood[0]

        starts = [with_fixed(start | {"branching": branching}) for start in starts]
        return max(starts, key=log_likelihood)

    def first_buffer(
        self, sequences: Sequences, observed: ObservedData, start: Params | None
    ) -> Buffer:
        """Return the missing events that a chain starts with."""
        if self.is_partial(sequences) and any(e.history is not None for e in sequences):
            raise ValueError(
                "With gaps or hidden types, events that have a history can be scored but not "
                "fitted. Fit the history and the events as one window."
            )
        wide = self.widen(sequences)
        # With no events of its own at first, an unobserved type would lose all its effects.
        process = self._process(start) if start and wide.unseen.any() else None
        least = max(sequences._capacity, sequences._min_events)
        return initial.buffer_at_mean_rates(observed, wide, least, process)

    def gibbs_scheme(self, sequences: Sequences, allowed: Mask, start: Params | None) -> Scheme:
        """Return the sampler of the missing events and the parameters, which takes any kernel."""
        observed = observed_data(self.widen(sequences), allowed, self.baseline)
        data = plain_sweep.PlainSweepData(observed, self.first_buffer(sequences, observed, start))
        return plain_sweep.scheme(self.kernel, self.baseline._gibbs_blocks(), data)

    def latent(self, sequences: Sequences) -> LatentData | None:
        """Return the `LatentData` if any event may be missing."""
        if not self.is_partial(sequences):
            return None

        def causes(latent: Latent) -> Causes:
            wide = self.widen(sequences)
            table = event_table(wide)._replace(cells=self.baseline._cells(wide))
            table, places = completed(table, wide, latent["missing"])
            return linear_causes(self.kernel, table, self._process, places)

        def imputer(params: Params, method: str, kappa: float | None) -> Imputer:
            observed = observed_data(self.widen(sequences), params["branching"] > 0, self.baseline)
            process = self._process(params)
            return imputers.imputer(process, observed, method, kappa, sequences._capacity)

        return LatentData(partial(self._filter, sequences), causes, imputer)

    def filtered_history(
        self, draws: Params, window: Events, rng: np.random.Generator
    ) -> tuple[Params, InitialExcitation | None]:
        """If events of a window's history are missing, draw the excitation that it leaves."""
        if window.history is None or not self.is_partial(Sequences(window.history)):
            return draws, None
        past = self.widen(Sequences(window.history))

        def run(params: Params, key: PRNGKeyArray, count: int) -> InitialExcitation:
            terms = self._process(params).as_exponentials(np.float64(window.end - past.origins[0]))
            runs = particle_filter.run_filters(terms, self.baseline, params, past, key[None], count)
            return particle_filter.final_excitations(terms, past, runs.particles[0])

        return with_final_particles(draws, rng, run)

    def _process(self, params: Params) -> LinearProcess:
        return LinearProcess.of(self.kernel, params, self.baseline._covariates(), np)

    def _filter(
        self, sequences: Sequences, params: Params, keys: PRNGKeyArray, num_particles: int
    ) -> Filtered:
        wide = self.widen(sequences)
        process = self._process(params)
        observed = observed_data(wide, params["branching"] > 0, self.baseline)
        initial.descendants(process, observed, np.random.default_rng(0))  # shows an explosion soon
        terms = process.as_exponentials(1 / sequences.scales.slowest)
        return particle_filter.run_filters(terms, self.baseline, params, wide, keys, num_particles)
