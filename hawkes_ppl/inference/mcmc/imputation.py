"""A model's sampler of missing events: as a BlackJAX algorithm, and on the chain driver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.inference.mcmc.driver import Draw, Sampler, run_chains
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.models.gibbs_blocks import Imputed, Imputer
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm

_TOGETHER = 32  # independent draws in one step


class ImputerState(NamedTuple):
    """The missing events, and the sampler's own buffer, whose layout may change."""

    position: Imputed
    buffer: Any


def imputer_of(
    model: Model, params: Params, sequences: Sequences, method: str, kappa: float | None
) -> Imputer:
    """Return the model's sampler of missing events, for the windows and their histories."""
    wholes = Sequences(sequences.wholes, sequences.labels, _capacity=sequences._capacity)
    params = model._parameter_space(wholes).resolve(params)
    latent = model._capabilities(wholes).latent
    if latent is None or latent.imputer is None:
        raise ValueError(
            "Nothing is missing that can be imputed. Use hp.Hawkes, and give the events gaps=, or "
            "the model hidden=. The times must be exact, with no resolution=."
        )
    return latent.imputer(params, method, kappa)


def imputer(
    model: Model,
    params: Params,
    events: EventData,
    *,
    method: str = "gibbs",
    kappa: float | None = None,
    capacity: int | None = None,
) -> "SamplingAlgorithm":
    """Build a sampler of `hp.impute` as a BlackJAX algorithm, in the caller's precision.

    `init(None, key)` gives a state. Its `.position` has the `time` (since the sequence began),
    `type` and `sequence` of each place in a buffer; an empty place has the type −1. `step(key,
    state)` gives the new state and statistics. Once `overflow` among them is True the draws are
    invalid: run the same keys again with a larger `capacity`.

    >>> params = {"baseline": 2.0, "branching": 0.5, "decay": 1.0}
    >>> algorithm = imputer(hp.Hawkes(), params, hp.Events([0, 1, 9], gaps=[(1, 9)]))
    >>> state, info = algorithm.step(jax.random.key(0), algorithm.init(None))
    >>> bool((state.position.type >= 0).any()), bool(info["overflow"])
    (True, False)
    """
    from blackjax import SamplingAlgorithm

    check_model(model)
    sequences = Sequences(events, _capacity=check_count("capacity", capacity or 0, least=0))
    sampler = imputer_of(model, params, sequences, method, kappa)
    arguments = jax.device_put(sampler.arguments)
    transition = jax.jit(sampler.step)

    def init(position: None = None, rng_key: PRNGKeyArray | None = None) -> ImputerState:
        traced = rng_key is None or isinstance(rng_key, jax.core.Tracer)
        buffer = jax.device_put(sampler.init(as_generator(0 if traced else rng_key)))  # type: ignore[arg-type]
        key = as_key(0) if rng_key is None else rng_key
        state, _ = step(key, ImputerState(None, buffer))  # type: ignore[arg-type]
        return state

    def step(rng_key: PRNGKeyArray, state: ImputerState) -> tuple[ImputerState, dict[str, Array]]:
        buffer, position, stats = transition(rng_key, state.buffer, *arguments)
        return ImputerState(position, buffer), stats

    return SamplingAlgorithm(init, step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Imputing(Sampler):
    """A sampler for the chain driver. A step gives a batch of draws, with their counts by type."""

    transition: Callable[..., Any] = field(metadata={"static": True})
    num_types: int = field(metadata={"static": True})
    independent: bool = field(metadata={"static": True})
    keep: bool = field(metadata={"static": True})
    arguments: tuple[Any, ...]  # of the transition, after the key and the state
    starts: Array  # of the windows, after their histories
    thin: int

    def step(self, key: PRNGKeyArray, state: Any, adapting: Array) -> tuple[Any, Draw]:
        def transition(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            return self.transition(jax.random.fold_in(key, index), carry[0], *self.arguments)

        if self.independent:
            _, imputed, stats = jax.vmap(transition, (0, None))(jnp.arange(_TOGETHER), (state,))
        else:
            transition = jax.jit(
                transition, inline=True
            )  # traced once, for its shapes and for the loop
            _, *shapes = jax.eval_shape(transition, 0, (state,))
            empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            state, imputed, stats = lax.fori_loop(0, self.thin, transition, (state, *empty))
            imputed, stats = jax.tree.map(lambda leaf: leaf[None], (imputed, stats))
        kind = jnp.where(imputed.time >= self.starts[imputed.sequence], imputed.type, -1)
        counts = jax.vmap(lambda row: jnp.bincount(row + 1, length=self.num_types + 1)[1:])(kind)
        # The driver pads with 0 as a buffer grows, so 0 must mean an empty place.
        return state, Draw(counts, stats, imputed._replace(type=kind + 1) if self.keep else None)


def run_imputer(
    imputer: Imputer,
    sequences: Sequences,
    num_types: int,
    seed: Seed,
    *,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
    thin: int,
    keep: bool,
    progress: bool | None,
) -> Draw:
    """Return draws `[chain, draw, ...]`: counts in `flat`, and events in `position` if kept."""
    independent = imputer.thin == 0
    rng = as_generator(seed)
    starts = sequences.starts - sequences.origins
    arguments = jax.device_put(imputer.arguments)
    starts = jax.device_put(starts)
    sampler = _Imputing(
        imputer.step, num_types, independent, keep, arguments, starts, thin * imputer.thin
    )
    steps = -(-num_samples // _TOGETHER) if independent else num_samples
    num_warmup = 0 if independent else num_warmup
    states = [imputer.init(rng) for _ in range(num_chains)]
    result = run_chains(sampler, states, seed, num_warmup, steps, progress, positions=True)
    draws = Draw(result.draws, result.stats, result.positions)  # type: ignore[arg-type]
    draws = jax.tree.map(
        lambda leaf: leaf.reshape(num_chains, -1, *leaf.shape[3:])[:, :num_samples], draws
    )
    return draws._replace(stats=draws.stats | {"seconds": result.chain_seconds})
