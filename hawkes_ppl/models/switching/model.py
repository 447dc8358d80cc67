"""`SwitchingHawkes`: a nonlinear Hawkes process whose influences change with a state."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.errors import check_choice, check_count, listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import ForAnalyses
from hawkes_ppl.models.capabilities.checks import Background, ForChecks, Messages
from hawkes_ppl.models.capabilities.engines import EM, Derivatives, ForEngines, Surrogate
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.gibbs_blocks import CollapsedSweep, Scheme
from hawkes_ppl.models.hazards import Batches, NextEvent, Waits
from hawkes_ppl.models.linear.default_priors import mean_rates
from hawkes_ppl.models.parameter_space import is_whole
from hawkes_ppl.models.parameters import Parameter, Params, num_draws
from hawkes_ppl.models.suggestions import unused_marks
from hawkes_ppl.models.switching import (
    coarse,
    layout,
    likelihood,
    mean_field,
    polya_gamma_gibbs,
    process,
    selection,
)
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.simulate import simulate

# Bursts put steep walls into the posterior of the long-lived weights, which need short steps.
_WITH_SURROGATE = {"surrogate": True, "target_accept": 0.99, "num_warmup": 200}
_AXES = {
    "max_rate": ("type",),
    "base_activation": ("state", "type"),
    "weights": ("state", "target", "source", "basis"),
}


@dataclass(frozen=True, eq=False, repr=False)
class SwitchingHawkes(Model):
    """The nonlinear Hawkes process of Zhou et al. (2021), whose states are observed, not hidden.

    In the state k, the intensity of type m is max_rate[m]·σ(h), with the activation

        h = base_activation[k, m] + Σ Σ_b weights[k, m, i, b]·basis_b(t − s)

    over the events of every type i at times s < t. A negative weight inhibits. An event of type m
    then moves the state from k to l with the probability `transition[m, k, l]`. Events without
    states give the nonlinear model with one state.

    Args:
        basis: By default it is chosen by cross-validation on the fitted data, together with the
            priors of the weights and base activations. `fit.model` holds them.
        resolution: Multiplies the number of quadrature nodes. A warning says when to raise it.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.

    >>> model = SwitchingHawkes(hp.BetaBasis(1.0, [(1, 1, 0)]))
    >>> params = {"max_rate": 4.0, "base_activation": 0.0, "weights": -np.log(3)}
    >>> hp.intensity(model, params, hp.Events([1.0], start=0), [1.0, 1.5, 2.5]).round(6).tolist()
    [[2.0], [1.0], [2.0]]
    """

    basis: BetaBasis | None = None
    resolution: int = field(default=1, kw_only=True)

    term_axis = ("target", "type")
    _influence_on = "activation"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.basis, BetaBasis | None):
            raise TypeError(f"basis must be hp.BetaBasis(support, shapes), not {self.basis!r}.")
        object.__setattr__(self, "resolution", check_count("resolution", self.resolution))

    @property
    def _basis(self) -> BetaBasis:
        if self.basis is None:
            raise ValueError(
                "Weights mean nothing without their basis, and this model has none yet. Pass "
                "basis=hp.BetaBasis(...), or use fit.model, which has the one that the fit chose."
            )
        return self.basis

    def _bind(self, sequences: Sequences) -> Self:
        if self.basis is not None:
            return self
        return dataclasses.replace(self, basis=BetaBasis.for_events(sequences.items))

    def _with_defaults(self, sequences: Sequences, uses_priors: bool) -> Self:
        constrained = {**(self.fixed or {}), **(self.tied or {})}
        users_priors = dict(self.priors or {})
        # Arrays of weights are laid out for the basis that `_bind` gives.
        laid_out = "weights" in constrained or bool(
            getattr(users_priors.get("weights"), "batch_shape", None)
        )
        enough = sequences.num_events >= selection.LEAST_EVENTS and np.any(sequences.waits > 0)
        if self.basis is not None or laid_out or not enough:
            return self
        self._check_data(sequences)
        basis, priors = selection.select(sequences)
        priors = {name: x for name, x in priors.items() if uses_priors and name not in constrained}
        return dataclasses.replace(self, basis=basis, priors=priors | users_priors)

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        def declare(name: str, **details: Any) -> dict[str, Parameter]:
            sizes = {"state": sequences.num_states, "basis": len(self._basis)}
            shape = tuple(sizes.get(axis, len(sequences.labels)) for axis in _AXES[name])
            return {name: Parameter(_AXES[name], shape, **details)}

        return (
            declare("max_rate", limits=(0, 1e4 * sequences.scales.fastest))
            | declare("base_activation", support="real")
            | declare("weights", support="real", scale=1 / self._basis._heights)
            | transitions.declare(sequences)
        )

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        highest = np.maximum(sequences.scales.fast, 4 * sequences.scales.mean)
        return {
            "max_rate": dist.Gamma(1.0, 1 / highest),
            "base_activation": dist.Normal(0.0, 3.0),
            "weights": dist.Normal(0.0, 1.5 / self._basis._heights),
        } | transitions.default_prior(sequences)

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        start = {"max_rate": 1.5 * mean_rates(sequences), "base_activation": 0.0, "weights": 0.0}
        return [start | {"transition": 1 / sequences.num_states}]

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return self._keeping_ties(("nuts", "imh", "gibbs", "vi", "em", "adam"))

    def prepare(self, sequences: Sequences) -> layout.SwitchingData:
        return layout.prepare(sequences, self._basis, self.resolution)

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        return Capabilities(
            engines=ForEngines(
                derivatives=self._static()._derivatives,
                em=EM(mean_field.em_step, finds_mode=True),
                mean_field=mean_field.MEAN_FIELD,
                surrogate=Surrogate(coarse.log_likelihood, coarse.build, coarse.shifts),
                reach=lambda draws: np.full(num_draws(draws), self._basis._reach),
                options={"nuts": _WITH_SURROGATE},
                collapsed_sweep=CollapsedSweep("gradient"),
                dirichlet_counts=lambda: {"transition": transitions.count(sequences)},
                shards=lambda count: layout.divide(self.prepare(sequences), count),
            ),
            analyses=ForAnalyses(
                ridge="max_rate", next_event=NextEvent(self._hazards, is_smooth=False)
            ),
            checks=ForChecks(
                background=Background(inhibits=True),
                excites=not is_whole((self.fixed or {}).get("weights")),
            ),
        )

    def _hazards(self, draws: Params, events: Events, waits: Waits) -> Batches:
        return process.hazards(self._basis, draws, events, waits)

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        return transitions.sizes(_AXES, shapes)

    def _log_marks(self, params: Params, data: layout.SwitchingData) -> Float[Array, " type"]:
        return transitions.log_probability(params, data.transitions)

    def log_likelihood(self, params: Params, data: layout.SwitchingData) -> Float[Array, " target"]:
        return likelihood.log_likelihood(params["max_rate"], likelihood.pack(params), data)

    def _derivatives(self, params: Params, data: layout.SwitchingData) -> Derivatives:
        of_times = likelihood.derivatives(params, data)
        return transitions.with_transitions(of_times, params, data.transitions)

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        blocks = polya_gamma_gibbs.blocks(self._basis)
        return Scheme(blocks, polya_gamma_gibbs.prepare(sequences, self._basis))

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return process.intensity(params, self._basis, Sequences(events), at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.compensator(params, self._basis, sequences, self.resolution)

    def memory(self, params: Params) -> float:
        return self._basis._reach

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        return params["weights"] @ self._basis(lags).T

    def simulate(
        self,
        params: Params,
        window: Events,
        rng: np.random.Generator,
        method: str | None,
        max_events: int,
    ) -> Events:
        check_choice("method", "thinning" if method is None else method, ["thinning"])
        return simulate(params, self._basis, window, rng, max_events)

    def _inaccuracies(self, params: Params, sequences: Sequences) -> list[str]:
        error = process.quadrature_error(params, self._basis, sequences, self.resolution)
        if error < 0.05 + 1e-5 * sequences.num_events:
            return []
        return [
            f"The quadrature is too coarse for these weights: twice the nodes move the "
            f"log-likelihood by {error:.3g}. Pass resolution={2 * self.resolution} to the model."
        ]

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        visited = sequences.states_before[sequences.scored]
        seen = np.bincount(visited, minlength=sequences.num_states)
        empty = [label for label, n in zip(sequences.state_labels, seen, strict=False) if not n]
        note = (
            f"No event happened in the state {listing(empty)}. Its weights and base activations "
            "stay at the prior, except that any time spent in it is evidence of a low rate."
        )
        unused = unused_marks(sequences, places="", magnitudes="")
        return Messages(notes=[note, *unused] if empty else unused)
