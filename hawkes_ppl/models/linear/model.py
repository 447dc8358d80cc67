"""`LinearHawkes`: the `Model` protocol, for any parts that make a linear Hawkes process."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.random import Generator

from hawkes_ppl.errors import check_choice, listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.rows import Repeated
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import ForAnalyses
from hawkes_ppl.models.capabilities.checks import ForChecks, Messages
from hawkes_ppl.models.capabilities.engines import EM, Derivatives, ForEngines, LinearIntensity
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.cascades import is_zero
from hawkes_ppl.models.gibbs_blocks import CollapsedSweep, Scheme
from hawkes_ppl.models.keywords import KEYWORDS
from hawkes_ppl.models.linear import (
    advice,
    compatibility,
    default_priors,
    design,
    summaries,
)
from hawkes_ppl.models.linear.background import background
from hawkes_ppl.models.linear.baselines.base import Baseline, with_longer_trend
from hawkes_ppl.models.linear.baselines.curve import with_newer_covariates
from hawkes_ppl.models.linear.by_link import by_link
from hawkes_ppl.models.linear.default_shrinkage import default_shrinkage
from hawkes_ppl.models.linear.em import em_step
from hawkes_ppl.models.linear.likelihood import backends, modulated
from hawkes_ppl.models.linear.likelihood.chain_rule import (
    in_baseline_parameters,
    in_kernel_parameters,
)
from hawkes_ppl.models.linear.memory import memory_bytes
from hawkes_ppl.models.linear.next_event import next_event
from hawkes_ppl.models.linear.observation.interval_censored import RoundedTimes, after_rounded
from hawkes_ppl.models.linear.observation.large_counts.binned import on_one_grid
from hawkes_ppl.models.linear.observation.part import Observation
from hawkes_ppl.models.linear.observation.samplers import collapsed_sweep as hidden_sweep
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.models.linear.part import LinearData, Priors, Support
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.restarts import restarts_of
from hawkes_ppl.models.linear.simulate.cluster import simulate_paths
from hawkes_ppl.models.linear.simulate.methods import simulate_events
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameter_space import ParameterSpace, is_whole
from hawkes_ppl.models.parameters import Parameter, Params, each_draw, stack
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.models.shrinkage import Shrinkage
from hawkes_ppl.models.suggestions import unused_marks
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.spectrum import radii

_LIKELIHOOD = "The likelihood in closed form"
_PLACES = "An event excites all places alike, however far away."


def _preferring(method: str, methods: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(methods, key=lambda name: name != method))


@dataclass(frozen=True, eq=False, repr=False)
class LinearHawkes(Model):
    """A subclass holds the user's arguments as its fields, and builds the parts from them."""

    shrinkage: bool = field(default=True, kw_only=True, compare=False)

    term_axis: ClassVar[str | tuple[str, ...] | None] = ("target", "type")

    _support: ClassVar[Support | None] = None  # of the part that a preset adds

    @classmethod
    def _refusal_of(cls, keyword: str, value: object) -> str:
        if cls._support and (part := compatibility.part_of_keyword(keyword, value)):
            return str(compatibility.refusal_of(cls._support, part))
        if keyword == "decay":
            return "To share a decay among its links, pass tied={'decay': True}."
        return super()._refusal_of(keyword, value)

    def _keywords(self) -> dict[str, Any]:
        """Return those of the fields that `Parts.of` takes."""
        names = [name for name in KEYWORDS if hasattr(self, name) and name != "shrinkage"]
        return {name: getattr(self, name) for name in names}

    @abstractmethod
    def _build_parts(self) -> Parts:
        """Check the fields, and return the parts that they stand for."""

    @cached_property
    def _parts(self) -> Parts:
        return self._build_parts()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("shrinkage", self.shrinkage, [True, False])
        object.__setattr__(self, "mask", self._parts.links.mask)
        if not self._parts.pooling.alike:  # the likelihood then comes by sequence
            object.__setattr__(self, "term_axis", None)
        self._parts.links.check(self.priors or {}, self.fixed or {})
        self._parts.pooling.check(self.priors or {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_parts"}

    # The parameters.

    def _bind(self, sequences: Sequences) -> Self:
        fields = self._parts.pooling.bind(sequences) | self._parts.marks.bind(sequences)
        baseline = self._parts.baseline._bind(sequences)
        baseline._check(sequences)
        if baseline is not self._parts.baseline:
            fields["baseline"] = baseline
        modulation = self._parts.modulation.curve.bound(sequences)
        modulation._check(sequences)
        if modulation is not self._parts.modulation.curve.shape:
            fields["modulation"] = modulation
        kernel = self._parts.kernel._bind(sequences)
        if kernel is not self._parts.kernel:
            fields["kernel"] = kernel
        return replace(self, **fields) if fields else self

    def _extended(self, sequences: Sequences) -> Self:
        model = with_longer_trend(self, self._parts.baseline, sequences)
        longer = self._parts.modulation.curve.lengthened(sequences, self._given_by_name)
        return model._with_modulation(longer)

    def _with_modulation(self, shape: Baseline) -> Self:
        modulation = self._parts.modulation
        is_new = modulation.varies and shape is not modulation.curve.shape
        return replace(self, modulation=shape) if is_new else self  # type: ignore[call-arg]

    def _with_defaults(self, sequences: Sequences, uses_priors: bool) -> Self:
        parts = self._parts
        if parts.modulation.varies:
            return self._with_modulation(parts.modulation.curve.bound(sequences, uses_priors))
        chosen_by_user = {**(self.priors or {}), **(self.fixed or {})}
        if "branching" in chosen_by_user or not (uses_priors and parts.observation.hidden):
            return self
        wide = parts.observation.widen(sequences)
        prior = default_priors.with_hidden_types(wide, parts.links.spike_and_slab)
        return replace(self, priors={**(self.priors or {}), "branching": prior})

    @property
    def _is_cascade(self) -> bool:
        names = ["baseline"]
        if self._parts.marks.excited_at_start:
            names.append("initial_excitation")
        return all(is_zero((self.fixed or {}).get(name)) for name in names)

    def _check_data(self, sequences: Sequences) -> None:
        compatibility.check_parts(self._parts.supports(sequences), to_fit=False)

    def _check_fit(self, recorded: Sequences, selected: Sequences) -> None:
        if factors := [name for name in self._parts.pooling.names if name in (self.tied or {})]:
            raise ValueError(
                f"tied= cannot join entries of {listing(factors)}, since each is a draw of its own "
                "from the hierarchy. For sequences that are all alike, use Hawkes."
            )

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        parts = self._parts
        shared = {
            name: shape[1:] if name in parts.pooling.names else shape
            for name, shape in shapes.items()
        }
        shared.pop("modulation", None)
        shared |= {name: shared[name][:-1] for name in parts.kernel._vectors if name in shared}
        types, states = parts.marks.sizes(shared)
        return parts.observation.num_recorded(types), states

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        of_parts = self._parts.baseline._axis_labels() | self._parts.pooling.axis_labels(sequences)
        of_parts |= self._parts.modulation.curve.axis_labels()
        return super().axis_labels(self._parts.observation.widen(sequences)) | of_parts

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        parts = self._parts
        wide = self._parts.observation.widen(sequences)
        allowed = parts.links.allowed(len(wide.labels))
        axes = parts.kernel_axes
        absent = np.where(allowed, np.nan, 0)
        declared = parts.baseline._parameters(len(allowed))
        shape = allowed.shape
        declared["branching"] = Parameter(("target", "source"), shape, "nonnegative", forced=absent)
        # An absent link's kernel has no effect, so any one will do.
        arbitrary = parts.kernel.from_time_scale(sequences.scales.mean)
        for name, of_link in parts.kernel.parameters(sequences).items():
            forced = np.add.outer(absent, arbitrary[name]) if "source" in axes else np.nan
            declared[name] = replace(
                of_link,
                dims=axes + of_link.dims,
                shape=shape[: len(axes)] + of_link.shape,
                forced=np.where(np.isnan(of_link.forced), forced, of_link.forced),
            )
        for part in parts.amending:
            declared = part.parameters(declared, wide)
        return declared

    def _parameter_space(self, sequences: Sequences) -> ParameterSpace:
        space = super()._parameter_space(sequences)
        space.optional = dict(self._parts.links.optional)
        if smoothed := self._parts.kernel._smoothing(sequences):
            space.optional[smoothed.length] = smoothed.usual
            if smoothed.name not in (self.priors or {}):
                # The weights depend on the smoothness, so any tie of that comes first.
                earlier = [x for x in space.transforms if x.name == smoothed.length]
                later = [x for x in space.transforms if x.name != smoothed.length]
                space.transforms = [*earlier, smoothed, *later]
        return space

    def default_priors(self, sequences: Sequences) -> Priors:
        parts = self._parts
        wide = self._parts.observation.widen(sequences)
        priors = parts.baseline._default_priors(wide)
        priors = priors | {"branching": default_priors.branching_prior(wide)}
        priors |= parts.kernel.default_priors(sequences)
        for part in parts.amending:
            priors = part.default_priors(priors, wide)
        return priors

    def _shrinkage(self, sequences: Sequences) -> Shrinkage | None:
        space = self._parameter_space(sequences)
        defaults = self.default_priors(sequences)
        return default_shrinkage(self._parts, sequences, space, defaults, self.priors or {})

    def starts(self, sequences: Sequences, rng: Generator) -> list[Params]:
        """Return a start for each time scale, at which half of the events are immigrants."""
        parts = self._parts
        wide = self._parts.observation.widen(sequences)
        common = parts.baseline._initial_values(default_priors.mean_rates(wide) / 2)
        common["branching"] = default_priors.initial_branching(wide)
        scales = sequences.scales
        decays = default_priors.decay_grid(10 * scales.slowest, scales.fast, 8.0)
        starts = [common | kernel for kernel in parts.kernel._initial_values(decays)]
        for part in parts.amending:
            starts = part.initial_values(starts, wide)
        if not parts.observation.is_partial(sequences):
            return starts
        if sequences._is_rounded:
            if not parts.observation.hidden:
                return starts
            sequences = completion.jittered(sequences, rng)[0]
        fixed = self._parameter_space(sequences).fixed
        return [parts.observation.best_start(starts, fixed, sequences, rng)]

    # The likelihood.

    def _table(self, sequences: Sequences) -> tuple[EventTable, Any]:
        self._parts.observation.check_complete(sequences, _LIKELIHOOD)
        return self._parts.table(sequences), self._parts.marks.statistics(sequences)

    def prepare(self, sequences: Sequences) -> LinearData:
        parts = self._parts
        table, statistics = self._table(sequences)
        shared = not parts.kernel_axes
        index, pooling = parts.pooling.prepare(parts.kernel, table, sequences, shared)
        data = LinearData(index, statistics, pooling)
        if parts.modulation.varies:
            arrays = modulated.prepare(
                parts.modulation.curve, parts.kernel, table, sequences, index
            )
            return data._replace(modulation=arrays)
        return parts.marks.with_index(data, parts.kernel, table, sequences)

    def log_likelihood(self, params: Params, data: LinearData) -> Float[Array, "*target"]:
        data = self._parts.marks.with_latent(params, data)
        process = self._parts.process(params, data.events.covariates, data.marks)
        if data.modulation is not None:
            return modulated.log_likelihood(process, params, data.events, data.modulation)
        return self._parts.pooling.log_likelihood(process, params, data)

    def _log_marks(self, params: Params, data: LinearData) -> Float[Array, "*target"]:
        by_target = self._parts.marks.log_probability(params, data)
        return by_target if self._parts.pooling.alike else by_target.sum()

    def _log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        if self._parts.marks.weights_vary or self._parts.modulation.varies:
            return super()._log_likelihoods(draws, sequences)
        table, process = self._parts.on_events(sequences, _LIKELIHOOD)
        by_sequence = self._parts.pooling.sequence_log_likelihoods(
            self._parts.kernel, table, sequences
        )
        return np.stack([by_sequence(process(params), params) for params in each_draw(draws)])

    def _fingerprint(self, sequences: Sequences) -> Any:
        cells: Any = self._parts.baseline._cells(sequences._by_row)
        if cells is not None:
            cells = cells._replace(of_event=Repeated(cells.of_event, sequences._multiplicity))
        if self._parts.modulation.varies:
            curve = self._parts.modulation.curve
            return cells, curve.columns, curve.shape._cells(sequences._by_row)
        return cells, self._parts.marks.fingerprint(sequences)

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        of_parts = memory_bytes(self._parts, sequences, method)
        return super()._memory_bytes(sequences, method) if of_parts is None else of_parts

    # What the engines can use.

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(LinearHawkes, name) for name in names)

    @property
    def _has_own_likelihood(self) -> bool:
        """Whether a user's subclass has changed the model, which the parts would not show."""
        return self._overrides("log_likelihood", "parameters", "prepare")

    @property
    def _has_own_intensity(self) -> bool:
        return self._has_own_likelihood or self._overrides("intensity")

    def _supports(self, sequences: Sequences) -> list[Support]:
        """Return what each part that is not the default works with, and `tied=` among them."""
        supports = self._parts.supports(sequences)
        # The engines for rounded times keep ties, but for the one that draws hidden types.
        if self.tied and (not sequences._is_rounded or self._parts.observation.hidden):
            supports.append(compatibility.TIED)
        return supports

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        methods = self._methods_of_parts(sequences)
        # NUTS cannot make a link absent. A subclass's own likelihood may not allow a ratio of 0.
        if methods[0] != "nuts" or not self.shrinkage or self._has_own_likelihood:
            return methods
        shrinkage = self._bind(sequences)._shrinkage(sequences)
        return ("augmented", *methods) if shrinkage and shrinkage.has_spike else methods

    def _methods_of_parts(self, sequences: Sequences) -> tuple[str, ...]:
        parts = self._parts
        supports = self._supports(sequences)
        compatibility.check_parts(supports, to_fit=True)
        methods = compatibility.common_methods(supports)
        if "binned" in methods and RoundedTimes(self, sequences).is_large:
            return _preferring("binned", methods)
        # The collapsed sampler sees only the parts, and takes weights of events only in a scan.
        weights_fit = parts.evaluator.has_recursion or not parts.pooling.weighs_events
        if methods[0] == "collapsed" and (self._has_own_likelihood or not weights_fit):
            return methods[1:]
        one_type = len(sequences.labels) == 1
        if parts.pooling.running and one_type:
            return _preferring("imh", methods)  # for its few parameters
        return parts.kernel._methods(methods, one_type and not parts.pooling.names)

    def _options(self, sequences: Sequences) -> dict[str, dict[str, Any]]:
        """Return, by method, the options that suit this model better than the usual ones."""
        target_accept = self._parts.kernel._target_accept
        if compatibility.needs_nuts_for_latent_jumps(self._supports(sequences)):
            # jump_shape mixes slowly, and long steps diverge where it is small.
            return {"nuts": {"target_accept": max(target_accept, 0.95), "num_samples": 3000}}
        if compatibility.needs_nuts_for_observed_jumps(self._supports(sequences)):
            target_accept = max(target_accept, 0.95)  # longer steps diverge now and then
        if self._parts.modulation.varies:
            return {"nuts": {"target_accept": target_accept, "num_warmup": 150}}
        if not self._parts.pooling.running:
            return {"nuts": {"target_accept": target_accept}}
        num_components = 5 if len(sequences.labels) < 4 else 0
        of_nuts = {"target_accept": max(target_accept, 0.95)}
        return {"imh": {"num_components": num_components}, "nuts": of_nuts}

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        return self._gibbs_scheme(sequences, None)

    def _gibbs_scheme(self, sequences: Sequences, start: Params | None) -> Scheme:
        parts = self._parts
        if "gibbs" not in (methods := self.methods(sequences)):
            raise ValueError(f"{self!r} has no branching Gibbs sampler. Use {listing(methods)}.")
        if parts.evaluator.is_markov and not parts.observation.is_partial(sequences):
            table, statistics = self._table(sequences)
            return parts.marks.gibbs_scheme(parts.baseline, table, statistics)
        if parts.links.spike_and_slab or sequences._is_rounded:
            return self._missing_scheme(sequences, start, plain=True)
        allowed = parts.links.allowed(len(parts.observation.widen(sequences).labels))
        return parts.observation.gibbs_scheme(sequences, allowed, start)

    def _missing_scheme(
        self,
        sequences: Sequences,
        start: Params | None,
        plain: bool = False,
        with_spike: bool = False,
    ) -> Scheme:
        free = self._parameter_space(sequences).free("branching")
        return hidden_sweep.scheme(self._parts, sequences, free, start, plain, with_spike)

    def _collapsed_sweep(self, sequences: Sequences) -> CollapsedSweep | None:
        parts = self._parts
        if self._has_own_likelihood:
            return None
        if parts.observation.is_partial(sequences):
            repeats = hidden_sweep.SWEEPS if parts.observation.hidden else 1
            scheme = partial(self._missing_scheme, sequences)
            with_spike = partial(scheme, with_spike=True)
            return CollapsedSweep(scheme=scheme, repeats=repeats, scheme_with_spike=with_spike)
        if non_centring := parts.marks.non_centring(self._static(), sequences):
            return CollapsedSweep("gradient", non_centring)
        methods = compatibility.common_methods(parts.supports(sequences))
        return CollapsedSweep("links") if "collapsed" in methods else None

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        parts = self._parts
        static = self._static()
        table = partial(self._parts.table, sequences)
        analytic = parts.pooling.alike and parts.marks.has_chain_rule(parts.kernel)
        is_modulated = parts.modulation.varies
        analytic &= not (self._has_own_likelihood or is_modulated)
        can_shard = not (parts.marks.weights_vary or is_modulated)
        with_factors = parts.pooling.with_factors(sequences)
        has_causes = not compatibility.needs_nuts_for_latent_jumps(self._supports(sequences))
        own_scheme = self._overrides("gibbs_scheme")
        linear = analytic and parts.evaluator.is_linear and parts.baseline._covariates() is None
        regression = LinearIntensity(design.Coefficients(parts.kernel), design.design)
        # In a cascade no baseline outweighs the faintest excitation. In equilibrium the first
        # events tell of the unobserved past, which a history does not.
        forgets = not (self._has_own_likelihood or self._is_cascade or parts.pooling.running)
        exact = Capabilities(
            engines=ForEngines(
                derivatives=static._derivatives if analytic else None,
                restarts=partial(self._restarts, sequences) if analytic else None,
                em=EM(static._em_step),
                dirichlet_counts=partial(parts.marks.dirichlet_counts, sequences),
                gibbs=None if own_scheme else partial(self._gibbs_scheme, sequences),
                collapsed_sweep=None if own_scheme else self._collapsed_sweep(sequences),
                links=partial(self._by_link, sequences),
                shrinkage=partial(self._shrinkage, sequences) if self.shrinkage else None,
                shards=partial(self._shards, sequences) if can_shard else None,
                hyperpriors=parts.modulation.curve.hyperpriors,
                reverse_mode=is_modulated,
                nearly_normal=is_modulated,
                linear_intensity=regression if linear else None,
                reach=partial(summaries.reach, parts) if forgets else None,
                options=self._options(sequences),
                refusals=compatibility.refusals(self._supports(sequences)),
            ),
            analyses=ForAnalyses(
                aligned=parts.observation.aligned(self, sequences),
                causes=partial(parts.causes, sequences) if has_causes else None,
                sample_parents=partial(self._sample_parents, sequences),
                link_summary=partial(summaries.link_summary, parts),
                mean_delay=partial(summaries.mean_delay, parts, sequences),
                derived=partial(summaries.derived, parts),
                next_event=None if self._has_own_intensity else next_event(parts),
                modulation=parts.modulation.curve.at if is_modulated else None,
                varying_baseline=bool(parts.baseline._axis_labels()),
                with_covariates=self._with_covariates,
            ),
            checks=ForChecks(
                kernel_advice=partial(self._kernel_advice, sequences),
                background=background(self, parts, sequences),
                excites=not is_whole((self.fixed or {}).get("branching")),
                learned_priors=(
                    *parts.baseline._learned_priors,
                    *(x.name for x in parts.modulation.curve.hyperpriors()),
                ),
                initial_state=("initial_excitation",) if parts.marks.excited_at_start else (),
            ),
            latent=parts.observation.latent(sequences)
            or parts.marks.latent(parts.baseline, sequences, table, with_factors),
            invariants=parts.observation.invariants(self, sequences),
            spike_and_slab=parts.links.spike_and_slab,
            mixture=parts.kernel._mixture(),
        )
        if not sequences._is_rounded:
            return exact
        return RoundedTimes(self, sequences).capabilities(exact)

    def _with_covariates(self, covariates: Any, end: Any) -> Self:
        shapes = [self._parts.baseline, self._parts.modulation.curve.shape]
        baseline, modulation = with_newer_covariates(shapes, covariates, end)
        model = self._with_modulation(modulation)
        return model if baseline is shapes[0] else replace(model, baseline=baseline)  # type: ignore[call-arg]

    def _derivatives(self, params: Params, data: LinearData) -> Derivatives:
        process = self._parts.process(params, data.events.covariates, data.marks)
        expansion = backends.value_and_derivatives(process.by_component(), data.events, 2)
        derivatives = in_baseline_parameters(params, data.events, expansion)
        derivatives = in_kernel_parameters(
            derivatives, params, self._parts.kernel, not self._parts.kernel_axes
        )
        return self._parts.marks.chain_rule(derivatives, params, data)

    def _restarts(
        self, sequences: Sequences, params: Params, data: Any, penalty: float, least_gain: float
    ) -> list[Params]:
        space = self._parameter_space(sequences)
        return restarts_of(self._parts, space, sequences, params, data, penalty, least_gain)

    def _em_step(
        self, params: Params, data: LinearData, free: Params, priors: Any
    ) -> tuple[Params, Float[Array, " target"]]:
        return em_step(self._parts.kernel, params, data.events, free)

    def _shards(self, sequences: Sequences, count: int) -> list[LinearData]:
        table, statistics = self._table(sequences)
        shards = enumerate(self._parts.pooling.shard(self._parts.kernel, table, sequences, count))
        marks = partial(self._parts.marks.shard, statistics)
        return [LinearData(index, marks(number), pooling) for number, (index, pooling) in shards]

    def _by_link(self, sequences: Sequences) -> Links:
        table, statistics = self._table(sequences)
        space = self._parameter_space(sequences)
        return by_link(self._parts, sequences, table, statistics, space, self._static()._log_others)

    def _log_others(self, params: Params, data: LinearData) -> Float[Array, ""]:
        priors = self._parts.links.log_probability(params, data)
        priors += self._parts.pooling.log_prior_ratio(params, data)
        return jnp.sum(self._log_marks(params, data)) + priors

    # The process at given parameters.

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        parts = self._parts
        params = self._parts.pooling.for_sequence(params, events)
        sequences = Sequences(events)
        table, process = parts.on_events(sequences, "The intensity", params)
        rates = parts.evaluator.excitation_at(process(params), table, at)
        if parts.modulation.varies:
            rates = rates * parts.modulation.curve.at(params, events, at)[:, None]
        rates = rates + parts.pooling.earlier_intensity(process(params), table, sequences, at)
        span = (at.min(), at.max()) if len(at) else ()
        return rates + parts.baseline._step_function(params, events, *span).at(at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        parts = self._parts
        by_group = [np.zeros(0)]
        for group_params, group in parts.pooling.groups(params, sequences):
            table, process_at = parts.on_events(group, "The compensator", group_params)
            process = process_at(group_params)
            immigrants = parts.baseline._integrals(group_params, group)
            immigrants += parts.pooling.earlier_compensator(process, table, group)
            children = parts.evaluator.integrated_excitation(process, table)
            children = parts.modulation.on_integrals(children, params, process, table, group)
            by_group.append(immigrants + children)
        return np.concatenate(by_group)

    def _sample_parents(
        self, sequences: Sequences, params: Params, key: PRNGKeyArray
    ) -> np.ndarray:
        sequence_params = self._parts.pooling.for_sequence(params, sequences.items[0])
        return self._parts.sample_parents(sequence_params, sequences, key)

    def simulate(
        self, params: Params, window: Events, rng: Generator, method: Any, max_events: int
    ) -> Events:
        parts = self._parts
        params = self._parts.pooling.for_sequence(params, window, rng)
        if rounded := after_rounded(self, window):
            exact = rounded.before(window, params, rng)
            events = self.simulate(params, exact, rng, method, max_events)
            return events._replace(history=window.history)
        requested = window
        parts, window = parts.with_burn_in(params, window)
        wide = window._replace(labels=parts.observation.widen(Sequences(window)).labels)
        complete = parts._replace(observation=Observation(0, parts.kernel, parts.baseline))

        def draw_parents(events: Events, key: PRNGKeyArray) -> np.ndarray:
            return complete.sample_parents(params, Sequences(events), key)

        parts.marks.statistics(Sequences(window), "What follows a history")  # refuses latent ones
        simulation = parts.simulation(stack([params]), window, rng)
        events = simulate_events(simulation, wide, rng, method, max_events, draw_parents)
        if window is not requested:
            _, after_burn_in = events.split(at=requested.start)
            events = after_burn_in._replace(history=None)
        return parts.observation.recorded(events, requested)

    def _forward_method(self, params: Params) -> str | None:
        parts = self._parts
        branching = self.branching(params)
        markov = parts.evaluator.is_markov and not (parts.latency or parts.marks.weights_vary)
        explodes = branching is not None and radii(branching) >= 1
        varies = parts.baseline._axis_labels() or parts.modulation.varies
        return "exact" if markov and explodes and not varies else None

    def _simulate_paths(
        self, draws: Params, window: Events, rng: Generator, max_events: int, **options: Any
    ) -> Paths:
        if self._parts.marks.has_state:
            return super()._simulate_paths(draws, window, rng, max_events)
        if rounded := after_rounded(self, window):
            return rounded.paths(draws, window, rng, max_events)
        draws = self._parts.pooling.for_sequence(draws, window, rng)
        parts, longer = self._parts.with_burn_in(draws, window)
        paths = simulate_paths(parts.simulation(draws, longer, rng), longer, rng, max_events)
        recorded = (paths.types < len(window.labels)) & (paths.times >= window.start)
        return paths if recorded.all() else paths.where(recorded)

    def branching(self, params: Params) -> Float[np.ndarray, "target source"] | None:
        return None if self._parts.marks.has_state else self._parts.marks.branching(params)

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        return summaries.influence(self._parts, params, lags)

    def memory(self, params: Params) -> float:
        return summaries.memory(self._parts, params)

    def _kernel_advice(self, sequences: Sequences, params: Params) -> list[str]:
        roles = {part.role for part in self._parts.supports(sequences)}
        if self._has_own_likelihood or roles - {"baseline", "links", "latency"}:
            return []
        table, process = self._parts.on_events(sequences, _LIKELIHOOD)
        return advice.kernel_advice(self, process(params), table, sequences)

    def _inaccuracies(self, params: Params, sequences: Sequences) -> list[str]:
        parts = self._parts
        if sequences._is_rounded:
            return []
        table = partial(parts.table, sequences)
        of_sums = parts.evaluator.inaccuracies(parts.kernel_params(params), table)
        return of_sums + parts.marks.inaccuracies(parts.kernel, params, sequences)

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        parts = self._parts
        of_marks = parts.marks.messages(sequences, self._parameter_space(sequences))
        of_rounding = advice.rounding(parts, params, sequences)
        notes = [*of_marks.notes, *of_rounding.notes, *parts.observation.notes()]
        unused_magnitudes = None if getattr(self, "productivity", None) else ""
        notes += unused_marks(sequences, places=_PLACES, magnitudes=unused_magnitudes)
        messages = Messages([*of_marks.warnings, *of_rounding.warnings], notes)
        if getattr(self, "decay", None) == "pair" and len(sequences.labels) > 1:
            remedy = "pass decay='shared', under which no two links can trade their time scales"
            return messages._replace(remedy=remedy)
        if "binned" in self.methods(sequences)[1:] and on_one_grid(sequences):
            return messages._replace(remedy="try the approximate method='binned'")
        return messages
