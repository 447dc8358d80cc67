"""The choice among the likelihood's backends, and its hand-written gradient as JAX sees it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.likelihood import blocked_scan, core, many_types
from hawkes_ppl.models.linear.likelihood.core import Expansion
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.numerics import chunks
from hawkes_ppl.numerics.event_index import EventIndex

_MANY_TYPES = 64


def choose_backend(
    process: LinearProcess, index: EventIndex, order: int
) -> Callable[..., Expansion]:
    """Return the fastest function that can compute the derivatives up to `order`."""
    plain = index.sources.weight is None and index.targets.cell is None
    if evaluator_of(process.kernel).is_markov and plain and process.kernel_values[0].size == 1:
        if order < 2 and index.lookup is not None and len(index.observed) >= _MANY_TYPES:
            return many_types.value_and_derivatives
        if index.scan_blocks is not None:
            return blocked_scan.value_and_derivatives
    return core.value_and_derivatives


def value_and_derivatives(process: LinearProcess, index: EventIndex, order: int) -> Expansion:
    """Return each target's log-likelihood and, up to `order`, its derivatives."""
    backend = partial(choose_backend(process, index, order), order=order)
    return chunks.target_by_target(backend, process, index, process.num_tables)


@jax.custom_jvp
def log_likelihood(process: LinearProcess, index: EventIndex) -> Float[Array, " target"]:
    """Return each target's log-likelihood. Its gradient is one forward pass, and stores nothing."""
    return value_and_derivatives(process, index, 0).value


def _varies(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@partial(log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    process, index = primals
    process_tangent, index_tangent = tangents
    if not any(map(_varies, jax.tree.leaves(index_tangent))):
        value, gradient, _ = value_and_derivatives(process, index, 1)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(process_tangent), strict=True)
        parts = [
            (slope * tangent).reshape(len(value), -1).sum(axis=1)
            for slope, tangent in pairs
            if _varies(tangent)
        ]
        return value, sum(parts, jnp.zeros_like(value))
    # The hand-written gradient does not cover the events' weights, so this one is automatic.
    leaves = jax.tree.leaves(primals)
    tree = jax.tree.structure(primals)
    varying = {
        k: tangent for k, tangent in enumerate(jax.tree.leaves(tangents)) if _varies(tangent)
    }

    def of_leaves(changed: dict[int, Array]) -> Array:
        merged = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
        process, index = jax.tree.unflatten(tree, merged)
        return core.value_and_derivatives(process, index, 0).value

    return jax.jvp(of_leaves, ({k: leaves[k] for k in varying},), (varying,))
