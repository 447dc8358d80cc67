"""A model's declared parameters, and the checks on a user's values and priors."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from hawkes_ppl.errors import listing

Params = dict[str, Any]


@dataclass(frozen=True)
class Parameter:
    """One named array of a model.

    Attributes:
        dims: The names of its axes.
        shape: Their sizes.
        support: An optimiser may put a "nonnegative" parameter at exactly 0, and moves a
            "positive" one on a log scale. A "simplex" has probabilities that add up to 1 along
            its last axis, and a Dirichlet prior.
        limits: The bounds for an optimiser, beyond which the data cannot tell values apart.
        forced: Entries that the model's structure determines, such as absent links; NaN elsewhere.
        above: A parameter that a fit keeps this one above. This one's prior is for the excess.
        scale: For a real or a non-centred parameter, the size of a change that matters.
        floor: The lower bound of a positive parameter. Engines move the logarithm of its excess.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    support: Literal["positive", "nonnegative", "real", "simplex"] = "positive"
    _: KW_ONLY
    limits: tuple[float, float] = (-np.inf, np.inf)
    forced: Any = np.nan
    above: str | None = None
    scale: Any = 1.0
    floor: float = 0.0


def check_names(by_name: Mapping[str, Any], declared: Mapping[str, Parameter], where: str) -> None:
    """Refuse a dict that names parameters which the model does not have."""
    if not isinstance(by_name, Mapping):
        raise TypeError(f"{where} must be a dict by parameter name, not {type(by_name).__name__}.")
    if unknown := [name for name in by_name if name not in declared]:
        raise ValueError(
            f"{where} names {listing(unknown)}, but the model's parameters are {listing(declared)}."
        )


def check_value(value: Any, parameter: Parameter, where: str, *, gaps: bool = False) -> Any:
    """Check a value, and return it at its parameter's full shape. With `gaps`, NaN is allowed."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array: Any = jnp.asarray(value, float) if traced else np.array(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{where} must be a number or an array of them, not {value!r}.") from None
    single = array.size == 1 and np.prod(parameter.shape) == 1
    if parameter.support == "simplex" and array.shape == parameter.shape[1:]:
        array = array[None].repeat(parameter.shape[0], axis=0)
    if parameter.dims[-1:] == ("component",) and array.shape == parameter.shape[-1:]:
        array = array + np.zeros(parameter.shape)
    if array.shape not in ((), parameter.shape) and not single:
        axes = f" [{', '.join(parameter.dims)}]" if parameter.dims else ""
        has_states = {"state", "to"} & set(parameter.dims)
        states = " (or states, with state_labels=)" if has_states else ""
        raise ValueError(
            f"{where} has the shape {array.shape}, but must be a scalar or have the shape "
            f"{parameter.shape}{axes}. If some types never occur, name them all with labels="
            f"{states}."
        )
    array = array.reshape(()) if single else array
    if traced:
        return jnp.broadcast_to(array, parameter.shape)
    if parameter.support == "simplex":
        rows = np.full(parameter.shape, array)
        valid = np.all(rows >= 0) and np.allclose(rows.sum(axis=-1), 1, rtol=0, atol=1e-5)
        if not valid and not (gaps and np.isnan(rows).all()):
            raise ValueError(
                f"{where} must hold probabilities, with no NaN, that add up to 1 along its last "
                f"axis: [{', '.join(parameter.dims)}]."
            )
        return rows
    allowed = {"positive": array > parameter.floor, "nonnegative": array >= 0}.get(
        parameter.support, True
    )
    bad = ~(allowed & np.isfinite(array) | (np.isnan(array) & gaps))
    if bad.any():
        wanted = f"above {parameter.floor:g}" if parameter.floor else parameter.support
        raise ValueError(f"{where} must be finite and {wanted}, but holds {array[bad].flat[0]}.")
    return np.full(parameter.shape, array)


def check_prior(prior: Any, parameter: Parameter, where: str) -> dist.Distribution:
    """Check a prior on single entries, and return it without the wrappers that hide its family."""
    if not isinstance(prior, dist.Distribution):
        raise TypeError(
            f"{where} must be a NumPyro distribution, such as dist.Gamma(2, 1), not {prior!r}. "
            "To fix a parameter at a value, use fixed=."
        )
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if parameter.support == "simplex":
        shapes = [parameter.shape[first:] for first in range(len(parameter.shape))]
        if not isinstance(prior, dist.Dirichlet) or prior.shape() not in shapes:
            raise ValueError(
                f"{where} must be dist.Dirichlet(concentration), with a concentration of the "
                f"shape {' or '.join(map(str, shapes))}."
            )
        return prior
    if prior.event_shape or prior.is_discrete:
        raise ValueError(
            f"{where} must be a continuous distribution for single entries, and "
            f"{type(prior).__name__} is not. For other priors write a NumPyro model around "
            "model.distribution."
        )
    by_component = parameter.shape[-1:] if parameter.dims[-1:] == ("component",) else ()
    pairs = zip(prior.batch_shape, parameter.shape, strict=False)
    spreads = len(prior.batch_shape) == len(parameter.shape) and all(a in (1, b) for a, b in pairs)
    if not spreads and prior.batch_shape not in ((), by_component):
        raise ValueError(
            f"{where} has the shape {prior.batch_shape}, but must be a scalar distribution or "
            f"have the shape {parameter.shape}."
        )
    lowest, _ = support_of(prior)
    known = not isinstance(lowest, jax.core.Tracer)
    if parameter.floor and known and np.any(np.asarray(lowest) < parameter.floor):
        raise ValueError(
            f"{where} gives weight to values below {parameter.floor:g}, which it cannot take. "
            f"Use a prior such as Pareto, Uniform or TruncatedNormal(low={parameter.floor:g})."
        )
    if parameter.support != "real" and known and np.any(np.asarray(lowest) < 0):
        raise ValueError(
            f"{where} gives weight to negative values, which this parameter cannot take. "
            "Use a prior such as Gamma, LogNormal or TruncatedNormal(low=0)."
        )
    return prior


def support_of(prior: dist.Distribution) -> tuple[Any, Any]:
    """Return the lower and the upper bound of a prior's support, which may be infinite."""
    with jax.ensure_compile_time_eval():
        support = getattr(prior.support, "base_constraint", prior.support)
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def gamma_form(prior: dist.Distribution) -> tuple[Any, Any] | None:
    """Return the shape and rate of a gamma or exponential prior, and None for any other."""
    if isinstance(prior, dist.Exponential):
        return 1.0, prior.rate
    return (prior.concentration, prior.rate) if isinstance(prior, dist.Gamma) else None


