"""The switching model: Pólya-Gamma draws, mean-field iterations and Gibbs sweeps."""

import warnings
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from polyagamma import random_polyagamma
from scipy.special import digamma

import hawkes_ppl as hp
from benchmarks.sweeps import time_sweep
from benchmarks.timing import measure, print_table, show, timed
from hawkes_ppl.models.switching.mean_field import MEAN_FIELD

_ITERATIONS = 200
_UNIT = dict.fromkeys(["weights", "base_activation"], dist.Normal(0.0, 1.0))
_FIRST = np.array([[[1, 0.5], [-0.5, -0.25]], [[-0.25, -0.5], [0.5, 1]]])
_TRUTH = {
    "max_rate": 2.0,
    "base_activation": [[1.0, 1.0], [0.0, 0.0]],
    "weights": np.stack([_FIRST, _FIRST[..., ::-1]]),
    "transition": [[0.99, 0.01], [0.01, 0.99]],
}


def _polya_gamma_row(spread: float) -> list[str]:
    rng = np.random.default_rng(0)
    key = jax.random.key(0)
    tilts = spread * rng.standard_normal(10**6)
    on_device = jax.device_put(tilts)
    ours = measure(lambda: hp.random.polya_gamma(key, on_device).block_until_ready(), 1)["best"]
    theirs = min(
        measure(lambda m=m: random_polyagamma(1, tilts, method=m, random_state=rng), 1)["best"]
        for m in (None, "devroye")
    )
    return [f"{spread:g}", show(ours), show(theirs), f"{theirs / ours:.2f}"]


def _iterate(model: hp.SwitchingHawkes, events: hp.Events) -> tuple[dict[str, Any], Any]:
    """Plain updates with the ELBO, a call for each, as the engine makes them."""
    sequences = hp.models.Sequences(events)
    family = MEAN_FIELD
    data = model.prepare(sequences)
    given = jax.device_put(
        (
            data,
            model._parameter_space(sequences).fixed,
            model._parameter_space(sequences).priors(model.default_priors(sequences)),
        )
    )
    start = {"max_rate": 3.0, "base_activation": 0.0, "weights": 0.0}
    start = model._parameter_space(sequences).resolve(
        start | {"transition": 1 / sequences.num_states}
    )
    first = family.start(start, *given)
    step = jax.jit(family.step)

    def work() -> np.ndarray:
        factors = first
        for _ in range(_ITERATIONS):
            factors, _ = jax.device_get(step(factors, *given))
        return family.sample(factors, *given, np.random.default_rng(0), 1)[0]["max_rate"]

    return measure(work), (data, float(given[2]["max_rate"].rate))


def _in_numpy(data: Any, prior_rate: float) -> dict[str, Any]:
    """The paper's equation 12 on the same nodes, without their padding and without the ELBO."""

    def gather(points: Any, state: int, target: int) -> tuple[np.ndarray, np.ndarray]:
        own = (points.state == state) & (points.target == target).any(axis=1)
        real = points.weight[own] > 0
        return np.ascontiguousarray(points.features[own].mT[real].T), points.weight[own][real]

    pairs = [(k, m) for k in range(2) for m in range(2)]
    events, nodes = ({at: gather(p, *at) for at in pairs} for p in (data.events, data.nodes))
    rate = data.duration + prior_rate
    eye = np.eye(5)

    def tilt(features: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Any:
        h = mean @ features
        c = np.sqrt(h**2 + np.einsum("ds,ds->s", covariance @ features, features))
        return h, c, np.tanh(c / 2) / (2 * c)

    def work() -> np.ndarray:
        shape = np.full(2, 3 * rate)
        laws = dict.fromkeys(pairs, (np.zeros(5), eye))
        for _ in range(_ITERATIONS):
            geometric = np.exp(digamma(shape)) / rate
            shape = 1 + data.counts
            for at in pairs:
                (seen, _) = events[at]
                (grid, weight) = nodes[at]
                h, c, omega = tilt(grid, *laws[at])
                latent = geometric[at[1]] * weight * np.exp((c - h) / 2) / (1 + np.exp(c))
                precision = (seen * tilt(seen, *laws[at])[2]) @ seen.T + eye
                covariance = np.linalg.inv(precision + (grid * (latent * omega)) @ grid.T)
                laws[at] = covariance @ (seen.sum(axis=1) - grid @ latent) / 2, covariance
                shape[at[1]] += latent.sum()
        return shape / rate

    return measure(work)


def _large_rows() -> list[list[str]]:
    rng = np.random.default_rng(0)
    shapes = [(50, 50, shift) for shift in np.linspace(-2.5, 2.5, 6)]
    model = hp.SwitchingHawkes(hp.BetaBasis(6, shapes), priors=_UNIT)
    params = {"max_rate": 0.2, "base_activation": 0.0, "transition": 0.1}
    events = hp.simulate(model, params | {"weights": rng.normal(0, 0.3, (10, 20, 20, 6))}, end=1000)
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        seconds, fit = timed(lambda: hp.fit(model, events, method="vi", num_samples=25))
    name = f"20 types, 10 states, 6 functions, {len(events):,} events"
    ending = "converged" if fit.converged else "not converged"
    return [
        [
            f"{name}: a first `vi` fit ({len(fit.trace) - 1} steps with leaps, {ending})",
            show(seconds),
            "",
        ]
    ]


def run() -> None:
    """Print both tables."""
    with jax.enable_x64(True):
        rows = [_polya_gamma_row(spread) for spread in (0, 1, 4, 100)]
        header = ["deviation of c", "here", "polyagamma", "ratio"]
        print_table("A million Pólya-Gamma draws", header, rows)

        model = hp.SwitchingHawkes(hp.BetaBasis(6, [(50, 50, -2), (50, 50, 0)]), priors=_UNIT)
        events = hp.simulate(model, _TRUTH, end=2000)
        ours, arrays = _iterate(model, events)
        theirs = _in_numpy(*arrays)
        sweep = time_sweep(model, _TRUTH, events)
        if not np.allclose(ours["answer"], theirs["answer"], rtol=1e-8):
            raise SystemExit(f"The answers differ: {ours['answer']} and {theirs['answer']}.")
        whole = measure(lambda: hp.fit(model, events, method="vi"))
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        runs = {
            "nuts": {"num_warmup": 200, "num_samples": 400},
            "gibbs": {"num_samples": 400},
            "gibbs, plain": {"method": "gibbs", "sweep": "plain", "num_samples": 3000},
        }
        samplers = hp.compare_samplers(model, events, runs, num_chains=2, progress=False).summary()
    if not samplers["agrees"].all():
        print(f"\nThese short chains do not show that the samplers agree:\n{samplers}")
    best = ours["best"]
    rows = [
        [f"{_ITERATIONS} iterations", show(best), f"{96 / best:.0f} × the authors' reported speed"],
        ["the same in NumPy", show(theirs["best"]), f"{theirs['best'] / best:.2f} × our time"],
        ["a whole `vi` fit", show(whole["best"]), f"first call {show(whole['first'])}"],
        ["a Gibbs sweep", show(sweep), f"{_ITERATIONS * sweep / best:.1f} iterations"],
    ]
    rows += [
        [
            f"`{row.Index}`, 2 chains",
            show(row.chain_seconds),
            f"{row.ess_per_second:.3g} effective draws a second",
        ]
        for row in samplers.itertuples()
    ]
    title = f"The paper's simulation ({len(events):,} events)"
    print_table(title, ["work", "time", "beside"], rows + _large_rows())
