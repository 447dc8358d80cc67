"""The collapsed sampler: a cycle of moves, of which each draw takes as many sweeps as it needs."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Cycle, CycleState, Turn
from hawkes_ppl.inference.mcmc.driver import Draw, Sampler
from hawkes_ppl.inference.mcmc.network.collapsed import warmup
from hawkes_ppl.inference.mcmc.network.collapsed.joint_moves import JointMoves
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.scores import Promise, promise_of
from hawkes_ppl.inference.mcmc.network.collapsed.shared_moves import LearnPriors, OtherBlocks, Stats
from hawkes_ppl.inference.mcmc.network.collapsed.state import Chain, SlotDraws
from hawkes_ppl.inference.mcmc.network.collapsed.target import Target
from hawkes_ppl.inference.mcmc.network.collapsed.target_moves import TargetMoves
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import Tuning
from hawkes_ppl.inference.mcmc.network.collapsed.window import Window
from hawkes_ppl.inference.packed_draws import Draws, PackedDraws, Packing
from hawkes_ppl.inference.presence import is_worth_packing, packing_of
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.runtime.devices import num_cores
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.padding import bucket, pad

WINDOWS = (0.05, 0.2, 0.5, 1.0)  # fractions of the warm-up after which the proposals adapt

_LEAST_SPLIT = 1 << 17  # events, for which an operation gains from idle cores
_USUAL_CHAINS = 4
_SLOTS_PER_PACKED_LINK = 2


class State(NamedTuple):
    """A chain's state. Within a chunk of draws it has the kernel sums."""

    chain: Chain
    tuning: Tuning


def _time_scale_grid(problem: Problem, posterior: LinkPosterior) -> np.ndarray:
    """Return the coordinates of the kernels that the model starts from."""
    at = posterior.places.kernel[0, 0]
    if not (posterior.form.has_spike and posterior.form.own_kernels):
        return np.zeros((0, len(at)))
    is_free = posterior.priors.is_free[posterior.places.kernel]
    at = posterior.places.kernel[np.unravel_index(is_free.sum(axis=2).argmax(), is_free.shape[:2])]
    kernels = np.array([problem.to_raw(start)[at] for start in problem.starts()])
    with np.errstate(divide="ignore", invalid="ignore"):
        coordinates = posterior.priors.bounds.at(at).unconstrain(kernels, np)
    return np.where(np.isfinite(coordinates), coordinates, 0)


