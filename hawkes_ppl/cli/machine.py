"""The command-line options for devices, and for the other nodes of a cluster."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import hawkes_ppl as hp
from hawkes_ppl.cli.options import passed_options

_JOINING = ("coordinator", "num_processes", "process_id", "timeout")


def add_machine_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say where a fit runs."""
    add = parser.add_argument_group("machine").add_argument
    add(
        "--devices",
        metavar="X",
        type=lambda text: int(text) if text.isdigit() else text,
        help="cpu, gpu, or how many (default: all of the best kind)",
    )
    add("--shard", action="store_true", help="divide the data among the devices, not the chains")
    add("--precision", choices=["float64", "float32"], help="(default: float64)")
    add("--distributed", action="store_true", help="as one process of a job; the first one writes")
    add("--coordinator", metavar="HOST:PORT", help="of process 0 (default: from Slurm or Open MPI)")
    add("--num-processes", metavar="N", type=int)
    add("--process-id", metavar="N", type=int, help="from 0")
    about = "seconds to wait for the other processes (default: 300)"
    add("--join-timeout", metavar="X", dest="timeout", type=float, help=about)


@contextmanager
def joined(arguments: argparse.Namespace) -> Iterator[bool]:
    """Join the job's other processes, if there are any, and yield whether this one writes."""
    if not arguments.distributed:
        if passed_options(arguments, *_JOINING):
            raise ValueError("Those options describe several processes. Add --distributed.")
        yield True
        return
    import jax

    from hawkes_ppl.inference.runtime.distributed import LOST, abandon

    # JAX's transports greet on standard output, which must hold the result alone.
    sys.stdout = open(os.dup(1), "w", errors="backslashreplace")  # noqa: SIM115
    os.dup2(2, 1)
    hp.join_cluster(**passed_options(arguments, *_JOINING))
    try:
        yield jax.process_index() == 0
    except BaseException as error:
        bad_input = isinstance(error, ValueError | MemoryError | OSError)
        abandon(2 if bad_input and not isinstance(error, ConnectionError) else LOST)
        raise
    finally:
        sys.stdout.flush()
