"""The sweep of the collapsed sampler, as the method "collapsed"."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.inference.by_link import joint_blocks, link_blocks, warmup
from hawkes_ppl.inference.by_link.initial import initial
from hawkes_ppl.inference.by_link.posterior import LinkPosterior, Position, Sums
from hawkes_ppl.inference.by_link.proposals import Tuning
from hawkes_ppl.inference.chains import Draw, Lengths, run_chains
from hawkes_ppl.inference.diagnostics import diagnose
from hawkes_ppl.inference.keeper import Keeper
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.inference.sweep import GibbsInfo, GibbsState, Sweep
from hawkes_ppl.models.spike_and_slab import log_probability
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key

_MOST_DRAWS = 8000  # of a chain that chooses its own length
_MOST_ENTRIES = 1 << 26  # of all its draws, in all chains
_LEAST_COSTLY = 150_000  # events × sources, from which a run starts with fewer draws


class State(NamedTuple):
    """A chain's state. Within a chunk of draws its position has the kernel sums."""

    position: Position
    tuning: Tuning
    spare: Any = None  # `Sums`, as memory for those of a joint proposal
    stale: Any = None  # whether the position's sums are yet to be computed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Collapsed:
    """A sampler for the chain driver.

    Attributes:
        others: The blocks for the parameters that the intensity does not depend on.
    """

    posterior: LinkPosterior
    others: Sweep

    windows = (0.1, 0.35, 1.0)

    @classmethod
    def of(cls, problem: Problem) -> "Collapsed":
        """Build the sampler of a problem, in NumPy."""
        links = problem.model._by_link(problem.sequences)
        return cls(LinkPosterior.of(problem, links), Sweep.of(problem, None, scheme=links.others))

    def with_cache(self, state: State) -> State:
        """Make room for the kernel sums, which the first sweep computes."""
        empty = self.posterior.empty_sums(state.position.flat.dtype)
        return State(state.position._replace(sums=empty), state.tuning, empty, jnp.array(True))

    def without_cache(self, state: State) -> State:
        """Drop the kernel sums."""
        return State(state.position._replace(sums=None), state.tuning)

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[State, GibbsInfo]:
        """Run each block that is due once. One that is not has NaN for its acceptance rate."""
        (position, tuning, spare, stale), keys = state, jax.random.split(key, 3)
        posterior, structure = self.posterior, self.others.structure
        position, spare, rates, uniform = joint_blocks.sweep(
            posterior, tuning, keys[0], position, spare, stale
        )
        if names := link_blocks.names(posterior):
            # A loop of no or one step updates the sums in place, where a conditional copies them.
            position, more = lax.fori_loop(
                0,
                (uniform < tuning.schedule.links).astype(jnp.int32),
                lambda _, carry: link_blocks.sweep(posterior, tuning, keys[1], carry[0]),
                (position, dict.fromkeys(names, jnp.full_like(uniform, jnp.nan))),
            )
            rates |= more
        info = {name: {"acceptance": rate} for name, rate in rates.items()}
        if self.others.steps:
            found, more = self.others.sweep(keys[2], GibbsState(structure.unflatten(position.flat), {}))
            position, info = position._replace(flat=structure.flatten(found.position, jnp)), info | more
        return State(position, tuning, spare, jnp.array(False)), info

    def log_density(self, position: Position) -> Float[Array, ""]:
        """Return the log posterior density in the unconstrained coordinates, up to a constant."""
        priors, flat = self.posterior.priors, position.flat
        params = priors.structure.unflatten(flat)
        entries = priors.log_prob(flat) + priors.bounds.log_jacobian(flat)
        total = jnp.where(priors.free & (flat != 0), entries, 0).sum() + position.log_likelihood.sum()
        if self.posterior.places.density is not None:
            return total + log_probability(params, {}, self.others.data)
        return total + jnp.sum(priors.structure.model._log_marks(params, self.others.data))

    def step(self, key: PRNGKeyArray, state: State, adapting: Bool[Array, ""]) -> tuple[State, Draw]:
        sweep = jax.jit(Collapsed.sweep, inline=True)  # traced once, for its shapes and the loop

        def again(count: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state, info = sweep(self, jax.random.fold_in(key, count), carry[0])
            return state, jax.tree.map(lambda x, y: jnp.where(jnp.isnan(x), y, x), info, carry[1])

        shapes = jax.eval_shape(sweep, self, key, state)[1]
        nothing = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)
        state, info = lax.fori_loop(0, state.tuning.schedule.sweeps, again, (state, nothing))
        stats = {f"{block}_{name}": x for block in info for name, x in info[block].items()}
        rates = jnp.stack([x["acceptance"] for x in info.values() if "acceptance" in x])
        stats |= {"lp": self.log_density(state.position), "acceptance_rate": jnp.nanmean(rates)}
        return state, Draw(state.position.flat, stats | {"diverging": jnp.array(False)})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Adaptive(Collapsed):
    """The sampler with its arrays on the device, and in NumPy for the warm-up."""

    def retune(self, states: list[State], window: Draw, last: bool) -> list[State]:
        positions, tuning = warmup.retune(
            jax.device_get(dataclasses.replace(self.posterior, data=None, targets=None)),
            [state.position for state in states],
            states[0].tuning,
            window.flat,
            window.stats,
            last,
        )
        return [State(position, tuning) for position in positions]


def first_state(flat: Any, tuning: Tuning, num_targets: int) -> State:
    """Return the state at some parameters."""
    return State(Position(flat, np.full(num_targets, np.nan)), tuning)


def _converged(problem: Problem, draws: Float[np.ndarray, "chain draw flat"]) -> bool:
    found = diagnose(draws[..., problem.free], sparse=problem.model._sparse)
    sizes = np.fmin(found["ess_bulk"], 2 * found["ess_tail"])
    return not (np.any(found["r_hat"] >= 1.01) or np.any(sizes < 100 * max(len(draws), 4)))


def _lengths(problem: Problem, posterior: LinkPosterior, num_chains: int) -> Lengths:
    """Return the numbers of draws at which a run that has converged ends."""
    costly = problem.sequences.num_events * posterior.form.num_sources >= _LEAST_COSTLY
    most = np.clip(_MOST_ENTRIES // (num_chains * len(problem.free)), 1000, _MOST_DRAWS)
    counts = (200, 300, 400, 600, 800) * costly + (1000, 1500, 2000, 3000, 4000, 6000, 8000)
    return Lengths(tuple(n for n in counts if n <= most), partial(_converged, problem))


def fit_collapsed(
    problem: Problem,
    *,
    seed: Seed = 0,
    num_chains: int = 4,
    num_warmup: int = 200,
    num_samples: int | None = None,
    target_accept: float | None = None,
    progress: bool | None = None,
    keeper: Keeper | None = None,
) -> Outcome:
    """Sample the posterior, by default until the chains have converged.

    There is no step size, so `target_accept` changes nothing. Calls that were written for "nuts"
    may pass it.
    """
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    sampler, resumed = Collapsed.of(problem), bool(keeper and keeper.resumed)
    posterior, rng = sampler.posterior, as_generator(seed)
    # Of a resumed run's first states only the shapes matter.
    starts, tuning = initial(problem, posterior, num_chains, rng, progress, search=not resumed)
    return run_chains(
        jax.device_put(_Adaptive(posterior, sampler.others)),
        [first_state(flat, tuning, posterior.num_targets) for flat in starts],
        as_key(seed),
        num_warmup=num_warmup,
        num_samples=num_samples or _lengths(problem, posterior, num_chains),
        progress=progress,
        keeper=keeper,
        placement=problem.placement,
    )