def _packing(problem: Problem, posterior: LinkPosterior) -> Packing:
    """Return the packing in which an absent link has the kernel at the centre of its prior."""
    absent = np.zeros(len(problem.free))
    absent[posterior.places.kernel] = posterior.usual_kernels(np)
    return packing_of(problem, np.where(problem.free, absent, problem.fixed))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Collapsed(Sampler):
    """A sampler for the chain driver.

    Attributes:
        grid: The kernels at which the warm-up scores the absent links. It is padded with NaN.
        packing: Of the draws, where the network is large.
    """

    cycle: Cycle[Target, Chain]
    grid: Float[EitherArray, "scale parameter"]
    packing: Packing | None

    @property
    def windows(self) -> tuple[float, ...]:
        return WINDOWS

    @property
    def has_cache(self) -> bool:
        return True

    @property
    def has_small_steps(self) -> bool:
        events_in_group = np.size(self.posterior.targets.real) / self.posterior.num_groups
        return events_in_group < _LEAST_SPLIT or num_cores() <= _USUAL_CHAINS

    @classmethod
    def of(cls, problem: Problem) -> "Collapsed":
        """Build the sampler of a problem, in NumPy."""
        target = Target.of(problem)
        moves = (
            JointMoves(),
            TargetMoves(),
            OtherBlocks() if target.others.steps else None,
            LearnPriors() if target.posterior.network else None,
        )
        grid = _time_scale_grid(problem, target.posterior)
        packing = _packing(problem, target.posterior) if is_worth_packing(problem) else None
        return cls(Cycle(target, moves), pad(grid, bucket(len(grid), 16), np.nan), packing)

    @property
    def target(self) -> Target:
        """The posterior."""
        return self.cycle.target

    @property
    def posterior(self) -> LinkPosterior:
        """The posterior of the links."""
        return self.cycle.target.posterior

    def with_cache(self, state: State) -> State:
        """Compute the kernel sums."""
        return state._replace(chain=self.target.given(state.chain).with_sums(state.chain))

    def without_cache(self, state: State) -> State:
        """Drop the kernel sums."""
        return state._replace(chain=state.chain._replace(sums=None))

    def sweep(self, key: PRNGKeyArray, chain: Chain, tuning: Tuning) -> tuple[Chain, Stats]:
        """Run each block that is due once. One that is not has NaN for its acceptance rate."""
        state = CycleState(chain, (tuning.joint, tuning.links, tuning.other_repeats, None))
        state, (stats, _) = self.cycle.once(key, state, Turn(jnp.array(False), jnp.array(0)))
        return state.chain, stats

    def step(
        self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        sweep = jax.jit(Collapsed.sweep, inline=True)  # traced once, for its shapes and the loop
        tuning = state.tuning

        def latest(new: Array, old: Array) -> Array:
            return new | old if new.dtype == bool else jnp.where(jnp.isnan(new), old, new)

        def again(count: Array, carry: tuple[Chain, Stats]) -> tuple[Chain, Stats]:
            chain, stats = carry
            chain, new_stats = sweep(self, jax.random.fold_in(key, count), chain, tuning)
            return chain, jax.tree.map(latest, new_stats, stats)

        _, shapes = jax.eval_shape(sweep, self, key, state.chain, tuning)
        nothing = {
            name: jnp.full(x.shape, np.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0, x.dtype)
            for name, x in shapes.items()
        }
        chain, by_block = lax.fori_loop(jnp.int32(0), tuning.sweeps, again, (state.chain, nothing))
        stats = {name.replace("/", "_"): value for name, value in by_block.items()}
        rates = jnp.stack([value for name, value in stats.items() if name.endswith("_acceptance")])
        stats["acceptance_rate"] = jnp.nanmean(rates)
        stats["lp"] = self.target.log_density(chain)
        stats["diverging"] = jnp.array(False)
        if (network := self.posterior.network) is not None:
            stats |= network.statistics(chain.hyperparameters, self.posterior.form.scalar_names)
        trace = SlotDraws(chain.slots, self.posterior.children(chain)).as_trace()
        if self.packing is None:
            return State(chain, tuning), Draw(self.target.draw(key, chain), stats, trace)
        room = chain.slots.source.size // _SLOTS_PER_PACKED_LINK
        packed, stats["packing_overflow"] = self.packing.pack(
            self.target.flat_parameters(chain), room
        )
        return State(chain, tuning), Draw(packed, stats, trace)

    def trimmed(self, flat: Float[np.ndarray, "draw flat"]) -> Float[np.ndarray, "draw kept"]:
        """Drop the unused room of packed draws."""
        return flat if self.packing is None else self.packing.trimmed(flat)

    def as_draws(self, recorded: Float[np.ndarray, "chain draw entry"]) -> Draws:
        """Return the draws that the driver has recorded."""
        if self.packing is None:
            return recorded
        return PackedDraws(jax.device_get(self.packing), np.asarray(recorded, float))

    def adapt(self, states: list[State], window: Draw, last: bool) -> list[State]:
        posterior = self.posterior.on_host()
        grid = np.asarray(self.grid, float)

        def score(chain: Chain) -> Promise:
            return promise_of(self.target, posterior, chain, grid[~np.isnan(grid[:, 0])], last)

        draws = Window.of(posterior, self.as_draws(np.asarray(window.flat, float)), window.position)
        chains = [state.chain for state in states]
        chains, tuning = warmup.adapt(posterior, chains, states[0].tuning, draws, last, score)
        return [State(chain, tuning) for chain in chains]
