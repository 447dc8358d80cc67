"""The default priors of the releases 0.1.0 and 0.2.0, whose files do not hold them.

These formulas are frozen. They repeat the models' own on purpose, so that those are free to change.
Each prior is built with the same arithmetic as then, since checkpoints hold a digest of its bits.
"""

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import ResolvedPriors
from hawkes_ppl.models import ETAS, GraphHawkes, Kernel, Model, SwitchingHawkes
from hawkes_ppl.models.linear.baselines.base import Baseline, StepBaseline
from hawkes_ppl.models.linear.baselines.log_linear import LogLinear
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.models.linear.kernels import delays
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.kernels.nonparametric import Nonparametric
from hawkes_ppl.models.linear.kernels.power_law import PowerLaw
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SumOfExponentials
from hawkes_ppl.models.linear.marks.gamma_jumps.part import GammaJumps
from hawkes_ppl.models.linear.marks.productivity import ProductiveMarks
from hawkes_ppl.models.linear.marks.states import States
from hawkes_ppl.models.linear.model import LinearHawkes
from hawkes_ppl.models.linear.pooling.partial import PartialPooling

Priors = dict[str, dist.Distribution]


def _mean_rates(sequences: Sequences) -> Float[np.ndarray, " type"]:
    counts = sequences.counts
    duration = sequences.duration or 1.0
    if not sequences.has_gaps:
        return np.maximum(counts, 1) / duration
    usual = max(counts.sum(), 1) / max(sequences.exposures.sum(), duration / 1000)
    rates = (counts + 1) / (np.maximum(sequences.exposures, 0) + 1 / usual)
    unseen = sequences.unseen
    return np.maximum(rates, unseen * rates[~unseen].sum() / (2 * max(unseen.sum(), 1)))


def _decay(sequences: Sequences) -> dist.LogNormal:
    rate = sequences.scales.mean
    if sequences._resolution is not None:
        rate = 1 / max(1 / rate, np.mean(sequences._resolution))
    slow = np.log(rate / (20 * len(sequences.labels)))
    fast = np.log(max(sequences.scales.fast, 20 * rate))
    return dist.LogNormal((slow + fast) / 2, (fast - slow) / 3)


def _baseline(baseline: Baseline, sequences: Sequences) -> Priors:
    inverse_rates = 1 / _mean_rates(sequences)
    if isinstance(baseline, StepBaseline):
        inverse_rates = np.outer(inverse_rates, np.ones(baseline._num_cells()))
    priors = {"baseline": dist.Gamma(1.0, inverse_rates)}
    if isinstance(baseline, LogLinear):
        spread = np.std(baseline._covariates(), axis=0)
        priors["coefficients"] = dist.Normal(0.0, 1.5 / np.where(spread > 0, spread, 1.0))
    if isinstance(baseline, Smooth):
        length = baseline.length / np.ptp(baseline._ends(sequences.items[0]))
        angles = np.pi * length * np.arange(1, baseline._terms + 1)
        trend = baseline.amplitude * np.sqrt(4 * length / np.sqrt(3)) / (1 + angles**2 / 3)
        pieces = baseline._shape[1]
        season = [1.5 / pieces**0.5] * (pieces - 1)
        priors["coefficients"] = dist.Normal(0.0, np.append(trend, season))
    return priors


def _branching(sequences: Sequences, spike_and_slab: bool) -> dist.Gamma:
    size = len(sequences.labels)
    unseen = sequences.unseen[:, None]
    if not spike_and_slab:
        rate = np.where(np.eye(size), 1.0, size - 1.0)
        return dist.Gamma(1.0, np.where(unseen, 10.0 * size, rate))
    if not unseen.any():
        return dist.Gamma(2.0, 2 * size**0.5)
    return dist.Gamma(2.0, np.where(unseen, 10.0 * size, np.full(size, 2 * size**0.5)))


