"""Proper scores of forecasts of counts, from simulated ones. Lower scores are better."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, stdtr

from hawkes_ppl.analysis.forecast import describe_counts

Paths = Int[np.ndarray, "path cell"]
ByCell = Float[np.ndarray, " cell"]

_TAIL_DEGREES = 3.0  # of freedom
_LEAST_TAIL_SCALE = 0.5  # the standard deviation of the root of a Poisson count


def crps(paths: Paths, observed: ByCell) -> ByCell:
    """Return the continuous ranked probability score, E|X − y| − E|X − X′|/2, without bias."""
    num_paths = len(paths)
    ranks = 2 * np.arange(num_paths) - (num_paths - 1.0)
    half_spread = ranks @ np.sort(paths, axis=0) / max(num_paths * (num_paths - 1), 1)
    return np.asarray(np.abs(paths - observed).mean(axis=0) - half_spread)


def log_score(paths: Paths, observed: ByCell) -> ByCell:
    """Return minus the log-probability of the observed count.

    The paths' own frequencies would be 0 for most large counts. So their square roots are smoothed
    with Silverman's bandwidth, which leaves small counts as they are, and rounded again. One
    further path has Student's distribution, which gives a count beyond them all a finite score.
    """
    num_paths = len(paths)
    roots = np.sqrt(paths)
    low = np.where(observed > 0, np.sqrt(np.maximum(observed - 0.5, 0)), -np.inf)
    high = np.sqrt(observed + 0.5)
    first, median, third = np.quantile(roots, [0.25, 0.5, 0.75], axis=0)
    spread = np.minimum(roots.std(axis=0), (third - first) / 1.34)
    bandwidth = np.maximum(0.9 * spread * num_paths**-0.2, 1e-9)
    near = np.sum(ndtr((high - roots) / bandwidth) - ndtr((low - roots) / bandwidth), axis=0)
    scale = np.maximum(roots.std(axis=0), _LEAST_TAIL_SCALE)
    side = np.where(high > median, -1, 1)  # so that two small numbers are subtracted
    far = np.abs(
        np.subtract(*(stdtr(_TAIL_DEGREES, side * (x - median) / scale) for x in (high, low)))
    )
    return np.asarray(-np.log((near + far) / (num_paths + 1)))


def score_columns(paths: Paths, observed: ByCell, level: float) -> dict[str, ByCell]:
    """Return each cell's forecast and its scores, under the names that `Backtest.scores` has."""
    described = describe_counts(paths, level)
    median = described["median"]
    lower = described["lower"]
    upper = described["upper"]
    return {
        "observed": observed,
        "mean": described["mean"],
        "median": median,
        "lower": lower,
        "upper": upper,
        "crps": crps(paths, observed),
        "absolute_error": np.abs(median - observed),
        "covered": (lower <= observed) & (observed <= upper),
        "log_score": log_score(paths, observed),
        "interval_probability": np.mean((lower <= paths) & (paths <= upper), axis=0),
        "probability_fewer": np.mean(paths < observed, axis=0),
        "probability_at_most": np.mean(paths <= observed, axis=0),
    }
