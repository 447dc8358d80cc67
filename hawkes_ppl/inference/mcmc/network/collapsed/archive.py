"""The warm-up's draws of each target's hardest links, from which jumps are proposed."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.mcmc.network.collapsed.link_adaptation import Tracked
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import LOGISTIC_SCALE
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import Archive

_BLUR = 0.8  # of each draw, in standard deviations within its mode
_LEAST_STD = 0.02
_USUAL_STD = 0.5  # where a chain has hardly had the link


def _within_mode_std(
    points: Float[np.ndarray, "chain draw link size"], is_present: np.ndarray
) -> Float[np.ndarray, "chain link size"]:
    """Estimate each chain's spread from successive draws, of which few lie in different modes."""
    steps = np.abs(np.diff(points, axis=1))
    counts = (is_present[:, 1:] & is_present[:, :-1])[..., None] & (steps > 0)
    medians = np.ma.median(np.ma.masked_array(steps, ~counts), axis=1).filled(_USUAL_STD)
    return np.where(counts.sum(axis=1) < 5, _USUAL_STD, np.maximum(1.1 * medians, _LEAST_STD))


def archive_of(
    empty: Archive,
    tracked: Tracked,
    hardness: Float[np.ndarray, "target row"],
    baselines: Float[np.ndarray, "draw target cell"],
    num_chains: int,
) -> Archive:
    """Fill an archive with the rows whose `hardness` is highest and positive.

    The draws are those of one chain after another.
    """
    archive = Archive(*map(np.copy, empty))
    _, num_kept, num_links, _ = archive.location.shape
    num_draws = len(baselines)
    kept = ((np.arange(num_kept) + 0.5) * num_draws / num_kept).astype(int)
    has_children = np.any(tracked.children > 0, axis=0)
    for target in np.flatnonzero(np.any((hardness > 0) & has_children, axis=1)):
        of_target = hardness[target] * has_children[target]
        rows = np.argsort(-of_target, kind="stable")[: min(num_links, np.count_nonzero(of_target))]
        children = tracked.children[:, target, rows]
        is_present = children > 0
        log_counts = np.log(np.where(is_present, children, 1))
        points = np.dstack([tracked.coordinates[:, target, rows], log_counts])
        std = _within_mode_std(
            points.reshape(num_chains, -1, *points.shape[1:]),
            is_present.reshape(num_chains, -1, len(rows)),
        )
        for place, row in enumerate(rows):
            # Where a draw lacks the link, the nearest that has it says where it would be.
            having = np.flatnonzero(is_present[:, place])
            nearest = having[np.abs(having - kept[:, None]).argmin(axis=1)]
            chain = nearest * num_chains // num_draws
            archive.source[target, place] = tracked.source[target, row]
            archive.is_present[target, :, place] = is_present[kept, place]
            archive.location[target, :, place] = points[nearest, place]
            archive.scale[target, :, place] = LOGISTIC_SCALE * _BLUR * std[chain, place]
        count = children.sum(axis=1) - children.sum(axis=1).mean()
        log_baseline = np.log(np.maximum(baselines[:, target].sum(axis=1), 1e-300))
        archive.slope[target] = min(count @ log_baseline / max(count @ count, 1.0), 0)
    return archive
