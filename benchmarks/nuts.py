"""Effective draws a second: this library's NUTS, and NumPyro's on a likelihood written plainly."""

from typing import Any

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import hawkes_ppl as hp
from benchmarks.timing import isolated, measure, print_table, show, timed
from benchmarks.workloads import process

_DRAWS = 500  # of NumPyro's one chain, after as many of warm-up


def _events() -> hp.Events:
    params, end = process(5, 20_000)
    return hp.simulate(hp.Hawkes(), params, end=end, seed=0)


def _describe(draws: dict[str, Any], seconds: float) -> dict[str, Any]:
    flat = np.concatenate(
        [np.reshape(draws[n], (*draws[n].shape[:2], -1)) for n in sorted(draws)], 2
    )
    ess = min(float(az.ess(entry)) for entry in np.moveaxis(flat, 2, 0))
    return {"seconds": seconds, "ess": ess, "draws": flat[..., 0].size}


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
        return sums + jax.nn.one_hot(kind, size), jnp.log(rate)  # XLA makes a scatter far slower

    waits = np.diff(events.times, prepend=events.start)
    sums, logs = jax.lax.scan(step, jnp.zeros((size, size)), (waits, events.types))
    left = sums * jnp.exp(-decay * (events.end - events.times[-1]))
    spent = jnp.sum(branching * (np.bincount(events.types) - left))
    numpyro.factor("events", logs.sum() - baseline.sum() * (events.end - events.start) - spent)


def plain() -> dict[str, Any]:
    """A whole run would take hours. So NumPyro's NUTS runs on the same density as this library
    computes it, and each of its gradients is charged at the plain likelihood's time."""
    numpyro.enable_x64()
    events = _events()
    mcmc = MCMC(NUTS(hp.Hawkes()), num_warmup=_DRAWS, num_samples=_DRAWS, progress_bar=False)
    mcmc.warmup(jax.random.key(0), events, collect_warmup=True, extra_fields=["num_steps"])
    steps = mcmc.get_extra_fields()["num_steps"].sum()
    mcmc.run(jax.random.key(1), events, extra_fields=["num_steps"])
    steps += mcmc.get_extra_fields()["num_steps"].sum()

    last = {name: values[-1] for name, values in mcmc.get_samples().items()}
    priors = hp.Hawkes().default_priors(hp.models.Sequences(events))
    slope = jax.jit(
        jax.value_and_grad(lambda x: log_density(_plain_model, (events, priors), {}, x)[0])
    )
    jax.block_until_ready(slope(last))  # its compilation, and the chain before it, are left out
    one = measure(lambda: jax.block_until_ready(slope(last)))
    densities = [float(one["answer"][0]), float(log_density(hp.Hawkes(), (events,), {}, last)[0])]
    if not np.isclose(*densities, rtol=1e-10):
        raise SystemExit(f"The posterior densities differ: {densities}.")
    found = _describe(mcmc.get_samples(group_by_chain=True), int(steps) * one["best"])
    return found | {"steps": int(steps), "gradient": one["best"]}


def run() -> None:
    """Our whole fit against NumPyro's gradients alone."""
    fast: Any = isolated("nuts.ours")
    slow: Any = isolated("nuts.plain")
    theirs = f"NumPyro: {slow['steps']:,} gradients of {show(slow['gradient'])}"
    rows = [
        [
            name,
            f"{run['seconds']:,.0f} s",
            f"{run['draws']:,}",
            f"{run['ess']:.0f}",
            f"{run['ess'] / run['seconds']:.2g}",
        ]
        for name, run in {"here: the whole fit": fast, theirs: slow}.items()
    ]
    ratio = fast["ess"] / fast["seconds"] / (slow["ess"] / slow["seconds"])
    title = f"NUTS on 5 types and 20,000 events, a decay for each pair: ratio {ratio:.3g}"
    print_table(title, ["run", "time", "draws", "smallest bulk ESS", "a second"], rows)
