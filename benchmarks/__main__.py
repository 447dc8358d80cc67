"""Run all the benchmarks, or the named ones, and print Markdown tables."""

import argparse
import os
import platform

import jax

from benchmarks import (
    comparison,
    etas,
    files,
    graph,
    kernels,
    links,
    machine,
    memory,
    missing,
    nuts,
    posterior,
    questions,
    rounded,
    samplers,
    scaling,
    sweeps,
    switching,
    waiting,
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--peers", required=True, help="a Python that has hawkes-rs and tick")
sections = {
    "peers": lambda: comparison.run(arguments.peers),
    "posterior": lambda: posterior.run(arguments.peers),
    "kernels": lambda: kernels.run(arguments.peers),
    "etas": etas.run,
    "rounded": rounded.run,
    "machine": machine.run,
    "waiting": waiting.run,
    "memory": memory.run,
    "links": links.run,
    "nuts": nuts.run,
    "scaling": scaling.run,
    "sweeps": sweeps.run,
    "graph": graph.run,
    "switching": switching.run,
    "missing": missing.run,
    "questions": questions.run,
    "files": files.run,
    "samplers": samplers.run,
}
parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
arguments = parser.parse_args()
os.environ["HAWKES_PPL_NO_COMPILE_CACHE"] = "1"  # so that a first call compiles
print(
    f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, "
    f"jax {jax.__version__} on {jax.default_backend()}, float64"
)
for name in arguments.only:
    sections[name]()