def normal_form(prior: dist.Distribution) -> tuple[Any, Any] | None:
    """Return the mean and standard deviation of a normal prior, and None for any other."""
    return (prior.loc, prior.scale) if isinstance(prior, dist.Normal) else None


def coordinate_moments(prior: dist.Distribution) -> tuple[Any, Any] | None:
    """Return the mean and standard deviation on the real line of a default prior of a kernel.

    Under Pareto(1, 1) the logarithm of the excess over 1 is logistic. Other priors give None.
    """
    if type(prior) in (dist.LogNormal, dist.Normal):
        return np.asarray(prior.loc, float), np.asarray(prior.scale, float)
    if type(prior) is dist.Pareto and np.all(np.asarray([prior.scale, prior.alpha]) == 1):
        return 0.0, np.pi / np.sqrt(3)
    return None


def for_array(prior: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    """Expand the prior of single entries or rows to the whole parameter."""
    batch = shape[: len(shape) - len(prior.event_shape)]
    return prior.expand(batch).to_event(len(batch))


def overlay(values: Any, fixed: np.ndarray) -> Any:
    """Return the entries of `fixed` that are not NaN, and `values` elsewhere."""
    where = jnp.where if isinstance(values, jax.Array) else np.where
    return values if np.isnan(fixed).all() else where(np.isnan(fixed), values, np.nan_to_num(fixed))


def num_draws(draws: Params) -> int:
    """Return the number of draws, which lie along the leading axis of every array."""
    return len(next(iter(draws.values())))


def select(draws: Params, index: Any) -> Params:
    """Index every array along its leading axis of draws."""
    return {name: values[index] for name, values in draws.items()}


def each_draw(draws: Params) -> Iterator[Params]:
    """Yield the parameters of one draw after another."""
    return (select(draws, (index, ...)) for index in range(num_draws(draws)))


def stack(draws: Iterable[Params]) -> Params:
    """Stack sets of parameters along a new leading axis of draws."""
    return jax.tree.map(lambda *rows: np.stack(rows), *draws)


def as_pairs(values: Any, lead: int = 0) -> Any:
    """Append axes of length 1, so that [#target, #source] follow the first `lead` axes."""
    return values.reshape(values.shape + (1,) * (2 + lead - values.ndim))
