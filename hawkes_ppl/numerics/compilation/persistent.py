"""A `jax.jit` whose compilations outlive the process, with no change to JAX's settings.

A function is traced and lowered in every process, and only its compilation is skipped. So no edit
to a model, a prior or a library can meet a stale program.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hawkes_ppl.numerics.compilation import disk_cache
from hawkes_ppl.numerics.compilation.executables import load_or_compile

try:
    from jax._src.core import trace_state_clean
    from jax._src.util import cache as jax_cache
except ImportError:  # under a JAX that has moved them, functions are merely jitted
    jax_cache = None  # type: ignore[assignment]

_LOOKUP = threading.Lock()
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@dataclass
class _Entry:
    """The executable for one signature. It stays None if the call is left to `jax.jit`."""

    executable: Callable[..., Any] | None = None
    ready: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


def persistent_jit(
    function: Callable[..., Any] | None = None,
    *,
    static_argnums: int | Sequence[int] = (),
    one_thread: bool = False,
) -> Any:
    """Return the function jitted, with its executables kept in the user's cache folder.

    It is for functions that Python calls, with positional arguments. These are left to `jax.jit`:
    calls under a trace, with keywords, on several devices or among several processes; programs
    that call back to Python; and all calls if the user has turned on JAX's own persistent cache.

    Args:
        one_thread: Keep each operation on one thread of a CPU. XLA otherwise splits even those of a
            few microseconds, and the parts then wait for cores that other chains are using. The
            results are the same. Such a function cannot be called under a trace.
    """
    if function is None:
        return functools.partial(
            persistent_jit, static_argnums=static_argnums, one_thread=one_thread
        )
    options = _ONE_THREAD if one_thread else None
    jitted = jax.jit(function, static_argnums=static_argnums, compiler_options=options)
    if jax_cache is None:
        return jitted
    static = sorted([static_argnums] if isinstance(static_argnums, int) else static_argnums)

    def of_leaves(structure: tuple[Any, ...], *leaves: Any) -> Any:
        tree, constants = structure
        arguments = tree.unflatten(leaves)
        for place, _, value in constants:
            arguments[place] = value
        return function(*arguments)

    # The name enters the module's text, and so keeps the two forms apart on the disk.
    name = getattr(function, "__name__", "function") + ("_in_one_thread" if one_thread else "")
    of_leaves.__name__ = name
    # So that a call flattens its arguments only once.
    flat = jax.jit(of_leaves, static_argnums=0, compiler_options=options)
    # JAX adds its settings, such as x64, to this cache's keys, and `jax.clear_caches` empties it.
    entry_of = jax_cache()(lambda structure, signature: _Entry())

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or not trace_state_clean() or _is_debugging():
            return jitted(*arguments, **keywords)
        try:
            # The type tells apart constants that compare equal, such as 1 and True.
            constants = tuple((place, type(arguments[place]), arguments[place]) for place in static)
            dynamic = list(arguments)
            for place in static:
                dynamic[place] = None
            leaves, tree = jax.tree.flatten(dynamic)
            structure = (tree, constants)
            signature = tuple(map(_signature, leaves))
            with _LOOKUP:
                entry = entry_of(structure, signature)
        except (TypeError, ValueError, IndexError):  # JAX says best what is wrong with an argument
            entry = _Entry(ready=True)
        if not entry.ready:
            with entry.lock:
                if not entry.ready and _may_persist(leaves):
                    entry.executable = load_or_compile(flat.lower(structure, *leaves), name)
                entry.ready = True
        return jitted(*arguments) if entry.executable is None else entry.executable(*leaves)

    vars(call).update(trace=jitted.trace, lower=jitted.lower, eval_shape=jitted.eval_shape)
    return call


def _signature(leaf: Any) -> tuple[Any, ...]:
    """Return what a compilation depends on: the type, and the device if the array is committed."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype, False, None
    aval = getattr(leaf, "aval", None) or jax.typeof(leaf)  # the first is 30 times as fast
    sharding = leaf.sharding if getattr(leaf, "committed", False) else None
    return aval.shape, aval.dtype, aval.weak_type, sharding


def _is_debugging() -> bool:
    config: Any = jax.config
    return bool(config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)


def _may_persist(leaves: list[Any]) -> bool:
    config: Any = jax.config
    return (
        disk_cache.is_enabled()
        and config.jax_enable_compilation_cache
        and not config.jax_compilation_cache_dir
        and jax.process_count() == 1
        and all(len(leaf.devices()) == 1 for leaf in leaves if isinstance(leaf, jax.Array))
    )
