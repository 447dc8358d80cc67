"""The posterior of a linear model, evaluated from the kernel sums of its links."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.priors import Priors
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import DENSITY, KernelSums, Links
from hawkes_ppl.models.parameters import normal_form
from hawkes_ppl.models.raw_values import Odds, from_odds
from hawkes_ppl.numerics.indices import row_of, take
from hawkes_ppl.numerics.segments import segment_sum
from hawkes_ppl.numerics.source_sums import AtEvents, Source, TargetEvents, of_source

Flat = Float[Array, " flat"]
ByTarget = Float[Array, " target"]

_MOST_UNROLLED = 4  # sources whose sums are added up without a loop
_LEAST_SKIPPING = 16  # sources, from which it pays to skip absent links


class ParameterIndices(NamedTuple):
    """Where the intensity's parameters stand in the flat vector."""

    baseline: Int[Any, "target cell"]
    coefficients: Int[Any, "target covariate"]  # or None
    branching: Int[Any, "target source"]  # or None
    kernel: Int[Any, "parameter #target #source"]
    density: Int[Any, ""] | None  # of links, under the spike-and-slab prior
    owner: Int[Any, " flat"]  # each entry's target; 0 for one that all targets share
    is_rate: Bool[Any, " flat"]  # True for the baseline and the branching

    @classmethod
    def of(cls, problem: Problem, links: Links) -> "ParameterIndices":
        """Look up the parameters that a model's `Links` name."""
        places = problem.layout.unflatten(np.arange(len(problem.free), dtype=np.int32))
        size = len(places["baseline"])
        owners = {}
        for name, parameter in problem.parameters.items():
            axes = [k for k, dim in enumerate(parameter.dims) if dim in ("target", "type")]
            owners[name] = np.indices(parameter.shape)[axes[0]] if axes else 0
        return cls(
            places["baseline"].reshape(size, -1),
            places.get("coefficients"),
            links.as_matrix(places["branching"]) if "branching" in places else None,
            np.stack([links.as_matrix(x) for x in links.kernel_params(places).values()]),
            places[DENSITY] if problem.capabilities.spike_and_slab else None,
            problem.layout.flatten(owners).astype(np.int32),
            problem.layout.flatten({n: n in ("baseline", "branching") for n in places}),
        )


class StaticConfig(NamedTuple):
    """What a compilation depends on, beside the arrays' shapes."""

    kernel_sums: KernelSums
    num_sources: int
    free_baseline: bool
    free_branching: bool
    own_kernels: bool  # some link has a free kernel of its own
    shared_kernels: bool  # some free kernel serves several links
    coupled: bool  # some free kernel serves several targets
    fixed_rates: bool  # some part of the intensity has no free factor
    skips_absent: bool  # an absent link's sums are not kept, and only some are proposed for birth
    odds: tuple[tuple[int, int], ...]  # the ranges of a kernel's parameters that are `Odds`


class Metric(NamedTuple):
    """A precision of each target's log-baseline and coefficients, in its generalised eigenvectors.

    Along each vector the prior's precision is 1, and the events' information is the value. A fixed
    entry is 0 in all vectors.
    """

    vectors: Float[Any, "target size size"]
    values: Float[Any, "target size"]

    @classmethod
    def of(cls, problem: Problem, links: Links, places: ParameterIndices) -> "Metric":
        """Take the information from a Poisson regression of each cell's count."""
        targets, covariates = cast(Any, (links.targets, links.covariates))
        counts = np.zeros((len(places.baseline), len(covariates)))
        np.add.at(counts, (targets.target[:, None], targets.cell), targets.real)
        columns = np.column_stack([np.ones(len(covariates)), covariates])
        normal = normal_form(problem.priors["coefficients"])
        _, scale = normal or (0, problem.parameters["coefficients"].scale)
        scales = np.broadcast_to(np.asarray(scale, float), places.coefficients.shape)
        scales = np.column_stack([np.ones(len(scales)), scales])
        scales *= problem.free[np.hstack([places.baseline, places.coefficients])]
        information = np.stack([(columns.T * by_cell) @ columns for by_cell in counts])
        values, vectors = np.linalg.eigh(scales[:, :, None] * information * scales[:, None])
        return cls(scales[:, :, None] * vectors, np.maximum(values, 0))


