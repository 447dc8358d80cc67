"""A model bound to its data, with its parameters as one flat vector."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.recipe import Recipe, ResolvedPriors
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import SavedState
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import Params, check_names, check_value
from hawkes_ppl.models.raw_values import RawValues, Smoothed, Summands, Tied
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator
from hawkes_ppl.numerics.sharding import place_shards, sum_over_shards

Flat = Float[np.ndarray, " flat"]

GENERAL = ("nuts", "imh", "mle", "adam")  # they need only the likelihood, in shards or raw values
_MOST_HESSIAN_ENTRIES = 20_000_000  # entries of the Hessian's blocks; Newton keeps dozens of copies


class LogLikelihood(NamedTuple):
    """The log-likelihood of a flat vector of parameters. It is static, and takes the data.

    Attributes:
        of_params: Gives the terms of the times, types and marks, from parameters by name.
        by_hand: The capability `derivatives`.
    """

    layout: Layout
    of_params: Callable[[Params, Data], Array]
    by_hand: Callable[[Params, Data], Derivatives] | None

    def terms(
        self, flat: Float[Array, " flat"], data: Data, latents: Params | None = None
    ) -> Float[Array, " terms"]:
        """Return the terms that a fit maximises the sum of."""

        def of_shard(params: Params, shard: Data) -> Array:
            terms = self.of_params(params, shard)
            return terms if self.layout.by_term else jnp.sum(terms)[None]

        return sum_over_shards(of_shard, self.layout.unflatten(flat) | (latents or {}), data=data)

    def of_raw(self, raw: Array, free: Array, data: Data) -> Float[Array, " terms"]:
        """Return the terms at the parameters that some raw values stand for."""
        return self.terms(self.layout.without(Summands).from_raw(raw, free), data)

    @persistent_jit(static_argnums=0)
    def derivatives(self, raw: Array, free: Array, data: Data) -> Derivatives:
        """Return each term with its gradient and Hessian in the raw values that it uses."""
        if self.by_hand is not None:
            layout = self.layout.without(Summands)
            params = layout.unflatten(layout.from_raw(raw, free))
            found = sum_over_shards(self.by_hand, params, data=data)
            # Parameters that only the priors depend on come last, and have no derivatives.
            size = layout._replace(coupled=False).slots()[0].shape[1]
            found = found.padded(size - found.gradient.shape[1])
            return _in_raw_values(found, layout, raw, free) if layout.transforms else found
        slots, _ = self.layout.slots()

        # A term depends on its own row alone, so one direction serves all terms at once.
        def terms(shift: Float[Array, " size"]) -> tuple[Array, Array]:
            value = self.of_raw(raw.at[slots].set(raw[slots] + shift), free, data)
            return value, value

        def gradients(shift: Float[Array, " size"]) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(terms, has_aux=True)(shift)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(gradients, has_aux=True)(jnp.zeros(slots.shape[1]))
        return Derivatives(value, gradient, hessian)


def _in_raw_values(found: Derivatives, layout: Layout, raw: Array, free: Array) -> Derivatives:
    """Carry each term's derivatives from the parameters to the raw values, by the chain rule."""
    (slots, _) = layout.slots()
    (own, _) = layout._replace(coupled=False).slots()
    share = 1 / np.bincount(slots.ravel())[slots]  # of a second derivative that all terms have

    def moved(shift: Float[Array, " size"]) -> Array:
        return raw.at[slots].set(raw[slots] + shift)

    def linear(raw: Array) -> Array:
        return jnp.sum(found.gradient * layout.from_raw(raw, free)[own])

    zeros = jnp.zeros(slots.shape[1], raw.dtype)
    jacobian = jax.jacfwd(lambda shift: layout.from_raw(moved(shift), free)[own])(zeros)
    second = jax.jacfwd(lambda shift: jax.grad(linear)(moved(shift))[slots])(zeros)
    gradient = jnp.einsum("ti,tij->tj", found.gradient, jacobian)
    found = Derivatives(found.value, gradient, jacobian.mT @ found.hessian @ jacobian)
    if not layout.by_term:
        found = Derivatives(*(part.sum(axis=0, keepdims=True) for part in found))
    return found._replace(hessian=found.hessian + second * share[..., None])


_terms = persistent_jit(LogLikelihood.terms, static_argnums=0)


def cannot_tie(method: str, others: Sequence[str]) -> ValueError:
    """Return the refusal of `tied=` by a method."""
    return ValueError(f"{method} cannot keep entries equal, as tied= asks. Use {listing(others)}.")


def hessian_fits(terms: int, size: float) -> bool:
    """Return whether a Hessian of so many blocks of a size is small enough to work with."""
    return terms * size**2 <= _MOST_HESSIAN_ENTRIES


