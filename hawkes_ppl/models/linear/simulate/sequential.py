"""Simulators that go from one event to the next, on the matrix of excitations.

Each is one step of the same `lax.scan`. A step gives the time to the next candidate and its
type, or −1 for a candidate that is rejected.
"""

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
    """Draw a waiting time for each baseline and pair, and take the least (Lim et al., 2016)."""
    noise = noise.reshape(len(now.baseline), -1)
    share = now.decay * noise[:, 1:] / now.excitation  # 1 or more: that pair has no event
    waits = jnp.where(share < 1, -jnp.log1p(-share) / now.decay, jnp.inf).min(axis=1)
    waits = jnp.minimum(waits, noise[:, 0] / now.baseline)
    return waits.min(), jnp.sum(jnp.cumsum(waits == waits.min()) == 0)


def _inversion(now: MarkovState, noise: Noise) -> Next:
    """Solve compensator(wait) = noise (Ozaki, 1979). By concavity, Newton's method converges."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        iteration, wait, _ = state
        excited = -jnp.sum(now.excitation / now.decay * jnp.expm1(-now.decay * wait))
        change = (noise[0] - now.baseline.sum() * wait - excited) / _intensities(now, wait).sum()
        return iteration + 1, wait + change, change

    state = (jnp.int32(0), jnp.zeros(()), jnp.array(jnp.inf, noise.dtype))
    _, wait, _ = lax.while_loop(lambda s: (s[2] > 1e-13 * s[1]) & (s[0] < 200), improve, state)
    running = jnp.cumsum(_intensities(now, wait))
    return wait, jnp.sum(running[:-1] < jnp.exp(-noise[1]) * running[-1])


def _thinning(now: MarkovState, noise: Noise) -> Next:
    """Propose from the current intensity, which bounds it until the next event (Ogata, 1981)."""
    bound = now.baseline.sum() + now.excitation.sum()
    wait = noise[0] / bound
    kind = jnp.sum(jnp.cumsum(_intensities(now, wait)) < jnp.exp(-noise[1]) * bound)
    return wait, jnp.where(kind < len(now.baseline), kind, -1)


METHODS = {"exact": _exact, "inversion": _inversion, "thinning": _thinning}


@persistent_jit(static_argnums=0)
def _run(method: str, given: tuple[Any, ...], now: tuple[Array, Array], variates: Any) -> Any:
    baseline, decay, fixed_jump, transition = given

    def step(now: tuple[Array, Array], variates: tuple[Any, ...]) -> Any:
        (excitation, state) = now
        (noise, jumps, uniform) = variates
        wait, kind = METHODS[method](MarkovState(baseline, decay, excitation), noise)
        jump = fixed_jump if jumps is None else jumps.T
        source = kind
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
    baseline = process.baseline[:, 0]
    jump = process.branching * decay
    usual = 3 * baseline.sum() * (window.end - window.start)
    count = run_length(usual, int(np.clip(2**18 // jump.size, 1, 2048)))
    history: Any = simulation.history
    # Excitations that decay alike may come added up, as the first source's.
    excitation = pad(history.excitations().T, jump.shape[1]).T
    now = (excitation, np.int64(window.initial_state or 0))
    given = (baseline, decay, jump, transition)
    num_variates = len(jump) + jump.size if method == "exact" else 2  # in a step

    def advance() -> Candidates:
        nonlocal now
        noise = rng.standard_exponential((count, num_variates))
        jumps = None if shape is None else draw_jumps(rng, jump.T, np.tile(shape.T, (count, 1, 1)))
        variates = (noise, jumps, None if transition is None else rng.random(count))
        now, (waits, kinds, states) = jax.device_get(_run(method, given, now, variates))
        states = states if transition is not None and window.state_labels else None
        drawn = None if jumps is None else jumps[np.arange(count), kinds]
        return Candidates(waits, kinds.astype(np.int64), states, drawn)

    return step_through(window, advance, max_events, lambda: simulation.too_many(max_events))