def _kernel(kernel: Kernel, sequences: Sequences) -> Priors:
    decay = _decay(sequences)
    scale = dist.LogNormal(-decay.loc, decay.scale)
    match kernel:
        case Exponential():
            return {"decay": decay}
        case PowerLaw():
            return {"scale": scale, "exponent": dist.Pareto(1.0, 1.0)}
        case delays.Gamma():
            half = dist.LogNormal(np.log(0.5) - decay.loc, decay.scale)
            return {"scale": half, "shape": dist.LogNormal(np.log(2), 1.0)}
        case delays.LogNormal():
            return {"mu": dist.Normal(scale.loc, scale.scale), "sigma": dist.LogNormal(-0.3, 0.6)}
        case delays.Weibull():
            return {"scale": scale, "shape": dist.LogNormal(np.log(1.3), 0.6)}
        case SumOfExponentials():
            return {"decay": decay, "weights": dist.Dirichlet(np.ones(kernel._size))}
        case Nonparametric():
            return {"weights": dist.Normal(), "smoothness": dist.LogNormal(np.log(1.5), 0.6)}
    if _has_users_priors(kernel):
        return kernel.default_priors(sequences)
    centre = kernel.from_time_scale(np.exp(decay.loc))
    shifted = kernel.from_time_scale(np.exp(decay.loc + decay.scale))
    spreads = {name: max(abs(np.log(shifted[name] / centre[name])), 1.0) for name in kernel.names}
    return {name: dist.LogNormal(np.log(centre[name]), spreads[name]) for name in kernel.names}


def _jumps(marks: GammaJumps, decay: dist.LogNormal, sequences: Sequences) -> Priors:
    rates = _mean_rates(sequences)
    priors = {"initial_excitation": dist.Gamma(1.0, np.outer(1 / rates, np.ones_like(rates)))}
    sums = marks._sums(sequences)
    if sums.total is None:
        rate = dist.LogNormal(np.log(8 * len(rates)) - decay.loc, decay.scale + 1)
        return priors | {"jump_shape": dist.Gamma(2.0, 0.5), "jump_rate": rate}
    mean = np.where(sums.total > 0, sums.total / np.maximum(sums.count, 1), sequences.scales.mean)
    return priors | {
        "decay": dist.Gamma(1.0, 1 / (10 * len(rates) * mean)),
        "jump_shape": dist.Gamma(1.0, 0.02),
        "jump_rate": dist.Gamma(1.0, 0.02 * mean),
    }


def _linear(model: LinearHawkes, sequences: Sequences) -> Priors:
    parts = model._parts
    with_hidden = parts.observation.widen(sequences)
    priors = _baseline(parts.baseline, with_hidden) | _kernel(parts.kernel, sequences)
    if isinstance(parts.marks, GammaJumps):
        return priors | _jumps(parts.marks, priors["decay"], with_hidden)
    priors["branching"] = _branching(with_hidden, parts.links.spike_and_slab)
    if parts.links.spike_and_slab:
        priors["link_density"] = dist.Beta(1.0, 1.0)
    if isinstance(parts.marks, States):
        priors["transition"] = dist.Dirichlet(np.ones(sequences.num_states))
    if isinstance(parts.marks, ProductiveMarks):
        priors["alpha"] = dist.Normal(0.0, 1 / parts.marks._spread(with_hidden))
    if isinstance(parts.pooling, PartialPooling):
        for name in parts.pooling.shared:
            priors[f"{name}_spread"] = dist.HalfNormal(1.0 if name == "baseline" else 0.5)
            priors[f"{name}_factor"] = dist.LogNormal(0.0, 1.0)
    return priors


