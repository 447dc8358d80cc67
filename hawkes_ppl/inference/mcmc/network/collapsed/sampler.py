"""The sweep of the collapsed sampler."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.driver import Draw, Sampler
from hawkes_ppl.inference.mcmc.network.collapsed import joint_blocks, link_blocks, warmup
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior, Position
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import NUM_STREAMS, Tuning
from hawkes_ppl.inference.mcmc.sweep import GibbsInfo, GibbsState, Sweep
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.numerics.fast_math import uniform_stream

WINDOWS = (0.1, 0.35, 1.0)  # fractions of the warm-up after which the proposals adapt


class State(NamedTuple):
    """A chain's state. Within a chunk of draws its position has the kernel sums."""

    position: Position
    tuning: Tuning
    spare: Any = None  # `Sums`, as memory for those of a joint proposal
    stale: Any = None  # whether the position's sums are yet to be computed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Collapsed(Sampler):
    """A sampler for the chain driver.

    Attributes:
        others, log_others, factors: What the fields of `Links` with those names describe.
    """

    posterior: LinkPosterior
    others: Sweep
    log_others: Callable[..., Array] = field(metadata={"static": True})
    factors: Callable[..., Any] | None = field(metadata={"static": True})

    @property
    def windows(self) -> tuple[float, ...]:
        return WINDOWS

    @property
    def has_cache(self) -> bool:
        return True

    @classmethod
    def of(cls, problem: Problem) -> "Collapsed":
        """Build the sampler of a problem, in NumPy."""
        links = (problem.capabilities.engines.links or problem.model._lacks("collapsed sampler"))()
        others = Sweep.of(problem, None, scheme=links.others)
        return cls(LinkPosterior.of(problem, links), others, links.log_others, links.factors)

    def from_raw(self, raw: Float[Array, " flat"]) -> Float[Array, " flat"]:
        """Return the parameters that a position's raw values stand for."""
        return self.others.layout.from_raw(raw, self.posterior.priors.free)

    def _given_factors(self, flat: Float[Array, " flat"]) -> LinkPosterior:
        """Return the posterior of the shared parameters, in which the factors are data."""
        if self.factors is None:
            return self.posterior
        params = self.others.layout.unflatten(flat)
        at_events, durations, data = self.factors(
            params, self.posterior.targets, self.posterior.data, self.others.data
        )
        return replace(self.posterior, baseline_factors=at_events, durations=durations, data=data)

    def _move_others(
        self, key: PRNGKeyArray, posterior: LinkPosterior, position: Position
    ) -> tuple[Position, GibbsInfo]:
        flat = position.flat
        value = position.log_likelihood
        sums = position.sums
        layout = self.others.layout
        targets = posterior.targets
        latent = {"targets": targets, "baseline": posterior.baseline(flat)[0]}
        latent["excitation"] = targets.spread(posterior.branching(flat)) * sums.at_events[:-1]
        swept, info = self.others.sweep(
            key, GibbsState(layout.unflatten(self.from_raw(flat)), latent)
        )
        raw = {
            transform.name: layout.unflatten(flat)[transform.name]
            for transform in layout.transforms
        }
        flat = layout.flatten(swept.position | raw, jnp)
        if self.factors is not None:
            after = self._given_factors(flat)
            sums = sums if after.data is self.posterior.data else after.sums(flat, sums)
            value = after.log_likelihood(flat, sums)
        return Position(flat, value, sums), info

    def with_cache(self, state: State) -> State:
        """Allocate the kernel sums, which the first sweep computes."""
        empty = self.posterior.empty_sums(state.position.flat.dtype)
        return State(state.position._replace(sums=empty), state.tuning, empty, jnp.array(True))

    def without_cache(self, state: State) -> State:
        """Drop the kernel sums."""
        return State(state.position._replace(sums=None), state.tuning)

    def sweep(self, key: PRNGKeyArray, count: Any, state: State) -> tuple[State, GibbsInfo]:
        """Run each block that is due once. One that is not has NaN for its acceptance rate.

        The sweeps of one key have independent random numbers if their `count` differs.
        """
        tuning = state.tuning
        posterior = self._given_factors(state.position.flat)

        def draw(stream: int, shape: tuple[int, ...]) -> Array:
            return uniform_stream(key, (NUM_STREAMS + 1) * count + stream, shape)

        position, spare, rates, uniform = joint_blocks.sweep(
            posterior, tuning, draw, state.position, state.spare, state.stale
        )
        if names := link_blocks.names(posterior):
            # A loop of no or one step updates the sums in place, where a conditional copies them.
            position, more = lax.fori_loop(
                0,
                (uniform < tuning.schedule.links).astype(jnp.int32),
                lambda _, carry: link_blocks.sweep(posterior, tuning, draw, carry[0]),
                (position, dict.fromkeys(names, jnp.full_like(uniform, jnp.nan))),
            )
            rates |= more
        info = {name: {"acceptance": rate} for name, rate in rates.items()}
        if self.others.steps:
            others_key = jax.random.fold_in(key, (NUM_STREAMS + 1) * count + NUM_STREAMS)
            position, more = self._move_others(others_key, posterior, position)
            info |= more
        return State(position, tuning, spare, jnp.array(False)), info

    def log_density(self, position: Position) -> Float[Array, ""]:
        """Return the log posterior density in the unconstrained coordinates, up to a constant."""
        priors = self.posterior.priors
        flat = position.flat
        entries = priors.log_prob(flat) + priors.bounds.log_jacobian(flat)
        total = jnp.where(priors.free & (flat != 0), entries, 0).sum()
        others = self.log_others(priors.layout.unflatten(flat), self.others.data)
        return total + position.log_likelihood.sum() + others

    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        sweep = jax.jit(Collapsed.sweep, inline=True)  # traced once, for its shapes and the loop

        def again(count: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state, info = sweep(self, key, count, carry[0])
            return state, jax.tree.map(lambda x, y: jnp.where(jnp.isnan(x), y, x), info, carry[1])

        shapes = jax.eval_shape(sweep, self, key, jnp.int32(0), state)[1]
        nothing = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)
        sweeps = state.tuning.schedule.sweeps
        state, info = lax.fori_loop(jnp.int32(0), sweeps, again, (state, nothing))
        stats = {f"{block}_{name}": x for block in info for name, x in info[block].items()}
        rates = jnp.stack([x["acceptance"] for x in info.values() if "acceptance" in x])
        stats |= {"lp": self.log_density(state.position), "acceptance_rate": jnp.nanmean(rates)}
        raw = state.position.flat
        stats["diverging"] = jnp.array(False)
        return state, Draw(
            self.from_raw(raw), stats, raw if self.others.layout.transforms else None
        )

    def adapt(self, states: list[State], window: Draw, last: bool) -> list[State]:
        without_events: Any = {"data": None, "targets": None}
        positions, tuning = warmup.adapt(
            jax.device_get(replace(self.posterior, **without_events)),
            [state.position for state in states],
            states[0].tuning,
            np.asarray(window.flat if window.position is None else window.position, float),
            last,
        )
        return [State(position, tuning) for position in positions]


def first_state(flat: Any, tuning: Tuning, num_targets: int) -> State:
    """Return the state at some parameters."""
    return State(Position(flat, np.full(num_targets, np.nan)), tuning)
