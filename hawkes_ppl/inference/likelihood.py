"""A model's log-likelihood as a function of one flat vector, with its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.raw_values import Summands
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.sharding import sum_over_shards


class LogLikelihood(NamedTuple):
    """The log-likelihood of a flat vector of parameters. It is static, and takes the data.

    Attributes:
        of_params: Gives the terms of the times, types and marks, from parameters by name.
        by_hand: The capability `derivatives`.
    """

    layout: Layout
    of_params: Callable[[Params, Data], Array]
    by_hand: Callable[[Params, Data], Derivatives] | None

    def terms(
        self, flat: Float[Array, " flat"], data: Data, latents: Params | None = None
    ) -> Float[Array, " terms"]:
        """Return the terms that a fit maximises the sum of."""

        def of_shard(params: Params, shard: Data) -> Array:
            terms = self.of_params(params, shard)
            return terms if self.layout.by_term else jnp.sum(terms)[None]

        return sum_over_shards(of_shard, self.layout.unflatten(flat) | (latents or {}), data=data)

    def of_raw(
        self, raw: Float[Array, " flat"], free: Bool[Array, " flat"], data: Data
    ) -> Float[Array, " terms"]:
        """Return the terms at the parameters that some raw values stand for."""
        return self.terms(self.layout.without(Summands).from_raw(raw, free), data)

    @persistent_jit(static_argnums=0)
    def derivatives(
        self, raw: Float[Array, " flat"], free: Bool[Array, " flat"], data: Data
    ) -> Derivatives:
        """Return each term with its gradient and Hessian in the raw values that it uses."""
        if self.by_hand is None:
            return self._automatic_derivatives(raw, free, data)
        layout = self.layout.without(Summands)
        params = layout.unflatten(layout.from_raw(raw, free))
        in_params = sum_over_shards(self.by_hand, params, data=data)
        # Parameters that only the priors depend on come last, and have no derivatives.
        slots, _ = layout._replace(coupled=False).slots()
        in_params = in_params.padded(slots.shape[1] - in_params.gradient.shape[1])
        return _in_raw_values(in_params, layout, raw, free) if layout.transforms else in_params

    def _automatic_derivatives(
        self, raw: Float[Array, " flat"], free: Bool[Array, " flat"], data: Data
    ) -> Derivatives:
        slots, _ = self.layout.slots()

        # A term depends on its own row alone, so one direction serves all terms at once.
        def terms(shift: Float[Array, " size"]) -> tuple[Array, Array]:
            value = self.of_raw(raw.at[slots].set(raw[slots] + shift), free, data)
            return value, value

        def gradients(shift: Float[Array, " size"]) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(terms, has_aux=True)(shift)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(gradients, has_aux=True)(jnp.zeros(slots.shape[1]))
        return Derivatives(value, gradient, hessian)


def _in_raw_values(
    in_params: Derivatives, layout: Layout, raw: Float[Array, " flat"], free: Bool[Array, " flat"]
) -> Derivatives:
    """Carry each term's derivatives from the parameters θ to the raw values r.

    With the Jacobian J = ∂θ/∂r, the gradient g becomes Jᵀg, and the Hessian H becomes
    JᵀHJ + Σ_i g_i·∂²θ_i/∂r².
    """
    raw_slots, _ = layout.slots()
    param_slots, _ = layout._replace(coupled=False).slots()
    # The terms that use a raw value divide its second derivative among them.
    share = 1 / np.bincount(raw_slots.ravel())[raw_slots]

    def shifted(shift: Float[Array, " size"]) -> Float[Array, " flat"]:
        return raw.at[raw_slots].set(raw[raw_slots] + shift)

    def linearised(raw: Float[Array, " flat"]) -> Float[Array, ""]:
        return jnp.sum(in_params.gradient * layout.from_raw(raw, free)[param_slots])

    zeros = jnp.zeros(raw_slots.shape[1], raw.dtype)
    jacobian = jax.jacfwd(lambda shift: layout.from_raw(shifted(shift), free)[param_slots])(zeros)
    curvature = jax.jacfwd(lambda shift: jax.grad(linearised)(shifted(shift))[raw_slots])(zeros)
    gradient = jnp.einsum("ti,tij->tj", in_params.gradient, jacobian)
    in_raw = Derivatives(in_params.value, gradient, jacobian.mT @ in_params.hessian @ jacobian)
    if not layout.by_term:
        in_raw = Derivatives(*(part.sum(axis=0, keepdims=True) for part in in_raw))
    return in_raw._replace(hessian=in_raw.hessian + curvature * share[..., None])
