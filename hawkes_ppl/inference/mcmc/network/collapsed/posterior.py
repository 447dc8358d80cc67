"""A linear model's likelihood, from the kernel sums of the links that are present."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from hawkes_ppl.inference.mcmc.network.collapsed.layout import (
    Metric,
    ParameterIndices,
    StaticConfig,
    owners_of,
)
from hawkes_ppl.inference.mcmc.network.collapsed.prior_shapes import kernel_moments
from hawkes_ppl.inference.mcmc.network.collapsed.priors import Priors
from hawkes_ppl.inference.mcmc.network.collapsed.state import (
    EMPTY,
    Chain,
    Slots,
    Sums,
    with_entries,
)
from hawkes_ppl.inference.mcmc.network.hyperparameters import Hyperparameters, NetworkPrior
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.raw_values import from_odds
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import row_of, take
from hawkes_ppl.numerics.source_sums import Source
from hawkes_ppl.numerics.target_blocks import AtEvents, ByTarget, TargetEvents

Flat = Float[EitherArray, " flat"]
Sources = Int[Array, "target *links"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinkPosterior:
    """The data and the priors, of all targets or of one group of them.

    The fields that `Links` has too mean what they do there. In a group, the tables [target, source]
    are still those of all targets.

    Attributes:
        kernel_moments: The mean and the std of each kernel's coordinates, under a link's own prior.
        owner: Each entry's target; 0 for one that all targets share.
        baseline_factors: Where sequences differ; 0 for padding.
        metric: Where a log-linear baseline has free coefficients.
    """

    form: StaticConfig = field(metadata={"static": True})
    targets: TargetEvents
    data: PyTree
    durations: Float[EitherArray, "target cell"]
    covariates: Float[EitherArray, "cell covariate"] | None
    places: ParameterIndices
    priors: Priors
    network: NetworkPrior | None
    kernel_moments: Float[EitherArray, "2 #target #source parameter"]
    owner: Int[EitherArray, " flat"]
    metric: Metric | None
    baseline_factors: AtEvents | None = None

    @classmethod
    def of(cls, problem: Problem, links: Links) -> "LinkPosterior":
        """Bind a model's links to a problem's priors and fixed values, in NumPy."""
        places = ParameterIndices.of(problem, links)
        form = StaticConfig.of(problem, links, places)
        priors = Priors.of(problem, [x for x in form.intensity_names if x in problem.parameters])
        network = None
        if problem.shrinkage:
            is_free = priors.is_free[places.branching]
            num_free = [np.sum(is_free & ~places.is_self), np.sum(is_free & places.is_self)]
            network = NetworkPrior.of(problem.shrinkage, form.kernel_names, np.array(num_free))
        return cls(
            form=form,
            targets=links.targets,
            data=links.data,
            durations=np.tile(links.durations, (len(places.baseline), 1)),
            covariates=links.covariates,
            places=places,
            priors=priors,
            network=network,
            kernel_moments=kernel_moments(problem, priors, form.kernel_names)[:, places.kernel],
            owner=owners_of(problem),
            metric=Metric.of(problem, links, places),
        )

    def on_host(self) -> "LinkPosterior":
        """Return the posterior in NumPy, without the arrays of the events."""
        targets = self.targets._replace(real=np.zeros(0), cell=None, sequence=np.zeros(0))
        return jax.device_get(replace(self, data=None, targets=targets))

    # Groups of targets.

    @property
    def num_targets(self) -> int:
        """The number of targets, with any padding of a group."""
        return len(self.places.baseline)

    @property
    def num_groups(self) -> int:
        """The number of groups."""
        return len(self.targets.groups)

    @property
    def target_numbers(self) -> Int[Array, " target"]:
        """The rows that the targets have in the tables. Padding repeats the last."""
        return jnp.minimum(self.targets.members, len(self.places.branching) - 1)

    @property
    def is_real(self) -> Bool[Array, " target"]:
        """False for the padding of a group."""
        return self.targets.members < len(self.places.branching)

    def group(self, number: Int[Array, ""], chain: Chain) -> tuple["LinkPosterior", Chain]:
        """Return the posterior of one group, and its part of a chain."""
        if self.num_groups == 1:
            return self, chain
        targets = self.targets.group(number)

        def of_members(values: Array, padding: float = 1) -> Array:
            return values.at[targets.members].get(mode="fill", fill_value=padding)

        def indices(at: Array | None) -> Array | None:
            return None if at is None else of_members(at, self.priors.nowhere)

        group = replace(
            self,
            targets=targets,
            durations=of_members(self.durations),
            places=self.places._replace(
                baseline=indices(self.places.baseline),
                coefficients=indices(self.places.coefficients),
            ),
            metric=jax.tree.map(of_members, self.metric),
            baseline_factors=jax.tree.map(targets.of_blocks, self.baseline_factors),
        )
        part = _map_by_target(of_members, chain)
        slots = part.slots._replace(
            source=of_members(chain.slots.source, EMPTY),
            branching=of_members(chain.slots.branching, 0),
        )
        return group, part._replace(slots=slots)

    def with_group(self, chain: Chain, group: "LinkPosterior", part: Chain) -> Chain:
        """Put a group's part back into a chain."""
        if self.num_groups == 1:
            return part

        def put(of_group: Array, of_all: Array) -> Array:
            return of_all.at[group.targets.members].set(of_group, mode="drop")

        return _map_by_target(put, part, chain)

    # Where the links' parameters stand.

    def of_links(self, table: Array, source: Sources) -> Array:
        """Select the entries of some links from a table [#target, #source, ...]."""
        target = self.target_numbers.reshape(-1, *[1] * (source.ndim - 1))
        rows, columns, *_ = table.shape
        return take(table, jnp.minimum(target, rows - 1), jnp.clip(source, 0, columns - 1))

    def branching_index(self, source: Sources) -> Sources:
        """Return where the branching ratios of some links stand in the flat vector."""
        index = self.of_links(self.places.branching, source)
        return jnp.where(source == EMPTY, self.priors.nowhere, index)

    def kernel_index(self, source: Sources) -> Int[Array, "target *links parameter"]:
        """Return where the kernels of some links stand in the flat vector."""
        index = self.of_links(self.places.kernel, source)
        return jnp.where(source[..., None] == EMPTY, self.priors.nowhere, index)

    def usual_kernels(self, xp: ModuleType = jnp) -> Float[Array, "#target #source parameter"]:
        """Return the kernels at the centre of their priors."""
        mean, _ = self.kernel_moments
        return self.priors.bounds.at(self.places.kernel).constrain(mean, xp)

    def raw(self, chain: Chain, absent: EitherArray | None = None, xp: ModuleType = jnp) -> Flat:
        """Return a chain's raw values as one vector, with some kernels for the `absent` links."""
        priors = self.priors
        places = self.places
        slots = chain.slots
        shapes = dict(priors.layout.shapes)
        params = dict.fromkeys(shapes, 0.0) | chain.others
        params["baseline"] = chain.baseline.reshape(shapes["baseline"])
        params["coefficients"] = chain.coefficients
        flat = priors.layout.flatten(params, xp)
        target = np.arange(self.num_targets)[:, None]
        branching_at = xp.where(slots.is_filled, places.branching[target, slots.source], len(flat))
        flat = with_entries(flat, branching_at, slots.branching, xp)
        if self.form.shared_kernels:
            flat = with_entries(flat, places.kernel, slots.kernel[: len(places.kernel), :1], xp)
        elif self.form.own_kernels:
            if self.form.absent_kernels:
                absent = self.usual_kernels(xp) if absent is None else absent
                flat = with_entries(flat, places.kernel, absent, xp)
            kernel_at = places.kernel[target, slots.source]
            kernel_at = xp.where(slots.is_filled[..., None], kernel_at, len(flat))
            flat = with_entries(flat, kernel_at, slots.kernel, xp)
        return xp.where(priors.free, flat, priors.fixed[:-1])

    def chain_at(
        self,
        raw: Flat,
        source: Int[EitherArray, "target slot"],
        hyperparameters: Hyperparameters | None,
        xp: ModuleType = jnp,
    ) -> Chain:
        """Return the chain at some raw values, whose slots hold the links from some sources."""
        places = self.places
        target = np.arange(self.num_targets)[:, None]
        rows, columns, _ = np.shape(places.kernel)
        filled = xp.maximum(source, 0)
        branching = xp.append(raw, 1)[places.branching[target, filled]] * (source != EMPTY)
        kernel = raw[places.kernel[target % rows, filled % columns]]
        params = self.priors.layout.unflatten(raw)
        return Chain(
            slots=Slots(source, branching, kernel),
            baseline=raw[places.baseline],
            coefficients=params.get("coefficients"),
            log_likelihood=xp.full(self.num_targets, np.nan, raw.dtype),
            others={x: params[x] for x in params if x not in self.form.intensity_names},
            hyperparameters=hyperparameters,
        )

    def is_present(self, raw: Flat, xp: ModuleType = jnp) -> Bool[Array, "*draws target source"]:
        """Return which links are present at some raw values."""
        shape = (*raw.shape[:-1], *np.shape(self.places.is_needed))
        if not self.form.has_spike:
            return xp.broadcast_to(self.places.is_needed, shape)
        return raw[..., self.places.branching] > 0

    def sources_of(
        self, raw: Flat, capacity: int, xp: ModuleType = jnp
    ) -> Int[Array, "*draws target slot"]:
        """Give the links that are present at some raw values to the slots, in their order."""
        is_present = self.is_present(raw, xp)
        order = xp.argsort(~is_present, axis=-1, stable=True)[..., :capacity].astype(np.int32)
        sources = xp.where(xp.take_along_axis(is_present, order, axis=-1), order, EMPTY)
        widths = [(0, 0)] * (sources.ndim - 1) + [(0, capacity - sources.shape[-1])]
        return xp.pad(sources, widths, constant_values=EMPTY)

    # The kernel sums.

    @jax.jit(inline=True)
    def link(
        self, source: Source, kernel: Float[Array, "target parameter"]
    ) -> tuple[AtEvents, ByTarget]:
        """Evaluate one link of each target. An empty source has sums of 0, and costs less."""
        kernel = jnp.where(source[:, None] == EMPTY, self.usual_kernels()[0, 0], kernel)
        for low, high in self.form.odds:
            kernel = kernel.at[:, low:high].set(from_odds(kernel[:, low:high]))
        return self.form.kernel_sums(self.targets, self.data, source, kernel.T)

    def with_sums(self, chain: Chain) -> Chain:
        """Evaluate all links of a chain, and any log-likelihood that it lacks."""

        def of_group(number: Array, chain: Chain) -> Chain:
            group, part = self.group(number, chain)

            def of_slot(slot: Array, sums: Sums) -> Sums:
                at_events, integral = group.link(
                    part.slots.source[:, slot], part.slots.kernel[:, slot]
                )
                corner = (slot, group.targets.block[0], np.int32(0))
                return Sums(
                    lax.dynamic_update_slice(sums.at_events, at_events[None], corner),
                    sums.integral.at[:, slot].set(integral),
                )

            sums = lax.fori_loop(np.int32(0), part.slots.num_used(), of_slot, part.sums)
            return self.with_group(chain, group, part._replace(sums=sums))

        dtype = chain.baseline.dtype
        empty = Sums(
            jnp.zeros((chain.slots.capacity, *self.targets.real.shape), dtype),
            jnp.zeros(chain.slots.source.shape, dtype),
        )
        chain = self.each_group(of_group, chain._replace(sums=empty))
        # A known value stays, so that where a chunk of draws begins changes no digit.
        is_known = ~jnp.isnan(chain.log_likelihood)
        computed = self.log_likelihood(chain, self.intensity(chain))
        return chain._replace(log_likelihood=jnp.where(is_known, chain.log_likelihood, computed))

    def each_group(self, update: Callable[[Array, PyTree], PyTree], state: PyTree) -> PyTree:
        """Fold an update over the groups' numbers."""
        if self.num_groups == 1:
            return update(jnp.int32(0), state)
        return lax.fori_loop(np.int32(0), np.int32(self.num_groups), update, state)

    # The likelihood.

    @property
    def factors(self) -> AtEvents:
        """What multiplies the baseline at each event, which is 0 for padding."""
        return self.targets.real if self.baseline_factors is None else self.baseline_factors

    def baseline(self, chain: Chain, part: Any = 1) -> tuple[AtEvents, ByTarget]:
        """Return the baseline at the events, and its integral, from a `part` of its entries."""
        rates = chain.baseline * part
        targets = self.targets
        if self.covariates is not None:
            rates *= jnp.exp(jnp.inner(chain.coefficients, self.covariates))
        integral = jnp.sum(rates * self.durations, axis=1)
        if targets.cell is None:
            return targets.spread(rates[:, 0]) * self.factors, integral
        return take(rates, targets.target[:, None], targets.cell) * self.factors, integral

    def children(self, chain: Chain) -> Float[Array, "target slot"]:
        """Return the expected number of events that each link causes in the windows."""
        assert chain.sums is not None
        return chain.slots.branching * chain.sums.integral

    def compensator(self, chain: Chain) -> ByTarget:
        """Return each target's intensity, integrated over the windows."""
        _, immigrants = self.baseline(chain)
        return immigrants + self.children(chain).sum(axis=1)

    def intensity(self, chain: Chain) -> AtEvents:
        """Return the intensity at each event, and 1 for padding."""
        assert chain.sums is not None
        all_sums = chain.sums.at_events
        targets = self.targets
        weights = targets.spread(chain.slots.branching.T)

        def add(slot: Array, total: AtEvents) -> AtEvents:
            corner = (slot, targets.block[0], np.int32(0))
            (sums,) = lax.dynamic_slice(all_sums, corner, (1, *targets.real.shape))
            return total + row_of(weights, slot) * sums

        baseline, _ = self.baseline(chain)
        total = jnp.where(targets.real, baseline, 1)
        return lax.fori_loop(np.int32(0), chain.slots.num_used(), add, total)

    def log_likelihood(self, chain: Chain, intensity: AtEvents) -> ByTarget:
        """Return each target's log-likelihood, Σ log λ(t) − ∫λ."""
        return self.targets.total_log(intensity) - self.compensator(chain)


def _map_by_target(function: Callable[..., Array], chain: Chain, *more: Chain) -> Chain:
    """Apply a function to those arrays of some chains whose first axis is the target."""

    def by_target(chain: Chain) -> PyTree:
        assert chain.sums is not None
        arrays = (chain.slots, chain.baseline, chain.coefficients, chain.log_likelihood)
        return *arrays, chain.sums.integral

    assert chain.sums is not None
    slots, baseline, coefficients, log_likelihood, integral = jax.tree.map(
        function, by_target(chain), *map(by_target, more)
    )
    return chain._replace(
        slots=slots,
        baseline=baseline,
        coefficients=coefficients,
        log_likelihood=log_likelihood,
        sums=chain.sums._replace(integral=integral),
    )
