"""Effective draws a second: this library's NUTS, and NumPyro's on a likelihood written plainly."""

import time
from typing import Any

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import NUTS, init_to_value
from numpyro.infer.util import log_density

import hawkes_ppl as hp
from benchmarks.timing import isolated, print_table, show, timed
from benchmarks.workloads import process

_SAMPLING_LIMIT = 75  # seconds of NumPyro's sampling
_STEP_SIZE = 0.25  # the table shows the acceptance rate that it gives; NumPyro aims at 0.8


def _events() -> hp.Events:
    params, end = process(5, 20_000)
    return hp.simulate(hp.Hawkes(), params, end=end, seed=0)


def _describe(draws: dict[str, Any], seconds: float) -> dict[str, Any]:
    flat = np.concatenate(
        [np.reshape(draws[n], (*draws[n].shape[:2], -1)) for n in sorted(draws)], 2
    )
    logs = np.moveaxis(np.log(flat), 2, 0)
    ess = [float(az.ess(entry)) for entry in logs]
    means, variances = logs.mean(axis=(1, 2)), logs.var(axis=(1, 2))
    found = {"seconds": seconds, "ess": min(ess), "draws": logs[0].size}
    return found | {"means": means.tolist(), "variances": variances.tolist()}


def ours() -> dict[str, Any]:
    events = _events()
    seconds, fit = timed(lambda: hp.fit(hp.Hawkes(), events))
    return _describe(fit.draws, seconds) | {
        "acceptance": fit.sample_stats["acceptance_rate"].mean()
    }


def _plain_model(events: hp.Events, priors: dict[str, Any]) -> None:
    size = len(events.labels)
    baseline = numpyro.sample("baseline", priors["baseline"])
    branching = numpyro.sample("branching", priors["branching"])
    decay = numpyro.sample("decay", priors["decay"].expand((size, size)))

    def step(sums: Any, event: Any) -> tuple[Any, Any]:
        wait, kind = event
        sums = sums * jnp.exp(-decay * wait)
        rate = baseline[kind] + jnp.dot(branching[kind] * decay[kind], sums[kind])
        return sums.at[:, kind].add(1.0), jnp.log(rate)

    waits = np.diff(events.times, prepend=events.start)
    sums, logs = jax.lax.scan(step, jnp.zeros((size, size)), (waits, events.types))
    left = sums * jnp.exp(-decay * (events.end - events.times[-1]))
    spent = jnp.sum(branching * (np.bincount(events.types) - left))
    numpyro.factor("events", logs.sum() - baseline.sum() * (events.end - events.start) - spent)


def plain(means: list[float], variances: list[float]) -> dict[str, Any]:
    """NumPyro's own warm-up passes any sensible limit, so it is given what that would find."""
    numpyro.enable_x64()
    events = _events()
    priors = hp.Hawkes().default_priors(hp.models.Sequences(events))
    baseline, branching, decay = jnp.split(jnp.exp(np.array(means)), [5, 30])
    start = {
        "baseline": baseline,
        "branching": branching.reshape(5, 5),
        "decay": decay.reshape(5, 5),
    }
    kernel = NUTS(
        _plain_model,
        step_size=_STEP_SIZE,
        adapt_step_size=False,
        inverse_mass_matrix=jnp.array(variances),
        adapt_mass_matrix=False,
        init_strategy=init_to_value(values=start),
    )
    state = kernel.init(jax.random.key(0), 0, model_args=(events, priors))
    step, positions = jax.jit(lambda state: kernel.sample(state, (events, priors), {})), []
    state = jax.block_until_ready(step(state))
    began = time.perf_counter()
    while time.perf_counter() - began < _SAMPLING_LIMIT:
        state = step(state)
        positions.append(jax.device_get(state.z))
    draws = jax.tree.map(lambda *logs: np.exp(logs)[None], *positions)
    found = _describe(draws, time.perf_counter() - began)
    # So few draws say little about the posterior, so the densities themselves are compared.
    ends = [jax.tree.map(jnp.exp, positions[index]) for index in (0, -1)]
    models = ((_plain_model, (events, priors)), (hp.Hawkes(), (events,)))
    densities = [[float(log_density(*model, {}, end)[0]) for end in ends] for model in models]
    if not np.allclose(*densities, rtol=1e-10):
        raise SystemExit(f"The posterior densities differ: {densities}.")
    return found | {"acceptance": float(state.mean_accept_prob)}


def run() -> None:
    """Our whole fit against NumPyro's sampling alone."""
    fast: Any = isolated("nuts.ours")
    slow: Any = isolated("nuts.plain", fast["means"], fast["variances"])
    runs = {"here: compilation, warm-up and sampling": fast, "NumPyro: sampling alone": slow}
    rows = [
        [
            name,
            show(run["seconds"]),
            f"{run['draws']:,}",
            f"{run['acceptance']:.2f}",
            f"{run['ess']:.0f}",
            f"{run['ess'] / run['seconds']:.3g}",
        ]
        for name, run in runs.items()
    ]
    ratio = fast["ess"] / fast["seconds"] / (slow["ess"] / slow["seconds"])
    title = f"NUTS on 5 types and 20,000 events, a decay for each pair: ratio {ratio:.3g}"
    print_table(title, ["run", "time", "draws", "accepted", "smallest bulk ESS", "a second"], rows)
