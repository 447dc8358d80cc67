"""The hyperparameters of `Shrinkage`: their densities, and their update given the links."""

from dataclasses import dataclass, field
from math import log, pi, sqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.models.shrinkage import RATE_SHAPE, SLAB_SHAPE, Shrinkage
from hawkes_ppl.numerics import fast_math
from hawkes_ppl.numerics.arrays import EitherArray

Coordinates = Float[Array, "*links parameter"]
PerLink = Float[Array, "*links"]

KINDS = ("cross", "self")  # of link
_STEPS = 10  # of the random walks, in one update
_STEP_SIZE = 1.2  # of a Cauchy step, in conditional standard deviations
_FIRST_SPREAD = 1.0


class Hyperparameters(NamedTuple):
    """Their values on the real line."""

    centre: Float[EitherArray, " parameter"]
    log_spread: Float[EitherArray, " parameter"]
    log_odds: Float[EitherArray, " kind"]  # of the density
    log_rate: Float[EitherArray, " kind"]  # of the slab


class PresentLinks(NamedTuple):
    """What the hyperparameters learn from."""

    branching: PerLink
    is_self: Bool[Array, "*links"]
    is_drawn: Bool[Array, "*links"]  # present, and not fixed
    coordinates: Coordinates
    is_pooled: Bool[Array, "*links parameter"]  # present, and not fixed


