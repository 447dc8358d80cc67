"""Float64 and random keys for the public functions, with no change to JAX's global state."""

import functools
import inspect
import numbers
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from hawkes_ppl.numerics.interrupts import orderly_interrupts
from hawkes_ppl.numerics.platform import with_jax_context

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Seed = int | PRNGKeyArray


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function with JAX's 64-bit types on, in this thread alone.

    Every public function that may compile passes through here, so Ctrl-C is made safe here too.
    """
    if inspect.isgeneratorfunction(function):
        raise TypeError("A generator's body would run later, in float32. Return a list instead.")

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True), orderly_interrupts():
            return function(*args, **kwargs)

    return wrapper


def _words(seed: Any) -> UInt32[Any, " 2"]:
    """Return the two 32-bit words of a key; those of `jax.random.key(seed)` for an integer."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, numbers.Integral) or (
        getattr(seed, "shape", None) == () and seed.dtype.kind in "iu"
    ):
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    if getattr(seed, "ndim", 0) == 1 and seed.dtype == np.uint32 and len(seed) in (2, 4):
        return np.asarray(seed)[-2:]
    raise ValueError(f"seed must be an integer or one JAX key, not {seed!r}.")


def as_key(seed: Seed) -> PRNGKeyArray:
    """Return a JAX key from an integer or a key."""
    return jax.random.wrap_key_data(_words(seed), impl="threefry2x32")


def as_integer(seed: Seed) -> int:
    """Return the integer that is equivalent to a seed."""
    high, low = map(int, _words(seed))
    return high << 32 | low


def as_generator(seed: Seed) -> np.random.Generator:
    """Return a NumPy generator from an integer or a key."""
    return np.random.default_rng(_words(seed))


def eagerly(function: Callable[[], Result]) -> Result:
    """Compute now, in float64, even while the caller is being traced: tracing is by thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(with_jax_context(in_float64(function))).result()


def is_float32() -> bool:
    """Return whether JAX computes in single precision here."""
    return jax.dtypes.canonicalize_dtype(float) == np.float32


def rounding(num_events: int) -> float:
    """Return roughly the largest rounding error in a log-likelihood of so many events."""
    return 4 * num_events * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
