"""Where a fit runs: on which devices and processes, and whether its chains or its data spread."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from hawkes_ppl.errors import check_choice, check_count, listing, warn
from hawkes_ppl.inference.runtime.distributed import exchange, join_cluster, watching

Devices: TypeAlias = "str | int | jax.Device | Sequence[jax.Device] | None"


def num_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _visible(platform: str | None, distributed: bool) -> list[Any]:
    try:
        return jax.devices(platform) if distributed else jax.local_devices(backend=platform)
    except RuntimeError:
        raise ValueError(
            f"JAX finds no {platform!r} device here, only {listing(map(str, jax.devices()))}. For "
            "an NVIDIA GPU, run pip install 'hawkes-ppl[cuda]' and check the driver with "
            "nvidia-smi. Otherwise leave devices out."
        ) from None


def _resolve(devices: Any, distributed: bool) -> list[Any]:
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if devices is None and isinstance(default, jax.Device) and not distributed:
        return [default]
    if devices is None or isinstance(devices, str):
        return _visible(default if devices is None and not distributed else devices, distributed)
    if distributed:
        raise ValueError("A distributed fit uses every process's devices. Name at most a platform.")
    if isinstance(devices, list | tuple | jax.Device):
        chosen = [devices] if isinstance(devices, jax.Device) else list(devices)
        kinds = {getattr(device, "platform", None) for device in chosen}
        if len(kinds) != 1 or None in kinds or len(set(chosen)) < len(chosen):
            raise ValueError(f"devices must be distinct JAX devices of one kind, not {devices!r}.")
        return chosen
    visible = _visible(None, False)
    if check_count("devices", devices) > len(visible):
        raise ValueError(
            f"devices={devices} asks for more than the {len(visible)} that JAX finds. Leave it "
            "out: chains use all devices, and all the cores of a CPU."
        )
    return visible[: int(devices)]


@dataclass(frozen=True)
class Placement:
    """Chains go round the devices. With `shard`, the data do, and every chain uses them all."""

    devices: tuple[Any, ...] = ()
    shard: bool = False
    distributed: bool = False

    @classmethod
    def of(cls, devices: Any = None, shard: bool = False, distributed: bool = False) -> "Placement":
        """Check a user's arguments, join the cluster if asked to, and find the devices."""
        check_choice("shard", shard, [True, False])
        check_choice("distributed", distributed, [True, False])
        if distributed:
            join_cluster()
        chosen = tuple(_resolve(devices, distributed))
        if (
            chosen[0].platform == "cpu"
            and isinstance(devices, str | None)
            and not (shard or distributed)
        ):
            chosen = chosen[:1]  # threads use the cores, and each further device would compile
        if shard and len(chosen) == 1:
            warn("There is only one device, so the fit runs there whole. Leave shard out.")
        return cls(chosen, shard and len(chosen) > 1, distributed and jax.process_count() > 1)

    @property
    def is_coordinator(self) -> bool:
        """Whether this is the process that writes files."""
        return not self.distributed or jax.process_index() == 0

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Make this process's first device the default one, and report lost processes."""
        with jax.default_device(next(filter(_is_local, self.devices))), watching():
            yield

    def exchange(self, arrays: Mapping[str, Any]) -> list[Mapping[str, np.ndarray]]:
        """Send this process's arrays to all others, and return those of every process."""
        return list(exchange(arrays)) if self.distributed else [arrays]

    def chain_devices(self, num_chains: int) -> dict[int, Any]:
        """Return this process's chains, each with its device; None where there is no choice."""
        if self.shard or len(self.devices) < 2:
            return dict.fromkeys(range(num_chains))
        if num_chains % len(self.devices):
            warn(
                f"{num_chains} chains do not divide among {len(self.devices)} devices, so some "
                "devices will wait. The result is the same. A multiple of the devices as "
                "num_chains takes no longer."
            )
        devices = {chain: self.devices[chain % len(self.devices)] for chain in range(num_chains)}
        return {chain: device for chain, device in devices.items() if _is_local(device)}

    @property
    def width(self) -> int:
        """How many chains run at once. The sums of sharded chains must not cross each other."""
        if self.shard:
            return 1
        on_cpu = not self.devices or self.devices[0].platform == "cpu"
        return num_cores() if on_cpu else 4 * len(self.devices)


def _is_local(device: Any) -> bool:
    return device.process_index == jax.process_index()
