"""A model bound to its data, with its parameters as one flat vector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution

from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.packed_draws import Draws
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.recipe import Recipe, ResolvedPriors
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import SavedState
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params, check_names, check_value
from hawkes_ppl.models.raw_values import RawValues, Smoothed, Summands
from hawkes_ppl.models.shrinkage import Shrinkage
from hawkes_ppl.models.tied import GENERAL, cannot_tie, keeping_ties
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator
from hawkes_ppl.numerics.sharding import place_shards

Flat = Float[np.ndarray, " flat"]

_MOST_HESSIAN_ENTRIES = 20_000_000  # entries of the Hessian's blocks; Newton keeps dozens of copies

_terms = persistent_jit(LogLikelihood.terms, static_argnums=0)


def hessian_fits(terms: int, size: float) -> bool:
    """Return whether a Hessian of so many blocks of a size is small enough to work with."""
    return terms * size**2 <= _MOST_HESSIAN_ENTRIES


def _prepare(
    model: Model, sequences: Sequences, capabilities: Capabilities, placement: Placement
) -> Data:
    """Return the model's arrays, on the device, or in shards on all of them."""
    if not placement.shard:
        return jax.device_put(model.prepare(sequences))
    if capabilities.engines.shards is None:
        name = type(model).__name__
        raise ValueError(f"{name} cannot divide its data among devices. Leave shard out.")
    return place_shards(capabilities.engines.shards(len(placement.devices)), placement.devices)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """All that an engine is given: the likelihood, the priors, the starts and the capabilities.

    It never changes. `dataclasses.replace` and the methods `with_...` give variants, which share
    the arrays and the model's priors. Those are built once, when they are first needed.

    Attributes:
        parameters: As the model declares them, or with the supports of their raw values.
        fixed: The fixed entries' values, and NaN where an entry is free.
        implied: The entries that are not free since they follow from others' raw values.
        init: The user's starting values.
        further_starts: To try beside the model's own.
        rng: For a model whose starts are random.
        saved_priors: Those of a run that this problem continues, in place of the model's.
        raw_priors: Those of raw values that differ from their parameters.
        approximation: A log-likelihood that takes the place of the model's.
        penalty: Times the sum of the `penalised` entries, it is taken off a likelihood that is
            maximised.
    """

    model: Model
    sequences: Sequences
    placement: Placement
    space: ParameterSpace
    capabilities: Capabilities
    parameters: dict[str, Parameter]
    layout: Layout
    fixed: Flat
    implied: Bool[np.ndarray, " flat"]
    init: Params
    rng: np.random.Generator
    load_data: Callable[[], Data]
    load_priors: Callable[[], dict[str, Distribution]]
    saved_priors: ResolvedPriors = field(default_factory=ResolvedPriors)
    raw_priors: Mapping[str, Distribution] = field(default_factory=dict)
    approximation: Callable[[Params, Data], Array] | None = None
    penalty: float = 0.0
    further_starts: tuple[Params, ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        sequences: Sequences,
        init: Params | None = None,
        seed: Seed = 0,
        placement: Placement | None = None,
    ) -> Self:
        """Bind a model to its data."""
        rng = as_generator(seed)
        placement = placement or Placement()
        model = model._bind(sequences)
        sequences = model._select(sequences)
        space = model._parameter_space(sequences)
        capabilities = model._capabilities(sequences)
        layout = Layout.of(space, model.term_axis)
        fixed = layout.flatten(space.fixed)
        check_names(init or {}, space.declared, "init")
        checked_init = {
            name: check_value(value, space.declared[name], f"init[{name!r}]")
            for name, value in (init or {}).items()
        }
        return cls(
            model=model,
            sequences=sequences,
            placement=placement,
            space=space,
            capabilities=capabilities,
            parameters=space.declared,
            layout=layout,
            fixed=fixed,
            implied=np.zeros(len(fixed), bool),
            init=checked_init,
            rng=rng,
            load_data=cache(partial(_prepare, model, sequences, capabilities, placement)),
            load_priors=cache(lambda: space.priors(model.default_priors(sequences))),
        )

    # Variants.

    def with_fixed(self, fixed: Flat) -> Self:
        """Return the same problem with other entries fixed."""
        return replace(self, fixed=fixed)

    def with_penalty(self, penalty: float) -> Self:
        """Return the same problem under an L1 penalty."""
        return replace(self, penalty=penalty)

    def with_raw_priors(self, priors: Mapping[str, Distribution]) -> Self:
        """Return the same problem with other priors for some of the values that engines move."""
        return replace(self, raw_priors={**self.raw_priors, **priors})

    def with_priors(self, saved: ResolvedPriors) -> Self:
        """Return the same problem under the priors of an earlier run."""

        def as_saved(transform: RawValues) -> RawValues:
            if isinstance(transform, Smoothed) and transform.name in saved.smoothing_means:
                return replace(transform, mean=saved.smoothing_means[transform.name])
            return transform

        layout = self.layout._replace(transforms=tuple(map(as_saved, self.layout.transforms)))
        return replace(self, saved_priors=saved, layout=layout)

    def with_default_shrinkage(self) -> Self:
        """Return the same problem under the shrinkage that its model offers, if any."""
        offered = self.capabilities.engines.shrinkage
        shrinkage = offered() if offered else None
        return replace(self, saved_priors=replace(self.saved_priors, shrinkage=shrinkage))

    def with_data(self, data: Data) -> Self:
        """Return the same problem on arrays that are built already."""
        return replace(self, load_data=lambda: data)

    def without_data(self) -> Self:
        """Return the same problem without its arrays, which it builds again if it needs them."""
        prepare = partial(_prepare, self.model, self.sequences, self.capabilities, self.placement)
        return replace(self, load_data=cache(prepare))

    def with_windows(self, sequences: Sequences) -> Self:
        """Return the problem with the arrays of some of its windows, for their likelihood alone."""
        return self.with_data(jax.device_put(self.model.prepare(self.model._select(sequences))))

    def with_events(self, sequences: Sequences) -> Self | None:
        """Return the same problem on other events, or None if those need other parameters."""
        rebound = self.of(self.model, sequences, placement=self.placement)
        if rebound.layout.shapes != self.layout.shapes:
            return None
        of_raw_values = {
            transform.name: self.parameters[transform.name] for transform in self.layout.transforms
        }
        return replace(
            self,
            model=rebound.model,
            sequences=rebound.sequences,
            space=rebound.space,
            capabilities=rebound.capabilities,
            parameters={**rebound.parameters, **of_raw_values},
            load_data=rebound.load_data,
        )

    # The entries of the flat vector.

    @cached_property
    def free(self) -> Bool[np.ndarray, " flat"]:
        """The entries that an engine moves."""
        return np.isnan(self.fixed)

    @cached_property
    def slots(self) -> Int[np.ndarray, "terms size"]:
        """The flat positions that each term uses: its own, and then those that all share."""
        slots, _ = self.layout.slots()
        return slots

    @cached_property
    def num_shared(self) -> int:
        """The number of entries that all terms share."""
        _, num_shared = self.layout.slots()
        return num_shared

    @property
    def own_slots(self) -> Int[np.ndarray, "terms unshared"]:
        """The flat positions that each term alone uses."""
        return self.slots[:, : self.slots.shape[1] - self.num_shared]

    @cached_property
    def separable(self) -> bool:
        """Whether each term can be maximised by itself."""
        shared = self.slots[0, self.own_slots.shape[1] :]
        return not self.free[shared].any()

    @property
    def penalised(self) -> Bool[np.ndarray, " flat"]:
        """The free entries of the links' nonnegative strengths, or of their summands."""
        strengths = {
            name: name == BRANCHING and parameter.support == "nonnegative"
            for name, parameter in self.parameters.items()
        }
        strengths |= {summands.name: True for summands in self.layout.those(Summands)}
        return self.layout.flatten(strengths) & self.free

    @property
    def has_kernel_per_link(self) -> bool:
        """Whether some term has free kernels for several sources, and so has many local maxima."""
        by_link = self.each(
            lambda parameter: parameter.support == "positive" and "source" in parameter.dims
        )
        return bool((by_link & self.free)[self.own_slots].sum(axis=1).max() > 1)

    def each(self, describe: Callable[[Parameter], object]) -> np.ndarray:
        """Return a flat vector of something that each `Parameter` declares."""
        return self.layout.flatten(
            {name: describe(parameter) for name, parameter in self.parameters.items()}
        )

    def to_raw(self, flat: Flat) -> Flat:
        """Return the raw values that stand for some parameters."""
        return self.layout.to_raw(flat, self.free)

    def from_raw(self, raw: Flat) -> Flat:
        """Return the parameters that some raw values stand for."""
        return self.layout.from_raw(raw, self.free, np)

    # The likelihood and the priors.

    @property
    def data(self) -> Data:
        """The model's arrays, on the device, or in shards on all of them."""
        return self.load_data()

    @property
    def likelihood(self) -> LogLikelihood:
        """The model's log-likelihood, with that of the marks."""
        terms = self.approximation or self.model._static()._log_density
        engines = self.capabilities.engines
        return LogLikelihood(self.layout, terms, engines.derivatives, engines.reverse_mode)

    def terms(self, flat: Flat) -> Float[np.ndarray, " terms"]:
        """Return the terms of the log-likelihood, with no penalty."""
        return np.asarray(_terms(self.likelihood, flat, self.data))

    def pool(self, by_term: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " terms"]:
        """Return each term's own value if the terms are separable, and otherwise their total."""
        return by_term if self.separable else np.full_like(by_term, by_term.sum())

    @property
    def has_missing(self) -> bool:
        """Whether something is unobserved, so that the likelihood has no closed form."""
        return self.capabilities.latent is not None

    @property
    def latents(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the standard normal latent variables that NUTS can sample."""
        return dict(self.capabilities.latent.shapes) if self.capabilities.latent else {}

    @property
    def likelihood_is_intractable(self) -> bool:
        """Whether there is no likelihood to trace, not even given latent variables."""
        return self.has_missing and not self.latents

    @property
    def has_hessian(self) -> bool:
        """Whether the Hessian means anything, and is small enough to use."""
        return not self.capabilities.invariants and hessian_fits(*self.slots.shape)

    @property
    def parameter_priors(self) -> dict[str, Distribution]:
        """The saved priors or else the user's, and the defaults for the other parameters."""
        of_shrinkage = self.shrinkage.distributions if self.shrinkage else {}
        return self.load_priors() | of_shrinkage | dict(self.saved_priors.distributions)

    @property
    def shrinkage(self) -> Shrinkage | None:
        """What the links learn from each other in this run, if they do."""
        return self.saved_priors.shrinkage

    @property
    def has_spike(self) -> bool:
        """Whether a link may be absent, so that its branching ratio is exactly 0."""
        return self.capabilities.spike_and_slab or bool(self.shrinkage and self.shrinkage.has_spike)

    @property
    def priors(self) -> dict[str, Any]:
        """The priors of what an engine moves: of the parameters, unless it has raw values."""
        return PriorDict(self.parameter_priors | dict(self.raw_priors))

    def resolved_priors(self) -> ResolvedPriors:
        """Return the priors as a run records them."""
        self.saved_priors.check_supplied(self.parameter_priors)
        means = {smoothed.name: smoothed.mean for smoothed in self.layout.those(Smoothed)}
        chosen_by_user = self.saved_priors.chosen_by_user
        return ResolvedPriors(self.parameter_priors, means, chosen_by_user, {}, self.shrinkage)

    # The methods.

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that can fit these data, the best first."""
        methods = self.model.methods(self.sequences)
        if self.model.tied and not self.capabilities.rounding:
            return keeping_ties(methods)  # a user's model need not have thought of ties
        return methods

    def use_instead(self, *preferred: str, otherwise: str) -> str:
        """Advise the first of some methods that can fit these data, or else something else."""
        usable = [name for name in preferred if name in self.methods]
        return f"Use method={usable[0]!r}." if usable else otherwise

    def gibbs_scheme(self, start: Params | None = None) -> Scheme:
        """Return the model's Gibbs scheme, with latent variables that suit a start."""
        if self.model.tied:
            raise cannot_tie("Gibbs sampling", GENERAL)
        scheme_from = self.capabilities.engines.gibbs
        return scheme_from(start) if scheme_from else self.model.gibbs_scheme(self.sequences)

    # Starting points.

    def points(self, candidates: list[Params]) -> list[Flat]:
        """Return the candidates as distinct flat vectors that respect the fixed values."""
        is_estimated = self.free | self.implied
        flats = [
            np.where(is_estimated, self.layout.flatten(params), self.fixed) for params in candidates
        ]
        return list({flat.tobytes(): flat for flat in flats}.values())

    def starts(self) -> list[Flat]:
        """Return the model's starting points, overridden by the user's."""
        starts = [*self.model.starts(self.sequences, self.rng), *self.further_starts]
        return self.points([start | self.init for start in starts])

    def likeliest_start(self) -> Flat:
        """Return the start of highest likelihood, where a trial run from each costs too much."""
        starts = self.starts()
        if len(starts) == 1:
            return starts[0]
        return self.best(starts, list(map(self.terms, starts)))

    def candidate_starts(self) -> list[Flat]:
        """Return the starts that deserve a trial run."""
        return self.starts() if hessian_fits(*self.slots.shape) else [self.likeliest_start()]

    def best(self, points: list[Flat], values: list[Float[np.ndarray, " terms"]]) -> Flat:
        """Return the best of several points; term by term where they are separable."""
        scores = np.nan_to_num([self.pool(value) for value in values], nan=-np.inf)
        flat = points[0].copy()
        flat[self.slots] = np.stack(points)[scores.argmax(axis=0)[:, None], self.slots]
        return flat


class Weighted(NamedTuple):
    """The draws of a run, with the log-likelihood of the events that have come since.

    Attributes:
        ess: The least bulk effective sample size that they had before any weights.
    """

    draws: Draws
    stats: dict[str, np.ndarray]
    log_weights: Float[np.ndarray, "chain draw"]
    ess: float


class Update(NamedTuple):
    """How a result came from an earlier one.

    Attributes:
        way: "reweighted", "moved" or "refitted".
        capacity: The events for which the batch was padded.
    """

    way: str
    capacity: int
    warnings: Sequence[str]
    notes: Sequence[str]


@dataclass(frozen=True)
class InferenceResult:
    """What an engine returns."""

    draws: Draws  # an optimiser gives one draw: its estimate
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # each [chain, draw]
    standard_errors: Flat | None = None  # from an optimiser, where there is a Hessian
    num_steps: int = 0
    convergence_warnings: tuple[str, ...] = ()  # why the result should not be trusted
    chain_seconds: float = 0.0  # of warm-up and sampling, once compiled
    estimate: Flat | None = None  # where the draws' mean is not the best that there is
    trace: Float[np.ndarray, " steps"] | None = None  # of the objective
    positions: Any = None  # a sampler's own, where they are asked for
    complete: bool = True  # False if it was interrupted
    states: SavedState | None = None  # of the chains at their end, from which to go on
    settings: dict[str, Any] = field(default_factory=dict)  # that the engine has chosen for itself
    recipe: Recipe | None = None  # with all the settings; `run_plan` adds it
    is_worker: bool = False  # of a process that leaves the writing of files to the first
    weighted: Weighted | None = None  # from which the draws were resampled, if they were
    update: Update | None = None
    is_of_other_events: bool = False  # than those that it is now kept with


Outcome = InferenceResult  # its name in the pickles of the first release


def affordable_draws(size: int, num_chains: int) -> int:
    """Return how many independent draws of so many entries each chain keeps by default."""
    return int(np.clip((1 << 23) // (size * num_chains), 2, 100))
