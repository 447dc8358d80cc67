"""Simulators that go from one event to the next, on the matrix of excitations.

Each is one step of the same `lax.scan`. A step gives the time to the next candidate and its
type, or −1 for a candidate that is rejected.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.simulate.base import Simulation, draw_jumps
from hawkes_ppl.models.stepping import Candidates, run_length, step_through
from hawkes_ppl.models.transitions import next_state
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import pad

Noise = Float[Array, " noise"]  # unit exponentials
Next = tuple[Float[Array, ""], Int[Array, ""]]


class MarkovState(NamedTuple):
    """The intensities just after an event, which decay until the next."""

    baseline: Float[Any, " target"]
    decay: Float[Any, "target source"]
    excitation: Float[Any, "target source"]


def _intensities(now: MarkovState, wait: Array) -> Float[Array, " target"]:
    return now.baseline + jnp.sum(now.excitation * jnp.exp(-now.decay * wait), axis=1)


def _exact(now: MarkovState, noise: Noise) -> Next:
    """Lim et al. (2016): the baselines and the pairs each propose a wait, and the least wins."""
    noise = noise.reshape(len(now.baseline), -1)
    spent = now.decay * noise[:, 1:] / now.excitation  # 1 or more: that pair never fires
    waits = jnp.where(spent < 1, -jnp.log1p(-spent) / now.decay, jnp.inf).min(axis=1)
    waits = jnp.minimum(waits, noise[:, 0] / now.baseline)
    return waits.min(), jnp.sum(jnp.cumsum(waits == waits.min()) == 0)


def _inversion(now: MarkovState, noise: Noise) -> Next:
    """Ozaki (1979): solve compensator(wait) = noise. It is concave, so Newton rises to the root."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, wait, _ = state
        spent = -jnp.sum(now.excitation / now.decay * jnp.expm1(-now.decay * wait))
        change = (noise[0] - now.baseline.sum() * wait - spent) / _intensities(now, wait).sum()
        return turn + 1, wait + change, change

    state = (jnp.int32(0), jnp.zeros(()), jnp.array(jnp.inf, noise.dtype))
    _, wait, _ = lax.while_loop(lambda s: (s[2] > 1e-13 * s[1]) & (s[0] < 200), improve, state)
    running = jnp.cumsum(_intensities(now, wait))
    return wait, jnp.sum(running[:-1] < jnp.exp(-noise[1]) * running[-1])


def _thinning(now: MarkovState, noise: Noise) -> Next:
    """Ogata (1981): the intensity only falls until the next event, so its value now bounds it."""
    bound = now.baseline.sum() + now.excitation.sum()
    wait = noise[0] / bound
    kind = jnp.sum(jnp.cumsum(_intensities(now, wait)) < jnp.exp(-noise[1]) * bound)
    return wait, jnp.where(kind < len(now.baseline), kind, -1)


class _Method(NamedTuple):
    step: Callable[[MarkovState, Noise], Next]
    noise: Callable[[int, int], int]  # how many variates a step takes, by the targets and sources


METHODS = {
    "exact": _Method(_exact, lambda targets, sources: targets * (sources + 1)),
    "inversion": _Method(_inversion, lambda *sizes: 2),
    "thinning": _Method(_thinning, lambda *sizes: 2),
}


@persistent_jit(static_argnums=0)
def _run(method: str, given: tuple[Any, ...], now: tuple[Array, Array], variates: Any) -> Any:
    baseline, decay, fixed_jump, transition = given

    def step(now: tuple[Array, Array], variates: tuple[Any, ...]) -> Any:
        (excitation, state), (noise, jumps, uniform) = now, variates
        wait, kind = METHODS[method].step(MarkovState(baseline, decay, excitation), noise)
        jump, source = fixed_jump if jumps is None else jumps.T, kind
        if transition is not None:
            state = jnp.where(kind < 0, state, next_state(transition[kind, state], uniform))
            source = kind * transition.shape[1] + state
        added = jnp.where(jnp.arange(jump.shape[1]) == source, jump, 0)
        return (excitation * jnp.exp(-decay * wait) + added, state), (wait, kind, state)

    return lax.scan(step, now, variates)


def simulate_sequentially(
    simulation: Simulation, window: Events, rng: np.random.Generator, max_events: int, method: str
) -> Events:
    """Scan in chunks until the window ends. The events come without their parents."""
    first = simulation.process, simulation.jump_shape, simulation.transition
    process, shape, transition = jax.tree.map(lambda x: x[0], first)
    decay = np.broadcast_to(process.kernel_values[0], process.branching.shape)
    baseline, jump = process.baseline[:, 0], process.branching * decay
    usual = 3 * baseline.sum() * (window.end - window.start)
    count = run_length(usual, int(np.clip(2**18 // jump.size, 1, 2048)))
    # Excitations that decay alike may come added up, as the first source's.
    excitation = pad(simulation.history.excitations().T, jump.shape[1]).T
    now, given = (
        (excitation, np.int64(window.initial_state or 0)),
        (baseline, decay, jump, transition),
    )

    def advance() -> Candidates:
        nonlocal now
        noise = rng.standard_exponential((count, METHODS[method].noise(*jump.shape)))
        jumps = None if shape is None else draw_jumps(rng, jump.T, np.tile(shape.T, (count, 1, 1)))
        variates = (noise, jumps, None if transition is None else rng.random(count))
        now, (waits, kinds, states) = jax.device_get(_run(method, given, now, variates))
        states = states if transition is not None and window.state_labels else None
        drawn = None if jumps is None else jumps[np.arange(count), kinds]
        return Candidates(waits, kinds.astype(np.int64), states, drawn)

    return step_through(window, advance, max_events, lambda: simulation.too_many(max_events))
