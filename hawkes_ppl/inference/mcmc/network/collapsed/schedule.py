"""How much work each part of the posterior gets in a draw, from a window's autocorrelation times.

The run ends when its slowest quantity is known, so all should mix about equally fast. A hard link
gets more visits, and costs no sweeps of the easy ones.
"""

import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.inference.mcmc.diagnostics import ess_bulk
from hawkes_ppl.inference.mcmc.network.collapsed.joint_adaptation import WELL_DETERMINED
from hawkes_ppl.inference.mcmc.network.collapsed.link_adaptation import SWAPS, Tracked, moments
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.target_moves import MOST_REPEATS
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import LinkTuning, Tuning
from hawkes_ppl.inference.mcmc.network.collapsed.window import Window

LEAST_FOR_TIMES = 40  # draws of each chain, from which the times can be estimated
_WANTED = 5.0  # autocorrelation time, in draws
_TOLERATED = 10.0  # a window's estimates are noisy, so a shorter time gets no further work
_REPEAT_COST = 0.4  # of the hard links' moves, beside those of all links
_MOST_GROWTH = 4  # of the work, after one window
_MOST_SWEEPS = 8
_MOST_OTHER_REPEATS = 8
_RARE = 0.03  # the share of the draws, below which a link's time cannot be estimated
_WITH_TREND = 4  # sweeps


def _work_for(times: np.ndarray | float, work: np.ndarray, most: int) -> Int[np.ndarray, "..."]:
    """Return the work that brings some autocorrelation times to the wanted one."""
    factor = np.where((times > _TOLERATED) | (times < _WANTED), times / _WANTED, 1)
    return np.clip(np.round(work * np.minimum(factor, _MOST_GROWTH)), 1, most).astype(np.int32)


def _worst(times: np.ndarray) -> float:
    """Return the longest of some times, but for the very largest of many."""
    return float(np.quantile(times, 0.98)) if times.size else 1.0


def _times(draws: Float[np.ndarray, "chain draw ..."], is_judged: np.ndarray) -> np.ndarray:
    """Return the autocorrelation times of some entries, and 1 for the others."""
    times = np.ones(np.shape(is_judged))
    judged = draws[:, :, is_judged]
    times[is_judged] = draws.shape[0] * draws.shape[1] / ess_bulk(judged)
    return np.nan_to_num(times, nan=1)


def _usual(times: np.ndarray) -> float:
    return float(np.median(times[times != 1])) if np.any(times != 1) else 1.0


def _least_hard(times: np.ndarray) -> float:
    """Return the time below which an estimate may be that of a usual link, among so many."""
    return max(_TOLERATED, _usual(times) * (2 + np.log(max(np.sum(times != 1), 1)) / 2))


