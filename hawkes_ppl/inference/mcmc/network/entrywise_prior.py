"""`Shrinkage` for samplers whose moves know only priors of single entries.

Each branching ratio and each pooled entry of a kernel gets a latent flag, which says whether it is
an outlier. Given the flags and the hyperparameters the entries are independent: a branching ratio
is gamma, and a kernel's parameter is normal in its coordinate. Entries are raw values.
"""

from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions.transforms import Transform, biject_to

from hawkes_ppl.inference.mcmc.network.hyperparameters import (
    Hyperparameters,
    NetworkPrior,
    PresentLinks,
)
from hawkes_ppl.inference.prior_dict import PriorDict
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import BRANCHING
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.shrinkage import SLAB_SHAPE
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.variates.gamma import gamma

Flags = dict[str, Bool[EitherArray, "..."]]  # for each entry of some parameters


class ShrinkageState(NamedTuple):
    """What a chain holds beside the parameters."""

    hyperparameters: Hyperparameters
    is_outlier: Flags


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EntrywisePrior:
    """The priors of the entries given a `ShrinkageState`, and the update of that state.

    Attributes:
        kernel_names: The parameter that each of the network's pooled scalars belongs to.
        defaults: The pooled parameters' priors without shrinkage, whose supports set their
            coordinates.
        is_free: Of the branching and of the pooled parameters. Tied entries count once.
    """

    kernel_names: tuple[str, ...] = field(metadata={"static": True})
    network: NetworkPrior
    defaults: PriorDict
    is_self: Bool[EitherArray, "*links"]
    is_free: Flags

    @classmethod
    def of(cls, problem: Problem) -> "EntrywisePrior | None":
        """Lay out the shrinkage of a problem in its raw values, if it has one."""
        shrinkage = problem.shrinkage
        if shrinkage is None:
            return None
        free = problem.layout.unflatten(problem.free)
        links = free[BRANCHING]
        is_self = np.broadcast_to(np.eye(links.shape[-1], dtype=bool), links.shape)
        pooled = [name for name in problem.parameters if name in shrinkage.kernels]
        names = tuple(name for name in pooled for _ in range(prod(free[name].shape[links.ndim :])))
        num_free = np.array([np.sum(links & ~is_self), np.sum(links & is_self)])
        return cls(
            kernel_names=names,
            network=NetworkPrior.of(shrinkage, names, num_free),
            defaults=PriorDict({name: problem.priors[name] for name in pooled}),
            is_self=is_self,
            is_free={name: free[name] for name in (BRANCHING, *pooled)},
        )

    @property
    def pooled_names(self) -> tuple[str, ...]:
        """The kernel's parameters that are pooled."""
        return tuple(dict.fromkeys(self.kernel_names))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters whose priors depend on the state."""
        return (BRANCHING, *self.pooled_names) if self.network.learns_slab else self.pooled_names

    def _all_flags(self, value: bool) -> Flags:
        return {name: np.full(np.shape(self.is_free[name]), value) for name in self.names}

    def first_state(self) -> ShrinkageState:
        """Return a state from which to start, which has no outliers."""
        hyperparameters = self.network.first_values(np.asarray(self.network.mean))
        return ShrinkageState(hyperparameters, self._all_flags(False))

    # The entries, given the state.

    def _by_link(self, by_kind: Float[EitherArray, " kind"]) -> Float[Array, "*links"]:
        return jnp.where(self.is_self, by_kind[1], by_kind[0])

    def _from_coordinate(self, name: str) -> Transform:
        return biject_to(self.defaults[name].support)

    def _slab_rate(self, state: ShrinkageState) -> Float[Array, "*links"]:
        usual = self._by_link(jnp.exp(state.hyperparameters.log_rate))
        return jnp.where(state.is_outlier[BRANCHING], self.network.wide_rate, usual)

    def _kernel_prior(self, state: ShrinkageState, name: str) -> dist.Distribution:
        first = self.kernel_names.index(name)
        scalars = slice(first, first + self.kernel_names.count(name))
        is_outlier = state.is_outlier[name]
        values = state.hyperparameters
        mean = jnp.where(is_outlier, self.network.mean[scalars], values.centre[scalars])
        log_std = jnp.where(is_outlier, self.network.log_std[scalars], values.log_spread[scalars])
        normal = dist.Normal(mean, jnp.exp(log_std), validate_args=False)
        transform = self._from_coordinate(name)
        return dist.TransformedDistribution(normal, transform, validate_args=False)

    def distributions(self, state: ShrinkageState) -> dict[str, dist.Distribution]:
        """Return the priors that take the place of the problem's. Each has the same support."""
        priors = {name: self._kernel_prior(state, name) for name in self.pooled_names}
        if self.network.learns_slab:
            priors[BRANCHING] = dist.Gamma(SLAB_SHAPE, self._slab_rate(state), validate_args=False)
        return priors

    def link_density(self, state: ShrinkageState) -> Float[Array, "*links"] | None:
        """Return each link's prior probability of being present, if this prior has the spike."""
        if not self.network.has_spike:
            return None
        return self._by_link(jax.nn.sigmoid(state.hyperparameters.log_odds))

    def draw_entries(self, key: PRNGKeyArray, state: ShrinkageState) -> Params:
        """Draw all entries from `distributions`."""
        slab_key, *kernel_keys = jax.random.split(key, 1 + len(self.pooled_names))
        entries = {
            name: self._kernel_prior(state, name).sample(kernel_key)
            for name, kernel_key in zip(self.pooled_names, kernel_keys, strict=True)
        }
        if self.network.learns_slab:
            rate = self._slab_rate(state)
            entries[BRANCHING] = gamma(slab_key, jnp.full_like(rate, SLAB_SHAPE)) / rate
        return entries

    # The state, given the entries.

    def _links(self, raw: Params, is_in_use: Flags) -> PresentLinks:
        shape = np.shape(self.is_self)
        coordinates = [jnp.zeros((*shape, 0))]
        is_pooled = [jnp.zeros((*shape, 0), bool)]
        for name in self.pooled_names:
            coordinates.append(self._from_coordinate(name).inv(raw[name]).reshape(*shape, -1))
            is_pooled.append(jnp.reshape(is_in_use[name] & self.is_free[name], (*shape, -1)))
        return PresentLinks(
            branching=raw[BRANCHING],
            is_self=jnp.asarray(self.is_self),
            is_drawn=jnp.logical_and(is_in_use[BRANCHING], self.is_free[BRANCHING]),
            coordinates=jnp.concatenate(coordinates, axis=-1),
            is_pooled=jnp.concatenate(is_pooled, axis=-1),
        )

    def _draw_outliers(
        self, key: PRNGKeyArray, values: Hyperparameters, raw: Params, is_in_use: Flags
    ) -> Flags:
        """Draw the flags. With the share ε of outliers, an entry x that is in use has the odds

            ε/(1 − ε) · (density of x as an outlier)/(density of x otherwise),

        and any other has ε/(1 − ε).
        """
        wide = self.distributions(ShrinkageState(values, self._all_flags(True)))
        usual = self.distributions(ShrinkageState(values, self._all_flags(False)))
        is_outlier = Flags()
        for name, name_key in zip(self.names, jax.random.split(key, len(self.names)), strict=True):
            log_ratio = wide[name].log_prob(raw[name]) - usual[name].log_prob(raw[name])
            evidence = jnp.where(is_in_use[name] & self.is_free[name], log_ratio, 0)
            log_odds = logit(self.network.outlier_share) + evidence
            is_outlier[name] = jax.random.logistic(name_key, log_odds.shape) < log_odds
        return is_outlier

    def update(
        self,
        key: PRNGKeyArray,
        state: ShrinkageState,
        raw: Params,
        is_in_use: Flags,
        is_present: Bool[Array, "*links"] | None = None,
    ) -> ShrinkageState:
        """Move the hyperparameters by `NetworkPrior.update`, and then draw the flags.

        Entries that are not in use are integrated out, so the caller must replace them by those of
        `draw_entries` before any move reads them.

        Args:
            is_in_use: The entries that more than their own prior depends on.
            is_present: The links, if the branching ratios of absent ones are in use too. Those
                then inform the slab, and count as absent for the density.
        """
        walk_key, density_key, outlier_key = jax.random.split(key, 3)
        links = self._links(raw, is_in_use)
        values = self.network.update(walk_key, state.hyperparameters, links)
        if is_present is not None:
            present_links = links._replace(is_drawn=links.is_drawn & is_present)
            of_present = self.network.update(density_key, state.hyperparameters, present_links)
            values = values._replace(log_odds=of_present.log_odds)
        return ShrinkageState(values, self._draw_outliers(outlier_key, values, raw, is_in_use))

    def statistics(self, state: ShrinkageState) -> dict[str, Array]:
        """Return the hyperparameters, under the names that `sample_stats` has for them."""
        scalar_names = []
        for place, name in enumerate(self.kernel_names):
            has_components = np.ndim(self.is_free[name]) > np.ndim(self.is_self)
            component = place - self.kernel_names.index(name)
            scalar_names.append(f"{name}_{component}" if has_components else name)
        return self.network.statistics(state.hyperparameters, tuple(scalar_names))
