"""Simulators that go from one event to the next, on the matrix of excitations.

Each is one step of the same `lax.scan`. A step gives the time to the next candidate and its
type, or −1 for a candidate that is rejected.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.hawkes.dynamics import Dynamics

Noise = Float[Array, " noise"]  # unit exponentials
Next = tuple[Float[Array, ""], Int[Array, ""]]


def _intensities(now: Dynamics, wait: Array) -> Float[Array, " target"]:
    return now.baseline + jnp.sum(now.excitation * jnp.exp(-now.decay * wait), axis=1)


def _exact(now: Dynamics, noise: Noise) -> Next:
    """Lim et al. (2016): the baselines and the pairs each propose a wait, and the least wins."""
    noise = noise.reshape(len(now.baseline), -1)
    spent = now.decay * noise[:, 1:] / now.excitation  # 1 or more: that pair never fires
    waits = jnp.where(spent < 1, -jnp.log1p(-spent) / now.decay, jnp.inf).min(axis=1)
    waits = jnp.minimum(waits, noise[:, 0] / now.baseline)
    return waits.min(), jnp.sum(jnp.cumsum(waits == waits.min()) == 0)


def _inversion(now: Dynamics, noise: Noise) -> Next:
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


def _thinning(now: Dynamics, noise: Noise) -> Next:
    """Ogata (1981): the intensity only falls until the next event, so its value now bounds it."""
    bound = now.baseline.sum() + now.excitation.sum()
    wait = noise[0] / bound
    kind = jnp.sum(jnp.cumsum(_intensities(now, wait)) < jnp.exp(-noise[1]) * bound)
    return wait, jnp.where(kind < len(now.baseline), kind, -1)


class _Method(NamedTuple):
    step: Callable[[Dynamics, Noise], Next]
    noise: Callable[[int], int]  # how many variates a step takes, by the number of types


METHODS = {
    "exact": _Method(_exact, lambda types: types * (types + 1)),
    "inversion": _Method(_inversion, lambda types: 2),
    "thinning": _Method(_thinning, lambda types: 2),
}


@jax.jit(static_argnums=0)
def _run(
    method: str, now: Dynamics, noise: Array, jumps: Float[Array, "steps source target"] | None
) -> tuple[Float[Array, "target source"], Next]:
    def step(excitation: Array, inputs: tuple[Noise, Array | None]) -> tuple[Array, Next]:
        wait, kind = METHODS[method].step(now._replace(excitation=excitation), inputs[0])
        jump = now.jump if inputs[1] is None else inputs[1].T
        added = jnp.where(jnp.arange(len(jump)) == kind, jump, 0)
        return excitation * jnp.exp(-now.decay * wait) + added, (wait, kind)

    return lax.scan(step, now.excitation, (noise, jumps))


def simulate_sequentially(
    dynamics: Dynamics, window: Events, rng: np.random.Generator, max_events: int, method: str
) -> Events:
    """Scan in chunks until the window ends. The events come without their parents."""
    size = len(dynamics.baseline)
    steps = int(np.clip(2**18 // size**2, 1, 2048))
    sources = np.tile(np.arange(size), (steps, 1))
    marked = dynamics.jump_shape is not None
    now, time, total, chunks = dynamics, window.start, 0, []
    while time <= window.end:
        noise = rng.standard_exponential((steps, METHODS[method].noise(size)))
        jumps = dynamics.draw_jumps(rng, sources) if marked else None
        excitation, (waits, kinds) = jax.device_get(_run(method, now, noise, jumps))
        times = time + np.cumsum(waits)
        kept = np.flatnonzero((times <= window.end) & (kinds >= 0))
        drawn = np.empty(0) if jumps is None else jumps[kept, kinds[kept]]
        chunks.append((times[kept], kinds[kept].astype(np.int64), drawn))
        now, time, total = now._replace(excitation=excitation), times[-1], total + len(kept)
        if total > max_events:
            raise dynamics.too_many(max_events)
    times, kinds, drawn = (np.concatenate(column) for column in zip(*chunks, strict=True))
    return window._replace(times=times, types=kinds, jumps=drawn if marked else None)
