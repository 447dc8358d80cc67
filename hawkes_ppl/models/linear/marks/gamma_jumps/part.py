"""`GammaJumps`: the marks of Lim et al. (2016), which are the jumps in the intensities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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
from hawkes_ppl.models.linear.default_priors import mean_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.link_priors import DenseLinks, Mask
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.marks.gamma_jumps import gibbs, likelihood, particle_filter
from hawkes_ppl.models.linear.marks.gamma_jumps.likelihood import JumpSums, Pairs
from hawkes_ppl.models.linear.marks.gamma_jumps.non_centred import NonCentredJumps
from hawkes_ppl.models.linear.part import METHODS, LinearData, Priors, Support
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.history import InitialExcitation, excitation_at_start
from hawkes_ppl.models.links import LinkParams, Sums
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params, as_pairs, each_draw
from hawkes_ppl.models.particle_filters import with_final_particles
from hawkes_ppl.numerics import source_sums
from hawkes_ppl.numerics.event_index import EventTable, SortedEvents, table_capacity
from hawkes_ppl.numerics.sharding import first_only
from hawkes_ppl.numerics.source_sums import Source, SourceEvents
from hawkes_ppl.numerics.target_blocks import TargetEvents

_EXCLUDES = ("kernel", "pooling", "links", "observation")
_NEEDS = (
    "A jump is the step that an event gives to an exponentially decaying intensity, so jumps need "
    "that kernel, and every event at its exact time"
)
OBSERVED_JUMPS = Support(
    "observed jumps", "marks", tuple(x for x in METHODS if "em" not in x), _EXCLUDES, needs=_NEEDS
)
LATENT_JUMPS = Support(
    "latent jumps",
    "marks",
    ("gibbs", "nuts", "metropolis"),
    _EXCLUDES,
    ", with which the likelihood has no closed form",
    needs=_NEEDS,
)


@dataclass(frozen=True)
class GammaJumps(Marks):
    """The distribution of the jumps and the initial excitation take the place of `branching`."""

    link_prior: DenseLinks

    blocks = gibbs.JUMP_BLOCKS
    restarts = False
    excited_at_start = True

    def _allowed(self, sequences: Sequences) -> Mask:
        return self.link_prior.allowed(len(sequences.labels))

    def _sums(self, sequences: Sequences) -> JumpSums:
        return likelihood.jump_sums(sequences, self._allowed(sequences))

    def support(self, sequences: Sequences) -> Support:
        return LATENT_JUMPS if sequences.jumps is None else OBSERVED_JUMPS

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
        priors["initial_excitation"] = dist.Gamma(1.0, np.outer(1 / rates, np.ones_like(rates)))
        if marks.total is None:
            # Gamma priors as wide as those below would put nearly all weight on no excitation.
            decay = priors["decay"]
            rate = dist.LogNormal(np.log(8 * len(rates)) - decay.loc, decay.scale + 1)
            return priors | {"jump_shape": dist.Gamma(2.0, 0.5), "jump_rate": rate}
        mean = _mean_jumps(marks, sequences)
        return priors | {
            "decay": dist.Gamma(1.0, 1 / (10 * len(rates) * mean)),
            "jump_shape": dist.Gamma(1.0, 0.02),
            "jump_rate": dist.Gamma(1.0, 0.02 * mean),
        }

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        rates = mean_rates(sequences)
        marks = self._sums(sequences)
        common = {name: value for name, value in starts[0].items() if name != "branching"}
        common |= {"jump_shape": 2.0, "initial_excitation": rates[:, None] / 9}
        if marks.total is None or marks.log_total is None:
            share = rates[:, None] / rates.sum() / 2
            decays = [start["decay"] for start in starts]
            return [common | {"decay": decay, "jump_rate": 2 / (share * decay)} for decay in decays]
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
        common |= {"jump_shape": shape, "jump_rate": shape / mean}
        return [common | {"decay": mean * len(rates) * factor} for factor in (0.5, 2, 10, 100)]

    def annotate(self, table: EventTable, sequences: Sequences) -> EventTable:
        return likelihood.with_origins(table, sequences)

    def statistics(self, sequences: Sequences, needed_for: str | None = None) -> JumpSums:
        latent = sequences.jumps is None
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
        return likelihood.links_of(params, statistics, xp)

    def branching(self, params: Params) -> Float[np.ndarray, "... target source"]:
        allowed = self.link_prior.allowed(params["decay"].shape[-1])
        return allowed * params["jump_shape"] / (params["jump_rate"] * params["decay"])

    def with_latent(self, params: Params, data: LinearData) -> LinearData:
        return likelihood.with_standard_jumps(params, data) if "standard_jumps" in params else data

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, " target"]:
        return likelihood.log_probability(params, data)

    def chain_rule(self, found: Derivatives, params: Params, data: LinearData) -> Derivatives:
        return likelihood.chain_rule(found, params, data.marks)

    def latent(
        self, baseline: Baseline, sequences: Sequences, table: Callable[[], EventTable]
    ) -> Any:
        if sequences.jumps is not None:
            return None
        allowed = self._allowed(sequences)
        size = len(sequences.labels)

        def causes(latent: Latent) -> Causes:
            events = table()
            marks = self._sums(sequences)
            jumps = np.exp(latent["log_jumps"]).T[1 + np.argsort(SortedEvents(events).order)]
            weighted = events._replace(weights=np.where((events.types < size)[:, None], jumps, 1.0))
            as_observed = marks._replace(total=marks.count)
            process = partial(
                likelihood.process_of, marks=as_observed, covariates=baseline._covariates(), xp=np
            )
            return linear_causes(Exponential(), weighted, process)

        rows = table_capacity(self.annotate(event_table(sequences), sequences))
        run = partial(particle_filter.run_filters, baseline, allowed, sequences)
        return LatentData(run, causes, shapes=(("standard_jumps", (size, rows)),))

    def non_centring(self, model: Any, sequences: Sequences) -> NonCentring | None:
        return NonCentredJumps(model) if sequences.jumps is None else None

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
        if window.history is None or past.jumps is not None:
            marks = self.statistics(past, "What follows a history")
            table = self.annotate(event_table(past), past)
            each = (likelihood.process_of(params, marks, None, np) for params in each_draw(draws))
            excitation = np.stack([sum(np.hsplit(excitation_at_start(x, table), 2)) for x in each])
        else:
            allowed = self._allowed(past)
            history = Sequences(window.history)

            def run(params: Params, key: PRNGKeyArray, count: int) -> np.ndarray:
                runs = particle_filter.run_filters(
                    baseline, allowed, history, params, key[None], count
                )
                return np.asarray(runs.particles[0])

            draws, excitation = with_final_particles(draws, rng, run)
        rates = baseline._step_function(draws, window)
        decay = draws["decay"]
        process = LinearProcess(kernel, rates.rates, self.branching(draws), {"decay": decay})
        at_start = InitialExcitation(excitation, decay)
        return Simulation(process, rates.borders, at_start, draws["jump_shape"])

    def messages(self, sequences: Sequences, space: ParameterSpace) -> Messages:
        weak = (
            "The jumps are latent, so jump_shape is only weakly identified: its posterior, and "
            "that of jump_rate, depend on the priors. Their ratio, the mean jump, is well "
            "determined. Pass jumps= if you have them, or fix jump_shape."
        )
        if sequences.jumps is None and space.free("jump_shape").any():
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
