"""Run the benchmarks and write their tables into docs/speed.md, or print those that are named."""

import argparse
import contextlib
import io
import os
import platform
import re
import shutil
import sys
from pathlib import Path

import jax

from benchmarks import (
    checks,
    comparison,
    epidemics,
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
    updating,
    waiting,
)

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"
TABLES = re.compile(r"(<!-- bench: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    print(
        f"The machine had {os.cpu_count()} cores ({named[1] if named else platform.machine()}), "
        f"Python {platform.python_version()} and JAX {jax.__version__} on the "
        f"{jax.default_backend().upper()}."
    )


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--peers", required=True, help="a Python that has hawkes-rs and tick")
sections = {
    "hardware": _describe_machine,
    "posterior": lambda: posterior.run(arguments.peers),
    "peers": lambda: comparison.run(arguments.peers),
    "kernels": lambda: kernels.run(arguments.peers),
    "etas": etas.run,
    "rounded": rounded.run,
    "counts": rounded.forecast,
    "epidemics": epidemics.run,
    "updating": updating.run,
    "samplers": samplers.run,
    "memory": memory.run,
    "waiting": waiting.run,
    "checks": checks.run,
    "files": files.run,
    "float32": machine.float32,
    # These are for developers, and are not on the page.
    "cores": machine.cores,
    "checkpoints": files.checkpoints,
    "largest": memory.largest,
    "links": links.run,
    "nuts": nuts.run,
    "scaling": scaling.run,
    "refits": waiting.refits,
    "sweeps": sweeps.run,
    "graph": graph.run,
    "switching": switching.run,
    "missing": missing.run,
    "questions": questions.run,
}
parser.add_argument("--only", nargs="+", choices=sections, help="print these, and write nothing")
arguments = parser.parse_args()
os.environ["HAWKES_PPL_NO_COMPILE_CACHE"] = "1"  # so that a first call compiles

printed = {}
for name in arguments.only or [found[2] for found in TABLES.finditer(PAGE.read_text())]:
    with contextlib.redirect_stdout(text := io.StringIO()):
        sections[name]()
    printed[name] = text.getvalue().strip()
    print(f"{printed[name]}\n", flush=True)
if not arguments.only:
    PAGE.write_text(TABLES.sub(lambda x: f"{x[1]}\n{printed[x[2]]}\n\n{x[3]}", PAGE.read_text()))
    shutil.copy(memory.PLOT, PAGE.with_name("growth.png"))
    print(f"Wrote {PAGE}. The README repeats some of its figures.", file=sys.stderr)