def _etas(model: ETAS, sequences: Sequences) -> Priors:
    typical_c = float(np.sqrt(0.1 / (sequences.scales.fast * sequences.scales.mean)))
    priors = {
        "mu": dist.Gamma(1.0, float(1 / _mean_rates(sequences)[0])),
        "K": dist.Gamma(1.0, 0.7),
        "alpha": dist.Gamma(3.0, 2.0),
        "c": dist.LogNormal(np.log(typical_c), 2.5),
        "p": dist.LogNormal(np.log(1.15), 0.3),
        "b": dist.LogNormal(0.0, 0.5),
    }
    region = model._parts_for(sequences).region
    if not region:
        return priors
    squared_spacing = region.area / 1000
    if (
        sequences.locations is not None
        and len(places := np.unique(sequences.locations, axis=0)) > 1
    ):
        points = region.embed(places)
        some = points[:: -(-len(points) // 2000)]
        from scipy.spatial import KDTree  # which is slow to import

        squared_spacing = float(np.median(KDTree(points).query(some, [2])[0]) ** 2)
    return priors | {
        "D": dist.LogNormal(np.log(squared_spacing), 2.5),
        "q": dist.Pareto(1.0, 1.5),
        "gamma": dist.Gamma(3.0, 2.5),
    }


def _graph(model: GraphHawkes, sequences: Sequences) -> Priors:
    edges = len(model._counting_processes(sequences)[1]) or 1
    if model.edge_start == "zero":
        edges = len(sequences.labels) ** 2
    slow = np.log(sequences.scales.mean / edges)
    fast = np.log(max(sequences.scales.fast, sequences.scales.mean))
    centres = {"baseline": slow - 1, "jump": (slow + fast) / 2 - 2, "decay": (slow + fast) / 2}
    priors = {}
    for name, paired, _, part in model._names():
        spread = 2.0 if part == "baseline" else max(2.0, (fast - slow) / 4)
        centre = centres[part] - np.log(model.rank) * (paired and part != "decay")
        priors[name] = dist.LogNormal(centre / (1 + paired), spread / np.sqrt(1 + paired))
    return priors


def _switching(model: SwitchingHawkes, sequences: Sequences) -> Priors:
    highest = np.maximum(sequences.scales.fast, 4 * sequences.scales.mean)
    return {
        "max_rate": dist.Gamma(1.0, 1 / highest),
        "base_activation": dist.Normal(0.0, 3.0),
        "weights": dist.Normal(0.0, 1.5 / model._basis._heights),
        "transition": dist.Dirichlet(np.ones(sequences.num_states)),
    }


def _has_users_priors(part: Model | Kernel) -> bool:
    """Return whether a user's class sets the default priors, which no release can change."""
    author = next(family for family in type(part).__mro__ if "default_priors" in vars(family))
    return not author.__module__.startswith("hawkes_ppl.")


def _defaults(model: Model, sequences: Sequences) -> Priors:
    if _has_users_priors(model):
        return model.default_priors(sequences)
    if isinstance(model, LinearHawkes):
        return _linear(model, sequences)
    if isinstance(model, ETAS):
        return _etas(model, sequences)
    if isinstance(model, GraphHawkes):
        return _graph(model, sequences)
    assert isinstance(model, SwitchingHawkes)
    return _switching(model, sequences)


def _smoothing_means(model: Model, sequences: Sequences) -> dict[str, tuple[float, ...]]:
    if not (isinstance(model, LinearHawkes) and isinstance(model._parts.kernel, Nonparametric)):
        return {}
    decay = _decay(sequences)
    centres = model._parts.kernel._log_centres
    mean = np.log(np.gradient(centres)) - ((centres + decay.loc) / decay.scale) ** 2 / 2
    return {"weights": tuple(mean.tolist())}


def released_priors(problem: Problem) -> ResolvedPriors:
    """Return the model's own priors, and the released defaults for the other parameters."""
    distributions = problem.space.priors(_defaults(problem.model, problem.sequences))
    return ResolvedPriors(distributions, _smoothing_means(problem.model, problem.sequences))


def chosen_for_new_fits(problem: Problem) -> Priors:
    """Return the prior that 0.2.0 gave the links of hidden types. Its saved fits hold that one."""
    model = problem.model
    if not isinstance(model, LinearHawkes) or "branching" in (model.fixed or {}):
        return {}
    if not model._parts.observation.hidden:
        return {}
    with_hidden = model._parts.observation.widen(problem.sequences)
    spike_and_slab = model._parts.links.spike_and_slab
    outward = np.outer(~with_hidden.unseen, with_hidden.unseen)
    shape = np.full(outward.shape, 2.0) if spike_and_slab else np.where(outward, 1.0, 0.5)
    usual_mean = np.asarray(_branching(with_hidden, spike_and_slab).mean)
    return {"branching": dist.Gamma(shape, shape / np.where(outward, 1.0, usual_mean))}
