"""A model bound to its data, with its parameters as one flat vector."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.laws import PriorDict
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities import Data
from hawkes_ppl.models.ordering import Ordered, from_raw, ordered_pairs, to_raw
from hawkes_ppl.models.parameter_space import held_values, resolve_priors
from hawkes_ppl.models.parameters import Parameter, Params, check_names, check_value
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator
from hawkes_ppl.numerics.sharding import place_shards, sum_over_shards

Flat = Float[np.ndarray, " flat"]

_MOST_HESSIAN_ENTRIES = 20_000_000  # entries of the Hessian's blocks; Newton keeps dozens of copies


class Structure(NamedTuple):
    """The part of a problem that a compilation depends on."""

    model: Model
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    split: tuple[tuple[str, int], ...]  # the parameters that have a row for each term, and its axis
    latents: tuple[tuple[str, tuple[int, ...]], ...]
    ordered: Ordered

    def unflatten(self, flat: Any) -> Params:
        """Arrays by name, from the last axis."""
        params, offset = {}, 0
        for name, shape in self.shapes:
            size = prod(shape)
            params[name] = flat[..., offset : offset + size].reshape(flat.shape[:-1] + shape)
            offset += size
        return params

    def flatten(self, params: Params, xp: Any = np) -> Any:
        """One vector; a scalar stands for a full array."""
        return xp.concatenate([xp.broadcast_to(params[n], s).ravel() for n, s in self.shapes])

    def slots(self) -> tuple[Int[np.ndarray, "terms size"], int]:
        """The flat positions that each term uses, and how many of the last are shared by all."""
        positions = self.unflatten(np.arange(sum(prod(shape) for _, shape in self.shapes)))
        if not self.split:
            return self.flatten(positions)[None], 0
        rows = [np.moveaxis(positions.pop(name), axis, 0) for name, axis in self.split]
        own = [row.reshape(len(row), -1) for row in rows]
        shared = [np.tile(places.ravel(), (len(rows[0]), 1)) for places in positions.values()]
        return np.hstack(own + shared), sum(block.shape[1] for block in shared)

    def from_raw(self, raw: Any, free: Any, xp: Any = jnp) -> Any:
        """The flat parameters that an engine's raw values stand for."""
        if not self.ordered:
            return raw
        return self.flatten(
            from_raw(self.unflatten(raw), self.unflatten(free), self.ordered, xp), xp
        )

    def to_raw(self, flat: Flat, free: np.ndarray) -> Flat:
        """The inverse, on the host."""
        return self.flatten(to_raw(self.unflatten(flat), self.unflatten(free), self.ordered))

    def terms(
        self, flat: Float[Array, " flat"], data: Data, latents: Params | None = None
    ) -> Float[Array, " terms"]:
        """The terms of the log-likelihood that a fit maximises: of times, types and marks."""

        def of_part(params: Params, part: Data) -> Array:
            terms = self.model.log_likelihood(params, part) + self.model._log_marks(params, part)
            return terms if self.split else jnp.sum(terms)[None]

        return sum_over_shards(of_part, self.unflatten(flat) | (latents or {}), data=data)


_terms = persistent_jit(Structure.terms, static_argnums=0)


def hessian_fits(terms: int, size: float) -> bool:
    """Whether a Hessian of so many blocks of a size is small enough to work with."""
    return terms * size**2 <= _MOST_HESSIAN_ENTRIES


def _split(parameters: dict[str, Parameter], names: Any) -> tuple[tuple[str, int], ...]:
    names = (names,) if isinstance(names, str) else names or ()
    axes = {n: [k for k, dim in enumerate(p.dims) if dim in names] for n, p in parameters.items()}
    return tuple((name, found[0]) for name, found in axes.items() if found)


