"""The parameters of ETAS: their limits, default priors and starting points."""

from functools import partial

import numpy as np
import numpyro.distributions as dist

from hawkes_ppl.events.region import Region
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas import baseline
from hawkes_ppl.models.etas.magnitudes import LN10
from hawkes_ppl.models.etas.omori import ScaledK
from hawkes_ppl.models.etas.settings import Settings
from hawkes_ppl.models.linear.baselines.base import Constant
from hawkes_ppl.models.linear.default_priors import baseline_prior, decay_limits
from hawkes_ppl.models.parameters import Parameter, Params

_MOST_NEIGHBOURS = 2000


def _squared_spacing(region: Region, sequences: Sequences) -> float:
    """Return the median squared distance from an event to the nearest other location."""
    from scipy.spatial import KDTree

    if sequences.locations is None or len(places := np.unique(sequences.locations, axis=0)) < 2:
        return region.area / 1000
    points = region.embed(places)
    distances = KDTree(points).query(points[:: -(-len(points) // _MOST_NEIGHBOURS)], [2])[0]
    return float(np.median(distances) ** 2)


def _typical_c(sequences: Sequences) -> float:
    """Return a lag between a short inter-event time and a tenth of the mean one."""
    return float(np.sqrt(0.1 / (sequences.scales.fast * sequences.scales.mean)))


def declare(settings: Settings, sequences: Sequences) -> dict[str, Parameter]:
    """Return the parameters in their order. All but the baseline's are scalars."""
    region = settings.region
    scalar = partial(Parameter, (), ())
    slowest, fastest = decay_limits(sequences)
    declared = baseline.declare(settings.baseline) | {"K": scalar("nonnegative")}
    declared["alpha"] = scalar("nonnegative", limits=(0.0, 10.0))
    declared["c"] = scalar(limits=(1 / fastest, 0.01 / slowest))
    declared |= {"p": scalar(limits=(0.2, 10.0)), "b": scalar(limits=(0.05, 20.0))}
    if region:
        declared["D"] = scalar(limits=(region.area * 1e-14, region.area))
        declared["q"] = scalar(limits=(1.001, 30.0), floor=1.0)
        declared["gamma"] = scalar("nonnegative", limits=(0.0, 6.0))
    return declared


def default_priors(settings: Settings, sequences: Sequences) -> dict[str, dist.Distribution]:
    """Return wide priors around the values that catalogues have. K's is that of `ScaledK`."""
    region = settings.region
    if isinstance(settings.baseline, Constant):
        priors = {"mu": dist.Gamma(1.0, float(baseline_prior(sequences).rate[0]))}
    else:
        priors = baseline.default_priors(settings.baseline, sequences)
    priors |= {
        "K": dist.Gamma(1.0, 0.7),
        "alpha": dist.Gamma(3.0, 2.0),
        "c": dist.LogNormal(np.log(_typical_c(sequences)), 2.5),
        "p": dist.LogNormal(np.log(1.15), 0.3),
        "b": dist.LogNormal(0.0, 0.5),
    }
    if region:
        priors["D"] = dist.LogNormal(np.log(_squared_spacing(region, sequences)), 2.5)
        priors |= {"q": dist.Pareto(1.0, 1.5), "gamma": dist.Gamma(3.0, 2.5)}
    return priors


def starts(settings: Settings, sequences: Sequences) -> list[Params]:
    """Return a start at which about half of the events are aftershocks.

    One is enough, since the Omori law spans all time scales.
    """
    sizes = np.ones(0) if sequences.magnitudes is None else sequences.magnitudes - settings.minimum
    excess = (sizes.sum() + 0.43) / (len(sizes) + 1) + settings.magnitudes.step / 2
    start = {"mu": sequences.scales.mean / 3, "K": 0.9, "c": _typical_c(sequences), "p": 1.15}
    start["b"] = 1 / (LN10 * excess)
    start["alpha"] = min(1.3, 0.6 / excess)
    if "coefficients" in baseline.declare(settings.baseline):
        start["coefficients"] = 0.0
    if settings.region:
        start |= {"D": _squared_spacing(settings.region, sequences), "q": 1.6, "gamma": 1.0}
    return [start | ScaledK("K").from_raw(start, {}, np)]
