"""The recursion that every exponential kernel reduces to, in a form for each platform.

It runs along one axis, and each batch row's first factor must be 0. A factor of 0 also starts a new
segment, so no form needs to know of segments.

It is a JAX primitive because that puts the choice off until the platform is known.
`lax.platform_dependent` would trace the associative scan on a CPU too, at every first call.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from hawkes_ppl.numerics.platform import chosen_form, default_platform

Steps = Float[Array, "*batch steps"]

_recurrence = Primitive("hawkes_recurrence")
_recurrence.multiple_results = True


def shift_moments(moments: list[Array], lag: Array) -> list[Array]:
    """Turn Σ w·s^p into Σ w·(s + lag)^p for p = 0, 1, ..., by the binomial theorem."""
    return [
        sum((comb(power, p) * lag ** (power - p) * moments[p] for p in range(power)), moment)
        for power, moment in enumerate(moments)
    ]


def moment_recurrence(
    factors: Steps, terms: Array, gaps: Array, order: int, axis: int = -1
) -> list[Steps]:
    """Solve s[k] = factors[k]·s[k−1] + terms[k], and for moment p weight each term by age^p.

    The terms may be booleans, which spares memory. With `axis` −2, each step takes a vector.
    """
    operands = [factors, terms, gaps] if order > 0 else [factors, terms]
    arrays = [
        array if array.dtype == bool else array.astype(factors.dtype)
        for array in jnp.broadcast_arrays(*operands)
    ]
    return _recurrence.bind(*arrays, order=order, axis=axis, reverse=False, form=chosen_form())


def linear_recurrence(factors: Steps, terms: Array, axis: int = -1) -> Steps:
    """Solve s[k] = factors[k]·s[k−1] + terms[k], with a derivative as cheap as the value."""
    return moment_recurrence(factors, terms, factors, 0, axis)[0]


def _sequential(*arrays: Steps, order: int, axis: int, reverse: bool) -> list[Steps]:
    """Run the batch rows end to end through one scan, which XLA compiles to a tight loop."""
    shape = arrays[0].shape
    width = shape[len(shape) + axis + 1 :]

    zeros = [jnp.zeros(width, arrays[0].dtype)] * (order + 1)

    def step(moments: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        factor, term, *_ = rows
        gap = rows[-1]  # at order 0 there are no gaps, and the shift reads none
        moments = [factor * moment for moment in shift_moments(moments, gap)]
        moments[0] += term
        return moments, moments

    # XLA only fuses a loop whose body is small, and that is worth more than unrolling.
    rows = [array.reshape(-1, *width) for array in arrays]
    unroll = 1 if width else (4, 2, 1)[min(order, 2)]
    _, moments = lax.scan(step, zeros, rows, reverse=reverse, unroll=unroll)
    return [moment.reshape(shape) for moment in moments]


def _by_stages(
    solve: Callable[[Steps, Steps], Steps], order: int, axis: int, *arrays: Steps
) -> list[Steps]:
    """Solve for each moment in turn, as a linear recurrence that the lower ones drive."""
    factors, terms, *gaps = (array.astype(arrays[0].dtype) for array in arrays)
    moments = [solve(factors, terms)]
    for _ in range(order):
        before = [jnp.roll(moment, 1, axis) for moment in moments]
        driving = shift_moments([*before, jnp.zeros_like(terms)], gaps[0])[-1]
        moments.append(solve(factors, factors * driving))
    return moments


def _parallel(*arrays: Steps, order: int, axis: int, reverse: bool) -> list[Steps]:
    """Solve by an associative scan: the steps are affine maps, whose composition is associative."""

    def compose(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        early_factor, early_term = early
        late_factor, late_term = late
        return late_factor * early_factor, late_factor * early_term + late_term

    @jax.jit
    def solve(factors: Steps, terms: Steps) -> Steps:
        _, states = lax.associative_scan(compose, (factors, terms), reverse, terms.ndim + axis)
        return states

    return _by_stages(solve, order, axis, *arrays)


def _solve(default: str, *arrays: Steps, form: str | None, **options: Any) -> list[Steps]:
    """Solve in the form that the user chose, or else in the platform's `default` form."""
    solver = _sequential if (form or default) == "sequential" else _parallel
    return solver(*arrays, **options)


_solve_now = jax.jit(_solve, static_argnums=0, static_argnames=("form", "order", "axis", "reverse"))


def _evaluate(*arrays: Steps, **options: Any) -> list[Steps]:
    default = "sequential" if default_platform() == "cpu" else "parallel"
    return _solve_now(default, *arrays, **options)


def _jvp(
    primals: Sequence[Steps], tangents: Sequence[Steps], *, order: int, **options: Any
) -> tuple[list[Steps], list[Steps]]:
    """Differentiate the recurrence: ds[k] = factors[k]·ds[k−1] + dfactors[k]·s[k−1] + dterms[k]."""

    def solve(factors: Steps, terms: Steps) -> Steps:
        return _recurrence.bind(factors, terms, order=0, **options)[0]

    tangents = tuple(map(ad.instantiate_zeros, tangents))
    if order:
        return jax.jvp(partial(_by_stages, solve, order, options["axis"]), tuple(primals), tangents)
    factors, terms = primals
    factor_tangents, term_tangents = tangents
    states = solve(factors, terms)
    before = jnp.roll(states, -1 if options["reverse"] else 1, options["axis"])
    driving = factor_tangents * before + (0 if terms.dtype == bool else term_tangents)
    return [states], [solve(factors, driving)]


def _transpose(
    cotangents: Sequence[Steps],
    factors: Steps,
    terms: ad.UndefinedPrimal,
    *,
    reverse: bool,
    **options: Any,
) -> tuple[Steps | None, ...]:
    """Transpose the recurrence. The adjoint obeys a[k] = factors[k+1]·a[k+1] + cotangents[k]."""
    following = jnp.roll(factors, 1 if reverse else -1, options["axis"])
    driving = ad.instantiate_zeros(cotangents[0])
    return None, *_recurrence.bind(following, driving, reverse=not reverse, **options)


def _batch(
    _: object, arrays: Sequence[Steps], axes: Sequence[int | None], **options: Any
) -> tuple[list[Steps], list[int | None]]:
    """Batch the recurrence, by giving it further batch rows."""
    moved = [
        array if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    moments = _recurrence.bind(*jnp.broadcast_arrays(*moved), **options)
    return moments, [None if all(axis is None for axis in axes) else 0] * len(moments)


_recurrence.def_impl(_evaluate)
_recurrence.def_abstract_eval(
    lambda factors, *_, order, **__: [factors.update(weak_type=False)] * (order + 1)
)
mlir.register_lowering(_recurrence, mlir.lower_fun(partial(_solve, "parallel")))
mlir.register_lowering(_recurrence, mlir.lower_fun(partial(_solve, "sequential")), "cpu")
ad.primitive_jvps[_recurrence] = _jvp
ad.primitive_transposes[_recurrence] = _transpose
batching.fancy_primitive_batchers[_recurrence] = _batch
