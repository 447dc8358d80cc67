"""Effective draws a second: this library's NUTS, and NumPyro's on a likelihood written plainly."""

import time
from typing import Any

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import hawkes_ppl as hp
from benchmarks.timing import isolated, print_table, show, timed
from benchmarks.workloads import process

_SAMPLING_LIMIT = 120  # seconds of NumPyro's sampling, after its warm-up
_WARMUP = 400  # as ours


def _events() -> hp.Events:
    params, end = process(5, 20_000)
    return hp.simulate(hp.Hawkes(), params, end=end, seed=0)


def _describe(draws: dict[str, Any], seconds: float) -> dict[str, Any]:
    flat = np.concatenate(
        [np.reshape(draws[n], (*draws[n].shape[:2], -1)) for n in sorted(draws)], 2
    )
    logs = np.moveaxis(np.log(flat), 2, 0)
    ess = [float(az.ess(entry)) for entry in logs]
    errors = logs.std(axis=(1, 2)) / np.sqrt(ess)
    means = logs.mean(axis=(1, 2))
    return {"seconds": seconds, "ess": min(ess), "means": means.tolist(), "errors": errors.tolist()}


def ours() -> dict[str, Any]:
    events = _events()
    seconds, fit = timed(lambda: hp.fit(hp.Hawkes(), events))
    return _describe(fit.draws, seconds)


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


def plain() -> dict[str, Any]:
    numpyro.enable_x64()
    events = _events()
    priors = hp.Hawkes().default_priors(hp.models.Sequences(events))
    mcmc = MCMC(NUTS(_plain_model), num_warmup=_WARMUP, num_samples=100, progress_bar=False)
    began = time.perf_counter()
    mcmc.warmup(jax.random.key(0), events, priors)
    jax.block_until_ready(mcmc.post_warmup_state)
    warm, chunks = time.perf_counter(), []
    while time.perf_counter() - warm < _SAMPLING_LIMIT:
        mcmc.run(mcmc.post_warmup_state.rng_key, events, priors)
        chunks.append(jax.device_get(mcmc.get_samples(group_by_chain=True)))
        mcmc.post_warmup_state = mcmc.last_state
    draws = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *chunks)
    return _describe(draws, time.perf_counter() - warm) | {"warmup": warm - began}


def run() -> None:
    """Our whole fit against NumPyro's sampling alone, and against its whole run."""
    fast: Any = isolated("nuts.ours")
    slow: Any = isolated("nuts.plain")
    z = np.subtract(fast["means"], slow["means"]) / np.hypot(fast["errors"], slow["errors"])
    if np.abs(z).max() > 4.5:
        raise SystemExit(f"The posterior means differ by {np.abs(z).max():.1f} standard errors.")
    runs = [
        ("this library: compilation, warm-up and sampling", fast["seconds"], fast["ess"]),
        ("NumPyro, plain scan: the same", slow["seconds"] + slow["warmup"], slow["ess"]),
        ("NumPyro, plain scan: sampling alone", slow["seconds"], slow["ess"]),
    ]
    ours = fast["ess"] / fast["seconds"]
    print_table(
        "NUTS on 5 types and 20,000 events, a decay for each pair",
        ["run", "time", "smallest bulk ESS", "a second", "ratio"],
        [
            [n, show(s), f"{ess:.0f}", f"{ess / s:.3g}", f"{ours * s / ess:.3g}"]
            for n, s, ess in runs
        ],
    )
