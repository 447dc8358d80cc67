"""Compiling a lowered program, or loading what an earlier process compiled from it."""

import functools
import hashlib
import os
import platform
import sys
import time
from contextlib import suppress
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from hawkes_ppl.numerics.compilation import disk_cache

LOAD_EVENT = "/hawkes_ppl/executable_load_duration"  # for listeners of `jax.monitoring`

_FLAGS = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_FLAGS_AT_IMPORT = [os.environ.get(name) for name in _FLAGS]  # XLA reads them only once
_PROCESSOR_FIELDS = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU ", "isa")


def load_or_compile(lowered: Lowered, name: str) -> Compiled | None:
    """Return the executable of a program, or None for a program that cannot be kept on disk."""
    try:
        key, device = _identify(lowered)
    except (AttributeError, KeyError, NotImplementedError):  # the first two under another JAX
        return None
    began = time.perf_counter()
    content = disk_cache.read(key)
    if content:
        with suppress(Exception):  # whatever the runtime refuses is compiled and replaced
            loaded = serialize_executable.deserialize_and_load(
                content,
                lowered.in_tree,
                lowered.out_tree,
                backend=device.client,
                execution_devices=[device],
            )
            seconds = time.perf_counter() - began
            jax.monitoring.record_event_duration_secs(LOAD_EVENT, seconds, fun_name=f"jit({name})")
            return loaded
    compiled = lowered.compile()
    with suppress(Exception):  # not every backend can serialise every program
        disk_cache.write(key, serialize_executable.serialize(compiled)[0])
    return compiled


def _identify(lowered: Lowered) -> tuple[str, jax.Device]:
    """Return a hash of all that decides the executable, and the one device that runs it."""
    lowering: Any = lowered._lowering
    details = lowering.compile_args
    devices = list(lowering._device_list)
    outside = ("host_callbacks", "keepalive", "ordered_effects", "unordered_effects", "mut")
    if len(devices) != 1 or any(details[name] for name in outside):
        raise NotImplementedError("The program needs more than its module and one device.")
    device = devices[0]
    # The module has no unused arguments, no weak types and no key types, but its executable does.
    interface = ("global_in_avals", "global_out_avals", "in_shardings", "committed")
    parts = [
        lowered.as_text(),
        # JAX 0.12 passes large constants beside the module, and saves them with the executable.
        [hashlib.sha256(np.asarray(array).tobytes()).hexdigest() for array in lowering.const_args],
        # `lowered.in_avals` fails if a program has both such constants and unused arguments.
        [lowered.in_tree, details["all_args_info"].in_avals],
        [sorted(details["kept_var_idx"]), *(details[name] for name in interface)],
        [sys.version, jax.__version__, jaxlib.__version__, sorted(jax.config.values.items())],
        [device.platform, device.client.platform_version, device.device_kind, device.id],
        [getattr(device, "compute_capability", None), _processor()],
        [_FLAGS_AT_IMPORT, [os.environ.get(name) for name in _FLAGS]],
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest(), device


@functools.cache
def _processor() -> list[str]:
    """Describe the processor, since the nodes of a cluster may differ and share a home folder."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        lines = [line for line in file if line.startswith(_PROCESSOR_FIELDS)]
    # Where the system does not list the features, an executable stays with its own machine.
    return [platform.system(), platform.machine(), *(sorted(set(lines)) or [platform.node()])]
