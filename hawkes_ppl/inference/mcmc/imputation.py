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
    own = imputer_of(model, params, sequences, method, kappa)
    given = jax.device_put(own.given)
    transition = jax.jit(own.step)

    def init(position: None = None, rng_key: PRNGKeyArray | None = None) -> ImputerState:
        traced = rng_key is None or isinstance(rng_key, jax.core.Tracer)
        buffer = jax.device_put(own.init(as_generator(0 if traced else rng_key)))  # type: ignore[arg-type]
        return step(as_key(0) if rng_key is None else rng_key, ImputerState(None, buffer))[0]  # type: ignore[arg-type]

    def step(rng_key: PRNGKeyArray, state: ImputerState) -> tuple[ImputerState, dict[str, Array]]:
        buffer, position, stats = transition(rng_key, state.buffer, *given)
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
    given: tuple[Any, ...]
    starts: Array  # of the windows, after their histories
    thin: int

    def step(self, key: PRNGKeyArray, state: Any, adapting: Array) -> tuple[Any, Draw]:
        def once(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            return self.transition(jax.random.fold_in(key, index), carry[0], *self.given)

        if self.independent:
            _, found, stats = jax.vmap(once, (0, None))(jnp.arange(_TOGETHER), (state,))
        else:
            once = jax.jit(once, inline=True)  # traced once, for its shapes and for the loop
            shapes = jax.eval_shape(once, 0, (state,))[1:]
            empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            state, *last = lax.fori_loop(0, self.thin, once, (state, *empty))
            found, stats = jax.tree.map(lambda x: x[None], last)
        kind = jnp.where(found.time >= self.starts[found.sequence], found.type, -1)
        counts = jax.vmap(lambda row: jnp.bincount(row + 1, length=self.num_types + 1)[1:])(kind)
        # The driver pads with 0 as a buffer grows, so 0 must mean an empty place.
        return state, Draw(counts, stats, found._replace(type=kind + 1) if self.keep else None)


def run_imputer(
    own: Imputer,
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
    independent = own.thin == 0
    rng = as_generator(seed)
    starts = sequences.starts - sequences.origins
    given, starts = jax.device_put((own.given, starts))
    sampler = _Imputing(own.step, num_types, independent, keep, given, starts, thin * own.thin)
    steps = -(-num_samples // _TOGETHER) if independent else num_samples
    num_warmup = 0 if independent else num_warmup
    states = [own.init(rng) for _ in range(num_chains)]
    result = run_chains(sampler, states, seed, num_warmup, steps, progress, positions=True)
    found = Draw(result.draws, result.stats, result.positions)  # type: ignore[arg-type]
    found = jax.tree.map(lambda x: x.reshape(num_chains, -1, *x.shape[3:])[:, :num_samples], found)
    return found._replace(stats=found.stats | {"seconds": result.chain_seconds})
