"""What a branching matrix implies: total effects, and whether the process is stationary."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import check_level, warn
from hawkes_ppl.events.labels import Labels, label_index
from hawkes_ppl.models import Model, Params
from hawkes_ppl.numerics.spectrum import radii

Matrices = Float[np.ndarray, "draw target source"]

_CRITICAL = 1 - 1e-12  # a spectral radius of 1, but for rounding


def branchings(model: Model, draws: Params) -> Matrices:
    """Return the branching matrix of each draw."""
    matrices = model.branching(draws)
    if matrices is None:
        raise ValueError(
            f"{type(model).__name__} has no constant branching matrix: how many events one event "
            "causes depends on the state, the edge or the past. Use fit.predictive_check() to see "
            "whether simulations stay stable."
        )
    return matrices


def total_effects(matrices: Matrices, labels: Labels, level: float, sampled: bool) -> pd.DataFrame:
    """Return (I − branching)⁻¹, which is infinite along paths through a supercritical group."""
    levels = check_level(level)
    eye = np.eye(len(labels))
    radius = radii(matrices)
    effects = np.empty_like(matrices)
    effects[radius < 1] = np.linalg.inv(eye - matrices[radius < 1])
    for draw in np.flatnonzero(radius >= 1):
        effects[draw] = _with_explosions(matrices[draw])
    num_explosive = np.count_nonzero(radius >= 1)
    if num_explosive:
        which = f"{num_explosive:,} of {len(radius):,} draws are" if sampled else "The estimate is"
        warn(f"{which} not stationary, so some total effects are infinite.")
    columns = {"estimate": effects[0]}
    if sampled:
        median, lower, upper = np.quantile(effects, [0.5, *levels], axis=0, method="inverted_cdf")
        columns = {"median": median, "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_product([label_index(labels)] * 2, names=["target", "source"])
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)


def _with_explosions(
    branching: Float[np.ndarray, "target source"],
) -> Float[np.ndarray, "target source"]:
    """Return Σ branchingⁿ: infinite where a path passes a strongly connected, explosive group."""
    from scipy.sparse.csgraph import connected_components, shortest_path

    _, group = connected_components(branching > 0, connection="strong")
    blocks = (branching[np.ix_(group == k, group == k)] for k in range(group.max() + 1))
    explosive = np.array([radii(block) >= _CRITICAL for block in blocks])[group]
    reaches = np.isfinite(shortest_path(branching > 0, unweighted=True))
    finite = np.linalg.inv(np.eye(len(explosive)) - branching * np.outer(~explosive, ~explosive))
    return np.where(reaches[:, explosive] @ reaches[explosive], np.inf, finite)
