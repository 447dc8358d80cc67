"""Simulators that go from one event to the next, on the matrix of excitations.

Each is one step of the same `lax.scan`. A step gives the time to the next candidate and its
type, or −1 for a candidate that is rejected.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.simulate.base import Simulation, draw_jumps
from hawkes_ppl.models.linear.simulate.history import HistoryOffspring, InitialExcitation
from hawkes_ppl.models.stepping import Candidates, run_length, step_through
from hawkes_ppl.models.transitions import next_state
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import pad

_TOLERANCE = 1e-13  # of Newton's method, relative to the waiting time
_MOST_NEWTON_STEPS = 200
_LONGEST_RUN = 2048  # steps
_MOST_VARIATES = 2**18  # in a run, if a step has one for each link

Noise = Float[Array, " noise"]  # unit exponentials
Next = tuple[Float[Array, ""], Int[Array, ""]]


class MarkovState(NamedTuple):
    """The intensities just after an event, which decay until the next."""

    baseline: Float[Any, " target"]
    decay: Float[Any, "target source"]
    excitation: Float[Any, "target source"]


class _Rules(NamedTuple):
    """What stays the same from step to step."""

    baseline: Float[Any, " target"]
    decay: Float[Any, "target source"]
    jump: Float[Any, "target source"]  # the mean, if the jumps are random
    transition: Float[Any, "type from to"] | None


class _Now(NamedTuple):
    """The process just after a candidate."""

    excitation: Float[Any, "target source"]
    state: Int[Any, ""]


class _Variates(NamedTuple):
    """The random numbers of some steps. Those that the model does not need are None."""

    noise: Float[Any, "*steps noise"]
    jumps: Float[Any, "*steps source target"] | None
    state_uniform: Float[Any, "*steps"] | None


class _Newton(NamedTuple):
    """An iterate of Newton's method for the waiting time."""

    num_steps: Int[Array, ""]
    wait: Float[Array, ""]
    change: Float[Array, ""]


def _intensities(now: MarkovState, wait: Array) -> Float[Array, " target"]:
    return now.baseline + jnp.sum(now.excitation * jnp.exp(-now.decay * wait), axis=1)


def _exact(now: MarkovState, noise: Noise) -> Next:
    """Draw a waiting time for each baseline and pair, and take the least (Lim et al., 2016).

    For a unit exponential E, a pair waits −log(1 − decay·E/excitation)/decay.
    """
    noise = noise.reshape(len(now.baseline), -1)
    share = now.decay * noise[:, 1:] / now.excitation  # 1 or more: that pair has no event
    waits = jnp.where(share < 1, -jnp.log1p(-share) / now.decay, jnp.inf).min(axis=1)
    waits = jnp.minimum(waits, noise[:, 0] / now.baseline)
    return waits.min(), jnp.sum(jnp.cumsum(waits == waits.min()) == 0)


def _inversion(now: MarkovState, noise: Noise) -> Next:
    """Solve compensator(wait) = noise (Ozaki, 1979). By concavity, Newton's method converges."""
    wait_noise, type_noise = noise

    def improve(state: _Newton) -> _Newton:
        excited = -jnp.sum(now.excitation / now.decay * jnp.expm1(-now.decay * state.wait))
        shortfall = wait_noise - now.baseline.sum() * state.wait - excited
        change = shortfall / _intensities(now, state.wait).sum()
        return _Newton(state.num_steps + 1, state.wait + change, change)

    def goes_on(state: _Newton) -> Bool[Array, ""]:
        return (state.change > _TOLERANCE * state.wait) & (state.num_steps < _MOST_NEWTON_STEPS)

    start = _Newton(jnp.int32(0), jnp.zeros(()), jnp.array(jnp.inf, noise.dtype))
    wait = lax.while_loop(goes_on, improve, start).wait
    cumulative = jnp.cumsum(_intensities(now, wait))
    return wait, jnp.sum(cumulative[:-1] < jnp.exp(-type_noise) * cumulative[-1])


def _thinning(now: MarkovState, noise: Noise) -> Next:
    """Propose from the current intensity, which bounds it until the next event (Ogata, 1981)."""
    wait_noise, type_noise = noise
    bound = now.baseline.sum() + now.excitation.sum()
    wait = wait_noise / bound
    kind = jnp.sum(jnp.cumsum(_intensities(now, wait)) < jnp.exp(-type_noise) * bound)
    return wait, jnp.where(kind < len(now.baseline), kind, -1)


METHODS = {"exact": _exact, "inversion": _inversion, "thinning": _thinning}


@persistent_jit(static_argnums=0)
def _run(
    method: str, rules: _Rules, now: _Now, variates: _Variates
) -> tuple[_Now, tuple[Array, Array, Array]]:
    """Return the process after some steps, and each step's wait, type and state."""

    def step(now: _Now, variates: _Variates) -> tuple[_Now, tuple[Array, Array, Array]]:
        intensities = MarkovState(rules.baseline, rules.decay, now.excitation)
        wait, kind = METHODS[method](intensities, variates.noise)
        jump = rules.jump if variates.jumps is None else variates.jumps.T
        state = now.state
        source = kind
        if rules.transition is not None:
            assert variates.state_uniform is not None
            after_event = next_state(rules.transition[kind, state], variates.state_uniform)
            state = jnp.where(kind < 0, state, after_event)
            source = kind * rules.transition.shape[1] + state
        added = jnp.where(jnp.arange(jump.shape[1]) == source, jump, 0)
        excitation = now.excitation * jnp.exp(-rules.decay * wait) + added
        return _Now(excitation, state), (wait, kind, state)

    return lax.scan(step, now, variates)


def simulate_sequentially(
    simulation: Simulation, window: Events, rng: np.random.Generator, max_events: int, method: str
) -> Events:
    """Scan in chunks until the window ends. The events come without their parents."""
    process = jax.tree.map(lambda by_path: by_path[0], simulation.process)
    shape = None if simulation.jump_shape is None else simulation.jump_shape[0]
    transition = None if simulation.transition is None else simulation.transition[0]
    decay = np.broadcast_to(process.kernel_values[0], process.branching.shape)
    baseline = process.baseline[:, 0]
    jump = process.branching * decay
    usual = 3 * baseline.sum() * (window.end - window.start)
    count = run_length(usual, int(np.clip(_MOST_VARIATES // jump.size, 1, _LONGEST_RUN)))
    history = simulation.history
    assert isinstance(history, HistoryOffspring | InitialExcitation)
    # Excitations that decay alike may come added up, as the first source's.
    excitation = pad(history.excitations().T, jump.shape[1]).T
    now = _Now(excitation, np.int64(window.initial_state or 0))
    rules = _Rules(baseline, decay, jump, transition)
    num_variates = len(jump) + jump.size if method == "exact" else 2  # in a step

    def advance() -> Candidates:
        nonlocal now
        noise = rng.standard_exponential((count, num_variates))
        jumps = None if shape is None else draw_jumps(rng, jump.T, np.tile(shape.T, (count, 1, 1)))
        variates = _Variates(noise, jumps, None if transition is None else rng.random(count))
        now, steps = jax.device_get(_run(method, rules, now, variates))
        waits, kinds, states = steps
        states = states if transition is not None and window.state_labels else None
        drawn = None if jumps is None else jumps[np.arange(count), kinds]
        return Candidates(waits, kinds.astype(np.int64), states, drawn)

    return step_through(window, advance, max_events, lambda: simulation.too_many(max_events))