def _normal_log_density(value: Array, mean: EitherArray, log_std: EitherArray) -> Array:
    return -jnp.square((value - mean) * jnp.exp(-log_std)) / 2 - log_std - log(2 * pi) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkPrior:
    """A `Shrinkage` as arrays, with an entry for each scalar parameter of a kernel.

    Attributes:
        pooled: Which of those are pooled. The others have a mean of 0 and a std of 1 here.
        num_free: The links of each kind that may be present or absent.
    """

    pooled: tuple[bool, ...] = field(metadata={"static": True})
    has_spike: bool = field(metadata={"static": True})
    learns_slab: bool = field(metadata={"static": True})
    mean: Float[EitherArray, " parameter"]
    log_std: Float[EitherArray, " parameter"]
    usual_rates: Float[EitherArray, " kind"]
    num_free: Float[EitherArray, " kind"]
    outlier_share: Float[EitherArray, ""]
    wide_rate: Float[EitherArray, ""]
    least_log_spread: Float[EitherArray, ""]

    @classmethod
    def of(
        cls, shrinkage: Shrinkage, names: tuple[str, ...], num_free: Float[np.ndarray, " kind"]
    ) -> "NetworkPrior":
        """Lay out a prior, given the name of the parameter that each scalar belongs to."""
        moments = [shrinkage.kernels.get(name, (0.0, 1.0)) for name in names]
        mean, std = np.reshape(moments, (len(names), 2)).T
        return cls(
            pooled=tuple(name in shrinkage.kernels for name in names),
            has_spike=shrinkage.has_spike,
            learns_slab=shrinkage.usual_rates is not None,
            mean=mean,
            log_std=np.log(std),
            usual_rates=np.array(shrinkage.usual_rates or (1.0, 1.0)),
            num_free=np.asarray(num_free, float),
            outlier_share=np.float64(shrinkage.outlier_share),
            wide_rate=np.float64(shrinkage.wide_rate),
            least_log_spread=np.log(np.float64(shrinkage.least_spread)),
        )

    def first_values(self, centre: Float[np.ndarray, " parameter"]) -> Hyperparameters:
        """Return values from which to start: a wide spread, and about one link into each type."""
        num_cross, num_self = np.maximum(np.asarray(self.num_free), 1)
        return Hyperparameters(
            centre=np.asarray(centre, float),
            log_spread=np.full(len(self.pooled), log(_FIRST_SPREAD)),
            log_odds=np.array([min(log(num_self / num_cross), 0.0), 0.0]),
            log_rate=np.full(len(KINDS), np.log(np.asarray(self.wide_rate, float))),
        )

    def draw(self, rng: np.random.Generator) -> Hyperparameters:
        """Draw the hyperparameters from their priors."""
        size = len(self.pooled)
        rate = rng.gamma(RATE_SHAPE, np.asarray(self.usual_rates) / RATE_SHAPE)
        return Hyperparameters(
            centre=rng.normal(self.mean, np.exp(self.log_std)),
            log_spread=np.asarray(self.least_log_spread) + np.abs(rng.standard_normal(size)),
            log_odds=rng.logistic(size=len(KINDS)),
            log_rate=np.log(rate),
        )

    # A link's prior, given the hyperparameters.

    def _mixed(self, log_ratio: Array) -> Array:
        """Return log(mixture/outliers' density), from the log ratio of its two components."""
        excess = jnp.maximum(log_ratio, 0)
        smaller = jnp.exp(-jnp.abs(log_ratio))
        share = self.outlier_share
        scaled = jnp.where(
            log_ratio > 0, 1 - share + share * smaller, share + (1 - share) * smaller
        )
        return excess + fast_math.differentiable_log(scaled)

    def _kernel_log_ratio(self, values: Hyperparameters, coordinates: Coordinates) -> Coordinates:
        near = _normal_log_density(coordinates, values.centre, values.log_spread)
        return self._mixed(near - _normal_log_density(coordinates, self.mean, self.log_std))

    def kernel_log_density(self, values: Hyperparameters, coordinates: Coordinates) -> Coordinates:
        """Return the log-density of each coordinate of some kernels, if it is a pooled one."""
        wide = _normal_log_density(coordinates, self.mean, self.log_std)
        return wide + self._kernel_log_ratio(values, coordinates)

    def draw_kernels(self, values: Hyperparameters, uniform: Float[Array, "2 ..."]) -> Coordinates:
        """Turn uniform variates into the coordinates of some kernels."""
        is_outlier = uniform[0] < self.outlier_share
        tiny = jnp.finfo(uniform.dtype).eps
        normal = sqrt(2) * lax.erf_inv(2 * uniform[1] - (1 - tiny))
        location = jnp.where(is_outlier, self.mean, values.centre)
        scale = jnp.where(is_outlier, jnp.exp(self.log_std), jnp.exp(values.log_spread))
        return location + scale * normal

    def slab_log_ratio(
        self, values: Hyperparameters, branching: PerLink, is_self: Array
    ) -> PerLink:
        """Return the log of the slab's density over that of the outliers' Gamma(2, wide rate)."""
        cross, own = values.log_rate
        log_rate = jnp.where(is_self, own, cross)
        rate = jnp.where(is_self, jnp.exp(own), jnp.exp(cross))
        constant = SLAB_SHAPE * (log_rate - jnp.log(self.wide_rate))
        return self._mixed(constant + (self.wide_rate - rate) * branching)

    def slab_rate(self, values: Hyperparameters, branching: PerLink, is_self: Array) -> PerLink:
        """Return the rate of the gamma distribution that has the slab's gradient at some values."""
        cross, own = jnp.exp(values.log_rate)
        as_outlier = self.outlier_share * jnp.exp(-self.slab_log_ratio(values, branching, is_self))
        return as_outlier * self.wide_rate + (1 - as_outlier) * jnp.where(is_self, own, cross)

    # The hyperparameters, given the links.

    def log_prior(self, values: Hyperparameters) -> Hyperparameters:
        """Return the log-density of each, on the real line, up to a constant."""
        excess = values.log_spread - self.least_log_spread
        relative_rate = jnp.exp(values.log_rate) / self.usual_rates
        return Hyperparameters(
            centre=_normal_log_density(jnp.asarray(values.centre), self.mean, self.log_std),
            log_spread=jnp.where(excess < 0, -jnp.inf, -jnp.square(excess) / 2),
            log_odds=values.log_odds - 2 * jax.nn.softplus(values.log_odds),
            log_rate=RATE_SHAPE * (values.log_rate - relative_rate),
        )

    def log_probability_of_none(self, values: Hyperparameters) -> Float[Array, " kind"]:
        """Return the log-probability that all links are absent. Each present one adds its odds."""
        return -self.num_free * jax.nn.softplus(values.log_odds)

    def _conditionals(self, values: Hyperparameters, links: PresentLinks) -> Hyperparameters:
        """Return the conditional log-density of each. A centre and its spread have the same."""
        prior = self.log_prior(values)
        kernels = prior.centre + prior.log_spread
        if any(self.pooled):
            ratios = jnp.where(
                links.is_pooled, self._kernel_log_ratio(values, links.coordinates), 0
            )
            kernels += ratios.reshape(-1, len(self.pooled)).sum(axis=0)
        rates = prior.log_rate
        if self.learns_slab:
            ratios = self.slab_log_ratio(values, links.branching, links.is_self)
            rates += _by_kind(ratios, links)
        odds = prior.log_odds
        if self.has_spike:
            odds += _by_kind(1.0, links) * values.log_odds + self.log_probability_of_none(values)
        return Hyperparameters(kernels, kernels, odds, rates)

    def update(
        self, key: PRNGKeyArray, values: Hyperparameters, links: PresentLinks
    ) -> Hyperparameters:
        """Make some steps of Metropolis's random walk, with the outliers summed out.

        Given the links, each density, each slab rate, and each centre with its spread is
        independent of the rest. The centres and the spreads take turns. No step's size depends on
        the value that it moves, so each acceptance ratio is that of the conditional densities.
        """
        size = max(len(self.pooled), len(KINDS))
        uniform = fast_math.uniform_stream(key, 0, (_STEPS + 1, 2, len(values), size))
        cauchy = _STEP_SIZE * jnp.tan(pi * (uniform[:, 0] - 0.5))
        levels = jnp.log(uniform[:, 1])
        num_pooled = links.is_pooled.sum(axis=tuple(range(links.is_pooled.ndim - 1)))
        num_present = _by_kind(1.0, links)
        num_absent = self.num_free - num_present

        def by_name(rows: Float[Array, "name size"]) -> Hyperparameters:
            return Hyperparameters(*(row[: len(x)] for row, x in zip(rows, values, strict=True)))

        def step(turn: Array, carry: tuple[Hyperparameters, Hyperparameters]) -> tuple:
            old, old_density = carry
            moves_centre = turn % 2 == 1
            information = Hyperparameters(
                centre=num_pooled * jnp.exp(-2 * old.log_spread) + jnp.exp(-2 * self.log_std),
                log_spread=2.0 * num_pooled + 3,
                log_odds=(num_present + 1) * (num_absent + 1) / (self.num_free + 2),
                log_rate=SLAB_SHAPE * num_present + RATE_SHAPE,
            )
            # The first turn moves nothing, and so gives the densities at the start.
            moves = Hyperparameters(moves_centre, ~moves_centre & (turn > 0), turn > 0, turn > 0)
            new = jax.tree.map(
                lambda value, moved, noise, weight: value + moved * noise * lax.rsqrt(weight),
                *(old, moves, by_name(cauchy[turn]), information),
            )
            new_density = self._conditionals(new, links)
            level = by_name(levels[turn])
            level = level._replace(log_spread=level.centre)
            accepted = jax.tree.map(lambda u, x, y: u + y < x, level, new_density, old_density)
            return (
                jax.tree.map(jnp.where, accepted, new, old),
                jax.tree.map(jnp.where, accepted, new_density, old_density),
            )

        unknown = jax.tree.map(lambda value: jnp.full_like(value, -jnp.inf), values)
        values, _ = lax.fori_loop(0, _STEPS + 1, step, (values, unknown))
        return values

    def statistics(self, values: Hyperparameters, names: tuple[str, ...]) -> dict[str, Array]:
        """Return the values that are in use, under the names that `sample_stats` has for them."""
        named = {}
        for place, name in enumerate(names):
            if self.pooled[place]:
                named[f"{name}_centre"] = values.centre[place]
                named[f"{name}_spread"] = jnp.exp(values.log_spread[place])
        for place, kind in enumerate(KINDS):
            if self.has_spike:
                named[f"{kind}_link_density"] = jax.nn.sigmoid(values.log_odds[place])
            if self.learns_slab:
                named[f"{kind}_link_mean"] = SLAB_SHAPE * jnp.exp(-values.log_rate[place])
        return named


def _by_kind(values: PerLink | float, links: PresentLinks) -> Float[Array, " kind"]:
    """Add up some values over the present links of each kind."""
    kinds = (links.is_drawn & ~links.is_self, links.is_drawn & links.is_self)
    return jnp.stack([jnp.where(kind, values, 0).sum() for kind in kinds])