class Sums(NamedTuple):
    """Each link's kernel sums at its target's events, and their integral.

    The last source is reserved for the baseline, which `link_blocks` treats as one more link.
    """

    at_events: Float[Array, "sources+1 blocks slots"]
    integral: Float[Array, "sources+1 target"]


class Position(NamedTuple):
    """A chain's parameters, with what has been computed from them."""

    flat: Float[Any, " flat"]
    log_likelihood: Float[Any, " target"]  # NaN until it has been computed
    sums: Any = None  # `Sums`, which are too large to be kept between chunks of draws


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinkPosterior:
    """The data and the priors. The fields that `Links` has too mean what they do there."""

    form: StaticConfig = field(metadata={"static": True})
    targets: TargetEvents
    data: Any
    durations: Float[Any, "*target cell"]
    covariates: Float[Any, "cell covariate"] | None
    places: ParameterIndices
    priors: Priors
    baseline_factors: AtEvents | None = None  # where sequences differ; 0 for padding
    metric: Metric | None = None  # where a log-linear baseline has free coefficients

    @classmethod
    def of(cls, problem: Problem, links: Links) -> "LinkPosterior":
        """Bind a model's links to a problem's priors and fixed values, in NumPy."""
        places = ParameterIndices.of(problem, links)

        def has_free(at: np.ndarray | None) -> bool:
            return at is not None and bool(problem.free[at].any())

        kernel = has_free(places.kernel)
        rows, columns = places.kernel.shape[1:]
        coupled = kernel and rows < len(places.baseline)
        shared = coupled or (kernel and columns < links.num_sources)
        metric = Metric.of(problem, links, places) if has_free(places.coefficients) else None
        fixed = places.branching is None or bool(np.any(problem.fixed[places.is_rate] > 0))
        skips = places.density is not None and kernel and not shared and rows >= _LEAST_SKIPPING
        by_name = problem.layout.unflatten(np.arange(len(problem.free)))
        first = places.kernel[:, 0, 0]
        in_kernel = {name: np.flatnonzero(np.isin(first, at)) for name, at in by_name.items()}
        names = ["baseline", "coefficients", "branching"]
        names += [name for name, at in in_kernel.items() if len(at)]
        ranges = (in_kernel[odds.name].tolist() for odds in problem.layout.those(Odds))
        form = StaticConfig(
            kernel_sums=links.kernel_sums,
            num_sources=links.num_sources,
            free_baseline=has_free(places.baseline),
            free_branching=has_free(places.branching),
            own_kernels=kernel and not shared,
            shared_kernels=shared,
            coupled=coupled,
            fixed_rates=fixed,
            skips_absent=skips,
            odds=tuple((entries[0], entries[-1] + 1) for entries in ranges),
        )
        return cls(
            form,
            links.targets,
            links.data,
            links.durations,
            links.covariates,
            places,
            Priors.of(problem, [name for name in names if name in problem.parameters]),
            metric=metric,
        )

    @property
    def num_targets(self) -> int:
        """Return the number of types."""
        return len(self.places.baseline)

    @property
    def factors(self) -> AtEvents:
        """Return what multiplies the baseline at each event, which is 0 for padding."""
        return self.targets.real if self.baseline_factors is None else self.baseline_factors

    def log_likelihood(self, flat: Flat, sums: Sums) -> ByTarget:
        """Return each target's log-likelihood."""
        return self.targets.total_log(self.intensity(flat, sums)) - self.compensator(flat, sums)

    def empty_sums(self, dtype: Any) -> Sums:
        """Return zeros of the right shapes."""
        size = self.form.num_sources + 1
        shapes = (size, *self.targets.real.shape), (size, self.num_targets)
        return Sums(*(jnp.zeros(shape, dtype) for shape in shapes))

    def branching(self, flat: Flat) -> Float[Array, "source target"]:
        """Return the factor of each link's kernel sums."""
        if self.places.branching is None:
            return jnp.ones((self.form.num_sources, self.num_targets), flat.dtype)
        return take(flat, self.places.branching.T)

    def present(self, flat: Flat) -> Bool[Array, "source target"]:
        """Return which links are present or fixed. Only a spike-and-slab prior omits any."""
        if self.places.density is None:
            return jnp.ones((self.form.num_sources, self.num_targets), bool)
        return (self.branching(flat) > 0) | ~take(self.priors.free, self.places.branching.T)

    def log_prior(self, flat: Flat) -> Flat:
        """Return each entry's log prior density, and 0 for an absent link."""
        densities = self.priors.log_prob(flat)
        if self.places.density is None:
            return densities
        at = self.places.branching.T
        return densities.at[at].set(jnp.where(self.present(flat), take(densities, at), 0))

    def each_link(
        self, update: Callable[[Source, Any], Any], state: Any, needed: Bool[Array, "source target"]
    ) -> Any:
        """Fold `update` over each target's `needed` links, and perhaps over others.

        Their order depends on the data alone. It is that of the sources' sizes where links are
        skipped, since a step costs what its longest source does.
        """
        if not self.form.skips_absent:
            return lax.fori_loop(0, self.form.num_sources, update, state)
        sizes = 1 + self.targets.counts[:, None]
        order = jnp.argsort(jnp.where(needed, -sizes, sizes), axis=0).astype(jnp.int32)
        steps = needed.sum(axis=0).max()
        return lax.fori_loop(0, steps, lambda k, state: update(row_of(order, k), state), state)

    @jax.jit(inline=True)
    def link(
        self, source: Source, kernel: Float[Array, "parameter #target"]
    ) -> tuple[AtEvents, ByTarget]:
        """Evaluate one link of each target."""
        for low, high in self.form.odds:
            kernel = kernel.at[low:high].set(from_odds(kernel[low:high].T).T)
        at_events, integral = self.form.kernel_sums(self.targets, self.data, source, kernel)
        return at_events, jnp.broadcast_to(integral, (self.num_targets,))

    def sums(self, flat: Flat, into: Sums) -> Sums:
        """Evaluate all links, in the memory of some sums that are no longer needed."""
        kernel = take(flat, jnp.moveaxis(self.places.kernel, 2, 0))

        def add(source: Source, sums: Sums) -> Sums:
            of_link = of_source(kernel, source % len(kernel))
            return self.with_source(sums, source, *self.link(source, of_link))

        return self.each_link(add, into, self.present(flat))

    def with_source(self, sums: Sums, source: Any, at_events: AtEvents, integral: ByTarget) -> Sums:
        """Replace the sums of one link of each target."""
        if jnp.ndim(source):
            options: Any = {"unique_indices": True, "mode": "promise_in_bounds"}
            at_events = sums.at_events.at[self.targets.places(source)].set(at_events, **options)
            replaced = np.arange(len(sums.integral))[:, None] == source
            return Sums(at_events, jnp.where(replaced, integral, sums.integral))
        pairs = zip(sums, (at_events, integral), strict=True)
        options = {"axis": 0, "allow_negative_indices": False}
        return Sums(*(lax.dynamic_update_index_in_dim(x, y, source, **options) for x, y in pairs))

    def baseline(self, flat: Flat, part: Any = 1) -> tuple[AtEvents, ByTarget]:
        """Return the baseline at the events, and its integral, from a `part` of its entries."""
        rates = take(flat, self.places.baseline) * part
        targets = self.targets
        if self.covariates is not None:
            rates *= jnp.exp(jnp.inner(take(flat, self.places.coefficients), self.covariates))
        if targets.cell is None:
            return targets.spread(rates[:, 0]) * self.factors, rates[:, 0] * self.durations[..., 0]
        at_events = take(rates, targets.target[:, None], targets.cell)
        return at_events * self.factors, jnp.sum(rates * self.durations, axis=1)

    def compensator(self, flat: Flat, sums: Sums) -> ByTarget:
        """Return each target's intensity, integrated over the windows."""
        return self.baseline(flat)[1] + jnp.sum(self.branching(flat) * sums.integral[:-1], axis=0)

    def intensity(self, flat: Flat, sums: Sums) -> AtEvents:
        """Return the intensity at each event, and 1 for padding."""
        weights = self.branching(flat)
        targets = self.targets
        total = jnp.where(targets.real, self.baseline(flat)[0], 1)
        if len(weights) <= _MOST_UNROLLED:
            pairs = zip(targets.spread(weights), sums.at_events, strict=False)
            return sum((x * y for x, y in pairs), total)

        def add(source: Source, total: AtEvents) -> AtEvents:
            weight = targets.spread(of_source(weights, source))
            return total + weight * targets.of_source(sums.at_events, source)

        return self.each_link(add, total, self.present(flat))

    def by_owner(self, entries: Flat) -> ByTarget:
        """Add up the entries of each target."""
        return segment_sum(entries, self.places.owner, self.num_targets)
