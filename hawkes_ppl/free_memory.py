"""How much memory this process may still take."""

import os
from pathlib import Path

_CGROUP_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # versions 2 and 1


def available() -> float:
    """Return the free bytes: the least that the machine, a container and the process allow.

    `HAWKES_PPL_MEMORY`, in gigabytes, takes the place of all these.
    """
    import psutil

    if told := os.environ.get("HAWKES_PPL_MEMORY"):
        try:
            return float(told) * 1e9
        except ValueError:
            raise ValueError(f"HAWKES_PPL_MEMORY={told!r} must be a number of gigabytes.") from None
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    used = process.memory_info()
    if hasattr(process, "rlimit"):
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            soft_limit, _ = process.rlimit(resource)
            if soft_limit >= 0:
                limits.append(soft_limit - taken)
    return min(limits + [limit - used.rss for limit in _cgroup_limits()])


def _cgroup_limits() -> list[int]:
    """Return the limits that containers and Slurm set on this control group and those above it."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        files = [
            Path("/sys/fs/cgroup", kind, *folder.parts[1:], _CGROUP_LIMITS[kind])
            for _, kind, path in groups
            if kind in _CGROUP_LIMITS
            for folder in (Path(path), *Path(path).parents)
        ]
        texts = [file.read_text().strip() for file in files if file.exists()]
        return [int(text) for text in texts if text.isdigit()]
    except OSError:
        return []
