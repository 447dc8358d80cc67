"""EM for a graph, in linear time.

Write each jump as a ratio times its decay. Given the E-step, the objective is

    Σ count·log x − cost(x),   cost = the compensator + Σ decay·lags,

over all parameters x, where `count` is the expected number of events that x had a part in. Counts
and lags are derivatives of Σ log intensity, so they come from the likelihood's own recursion.
The update x ← count/(∂cost/∂x) is the paper's equations 3.4 and 3.5, for any memory.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hawkes_ppl.models.graph import likelihood
from hawkes_ppl.models.graph.layout import GraphData
from hawkes_ppl.models.graph.likelihood import Form
from hawkes_ppl.models.parameters import Params

_HIGHEST_RATIO = 1 - 1e-9
_LONGEST_STEP = 7.0  # in a logarithm
_SHORTEST_SHARE = 1e-3  # of a step, below which it is given up
_ROUNDING = 1e-14  # of the cost, by which a step may seem to fail


class _Backtracking(NamedTuple):
    """The last trial of a step, which is halved until the objective does not fall."""

    next_share: Float[Array, ""]
    ratios: Params
    improves: Bool[Array, ""]


def _decay_of(name: str) -> str:
    return name.removesuffix("jump") + "decay"


def _rescale_jumps(values: Params, power: int) -> Params:
    """Convert jumps to ratios jump/decay (power −1), or ratios to jumps (power 1)."""
    jumps = [name for name in values if name.endswith("jump")]
    return values | {name: values[name] * values[_decay_of(name)] ** power for name in jumps}


def _below_one(ratios: Params, free: Params) -> Params:
    jumps = [name for name in ratios if name.endswith("jump")]
    return ratios | {
        name: jnp.where(free[name], jnp.minimum(ratios[name], _HIGHEST_RATIO), ratios[name])
        for name in jumps
    }


def em_step(form: Form, params: Params, data: GraphData, free: Params) -> tuple[Params, Array]:
    """Make one E-step, and conditional M-steps that each use the latest values."""
    ratios = _below_one(_rescale_jumps(params, -1), free)
    params = _rescale_jumps(ratios, 1)
    decays = {kind: k.decay for kind, k in likelihood.kernels(form, params, data.ends).items()}

    def attributed(params: Params, decays: dict[str, Array]) -> tuple[Array, Array]:
        kernels = likelihood.kernels(form, params, data.ends)
        kernels = {kind: kernels[kind]._replace(decay=decays[kind]) for kind in kernels}
        excited = likelihood.excitations(form, kernels, data)
        baselines = likelihood.edge_baselines(form, params, data.ends)
        value = likelihood.log_intensity(form, baselines, excited, data)
        return value, value - likelihood.integral(form, params, excited, data)

    gradients, value = jax.grad(attributed, (0, 1), has_aux=True)(params, decays)
    gradient, decay_gradient = gradients
    counts = {name: params[name] * gradient[name] for name in params}
    counts |= {_decay_of(name): counts[name] for name in params if name.endswith("jump")}

    def cost(ratios: Params) -> Array:
        params = _rescale_jumps(ratios, 1)
        kernels = likelihood.kernels(form, params, data.ends)
        lags = sum(-jnp.sum(decay_gradient[kind] * kernels[kind].decay) for kind in kernels)
        excited = likelihood.excitations(form, kernels, data)
        return lags + likelihood.integral(form, params, excited, data)

    def maximise(ratios: Params, chosen: dict[str, Array]) -> tuple[Params, None]:
        before, gradient = jax.value_and_grad(cost)(ratios)
        steps = {}
        for name, count in counts.items():
            exposure = ratios[name] * gradient[name]
            step = jnp.log(count / jnp.maximum(exposure, 0))
            step = jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            # Both ends of an undirected edge move at once, so each goes half the way.
            step /= 2 if name.startswith("pair") and not form.rules.directed else 1
            known = count > 0 if name.endswith("decay") else (count > 0) | (exposure > 0)
            steps[name] = jnp.where(chosen[name] & free[name] & known, step, 0)

        # A decay's step is sure to improve only where its cost is concave, so it is checked.
        def attempt(last: _Backtracking) -> _Backtracking:
            moved = {name: ratios[name] * jnp.exp(last.next_share * steps[name]) for name in steps}
            moved = _below_one(moved, free)
            logs = [jnp.where(steps[n] != 0, jnp.log(moved[n] / ratios[n]), 0) for n in steps]
            gain = sum(jnp.sum(counts[n] * log) for n, log in zip(steps, logs, strict=True))
            improves = gain - cost(moved) + before >= -_ROUNDING * before
            return _Backtracking(last.next_share / 2, moved, improves)

        def goes_on(last: _Backtracking) -> Bool[Array, ""]:
            return ~last.improves & (last.next_share > _SHORTEST_SHARE)

        end = lax.while_loop(
            goes_on, attempt, _Backtracking(jnp.ones(()), ratios, jnp.array(False))
        )
        return jax.tree.map(partial(jnp.where, end.improves), end.ratios, ratios), None

    # Decays and then amplitudes, each for all sources and then for the pairs' destinations.
    stage = {n: 2 * (not n.endswith("decay")) + n.startswith("pair_destination") for n in params}
    stages = jnp.array(sorted(set(stage.values())))
    ratios, _ = lax.scan(maximise, ratios, {name: stages == stage[name] for name in params})
    return _rescale_jumps(ratios, 1), value