class Problem:
    """What an engine is given."""

    penalty = 0.0
    """Times the sum of the `penalised` entries, it is taken off a likelihood that is maximised."""

    def __init__(
        self,
        model: Model,
        sequences: Sequences,
        init: Params | None = None,
        seed: Seed = 0,
        placement: Placement | None = None,
    ) -> None:
        self.rng, self.placement = as_generator(seed), placement or Placement()
        self.model = model = model._bind(sequences)
        self.sequences = sequences
        self.parameters = model.parameters(sequences)
        self.structure = Structure(
            model._static(),
            tuple((name, parameter.shape) for name, parameter in self.parameters.items()),
            _split(self.parameters, model.term_axis),
            tuple(model._latents(sequences).items()),
            ordered_pairs(self.parameters),
        )
        self.has_missing = model._has_missing(sequences)
        self.held: Flat = self.structure.flatten(held_values(model, sequences))
        self.free: Bool[np.ndarray, " flat"] = np.isnan(self.held)
        self.slots, self.num_shared = self.structure.slots()
        check_names(init or {}, self.parameters, "init")
        self.init = {
            name: check_value(value, self.parameters[name], f"init[{name!r}]")
            for name, value in (init or {}).items()
        }

    @cached_property
    def data(self) -> Data:
        """The model's arrays, on the device, or in parts on all of them."""
        if self.placement.shard:
            devices = self.placement.devices
            return place_shards(self.model._parts(self.sequences, len(devices)), devices)
        return jax.device_put(self.model.prepare(self.sequences))

    @cached_property
    def priors(self) -> dict[str, Any]:
        """The user's, and the defaults for the rest."""
        return PriorDict(resolve_priors(self.model, self.sequences))

    @property
    def prior_only(self) -> bool:
        """Whether there is no likelihood to trace, not even given latent variables."""
        return self.has_missing and not self.structure.latents

    @property
    def has_hessian(self) -> bool:
        """Whether the Hessian means anything, and is small enough to use."""
        return not self.model._symmetric and hessian_fits(*self.slots.shape)

    def holding(self, held: Flat) -> "Problem":
        """The same problem with further entries held."""
        problem = copy.copy(self)
        problem.held, problem.free = held, np.isnan(held)
        vars(problem).pop("separable", None)
        return problem

    def with_penalty(self, penalty: float) -> "Problem":
        """Return the same problem under an L1 penalty. The two share their arrays."""
        problem = copy.copy(self)
        problem.penalty, problem.data = penalty, self.data
        return problem

    @property
    def penalised(self) -> Bool[np.ndarray, " flat"]:
        """The free entries of a nonnegative parameter named `branching`."""
        links = {
            n: n == "branching" and p.support == "nonnegative" for n, p in self.parameters.items()
        }
        return self.structure.flatten(links) & self.free

    @property
    def has_kernel_per_link(self) -> bool:
        """Whether some term has free kernels for several sources, and so has many local maxima."""
        own = self.slots[:, : self.slots.shape[1] - self.num_shared]
        by_link = self.each(lambda p: p.support == "positive" and "source" in p.dims)
        return bool((by_link & self.free)[own].sum(axis=1).max() > 1)

    def on(self, sequences: Sequences) -> "Problem | None":
        """Return the same problem on other events, or None if those need other parameters."""
        problem = Problem(self.model, sequences, placement=self.placement)
        if problem.structure != self.structure:
            return None
        problem.init, problem.rng, problem.penalty = self.init, self.rng, self.penalty
        return problem.holding(self.held)

    def terms(self, flat: Flat) -> Float[np.ndarray, " terms"]:
        """Return the terms of the log-likelihood, with no penalty."""
        return np.asarray(_terms(self.structure, flat, self.data))

    @cached_property
    def separable(self) -> bool:
        """Whether each term can be maximised by itself."""
        return not self.free[self.slots[0, self.slots.shape[1] - self.num_shared :]].any()

    def pool(self, by_term: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " terms"]:
        """What each term is judged by: its own value, or the total where terms are coupled."""
        return by_term if self.separable else np.full_like(by_term, by_term.sum())

    def each(self, describe: Any) -> np.ndarray:
        """A flat vector of something that each `Parameter` declares."""
        return self.structure.flatten({n: describe(p) for n, p in self.parameters.items()})

    def points(self, candidates: list[Params]) -> list[Flat]:
        """Distinct flat vectors that respect the held values."""
        flats = [np.where(self.free, self.structure.flatten(p), self.held) for p in candidates]
        return list({flat.tobytes(): flat for flat in flats}.values())

    def starts(self) -> list[Flat]:
        """The model's starting points, overridden by the user's."""
        return self.points(
            [start | self.init for start in self.model.starts(self.sequences, self.rng)]
        )

    def likeliest_start(self) -> Flat:
        """The best start as they stand, where a trial run from each would cost too much."""
        starts = self.starts()
        if len(starts) == 1:
            return starts[0]
        return self.best(starts, list(map(self.terms, starts)))

    def contenders(self) -> list[Flat]:
        """The starts that deserve a trial run."""
        return self.starts() if hessian_fits(*self.slots.shape) else [self.likeliest_start()]

    def best(self, points: list[Flat], values: list[Float[np.ndarray, " terms"]]) -> Flat:
        """The best of several points; term by term where they are separable."""
        scores = np.nan_to_num([self.pool(value) for value in values], nan=-np.inf)
        flat = points[0].copy()
        flat[self.slots] = np.stack(points)[scores.argmax(axis=0)[:, None], self.slots]
        return flat


@dataclass(frozen=True)
class InferenceResult:
    """What an engine returns."""

    draws: Float[np.ndarray, "chain draw flat"]  # an optimiser gives one draw: its estimate
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # each [chain, draw]
    standard_errors: Flat | None = None  # from an optimiser, where there is curvature
    num_steps: int = 0
    faults: tuple[str, ...] = ()  # why the result should not be trusted
    chain_seconds: float = 0.0  # of warm-up and sampling, once compiled
    estimate: Flat | None = None  # where the draws' mean is not the best that there is
    trace: Float[np.ndarray, " steps"] | None = None  # of the objective
    positions: Any = None  # a sampler's own, where they are asked for
    complete: bool = True  # False if it was interrupted
    states: list[np.ndarray] | None = None  # of the chains at their end, from which to go on
    settings: dict[str, Any] = field(default_factory=dict)  # with which to go on
    is_worker: bool = False  # of a process that leaves the writing of files to the first
