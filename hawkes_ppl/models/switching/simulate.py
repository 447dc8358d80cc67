"""Simulation of events and states together, by thinning: `max_rate` bounds every intensity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from hawkes_ppl.errors import TooManyEventsError
from hawkes_ppl.events import Events
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.stepping import Candidates, run_length, step_through
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.transitions import next_state
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import pad

_STEPS = 4096
_CANDIDATES_AN_EVENT = 100  # of `max_events`, before a simulation is refused as too long


class _Now(NamedTuple):
    """The state, and a buffer of the latest events, newest first."""

    state: Int[Any, ""]
    age: Float[Any, " capacity"]  # ∞ for an empty slot
    type: Int[Any, " capacity"]

    def with_room(self, capacity: int) -> "_Now":
        return self._replace(age=pad(self.age, capacity, np.inf), type=pad(self.type, capacity))


class _Variates(NamedTuple):
    """The random numbers of some candidates."""

    wait: Float[Any, "*steps"]
    target: Int[Any, "*steps"]
    threshold: Float[Any, "*steps"]  # logistic, so an activation h exceeds it with the chance σ(h)
    state_uniform: Float[Any, "*steps"]


class _Outcomes(NamedTuple):
    """What becomes of some candidates."""

    type: Int[Any, "*steps"]  # −1 for one that is rejected
    state: Int[Any, "*steps"]
    overflow: Bool[Any, "*steps"]  # an event within reach has left the buffer


@persistent_jit(static_argnums=0)
def _run(basis: BetaBasis, params: Params, now: _Now, noise: _Variates) -> tuple[_Now, _Outcomes]:
    def step(now: _Now, candidate: _Variates) -> tuple[_Now, _Outcomes]:
        target = candidate.target
        age = now.age + candidate.wait
        weights = params["weights"][now.state, target][now.type]
        influence = sum(weights[:, k] * value for k, value in enumerate(basis._evaluate(age)))
        activation = params["base_activation"][now.state, target] + jnp.sum(influence)
        fires = activation > candidate.threshold
        state = next_state(params["transition"][target, now.state], candidate.state_uniform)
        fired = _Now(state, jnp.append(0.0, age[:-1]), jnp.append(target, now.type[:-1]))
        now = jax.tree.map(lambda a, b: jnp.where(fires, a, b), fired, now._replace(age=age))
        overflow = fires & (age[-1] <= basis._reach)
        return now, _Outcomes(jnp.where(fires, target, -1), state, overflow)

    return lax.scan(step, now, noise)


def simulate(
    params: Params, basis: BetaBasis, window: Events, rng: np.random.Generator, max_events: int
) -> Events:
    """Simulate by thinning. If the buffer overflows, the candidates are rerun with a larger one."""
    rates = params["max_rate"]
    past = window._with_history()
    error = TooManyEventsError(
        f"The simulation needs more than max_events={max_events:,}. Lower max_rate, shorten the "
        "window, or raise max_events."
    )
    if rates.sum() * (window.end - window.start) > _CANDIDATES_AN_EVENT * max_events:
        raise error
    recent = np.flatnonzero(window.start - past.times <= basis._reach)[::-1]
    ages = window.start - past.times[recent]
    now = _Now(np.int64(window.initial_state or 0), ages, past.types[recent])
    now = now.with_room(max(1 << len(recent).bit_length(), 32))

    count = run_length(rates.sum() * (window.end - window.start), _STEPS)

    def advance() -> Candidates:
        nonlocal now
        waits = rng.standard_exponential(count) / rates.sum()
        targets = rng.choice(len(rates), count, p=rates / rates.sum())
        noise = _Variates(waits, targets, rng.logistic(size=count), rng.random(count))
        while True:
            after, outcomes = jax.device_get(_run(basis, params, now, noise))
            if not outcomes.overflow.any():
                now = after
                return Candidates(
                    waits, outcomes.type, outcomes.state if window.state_labels else None
                )
            now = now.with_room(2 * len(now.age))

    return step_through(window, advance, max_events, lambda: error)
