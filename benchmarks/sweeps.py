"""What a Gibbs sweep and a gamma draw cost."""

from typing import Any

import jax
import numpy as np

import hawkes_ppl as hp
from benchmarks.ours import time_gradient
from benchmarks.timing import measure, print_table, show
from benchmarks.workloads import marked_process, process

_SWEEPS = 10  # in one compiled loop, as the chain driver runs them


def cases(events: int) -> dict[str, tuple[Any, dict[str, Any], hp.Events]]:
    """Two types under each model: the model, the truth, and the data."""
    (params, end) = process(2, events)
    (marked, _) = marked_process(2, events)
    observed = hp.simulate(hp.MarkedHawkes(), marked, end=end)
    latent = hp.Events(observed.times, observed.types, start=0, end=end)
    return {
        "Hawkes": (hp.Hawkes(), params, hp.simulate(hp.Hawkes(), params, end=end)),
        "marked, observed jumps": (hp.MarkedHawkes(), marked, observed),
        "marked, latent jumps": (hp.MarkedHawkes(), marked, latent),
    }


def time_sweep(model: Any, params: dict[str, Any], events: hp.Events) -> float:
    algorithm = hp.inference.gibbs(model, events)

    @jax.jit
    def sweeps(state: Any, keys: Any) -> Any:
        return jax.lax.scan(lambda state, key: algorithm.step(key, state), state, keys)[0]

    state = algorithm.init(params)
    keys = jax.random.split(jax.random.key(0), _SWEEPS)
    return measure(lambda: jax.block_until_ready(sweeps(state, keys)))["best"] / _SWEEPS


def _gamma_row(shape: float) -> list[str]:
    shapes = np.full(10**6, shape)
    rng = np.random.default_rng(0)
    key = jax.random.key(0)
    on_device = jax.device_put(shapes)
    ours = measure(lambda: hp.random.gamma(key, on_device).block_until_ready(), 1)["best"]
    theirs = measure(lambda: rng.standard_gamma(shapes), 1)["best"]
    return [f"{shape:g}", show(ours), show(theirs), f"{ours / theirs:.2f}"]


def run() -> None:
    """Print both tables."""
    with jax.enable_x64(True):
        rows = []
        sizes = (20_000, 200_000)
        for (name, small), large in zip(
            cases(sizes[0]).items(), cases(sizes[1]).values(), strict=True
        ):
            sweeps = [time_sweep(*case) for case in (small, large)]
            gradients = [time_gradient(*case)["best"] for case in (small, large)]
            cells = [
                f"{show(a)} = {a / b:.1f} gradients" for a, b in zip(sweeps, gradients, strict=True)
            ]
            rows.append([name, *cells, f"{sweeps[1] / sweeps[0]:.3g}"])
        print_table(
            "A Gibbs sweep, 2 types", ["model", *(f"{n:,} events" for n in sizes), "growth"], rows
        )
        rows = [_gamma_row(shape) for shape in (0.3, 1.5, 10, 1000)]
        print_table("A million gamma draws", ["shape", "here", "NumPy", "time ÷ NumPy's"], rows)
