"""Maximum likelihood by Adam, on the logarithms of positive parameters."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.optimise.mle import conclude
from hawkes_ppl.inference.problem import Flat, InferenceResult, Problem
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer, repeat
from hawkes_ppl.inference.transforms import LikelihoodTransform
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.progress import Stage, progress_bar

_CHUNK = 25
_TRIAL_STEPS = 75  # from each start
# A short memory of squared gradients lets the steps keep their size as the gradient shrinks.
_ADAM = optax.scale_by_adam(b2=0.99)

# The coordinates, the moments of their gradients, and the objective's terms at the last step.
_State = tuple[Any, optax.ScaleByAdamState, Any]


class Target(Protocol):
    """What Adam maximises. It is a pytree, so that data are never constants."""

    def terms(self, coordinates: Array, step: int | Array) -> Float[Array, " terms"]:
        """Return the terms of the objective, or a random estimate of them for this step."""

    def confine(self, coordinates: Array) -> Array:
        """Return the nearest allowed point."""


@persistent_jit
def _chunk(target: Target, state: _State, rates: Float[Array, " chunk"], count: int) -> _State:
    def objective(coordinates: Array, step: Array) -> tuple[Array, Array]:
        terms = target.terms(coordinates, step)
        return terms.sum(), terms

    def step(index: Array, state: _State) -> _State:
        coordinates, moments, _ = state
        gradient, terms = jax.grad(objective, has_aux=True)(coordinates, moments.count)
        direction, moments = _ADAM.update(gradient, moments)
        return target.confine(coordinates + rates[index] * direction), moments, terms

    return lax.fori_loop(0, count, step, state)


def ascend(
    target: Target,
    start: np.ndarray,
    rates: np.ndarray,
    num_terms: int,
    bar: Stage,
    checkpointer: Checkpointer | None = None,
) -> tuple[np.ndarray, Float[np.ndarray, "chunks terms"]]:
    """Take a step at each learning rate. Return the end point, and the terms after each chunk."""
    zeros = np.zeros_like(start)
    state = (start, optax.ScaleByAdamState(np.int32(0), zeros, zeros), np.zeros(num_terms))

    def take_chunk(index: int, state: _State) -> tuple[_State, np.ndarray]:
        chunk = rates[index * _CHUNK : (index + 1) * _CHUNK]
        state = jax.device_get(_chunk(target, state, np.resize(chunk, _CHUNK), len(chunk)))
        bar.update(len(chunk))
        _, _, terms = state
        return state, terms

    state, trace = repeat(take_chunk, state, max(-(-len(rates) // _CHUNK), 1), checkpointer)
    end, _, _ = state
    return np.array(end), trace


def cosine_schedule(first: float, num_steps: int) -> Float[np.ndarray, " steps"]:
    """Return the learning rates first·cos⁴(πk / (2·num_steps)), which decay to 0."""
    return first * np.cos(np.pi / 2 * np.arange(num_steps) / num_steps) ** 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Likelihood:
    likelihood: LogLikelihood = field(metadata={"static": True})
    data: Data
    transform: LikelihoodTransform
    free: Array

    def terms(self, coordinates: Array, step: int | Array) -> Float[Array, " terms"]:
        raw = self.transform.parameters(coordinates, jnp)
        raw = jnp.where(self.free, raw, lax.stop_gradient(raw))
        return self.likelihood.of_raw(raw, self.free, self.data)

    def confine(self, coordinates: Array) -> Array:
        return jnp.clip(coordinates, self.transform.lower, self.transform.upper)


def fit_adam(
    problem: Problem,
    *,
    num_steps: int = 1500,
    learning_rate: float = 0.1,
    progress: bool | None = None,
    checkpointer: Checkpointer | None = None,
) -> InferenceResult:
    """Make a short run from each start, then `num_steps` from the best as the rate decays to 0."""
    if not learning_rate > 0:
        raise ValueError(f"learning_rate must be positive, not {learning_rate!r}.")
    transform = LikelihoodTransform(problem, reach_zero=False)
    starts = problem.candidate_starts()
    target = _Likelihood(
        problem.likelihood, problem.data, jax.device_put(transform), jax.device_put(problem.free)
    )
    choosing = len(starts) > 1 and not (checkpointer and checkpointer.resumed)
    trial = np.full(min(num_steps, _TRIAL_STEPS) if choosing else 0, learning_rate)

    def run(
        flat: Flat, rates: np.ndarray, checkpointer: Checkpointer | None = None
    ) -> tuple[Flat, np.ndarray]:
        start = transform.coordinates(problem.to_raw(flat))
        end, trace = ascend(target, start, rates, len(problem.slots), bar, checkpointer)
        return problem.from_raw(transform.parameters(end)), trace

    with progress_bar(len(starts) * len(trial) + num_steps, "Adam", progress) as bar:
        if len(trial):
            runs = [run(start, trial) for start in starts]
            starts = [problem.best([flat for flat, _ in runs], [trace[-1] for _, trace in runs])]
        flat, trace = run(starts[0], cosine_schedule(learning_rate, num_steps), checkpointer)
    return conclude(problem, "adam", flat, num_steps, trace.sum(axis=1))
