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
        reverse_mode: The capability of that name.
    """

    layout: Layout
    of_params: Callable[[Params, Data], Array]
    by_hand: Callable[[Params, Data], Derivatives] | None
    reverse_mode: bool = False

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
        if self.reverse_mode:
            return self._from_gradient(raw, free, data)
        if self.by_hand is None:
            return self._automatic_derivatives(raw, free, data)
        layout = self.layout.without(Summands)
        params = layout.unflatten(layout.from_raw(raw, free))
        in_params = sum_over_shards(self.by_hand, params, data=data)
        # Parameters that only the priors depend on come last, and have no derivatives.
        slots, _ = layout._replace(coupled=False).slots()
        in_params = in_params.padded(slots.shape[1] - in_params.gradient.shape[1])
        return _in_raw_values(in_params, layout, raw, free) if layout.transforms else in_params

    def _from_gradient(
        self, raw: Float[Array, " flat"], free: Bool[Array, " flat"], data: Data
    ) -> Derivatives:
        """Take a Hessian-vector product for each column of the slots that has a free entry.

        The gradient is that of the total, so the terms divide the shared entries' part among them.
        """
        slots, num_shared = self.layout.slots()
        num_terms, size = slots.shape
        is_shared = np.arange(size) >= size - num_shared
        share = np.where(is_shared, 1 / num_terms, 1)

        def total(point: Float[Array, " flat"]) -> tuple[Array, Array]:
            terms = self.of_raw(point, free, data)
            return terms.sum(), terms

        gradient, times_hessian, value = jax.linearize(
            jax.grad(total, has_aux=True), raw, has_aux=True
        )
        is_needed = free[slots].any(axis=0)
        needed_first = jnp.argsort(~is_needed)

        def add_column(number: Array, columns: Array) -> Array:
            column = needed_first[number]
            direction = jnp.zeros_like(raw).at[jnp.asarray(slots)[:, column]].set(1)
            return columns.at[column].set(times_hessian(direction)[slots] * share)

        no_columns = jnp.zeros((size, num_terms, size), raw.dtype)
        hessian = jax.lax.fori_loop(0, is_needed.sum(), add_column, no_columns).swapaxes(0, 1)
        # Along a term's own column, the shared rows hold the sum over all terms.
        hessian = jnp.where(np.outer(~is_shared, is_shared), hessian.mT, hessian)
        return Derivatives(value, gradient[slots] * share, hessian)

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
