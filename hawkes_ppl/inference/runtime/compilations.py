"""A bound on the compiled programs that a process keeps."""

import gc
from pathlib import Path

import jax

_MAPPINGS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")


def release_compilations(share: float = 0.75) -> None:
    """Empty JAX's caches if the process holds over this share of the mappings that Linux allows.

    Each compiled kernel takes memory mappings of its own, some 800 for a sampler, and XLA aborts
    the process when there are none left.
    """
    try:
        near_limit = _MAPPINGS.read_bytes().count(b"\n") > share * int(_LIMIT.read_text())
    except OSError:
        return
    if near_limit:
        jax.clear_caches()
        gc.collect()