def _times_at_one_visit(times: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Guess the times at one visit. Visits shorten only the part that is above the usual."""
    return times + (visits - 1) * np.maximum(times - _usual(times), 0)


def _wanted_time(
    times: Float[np.ndarray, "target row"], groups: Int[np.ndarray, "group member"], least: float
) -> float:
    """Return the time to bring all links to, for which a draw's cost times that time is lowest."""
    of_groups = np.append(times.max(axis=1), 0)[groups].max(axis=1)
    choices = least * 1.2 ** np.arange(20)[:, None]
    repeats = np.clip(np.ceil(of_groups / choices), 1, MOST_REPEATS)
    costs = np.sum(1 + _REPEAT_COST * (repeats - 1), axis=1)
    reached = np.maximum(np.max(of_groups / repeats, axis=1), least)
    return float(choices[np.argmin(costs * reached), 0])


def with_schedule(
    posterior: LinkPosterior,
    tuning: Tuning,
    before: LinkTuning,
    window: Window,
    tracked: Tracked,
) -> tuple[Tuning, Float[np.ndarray, "target row"]]:
    """Choose the blocks and the work for each draw, given the work `before`, and its draws.

    It returns each hard link's autocorrelation time in visits too, and 0 for an easy one.
    """
    places = posterior.places
    priors = posterior.priors

    num_chains = len(window.values)

    def times_of(index: np.ndarray) -> np.ndarray:
        return _times(window.at(index), priors.is_free[index])

    def times_of_rows(draws: np.ndarray, index: np.ndarray, is_judged: np.ndarray) -> np.ndarray:
        by_chain = draws.reshape(num_chains, -1, *draws.shape[1:])
        times = _times(by_chain, priors.is_free[tracked.of_rows(index)] & is_judged)
        return np.where(times > 2, times * window.thinning, times)

    presence = tracked.is_present.mean(axis=0)
    mean, _ = moments(tracked.coordinates, tracked.is_present[..., None])
    coordinates = np.where(tracked.is_present[..., None], tracked.coordinates, mean)
    of_kernels = times_of_rows(coordinates, places.kernel, (presence > 0.9)[..., None]).max(axis=2)
    of_rows = times_of_rows(tracked.branching, places.branching, presence >= _RARE)
    if posterior.form.own_kernels:
        of_rows = np.maximum(of_rows, of_kernels)
    groups = np.asarray(posterior.targets.groups)
    hardness = _times_at_one_visit(of_rows, tracked.of_rows(before.visits))
    wanted = _wanted_time(hardness, groups, _least_hard(of_rows))
    hardness *= hardness > _least_hard(of_rows)
    of_links = np.take_along_axis(np.pad(hardness, [(0, 0), (0, 1)]), tracked.row, axis=1)
    visits = np.clip(np.ceil(of_links / wanted), 1, MOST_REPEATS).astype(np.int32)

    of_baselines = times_of(places.baseline).max(axis=1)
    if places.coefficients is not None:
        of_baselines = np.maximum(of_baselines, times_of(places.coefficients).max(axis=1))
    repeats = np.append(visits.max(axis=1), np.int32(1))[groups].max(axis=1)
    has_archive = np.append(hardness.max(axis=1), 0)[groups].max(axis=1) > 0
    swap = np.where(has_archive, 1, SWAPS)
    if np.shape(places.baseline)[1] > 1 or places.coefficients is not None:
        of_groups = np.append(of_baselines, 1)[groups].max(axis=1)
        repeats = np.maximum(repeats, _work_for(of_groups, before.repeats, _MOST_SWEEPS))

    by_name = priors.layout.unflatten(np.arange(priors.nowhere))
    others = [name for name in by_name if name not in posterior.form.intensity_names]
    of_others = max((_worst(times_of(by_name[name])) for name in others), default=1.0)
    of_shared = of_kernels.max() if posterior.form.shared_kernels else 1.0
    sweeps = _work_for(of_shared, tuning.sweeps, _MOST_SWEEPS)
    _, spread = moments(tracked.coordinates[..., 0], tracked.is_present)
    if posterior.metric is not None and np.any((spread > WELL_DETERMINED) & (presence > 0.9)):
        # A slow kernel can then take a trend's place, in excursions that a warm-up seldom sees.
        sweeps = np.maximum(sweeps, np.int32(_WITH_TREND))

    joint = tuning.joint
    if joint.laplace is not None:
        moved = joint.laplace.places[np.any(joint.laplace.factor != 0, axis=2)]
        raws = window.pooled().raw(posterior)[:, moved]
        times = _times(
            raws.reshape(num_chains, len(raws) // num_chains, -1), np.ones(len(moved), bool)
        )
        is_useful = joint.laplace_probability > 0 or _worst(times) * window.thinning > _TOLERATED
        joint = joint._replace(laplace_probability=np.float64(is_useful))
    tuning = Tuning(
        sweeps=sweeps,
        other_repeats=_work_for(of_others, tuning.other_repeats, _MOST_OTHER_REPEATS),
        joint=joint,
        links=tuning.links._replace(repeats=repeats, visits=visits, swap=swap),
    )
    return tuning, hardness
