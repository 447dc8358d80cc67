"""A model for each pair of parts that the compatibility table allows, and its definition."""

from contextlib import suppress
from itertools import combinations, count

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats
from scipy.interpolate import BSpline

import hawkes_ppl as hp
from hawkes_ppl.models import Sequences
from hawkes_ppl.models.linear.compatibility import EQUILIBRIUM, SUPPORTS, combine, common_methods
from hawkes_ppl.models.parameters import for_array

RAIN = np.cos(2.0 * np.arange(4000))  # for each unit of time
WIND = np.sin(1.0 + 2.5 * np.arange(4000))  # for each unit of time too
KNOTS = (0.8, 3.0)
LATENCY = 0.3
SIZES = np.array([0.0, 1.0, 2.5])
ODDS = np.array([[0.6, 0.3, 0.1], [0.2, 0.4, 0.4]])
LINK_NAMES = ("branching", "decay", "scale", "exponent", "shape", "weights")
ARGUMENTS = {
    "piecewise or periodic baseline": {"baseline": hp.Periodic(3.0, 2)},
    "log-linear or smooth baseline": {
        "baseline": hp.LogLinear(pd.DataFrame({"rain": RAIN}), centre=0)
    },
    "power-law kernel": {"kernel": "power-law"},
    "sum of exponentials": {"kernel": hp.SumOfExponentials(2)},
    "gamma, log-normal, Weibull or own kernel": {"kernel": "gamma"},
    "nonparametric kernel": {"kernel": hp.Nonparametric(knots=KNOTS)},
    "latency": {"latency": LATENCY},
    "modulation": {"modulation": hp.LogLinear(pd.DataFrame({"wind": WIND}), centre=0)},
    "states": {"family": hp.StateDependentHawkes, "mask": [[1, 0], [1, 1]]},
    "productivity": {"productivity": hp.Productivity(values=SIZES, probabilities=ODDS)},
    "observed jumps": {"family": hp.MarkedHawkes},
    "latent jumps": {"family": hp.MarkedHawkes},
    "pooled sequences": {"sequences": ("a", "b", "c")},
    "equilibrium=True": {"equilibrium": True},
    "links='sparse'": {"links": "sparse"},
    "gaps or hidden types": {},
    "rounded times": {},
    "tied=": {"tied": {"baseline": True}},
}
PRIORS = {
    "baseline": dist.Gamma(4.0, 5.0),
    "coefficients": dist.Normal(0.3, 0.5),
    "modulation": dist.Normal(0.6, 0.3),
    "branching": dist.Gamma(2.0, 10.0),
    "alpha": dist.Normal(0.6, 0.5),
    "decay": dist.Gamma(5.0, 3.0),
    "scale": dist.Gamma(3.0, 4.0),
    "shape": dist.Gamma(8.0, 4.0),
    "weights": dist.Dirichlet(np.full(2, 3.0)),
    "smoothness": dist.Gamma(4.0, 4.0),
    "exponent": dist.Uniform(1.5, 4.0),
    "transition": dist.Dirichlet(np.array([[3.0, 2.0], [1.0, 2.0]])),
    "jump_shape": dist.Gamma(3.0, 2.0),
    "jump_rate": dist.Gamma(8.0, 1.5),
    "initial_excitation": dist.Exponential(1.0),
    "link_density": dist.Beta(3.0, 2.0),
    "baseline_spread": dist.Gamma(4.0, 8.0),
    "branching_spread": dist.Gamma(4.0, 10.0),
}
ALLOWED = {
    f"{one.name} with {other.name}": (one, other)
    for one, other in combinations(SUPPORTS, 2)
    if combine(one, other)
}
PAIRS = {case: pair for case, pair in ALLOWED.items() if EQUILIBRIUM not in pair}
CLOSED = [  # whose parts change a likelihood that has a closed form
    case
    for case in ALLOWED
    if not any(word in case for word in ("latent", "gaps", "rounded", "tied", "sparse"))
]
RUNNING = [case for case in ALLOWED if case not in PAIRS]  # see test_equilibrium.py


def window(case, end, **more):
    states = {"state_labels": [0, 1], "initial_state": 0} if "states" in case else {}
    return hp.Events([], start=0, end=end, labels=range(2), **states, **more)


def model_of(case):
    arguments = {n: x for part in ALLOWED[case] for n, x in ARGUMENTS[part.name].items()}
    if "pooled" in case and "family" in arguments:
        arguments["pooled"] = True
    elif "pooled" in case:
        arguments["family"] = hp.PooledHawkes
        alike = ("periodic", "gamma", "equilibrium")
        arguments["own_branching"] = not any(word in case for word in alike)
    family = arguments.pop("family", hp.Hawkes)
    names = family(**arguments).parameters(Sequences(window(case, 1)))
    return family(**arguments, priors={name: PRIORS[name] for name in names if name in PRIORS})


MODELS = {case: model_of(case) for case in ALLOWED}


def fitted_by(method):
    """The pairs whose default is this method."""
    return [case for case, pair in PAIRS.items() if common_methods(pair)[0] == method]


@jax.jit(static_argnums=0)
def _from_priors(shapes, key):
    keys = jax.random.split(key, len(shapes))
    return {n: for_array(PRIORS[n], s).sample(k) for (n, s), k in zip(shapes, keys, strict=True)}


