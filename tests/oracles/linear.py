"""What is known without the code under test: sums from the definitions, and Monte Carlo errors."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences

TWO_TYPES = {
    "baseline": np.array([0.5, 0.3]),
    "branching": np.array([[0.4, 0.2], [0.3, 0.3]]),
    "decay": np.array([[3.0, 6.0], [2.0, 8.0]]),
}


def with_past(events):
    parts = [events]
    while parts[0].history is not None:
        parts.insert(0, parts[0].history)
    return parts


def past_and_present(events):
    parts = with_past(events)
    return np.concatenate([p.times for p in parts]), np.concatenate([p.types for p in parts])


def full_decay(params):
    decay = jnp.asarray(params["decay"], float)
    return jnp.broadcast_to(decay[:, None] if decay.ndim == 1 else decay, params["branching"].shape)


def intensity(params, events, at):
    times, types = past_and_present(events)
    lag = np.asarray(at)[:, None, None] - times
    decay = full_decay(params)[:, types]
    kernel = params["branching"][:, types] * decay * jnp.exp(-decay * np.maximum(lag, 0))
    return params["baseline"] + jnp.sum(kernel * (lag > 0), axis=2)


def integral(params, events, start, end):
    times, types = past_and_present(events)
    decay = full_decay(params)[:, types]
    left = [jnp.exp(-decay * np.maximum(border - times, 0)) for border in (start, end)]
    spent = jnp.sum(params["branching"][:, types] * (left[0] - left[1]), axis=1)
    return params["baseline"] * (end - start) + spent


def log_likelihood(params, sequences):
    return sum(
        jnp.log(intensity(params, e, e.times)[np.arange(len(e)), e.types]).sum()
        - integral(params, e, e.start, e.end).sum()
        for e in sequences
    )


def awkward_sequences(num_types=3):
    """Ties within and across types and at both borders, histories, an empty window, a rare type."""
    rng = np.random.default_rng(0)

    def draw(count, start, end, types):
        times = np.r_[start, rng.uniform(start, end, count).round(1), end, end]
        kinds = rng.integers(types, size=len(times))
        return hp.Events(times, kinds, start=start, end=end, labels=range(num_types))

    plain = draw(40, 0, 6, num_types)
    return [
        plain,
        draw(30, 6, 11, num_types).split(at=8.0)[1].split(at=9.0)[1],
        hp.Events([], start=2, end=5, labels=range(num_types)),
        draw(10, -3, 0, 1),
        hp.Events([], end=7.5, history=plain),
        hp.Events([6.0, 6.3], [0, 0], history=plain),
    ]


def random_params(decay, num_types=3):
    rng = np.random.default_rng(1)
    shape = {"pair": (num_types, num_types), "target": (num_types,), "shared": ()}[decay]
    return {
        "baseline": rng.uniform(0.2, 1, num_types),
        "branching": rng.uniform(0, 0.4, (num_types, num_types)),
        "decay": np.asarray(rng.uniform(0.3, 4, shape)),
    }


def mean_and_error(draws):
    """Of draws [chain, draw, ...], with the error from their effective number."""
    flat = np.reshape(draws, (*np.shape(draws)[:2], -1))
    ess = np.array([float(az.ess(flat[..., k], method="mean")) for k in range(flat.shape[2])])
    return flat.mean(axis=(0, 1)), flat.std(axis=(0, 1)) / np.sqrt(ess)


def assert_same_posterior(one, other, limit=4.0):
    """Means and variances of the logarithms agree within `limit` Monte Carlo errors."""
    for name in one:
        logs = [np.log(np.asarray(draws[name], float)) for draws in (one, other)]
        centred = [values - logs[0].mean(axis=(0, 1)) for values in logs]
        for power in (1, 2):
            (a, a_error), (b, b_error) = (mean_and_error(values**power) for values in centred)
            z = (a - b) / np.hypot(a_error, b_error)
            assert np.abs(z).max() < limit, f"moment {power} of log {name}: z = {z}"


MARKED = {
    "baseline": np.array([0.6, 0.3]),
    "decay": np.array([[4.0, 2.0], [1.0, 5.0]]),
    "jump_shape": np.array([[3.0, 0.7], [1.5, 5.0]]),
    "jump_rate": np.array([[2.0, 1.5], [6.0, 3.0]]),
    "initial_excitation": np.array([[1.0, 0.5], [0.2, 2.0]]),
}


def marked_causes(params, events):
    """The time, sizes [target, cause] and decays of each event and each initial excitation."""
    parts = with_past(events)
    times, types = past_and_present(events)
    size = len(params["baseline"])
    jumps = np.concatenate([part.jumps for part in parts if len(part)] or [np.empty((0, size))])
    sizes = jnp.hstack([params["initial_excitation"], jumps.T])
    decays = jnp.asarray(params["decay"])[:, np.r_[np.arange(size), types]]
    return np.r_[np.full(size, parts[0].start), times], sizes, decays


def marked_intensity(params, events, at):
    times, sizes, decays = marked_causes(params, events)
    lag = np.asarray(at)[:, None, None] - times
    acts = np.where(np.arange(len(times)) < len(sizes), lag >= 0, lag > 0)
    return params["baseline"] + jnp.sum(sizes * jnp.exp(-decays * np.abs(lag)) * acts, axis=2)


def marked_integral(params, events, start, end):
    times, sizes, decays = marked_causes(params, events)
    left = [jnp.exp(-decays * np.maximum(border - times, 0)) for border in (start, end)]
    return params["baseline"] * (end - start) + jnp.sum(sizes / decays * (left[0] - left[1]), 1)


def marked_log_likelihood(params, sequences, marks):
    total = 0
    for e in sequences:
        total += jnp.log(marked_intensity(params, e, e.times)[np.arange(len(e)), e.types]).sum()
        total -= marked_integral(params, e, e.start, e.end).sum()
        if marks and len(e):
            shape, rate = (params[name][:, e.types].T for name in ("jump_shape", "jump_rate"))
            total += gamma.logpdf(e.jumps, shape, scale=1 / rate).sum()
    return total


def assert_local_maximum(fit, log_likelihood, penalty=0.0, tolerance=1e-3):
    """The Karush-Kuhn-Tucker conditions hold for `log_likelihood` less the penalty.

    The gradient is 0 in each positive baseline and branching, and in each decay inside its limits.
    At 0 it is not positive. Positive entries are judged in their logarithms.
    """
    params = fit.params
    gradient = jax.grad(log_likelihood)(params)
    for name, parameter in fit.model.parameters(Sequences(fit.events)).items():
        value = params[name]
        low, high = parameter.limits
        slope = np.asarray(gradient[name]) - penalty * (name == "branching")
        judged = (fit.standard_errors[name] > 0) & (value > low * 1.001) & (value < high / 1.001)
        assert np.all(np.abs(slope * value)[judged] < tolerance), name
        assert np.all(slope[judged & (value == 0)] < tolerance), name
