"""Several processes that make one fit, under `jax.distributed`."""

import atexit
import io
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from hawkes_ppl.errors import check_count
from hawkes_ppl.numerics.padding import pad

# Only these are detected. JAX would otherwise also ask the metadata servers of clouds. Open MPI
# comes first, since its processes inherit the variables of a Slurm allocation around them.
_LAUNCHERS = {"OMPI_COMM_WORLD_RANK": "ompi", "SLURM_PROCID": "slurm"}
# What JAX reads to find the coordinator, and what it reads in any case.
_ADDRESS = {"ompi": ("OMPI_MCA_orte_hnp_uri",), "slurm": ("SLURM_JOB_ID", "SLURM_STEP_NODELIST")}
_RANKS = {
    "ompi": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    "slurm": ("SLURM_NTASKS", "SLURM_LOCALID"),
}
LOST = 75  # the exit status for a failure that another try may mend
_PIECE = 1 << 24  # bytes that one process sends at a time
_SILENCE = 60  # seconds without a sign of life, after which a process counts as lost


def join_cluster(
    coordinator: str | None = None,
    *,
    num_processes: int | None = None,
    process_id: int | None = None,
    timeout: float = 300.0,
) -> None:
    """Connect this process to the others of a distributed fit, before JAX computes anything.

    Under Slurm or Open MPI it needs no arguments. A second call does nothing.

    Args:
        coordinator: "host:port" of process 0.
        num_processes, process_id: How many there are, and which this one is, from 0.
        timeout: Seconds to wait for all of them.
    """
    if jax.distributed.is_initialized():
        return
    options = _options(coordinator, num_processes, process_id)
    if not 0 < timeout < np.inf:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    # That service would take SIGTERM from the checkpointer.
    jax.config.update("jax_enable_preemption_service", False)
    # JAX ends the process when its own time is up, so it gets more, and waits in a thread.
    options |= {"initialization_timeout": 10**6, "heartbeat_timeout_seconds": _SILENCE}
    options["shutdown_timeout_seconds"] = 10**6  # the first process may have much to write
    joined: Future[None] = Future()

    def connect() -> None:
        try:
            joined.set_result(jax.distributed.initialize(**options))
        except Exception as error:
            joined.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    try:
        joined.result(timeout)
    except TimeoutError:
        abandon(joined=False)
        raise TimeoutError(
            f"Not all processes joined within {timeout:g} s. Check that each was started, with the "
            "same coordinator and number of processes, and that the coordinator's port is open."
        ) from None
    except RuntimeError as error:
        raise ValueError(
            f"This process cannot join the others ({str(error).splitlines()[0]}). Call "
            "hp.join_cluster() first of all, before anything is simulated or fitted."
        ) from None
    report = sys.excepthook

    def report_and_leave(*error: Any) -> None:
        report(*error)
        abandon()

    sys.excepthook = report_and_leave
    with watching():
        exchange({})  # the transport connects now, while all the processes are together


def abandon(status: int = LOST, joined: bool = True) -> None:
    """Let this process end with a status. JAX would wait for all the others at its exit."""

    # The first process's exit ends the others, so it leaves them time to give their own errors.
    pause = 5 if joined and jax.process_index() == 0 else 0

    def leave() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(pause)
        os._exit(status)

    atexit.register(leave)


@contextmanager
def watching() -> Iterator[None]:
    """Turn a failed exchange between the processes into an error that says so."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not re.search(r"Gloo|NCCL", str(error)):
            raise
        abandon()
        raise ConnectionError(
            "Another process of this job has ended, or cannot be reached. Start the whole job "
            "again: with a checkpoint it goes on from there."
        ) from error


def _options(coordinator: str | None, count: Any, rank: Any) -> dict[str, Any]:
    launcher = next((name for key, name in _LAUNCHERS.items() if key in os.environ), None)
    options = {"coordinator_address": coordinator, "num_processes": count, "process_id": rank}
    if None not in options.values():
        launcher = "deactivate"
        options["num_processes"] = check_count("The number of processes", count)
        options["process_id"] = check_count("The process id", rank, least=0)
        if rank >= count:
            raise ValueError(f"The process id {rank} must be below their number, {count}.")
    if launcher is None:
        raise ValueError(
            "No Slurm or Open MPI job was found. Start the processes with srun or mpirun, or give "
            "each the coordinator, the number of processes and its own id."
        )
    needed: tuple[str, ...] = _RANKS.get(launcher, ())
    if coordinator is None:
        needed += _ADDRESS.get(launcher, ())
    if lacking := [name for name in needed if name not in os.environ]:
        remedy = {
            "ompi": "Open MPI 5 does not say where process 0 is: pass coordinator='host:port'.",
            "slurm": "Start the processes with srun, and not in the batch script itself.",
        }
        raise ValueError(f"The job's environment lacks {lacking[0]}. {remedy[launcher]}")
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not (host and port.isdigit()):
            raise ValueError(f"The coordinator {coordinator!r} must be written as host:port.")
        if host in ("127.0.0.1", "localhost", "[::1]"):  # then no other interface is opened
            options["coordinator_bind_address"] = coordinator
    return options | {"cluster_detection_method": launcher}


def exchange(arrays: Mapping[str, Any]) -> list[dict[str, np.ndarray]]:
    """Return every process's arrays, in the processes' order. All must call it together."""
    from jax.experimental.multihost_utils import process_allgather

    packed = io.BytesIO()
    np.savez(packed, **arrays)
    message = np.frombuffer(packed.getvalue(), np.uint8)
    lengths = process_allgather(np.array(divmod(len(message), _PIECE), np.int32))
    sizes = [int(pieces) * _PIECE + int(rest) for pieces, rest in lengths.reshape(-1, 2)]
    # Few sizes need few compilations.
    capacity = min(max(1 << max(sizes).bit_length(), 1 << 16), _PIECE)
    streams = [io.BytesIO() for _ in sizes]
    for first in range(0, max(sizes), capacity):
        rows = process_allgather(pad(message[first : first + capacity], capacity))
        for stream, row, size in zip(streams, rows.reshape(-1, capacity), sizes, strict=True):
            stream.write(row[: max(size - first, 0)])
    return [dict(np.lib.npyio.NpzFile(stream)) for stream in streams]