def _draw(case, seed, end):
    model = MODELS[case]
    rng = np.random.default_rng(seed)
    windows = [window(case, end, name=name) for name in getattr(model, "sequences", None) or [None]]
    declared = model.parameters(Sequences(windows))
    shapes = tuple((name, declared[name].shape) for name in model.priors)
    with jax.enable_x64(True):
        params = jax.tree.map(np.array, _from_priors(shapes, jax.random.key(seed)))
    for name in (name for name in ("baseline", "branching") if f"{name}_factor" in declared):
        shape = declared[f"{name}_factor"].shape
        params[f"{name}_factor"] = rng.lognormal(0, params[f"{name}_spread"], shape)
    if "sum of" in case:  # the weights' prior is symmetric, so they need not follow
        params["decay"].sort(axis=-1)
    if model.tied:
        params["baseline"] = np.full_like(params["baseline"], params["baseline"].flat[0])
    if "link_density" in params:
        params["branching"] = params["branching"] * (
            rng.random(params["branching"].shape) < params["link_density"]
        )
    params = model._parameter_space(Sequences(windows)).resolve(params)
    return params, [
        model.simulate(params, window, rng, None, 150 + int(4 * end)) for window in windows
    ]


def draws(case, end):
    """Parameters from the priors, each with a list of complete sequences that did not explode."""
    for seed in count():
        with suppress(hp.TooManyEventsError):
            yield _draw(case, seed, end)


def _baseline(params, at):
    rates = params["baseline"]
    if "coefficients" in params:
        return rates * np.exp(np.outer(RAIN[at.astype(int)], params["coefficients"]))
    return rates.T[(at // 1.5).astype(int) % 2] if rates.ndim == 2 else rates + 0 * at[:, None]


def splines(knots, lag):
    """The normalised cubic B-splines' densities and distribution functions, on a last axis."""
    padded = np.r_[[0.0] * 4, knots, [knots[-1]] * 3]
    by_spline = []
    for k in range(len(knots)):
        low = padded[k]
        high = padded[k + 4]
        spline = BSpline(padded, np.eye(len(padded) - 4)[k] * 4 / (high - low), 3)
        by_spline.append([f(np.minimum(lag, knots[-1])) for f in (spline, spline.antiderivative())])
    return np.stack(by_spline, axis=-1)


def kernel(params, lag, knots=KNOTS):
    """The density and the distribution function of the kernel that has these parameters."""
    if "weights" in params:
        components = splines(knots, lag) if "decay" not in params else None
        components = (
            kernel({"decay": params["decay"]}, lag[..., None]) if components is None else components
        )
        return [np.sum(params["weights"] * x, axis=-1) for x in components]
    if "decay" in params:
        return params["decay"] * np.exp(-params["decay"] * lag), -np.expm1(-params["decay"] * lag)
    family, shape = (
        (stats.gamma, params["shape"])
        if "shape" in params
        else (stats.lomax, params["exponent"] - 1)
    )
    return family.pdf(lag, shape, scale=params["scale"]), family.cdf(
        lag, shape, scale=params["scale"]
    )


def height(params):
    """The jump that has one child: the kernel's step, or 1 for a kernel that need make none."""
    if "decay" not in params and "exponent" not in params:
        return 1.0
    density, _ = kernel({n: x for n, x in params.items() if n in LINK_NAMES}, np.zeros(1))
    return density


def by_definition(case, params, events, at, row=0):
    """Each type's intensity at some times, and its integral from 0, by a double sum."""
    onsets = events.times + LATENCY * ("latency" in case)
    types = events.types
    state = events.states if "transition" in params else ...
    links = (state, slice(None), types) if "transition" in params else (slice(None), types)
    by_event = {name: x[links] for name, x in params.items() if name in LINK_NAMES}
    if "transition" in params:
        by_event = {name: x.swapaxes(0, 1) for name, x in by_event.items()}  # [target, event]
    if "jump_shape" in params:
        by_event = {name: np.hstack([x, params[name]]) for name, x in by_event.items()}
        jumps = np.hstack([events.jumps.T, params["initial_excitation"]])
        by_event["branching"] = jumps / height(by_event)
        onsets = np.append(onsets, [-1e-300] * 2)
    if "alpha" in params:
        means = ODDS @ np.exp(params["alpha"] * SIZES)
        factors = np.exp(params["alpha"] * events.magnitudes) / means[types]
        by_event["branching"] = by_event["branching"] * factors
    if "branching_factor" in params:
        by_event["branching"] = by_event["branching"] * params["branching_factor"][row][links]
    lag = np.maximum(at[:, None, None] - onsets, 0)
    density, mass = kernel(by_event, lag)
    factor = params["baseline_factor"][row] if "baseline_factor" in params else 1
    grid = np.arange(0, at.max() + 0.5, 0.5)  # the baselines change only there
    immigrants = np.clip(at[:, None] - grid, 0, 0.5) @ _baseline(params, grid)
    excitation = np.sum(by_event["branching"] * np.where(lag > 0, density, 0), axis=2)
    children = np.sum(by_event["branching"] * mass, axis=2)
    if "modulation" in params:
        whole = np.arange(at.max() + 1)
        _, mass = kernel(by_event, np.maximum(whole[:, None, None] - onsets, 0))
        by_whole = np.sum(by_event["branching"] * mass, axis=2)
        factors = np.exp(params["modulation"] * WIND[: len(whole), None])
        before = np.cumsum(np.vstack([[0, 0], factors[:-1] * np.diff(by_whole, axis=0)]), axis=0)
        unit = at.astype(int)
        excitation = factors[unit] * excitation
        children = before[unit] + factors[unit] * (children - by_whole[unit])
    return factor * _baseline(params, at) + excitation, factor * immigrants + children


def log_likelihood(case, params, events, row=0):
    rates, integrals = by_definition(case, params, events, np.append(events.times, events.end), row)
    return np.log(rates[np.arange(len(events)), events.types]).sum() - integrals[-1].sum()