class Problem:
    """All that an engine is given: the likelihood, the priors, the starts and the capabilities."""

    approximation: Callable[[Params, Data], Array] | None = None
    """A log-likelihood that takes the place of the model's."""

    penalty = 0.0
    """Times the sum of the `penalised` entries, it is taken off a likelihood that is maximised."""

    saved_priors = ResolvedPriors()
    """Those of a run that this problem continues, which take the place of the model's."""

    def __init__(
        self,
        model: Model,
        sequences: Sequences,
        init: Params | None = None,
        seed: Seed = 0,
        placement: Placement | None = None,
    ) -> None:
        self.rng = as_generator(seed)
        self.placement = placement or Placement()
        self.model = model = model._bind(sequences)
        self.sequences = sequences = model._select(sequences)
        self.space = model._parameter_space(sequences)
        self.capabilities = model._capabilities(sequences)
        self.parameters = self.space.declared
        self.layout = Layout.of(self.space, model.term_axis)
        self.has_missing = self.capabilities.latent is not None
        self.latents = dict(self.capabilities.latent.shapes if self.capabilities.latent else ())
        self.fixed: Flat = self.layout.flatten(self.space.fixed)
        self.free: Bool[np.ndarray, " flat"] = np.isnan(self.fixed)
        self.implied = np.zeros_like(self.free)  # parameters that follow from others' raw values
        self.slots, self.num_shared = self.layout.slots()
        check_names(init or {}, self.parameters, "init")
        self.init = {
            name: check_value(value, self.parameters[name], f"init[{name!r}]")
            for name, value in (init or {}).items()
        }

    @property
    def likelihood(self) -> LogLikelihood:
        """The model's log-likelihood, with that of the marks."""
        terms = self.approximation or self.model._static()._log_density
        return LogLikelihood(self.layout, terms, self.capabilities.engines.derivatives)

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that can fit these data, the best first."""
        methods = self.model.methods(self.sequences)
        if not self.layout.those(Tied) or self.capabilities.rounding:
            return methods
        if not (general := tuple(name for name in methods if name in (*GENERAL, "svi"))):
            raise ValueError(
                f"tied= needs one of {listing(GENERAL)}. This model has only {listing(methods)}."
            )
        return general

    def use_instead(self, *preferred: str, otherwise: str) -> str:
        """Advise the first of some methods that can fit these data, or else something else."""
        usable = [name for name in preferred if name in self.methods]
        return f"Use method={usable[0]!r}." if usable else otherwise

    def gibbs_scheme(self, start: Params | None = None) -> Scheme:
        """Return the model's Gibbs scheme, with latent variables that suit a start."""
        if self.layout.those(Tied):
            raise cannot_tie("Gibbs sampling", GENERAL)
        own = self.capabilities.engines.gibbs
        return own(start) if own else self.model.gibbs_scheme(self.sequences)

    @cached_property
    def data(self) -> Data:
        """The model's arrays, on the device, or in shards on all of them."""
        if self.placement.shard:
            devices = self.placement.devices
            name = type(self.model).__name__
            if self.capabilities.engines.shards is None:
                raise ValueError(f"{name} cannot divide its data among devices. Leave shard out.")
            return place_shards(self.capabilities.engines.shards(len(devices)), devices)
        return jax.device_put(self.model.prepare(self.sequences))

    @cached_property
    def parameter_priors(self) -> dict[str, Distribution]:
        """The saved priors or else the user's, and the defaults for the other parameters."""
        priors = self.space.priors(self.model.default_priors(self.sequences))
        return priors | dict(self.saved_priors.distributions)

    @cached_property
    def priors(self) -> dict[str, Any]:
        """The priors of what an engine moves: of the parameters, unless it has raw values."""
        return PriorDict(self.parameter_priors)

    def resolved_priors(self) -> ResolvedPriors:
        """Return the priors as a run records them."""
        self.saved_priors.check_supplied(self.parameter_priors)
        means = {each.name: each.mean for each in self.layout.those(Smoothed)}
        return ResolvedPriors(self.parameter_priors, means, self.saved_priors.chosen_by_user)

    def with_priors(self, saved: ResolvedPriors) -> "Problem":
        """Return the same problem under the priors of an earlier run."""

        def as_saved(transform: RawValues) -> RawValues:
            if isinstance(transform, Smoothed) and transform.name in saved.smoothing_means:
                return replace(transform, mean=saved.smoothing_means[transform.name])
            return transform

        problem = copy.copy(self)
        problem.saved_priors = saved
        transforms = tuple(map(as_saved, self.layout.transforms))
        problem.layout = self.layout._replace(transforms=transforms)
        for cached in ("parameter_priors", "priors"):
            vars(problem).pop(cached, None)
        return problem

    @property
    def prior_only(self) -> bool:
        """Whether there is no likelihood to trace, not even given latent variables."""
        return self.has_missing and not self.latents

    @property
    def has_hessian(self) -> bool:
        """Whether the Hessian means anything, and is small enough to use."""
        return not self.capabilities.invariants and hessian_fits(*self.slots.shape)

    def fixing(self, fixed: Flat) -> "Problem":
        """Return the same problem with further entries fixed."""
        problem = copy.copy(self)
        problem.fixed = fixed
        problem.free = np.isnan(fixed)
        vars(problem).pop("separable", None)
        return problem

    def with_penalty(self, penalty: float) -> "Problem":
        """Return the same problem under an L1 penalty. The two share their arrays."""
        problem = copy.copy(self)
        problem.penalty = penalty
        problem.data = self.data
        return problem

    @property
    def penalised(self) -> Bool[np.ndarray, " flat"]:
        """The free entries of a nonnegative parameter named `branching`, or its summands."""
        links = {
            n: n == "branching" and p.support == "nonnegative" for n, p in self.parameters.items()
        }
        links |= {each.name: True for each in self.layout.those(Summands)}
        return self.layout.flatten(links) & self.free

    @property
    def has_kernel_per_link(self) -> bool:
        """Whether some term has free kernels for several sources, and so has many local maxima."""
        own = self.slots[:, : self.slots.shape[1] - self.num_shared]
        by_link = self.each(lambda p: p.support == "positive" and "source" in p.dims)
        return bool((by_link & self.free)[own].sum(axis=1).max() > 1)

    def on(self, sequences: Sequences) -> "Problem | None":
        """Return the same problem on other events, or None if those need other parameters."""
        problem = Problem(self.model, sequences, placement=self.placement)
        if problem.layout.shapes != self.layout.shapes:
            return None
        problem.parameters |= {x.name: self.parameters[x.name] for x in self.layout.transforms}
        problem.layout = self.layout
        problem.implied = self.implied
        problem.saved_priors = self.saved_priors
        problem.init = self.init
        problem.rng = self.rng
        problem.penalty = self.penalty
        return problem.fixing(self.fixed)

    def terms(self, flat: Flat) -> Float[np.ndarray, " terms"]:
        """Return the terms of the log-likelihood, with no penalty."""
        return np.asarray(_terms(self.likelihood, flat, self.data))

    @cached_property
    def separable(self) -> bool:
        """Whether each term can be maximised by itself."""
        return not self.free[self.slots[0, self.slots.shape[1] - self.num_shared :]].any()

    def pool(self, by_term: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " terms"]:
        """Return each term's own value if the terms are separable, and otherwise their total."""
        return by_term if self.separable else np.full_like(by_term, by_term.sum())

    def each(self, describe: Any) -> np.ndarray:
        """Return a flat vector of something that each `Parameter` declares."""
        return self.layout.flatten({n: describe(p) for n, p in self.parameters.items()})

    def to_raw(self, flat: Flat) -> Flat:
        """Return the raw values that stand for some parameters."""
        return self.layout.to_raw(flat, self.free)

    def from_raw(self, raw: Flat) -> Flat:
        """Return the parameters that some raw values stand for."""
        return self.layout.from_raw(raw, self.free, np)

    def points(self, candidates: list[Params]) -> list[Flat]:
        """Return the candidates as distinct flat vectors that respect the fixed values."""
        given = self.free | self.implied
        flats = [np.where(given, self.layout.flatten(p), self.fixed) for p in candidates]
        return list({flat.tobytes(): flat for flat in flats}.values())

    def starts(self) -> list[Flat]:
        """Return the model's starting points, overridden by the user's."""
        starts = self.model.starts(self.sequences, self.rng)
        return self.points([start | self.init for start in starts])

    def likeliest_start(self) -> Flat:
        """Return the start of highest likelihood, where a trial run from each costs too much."""
        starts = self.starts()
        if len(starts) == 1:
            return starts[0]
        return self.best(starts, list(map(self.terms, starts)))

    def contenders(self) -> list[Flat]:
        """Return the starts that deserve a trial run."""
        return self.starts() if hessian_fits(*self.slots.shape) else [self.likeliest_start()]

    def best(self, points: list[Flat], values: list[Float[np.ndarray, " terms"]]) -> Flat:
        """Return the best of several points; term by term where they are separable."""
        scores = np.nan_to_num([self.pool(value) for value in values], nan=-np.inf)
        flat = points[0].copy()
        flat[self.slots] = np.stack(points)[scores.argmax(axis=0)[:, None], self.slots]
        return flat


_RENAMED = {"echo": "is_worker", "faults": "convergence_warnings"}  # since the first pickles


@dataclass(frozen=True)
class InferenceResult:
    """What an engine returns."""

    draws: Float[np.ndarray, "chain draw flat"]  # an optimiser gives one draw: its estimate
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
    recipe: Recipe | None = None  # with all the settings; `run_method` adds it
    is_worker: bool = False  # of a process that leaves the writing of files to the first

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_RENAMED.get(name, name): value for name, value in state.items()})


Outcome = InferenceResult  # its name in those pickles


def affordable_draws(size: int, num_chains: int) -> int:
    """Return how many independent draws of so many entries each chain keeps by default."""
    return int(np.clip((1 << 23) // (size * num_chains), 2, 100))
