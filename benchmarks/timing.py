"""Timing, and running one measurement in a process of its own. Both environments import this."""

import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def measure(work: Callable[[], Any], budget: float = 2.0, longest: float = 30) -> dict[str, Any]:
    """The first call, and the best of the calls that fit in the budget after it.

    A first call of over `longest` seconds is not repeated.
    """
    first, answer = timed(work)
    times = [timed(work)[0]] if first < longest else [first]
    while sum(times) < budget and len(times) < 50:
        times.append(timed(work)[0])
    return {"first": first, "best": min(times), "answer": answer}


def isolated(
    function: str, *arguments: Any, python: str = sys.executable, limit: float | None = None
) -> dict[str, Any] | None:
    """Call `module.function` of this package in a new process. None if it passes the limit."""
    command = [python, "-m", "benchmarks.timing", function, json.dumps(arguments)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return None
    if done.returncode:
        raise RuntimeError(f"{function} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def show(seconds: float) -> str:
    """A time in a fitting unit."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def print_table(title: str, header: list[str], rows: list[list[str]]) -> None:
    """A Markdown table, ready for the docs."""
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    print(json.dumps(function(*json.loads(sys.argv[2]))))
