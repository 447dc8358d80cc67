"""EM for ETAS in time, over the branching structure (Veen and Schoenberg, 2008), in linear time.

By Fisher's identity the gradient of Σ log intensity holds the E-step: the expected numbers of
immigrants and of children, and the children's Σ m, Σ log(lag + c) and Σ 1/(lag + c). A tangent
bounds log(lag + c) from above, so those statistics give a function that minorises the likelihood.
The M-step raises it by a few steps of Newton's method.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.distributions import Distribution

from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.data import Catalogue
from hawkes_ppl.models.parameters import Params

_NEWTON_STEPS = 2
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.005, 0.0)  # of a step, among which the best is taken


def em_step(
    params: Params, data: Catalogue, free: Params, priors: dict[str, Distribution]
) -> tuple[Params, Array]:
    """Return the next parameters, and the log-likelihood at these."""
    value, gradient = likelihood.log_intensities(params, data, 1)
    names = list(params)
    moves = jnp.stack([free[name] for name in params])

    def moved(logs: Array) -> Params:
        return {name: params[name] * jnp.exp(x) for name, x in zip(names, logs, strict=True)}

    def minorant(logs: Array) -> Array:
        new = moved(logs)
        change = {name: new[name] - params[name] for name in gradient}
        change |= {name: params[name] * logs[names.index(name)] for name in ("mu", "K")}
        change["c"] *= new["p"] / params["p"]
        linear = sum(gradient[name] * change[name] for name in gradient)
        return linear + likelihood.without_intensities(new, data)

    def newton(_: Array, logs: Array) -> Array:
        _, first, second = likelihood.expand(minorant, logs)
        sizes, axes = jnp.linalg.eigh(jnp.where(moves & moves[:, None], second, 0))
        step = axes @ (axes.T @ jnp.where(moves, first, 0) / (jnp.abs(sizes) + 1e-9)) * moves
        trials = logs + jnp.outer(np.array(_LENGTHS), step / jnp.maximum(jnp.abs(step).max(), 1))
        return trials[jnp.nanargmax(lax.map(minorant, trials))]

    logs = lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros(len(names), value.dtype))
    return moved(logs), value + likelihood.without_intensities(params, data)
