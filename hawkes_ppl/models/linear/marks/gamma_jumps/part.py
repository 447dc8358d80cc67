"""`GammaJumps`: the marks of Lim et al. (2016), which are the jumps in the intensities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.random import Generator

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.capabilities.structure import LatentData
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import Latent, NonCentring, Scheme
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.causes import linear_causes
from hawkes_ppl.models.linear.default_priors import decay_prior, mean_rates
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import OTHER_KERNEL, Kernel
from hawkes_ppl.models.linear.kernels.nonparametric import SPLINES
from hawkes_ppl.models.linear.link_priors import DenseLinks, Mask
from hawkes_ppl.models.linear.marks.base import Marks, WithFactors
from hawkes_ppl.models.linear.marks.gamma_jumps import gibbs, likelihood
from hawkes_ppl.models.linear.marks.gamma_jumps.likelihood import JumpSums, Pairs
from hawkes_ppl.models.linear.marks.gamma_jumps.non_centred import NonCentredJumps
from hawkes_ppl.models.linear.marks.gamma_jumps.particle_filter import JumpFilter
from hawkes_ppl.models.linear.part import METHODS, LinearData, Priors, Support
from hawkes_ppl.models.linear.process import LinearProcess, Offspring, event_table
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.history import (
    HistoryOffspring,
    InitialExcitation,
    excitation_at_start,
)
from hawkes_ppl.models.links import LinkParams, Sums
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params, as_pairs, each_draw
from hawkes_ppl.models.particle_filters import Filtered
from hawkes_ppl.numerics import source_sums
from hawkes_ppl.numerics.event_index import EventTable, SortedEvents, table_capacity
from hawkes_ppl.numerics.sharding import first_only
from hawkes_ppl.numerics.source_sums import Source, SourceEvents
from hawkes_ppl.numerics.target_blocks import TargetEvents

_EQUAL_WEIGHTS = (
    "Missing events are drawn with equal weights, so they have no place for jumps of their own"
)
OBSERVED_JUMPS = Support(
    "observed jumps",
    "marks",
    tuple(x for x in METHODS if "em" not in x),
    ("observation",),
    needs=_EQUAL_WEIGHTS,
    obstacles=(
        (
            "productivity",
            "An observed jump is the event's whole effect, so its magnitude has nothing left to "
            "scale",
        ),
        (
            "links",
            "Observed jumps show which links exist, since an absent link's are 0 and a gamma "
            "distribution gives none that are. Pass the links as mask=",
        ),
    ),
    only_general_with=("kernel",),
)
_NO_FILTER = (
    "Latent jumps are integrated out by a filter over the excitations, which needs a kernel that "
    "is a mixture of exponentials. Under any other, the state is every earlier jump"
)
LATENT_JUMPS = Support(
    "latent jumps",
    "marks",
    ("gibbs", "nuts", "metropolis"),
    ("observation",),
    ", with which the likelihood has no closed form",
    needs=_EQUAL_WEIGHTS,
    obstacles=(
        (OTHER_KERNEL.name, _NO_FILTER),
        (SPLINES.name, _NO_FILTER),
        (
            "productivity",
            "All jumps of a link are drawn from one gamma distribution, whose mean does not depend "
            "on a magnitude",
        ),
        (
            "equilibrium=True",
            "The filter over latent jumps starts from the parameter initial_excitation, and not "
            "from a random past. That parameter already allows for earlier events",
        ),
    ),
    only_general_with=("kernel",),
)


@dataclass(frozen=True)
class GammaJumps(Marks):
    """The distribution of the jumps and the initial excitation take the place of `branching`.

    Attributes:
        may_be_latent: Whether the model's other parts allow latent jumps. If not, data that have no
            events count as having their jumps.
    """

    link_prior: DenseLinks
    kernel: Kernel
    latency: float
    may_be_latent: bool = True

    blocks = gibbs.JUMP_BLOCKS
    restarts = False
    excited_at_start = True

    @property
    def _is_markov(self) -> bool:
        """Whether the excitations just after an event decide all that the past adds later."""
        return evaluator_of(self.kernel).is_markov and not self.latency

    def _initial_scale(self, sequences: Sequences) -> Float[np.ndarray, " target"]:
        """Return a typical initial excitation: the mean rate, or one child if it is an area."""
        rates = mean_rates(sequences)
        return rates if self.kernel._decreasing else np.ones_like(rates)

    def _filter(self, baseline: Baseline, sequences: Sequences) -> JumpFilter:
        return JumpFilter(baseline, self.kernel, self._allowed(sequences), self.latency)

    def _allowed(self, sequences: Sequences) -> Mask:
        return self.link_prior.allowed(len(sequences.labels))

    def _sums(self, sequences: Sequences) -> JumpSums:
        sums = likelihood.jump_sums(sequences, self._allowed(sequences))
        if sums.total is None and not self._are_latent(sequences):
            return sums._replace(total=sums.count, log_total=sums.count)  # all are 0
        return sums

    def _are_latent(self, sequences: Sequences) -> bool:
        return sequences.jumps is None and (self.may_be_latent or len(sequences.times) > 0)

    def support(self, sequences: Sequences) -> Support:
        return LATENT_JUMPS if self._are_latent(sequences) else OBSERVED_JUMPS

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        links = declared["branching"]
        rest = {n: p for n, p in declared.items() if n != "branching"}
        # An absent link's jump distribution has no effect, so any values will do.
        rate = replace(links, support="positive", forced=links.forced + 1)
        shape = replace(rate, limits=(1e-6, 1e8))
        return rest | {"jump_shape": shape, "jump_rate": rate, "initial_excitation": links}

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        rates = mean_rates(sequences)
        marks = self._sums(sequences)
        priors = {name: prior for name, prior in priors.items() if name != "branching"}
        initial_rate = np.outer(1 / self._initial_scale(sequences), np.ones_like(rates))
        priors["initial_excitation"] = dist.Gamma(1.0, initial_rate)
        if marks.total is None:
            # Gamma priors as wide as those below would put nearly all weight on no excitation.
            decay = decay_prior(sequences)
            rate = dist.LogNormal(np.log(8 * len(rates)) - decay.loc, decay.scale + 1)
            return priors | {"jump_shape": dist.Gamma(2.0, 0.5), "jump_rate": rate}
        mean = _mean_jumps(marks, sequences)
        if evaluator_of(self.kernel).is_markov:
            priors["decay"] = dist.Gamma(1.0, 1 / (10 * len(rates) * mean))
        return priors | {
            "jump_shape": dist.Gamma(1.0, 0.02),
            "jump_rate": dist.Gamma(1.0, 0.02 * mean),
        }

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        rates = mean_rates(sequences)
        marks = self._sums(sequences)
        common = {
            "jump_shape": 2.0,
            "initial_excitation": self._initial_scale(sequences)[:, None] / 9,
        }
        starts = [
            {name: value for name, value in start.items() if name != "branching"} | common
            for start in starts
        ]
        if marks.total is None or marks.log_total is None:
            share = rates[:, None] / rates.sum() / 2
            heights = [self.kernel._height(self.kernel._scalars(start), np) for start in starts]
            return [
                start | {"jump_rate": 2 / (share * height)}
                for start, height in zip(starts, heights, strict=True)
            ]
        if not np.isfinite(marks.log_total).all():
            raise ValueError(
                "Some jumps are 0, which a gamma distribution cannot give. If a link is absent, "
                "remove it with mask=; if small jumps were rounded to 0, make them positive."
            )
        mean = _mean_jumps(marks, sequences)
        # This is a close approximation to the maximum-likelihood shape (Minka, 2002).
        gap = np.maximum(np.log(mean) - marks.log_total / np.maximum(marks.count, 1), 1e-8)
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        shape = np.where(marks.count > 1, shape, 2.0)
        starts = [start | {"jump_shape": shape, "jump_rate": shape / mean} for start in starts]
        if not evaluator_of(self.kernel).is_markov:
            return starts
        return [starts[0] | {"decay": mean * len(rates) * factor} for factor in (0.5, 2, 10, 100)]

    def annotate(self, table: EventTable, sequences: Sequences) -> EventTable:
        return likelihood.with_origins(table, sequences, self.kernel)

    def with_index(
        self, data: LinearData, kernel: Kernel, table: EventTable, sequences: Sequences
    ) -> LinearData:
        """Mark the latent jumps that act within their window, which under a latency not all do."""
        if not self._are_latent(sequences) or not table.latency:
            return data
        _, inside = table.onsets()
        of_row = np.append(inside, 0.0)[data.events.sources.event]
        return data._replace(marks=data.marks._replace(inside=of_row))

    def statistics(self, sequences: Sequences, needed_for: str | None = None) -> JumpSums:
        latent = self._are_latent(sequences)
        marks = self._sums(sequences)
        if needed_for and latent and len(sequences.times):
            raise ValueError(f"{needed_for} depends on the events' jumps. Give the events jumps=.")
        if latent and not sequences._all_scored:
            raise ValueError(
                "With latent jumps, events that have a history can be scored but not fitted. "
                "Fit the history and the events as one window."
            )
        # With any total, no jump is replaced by its mean.
        return marks._replace(total=marks.count) if needed_for else marks

    def shard(self, statistics: JumpSums, number: int) -> JumpSums:
        if statistics.total is None:
            raise ValueError("Latent jumps cannot be divided among devices. Leave shard out.")
        return first_only(statistics, number)._replace(links=statistics.links)

    def links(self, kernel: Kernel, params: Params, statistics: Any, xp: Any) -> tuple[Any, Params]:
        return likelihood.links_of(kernel, params, statistics, xp)

    def branching(self, params: Params) -> Float[np.ndarray, "... target source"]:
        allowed = self.link_prior.allowed(params["jump_shape"].shape[-1])
        height = self.kernel._height(self.kernel._scalars(params), np)
        return allowed * params["jump_shape"] / (params["jump_rate"] * height)

    def offspring(self, params: Params, statistics: JumpSums, xp: ModuleType) -> Offspring:
        """Return shape/(rate·height), and a gamma distribution's dispersion, 1 + 1/shape."""
        height = self.kernel._height(self.kernel._scalars(params), xp)
        mean = statistics.links * params["jump_shape"] / (params["jump_rate"] * height)
        return Offspring(mean, 1 + 1 / params["jump_shape"])

    def with_latent(self, params: Params, data: LinearData) -> LinearData:
        return likelihood.with_standard_jumps(params, data) if "standard_jumps" in params else data

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, " target"]:
        return likelihood.log_probability(params, data)

    def has_chain_rule(self, kernel: Kernel) -> bool:
        return not kernel._vectors

    def chain_rule(self, derivatives: Derivatives, params: Params, data: LinearData) -> Derivatives:
        return likelihood.chain_rule(self.kernel, derivatives, params, data.marks)

    def latent(
        self,
        baseline: Baseline,
        sequences: Sequences,
        table: Callable[[], EventTable],
        with_factors: WithFactors,
    ) -> Any:
        if not self._are_latent(sequences):
            return None
        size = len(sequences.labels)

        def causes(latent: Latent) -> Causes:
            events = table()
            marks = self._sums(sequences)
            jumps = np.exp(latent["log_jumps"]).T[1 + np.argsort(SortedEvents(events).order)]
            weighted = events._replace(weights=np.where((events.types < size)[:, None], jumps, 1.0))
            as_observed = marks._replace(total=marks.count)
            process = partial(
                likelihood.process_of,
                self.kernel,
                marks=as_observed,
                covariates=baseline._covariates(),
                xp=np,
            )
            return linear_causes(self.kernel, weighted, process)

        def run(params: Params, keys: PRNGKeyArray, num_particles: int) -> Filtered:
            marks = self._sums(sequences)
            shared = likelihood.process_of(self.kernel, params, marks, baseline._covariates(), np)
            factors = with_factors(shared, params).baseline_factors
            jump_filter = self._filter(baseline, sequences)
            return jump_filter.run(sequences, params, keys, num_particles, factors)

        rows = table_capacity(self.annotate(event_table(sequences), sequences))
        return LatentData(run, causes, shapes=(("standard_jumps", (size, rows)),))

    def non_centring(self, model: Any, sequences: Sequences) -> NonCentring | None:
        return NonCentredJumps(model) if self._are_latent(sequences) else None

    def link_sums(self, kernel: Kernel, table: EventTable) -> tuple[Any, ...]:
        """Return a link by its decay and initial excitation, since its strength is in its jumps."""
        targets, sources = source_sums.index_by_source(table)
        data = sources, self.link_prior.allowed(table.num_targets).astype(float)
        return _kernel_sums, _link_parameters, as_pairs, targets, data, table.num_targets

    def gibbs_scheme(self, baseline: Baseline, table: EventTable, statistics: Any) -> Scheme:
        return gibbs.scheme(baseline._gibbs_blocks(), table, statistics)

    def simulation(
        self, kernel: Kernel, baseline: Baseline, draws: Params, window: Events, rng: Generator
    ) -> Simulation:
        past = Sequences(window)
        history: HistoryOffspring | InitialExcitation
        if window.history is None or not self._are_latent(past):
            history = self._after_observed(draws, past)
        else:
            draws, history = self._filter(baseline, past).after_history(draws, window, rng)
        rates = baseline._simulated_steps(draws, window, rng)
        process = LinearProcess(kernel, rates.rates, self.branching(draws), kernel._scalars(draws))
        return Simulation(process, rates.borders, history, draws["jump_shape"])

    def _after_observed(
        self, draws: Params, past: Sequences
    ) -> HistoryOffspring | InitialExcitation:
        """Return what the initial excitation and a history with its jumps leave to the window."""
        marks = self.statistics(past, "What follows a history")
        table = self.annotate(event_table(past)._replace(latency=self.latency), past)
        if not self._is_markov:
            return HistoryOffspring(
                likelihood.process_of(self.kernel, draws, marks, None, np), table
            )
        excitations = []
        for params in each_draw(draws):
            process = likelihood.process_of(self.kernel, params, marks, None, np)
            of_jumps, of_origins = np.hsplit(excitation_at_start(process, table), 2)
            excitations.append(of_jumps + of_origins)
        return InitialExcitation(np.stack(excitations), draws["decay"])

    def messages(self, sequences: Sequences, space: ParameterSpace) -> Messages:
        weak = (
            "The jumps are latent, so jump_shape is only weakly identified: its posterior, and "
            "that of jump_rate, depend on the priors. Their ratio, the mean jump, is well "
            "determined. Pass jumps= if you have them, or fix jump_shape."
        )
        if self._are_latent(sequences) and space.free("jump_shape").any():
            return Messages([weak])
        return Messages([])


def _link_parameters(params: Params) -> Params:
    return {name: params[name] for name in ("decay", "initial_excitation")}


def _kernel_sums(
    targets: TargetEvents, data: tuple[SourceEvents, Pairs], source: Source, kernel: LinkParams
) -> Sums:
    """Return one link's excitation at its target's events, and the integral of that."""
    sources, allowed = data
    decay, initial = kernel
    jump_sums, jump_integral = source_sums.exponential_sums(targets, sources, source, decay)
    origin = jnp.where(source < 0, source, source + len(allowed))
    origin_sums, origin_integral = source_sums.exponential_sums(targets, sources, origin, decay)
    of_jumps = allowed.at[targets.members, source].get(mode="clip") / decay
    of_origin = initial / decay
    at_events = targets.spread(of_jumps) * jump_sums + targets.spread(of_origin) * origin_sums
    return at_events, of_jumps * jump_integral + of_origin * origin_integral


def _mean_jumps(marks: JumpSums, sequences: Sequences) -> Float[np.ndarray, "target source"]:
    """Return each pair's mean observed jump, or the mean rate of events where there is none."""
    assert marks.total is not None
    means = marks.total / np.maximum(marks.count, 1)
    return np.where(marks.total > 0, means, sequences.scales.mean)
