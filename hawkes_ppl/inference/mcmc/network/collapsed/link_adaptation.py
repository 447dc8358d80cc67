"""Fitting the proposals of single links to draws. It runs in NumPy, between windows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    LOGISTIC_SCALE,
    LearnedKernels,
    LogLogistic,
)
from hawkes_ppl.inference.mcmc.network.collapsed.scores import Pairs, Promise
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY, SlotDraws, Slots
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import (
    NO_PARTNER,
    Archive,
    CellTuning,
    LinkTuning,
)
from hawkes_ppl.models.links import BRANCHING

Baselines = Float[np.ndarray, "draw target cell"]

SWAPS = 0.1  # the share of sweeps that propose a swap, unless the chains mix slowly

_COMPONENTS = 8
_LEAST_DRAWS = 4 * _COMPONENTS  # of a link that is present, to learn its kernel from
_MOST_ROWS = 32  # of each target, under a prior with a spike
_PARTNERS = 12
_ALONE = 0.02  # the weight of moving with no partner, beside the squared correlations
_BIRTHS = 2.0  # that are proposed for each one that would be accepted
_BLIND_BIRTHS = 0.4  # that a target proposes in a sweep where nothing points to a link
_MOST_PROMISING = 12  # absent links of a target, whose scores are believed
_SUGGESTED_SHARE = 0.6  # of a birth's kernels, which lie where its scores point
_SUGGESTED_STD = 0.8
_USUAL_BRANCHING = 0.05


class Tracked(NamedTuple):
    """The draws of the links that have a row in the tuning.

    Attributes:
        coordinates: Of the kernels; 0 for a fixed entry or an absent link.
    """

    source: Int[np.ndarray, "target row"]
    row: Int[np.ndarray, "target source"]
    is_present: Bool[np.ndarray, "draw target row"]
    branching: Float[np.ndarray, "draw target row"]
    children: Float[np.ndarray, "draw target row"]
    coordinates: Float[np.ndarray, "draw target row parameter"]

    @classmethod
    def of(cls, posterior: LinkPosterior, draws: SlotDraws, priority: Pairs) -> "Tracked":
        """Gather the draws of each target's links of the highest priority."""
        form = posterior.form
        slots = draws.slots
        num_rows = min(form.num_sources, _MOST_ROWS) if form.has_spike else form.num_sources
        source = np.argsort(-priority, axis=1, kind="stable")[:, :num_rows]
        row = np.full(priority.shape, num_rows, np.int32)
        np.put_along_axis(row, source, np.arange(num_rows), axis=1)
        draw, target, slot = np.nonzero(slots.is_filled)
        of_slot = slots.source[draw, target, slot]
        at = (draw, target, row[target, of_slot])
        index = np.broadcast_to(posterior.places.kernel, (*row.shape, len(form.kernel_names)))
        index = index[target, of_slot]
        with np.errstate(divide="ignore", invalid="ignore"):
            kernels = posterior.priors.bounds.at(index).unconstrain(
                slots.kernel[draw, target, slot], np
            )

        def by_row(values: np.ndarray) -> np.ndarray:
            table = np.zeros(
                (*slots.source.shape[:2], num_rows + 1, *values.shape[1:]), values.dtype
            )
            table[at] = values
            return table[:, :, :-1]

        return cls(
            source,
            row,
            is_present=by_row(np.ones(len(draw), bool)),
            branching=by_row(slots.branching[draw, target, slot]),
            children=by_row(draws.children[draw, target, slot]),
            coordinates=by_row(
                np.where(posterior.priors.is_free[index] & np.isfinite(kernels), kernels, 0)
            ),
        )

    def of_rows(self, table: np.ndarray) -> np.ndarray:
        """Select the tracked links from a table [#target, #source, ...]."""
        whole = np.broadcast_to(table, (*self.row.shape, *np.shape(table)[2:]))
        return whole[np.arange(len(whole))[:, None], self.source]


def presence_of(posterior: LinkPosterior, slots: Slots) -> Pairs:
    """Return the share of some draws in which each link is present."""
    _, target, _ = np.nonzero(slots.is_filled)
    shape = np.shape(posterior.places.branching)
    links = target * shape[1] + slots.source[slots.is_filled]
    return np.bincount(links, minlength=shape[0] * shape[1]).reshape(shape) / len(slots.source)


def moments(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of the draws that are used."""
    count = np.maximum(used.sum(axis=0), 1)
    mean = np.sum(values * used, axis=0) / count
    return mean, np.sqrt(np.sum(np.square(values - mean) * used, axis=0) / count)


def _component_means(
    component: Int[np.ndarray, "draw link"], values: Float[np.ndarray, "draw link"]
) -> Float[np.ndarray, "link component"]:
    """Average the draws of each component. Those of the one past the last are left out."""
    num_links = component.shape[1]
    places = (np.arange(num_links) * (_COMPONENTS + 1) + component).ravel()
    size = num_links * (_COMPONENTS + 1)
    means = np.bincount(places, values.ravel(), size) / np.maximum(
        np.bincount(places, None, size), 1
    )
    return means.reshape(num_links, _COMPONENTS + 1)[:, :-1]


def learn_kernels(
    draws: Float[np.ndarray, "draw link parameter"],
    is_present: Bool[np.ndarray, "draw link"],
    is_free: Bool[np.ndarray, "link parameter"],
) -> tuple[LearnedKernels, Int[np.ndarray, "draw link"]]:
    """Give each component an equal share of the draws, in the order of their time scales.

    It returns each draw's component too. Kernels that have hardly moved get the weight 0.
    """
    count = is_present.sum(axis=0)
    time_scale = draws[:, np.arange(len(is_free)), is_free.argmax(axis=1)]
    order = np.where(is_present, time_scale, np.inf).argsort(axis=0)
    rank = np.empty(order.shape, int)
    np.put_along_axis(rank, order, np.arange(len(rank))[:, None], axis=0)
    component = np.where(is_present, rank * _COMPONENTS // np.maximum(count, 1), _COMPONENTS)
    mean, std = moments(draws, is_present[..., None])

    def by_component(values: np.ndarray) -> Float[np.ndarray, "link component parameter"]:
        return np.stack([_component_means(component, x) for x in np.moveaxis(values, 2, 0)], axis=2)

    location = by_component(draws - mean)
    variance = by_component(np.square(draws - mean)) - location**2
    # Along the time scale a component must reach its nearer neighbour, and an end one the tail.
    steps = np.abs(np.diff(location, axis=1))
    steps = np.pad(steps, [(0, 0), (1, 1), (0, 0)], mode="edge")
    reach = np.minimum(steps[:, :-1], steps[:, 1:])
    spread = np.sqrt(
        1.2 * np.maximum(variance, 0) + (0.5 * reach) ** 2 + (0.03 * std[:, None]) ** 2
    )
    has_moved = np.all((std > 1e-9) | ~is_free, axis=1) & (count >= _LEAST_DRAWS)
    is_usable = is_free & has_moved[:, None]
    learned = LearnedKernels(
        location=location + mean[:, None],
        scale=LOGISTIC_SCALE * np.where(is_usable[:, None], spread, 1),
        weight=has_moved * 0.92 * count / (count + _COMPONENTS),
        std=np.where(is_usable, std, 0.3),
    )
    return learned, component


def _kernels(
    posterior: LinkPosterior, tracked: Tracked, promise: Promise | None
) -> tuple[LearnedKernels, Float[np.ndarray, "target row component"]]:
    """Return each row's kernels, and the mean branching ratio of each of their components."""
    num_targets, num_rows = tracked.source.shape
    size = len(posterior.form.kernel_names)
    shape = (num_targets, num_rows + 1)
    kernels = LearnedKernels(
        location=np.zeros((*shape, _COMPONENTS, size)),
        scale=np.full((*shape, _COMPONENTS, size), LOGISTIC_SCALE * _SUGGESTED_STD),
        weight=np.zeros(shape),
        std=np.full((*shape, size), 0.3),
    )
    if promise is not None:
        kernels.location[:, :-1] = tracked.of_rows(promise.kernel)[:, :, None]
        kernels.weight[:, :-1] = _SUGGESTED_SHARE * tracked.of_rows(promise.is_unusual)
    starts = np.zeros((*shape, _COMPONENTS))
    known = tracked.is_present.sum(axis=0) >= _LEAST_DRAWS
    is_free = tracked.of_rows(posterior.priors.is_free[posterior.places.kernel])[known]
    is_present = tracked.is_present[:, known]
    branching = tracked.branching[:, known]
    if not posterior.form.own_kernels:
        mean, _ = moments(branching, is_present)
        starts[:, :-1][known] = mean[:, None]
        return kernels, starts
    learned, component = learn_kernels(tracked.coordinates[:, known], is_present, is_free)
    for table, values in zip(kernels, learned, strict=True):
        table[:, :-1][known] = values
    starts[:, :-1][known] = _component_means(component, branching)
    return kernels, starts


def _cells(posterior: LinkPosterior, baselines: Baselines) -> CellTuning:
    """Fit each cell's proposal to its draws."""
    priors = posterior.priors
    is_awkward = ("baseline" in priors.others) | (priors.shape[posterior.places.baseline] < 1)
    location, std = moments(np.log(np.where(baselines > 0, baselines, 1)), baselines > 0)
    scale = np.sqrt((len(baselines) * std**2 + 1) / (len(baselines) + 1))
    start = np.where(baselines.max(axis=0) > 0, baselines.mean(axis=0), 1)
    return CellTuning(start, LogLogistic(location, scale, np.where(is_awkward, 0.4, 0.04)))


def _partners(tracked: Tracked, baselines: Baselines) -> Int[np.ndarray, "target row choice"]:
    """Allocate the choices of partner to the links, the baseline and none, by their correlations.

    A link that trades events with no other column moves furthest alone.
    """
    rates = np.dstack([tracked.branching, baselines.sum(axis=2)])
    rates = np.moveaxis(rates - rates.mean(axis=0), 0, -1)
    rates /= np.maximum(np.linalg.norm(rates, axis=-1, keepdims=True), 1e-300)
    # What two draws of a chain have in common by chance is left out.
    noise = 2.5 / np.sqrt(len(baselines))
    strength = np.square(np.maximum(-(rates @ rates.mT) - noise, 0))
    strength[:, -1] = 0
    is_known = np.pad(tracked.is_present.mean(axis=0) > 0.5, [(0, 0), (0, 1)])
    strength[..., -1] += np.where(is_known, 0.01, 0.05)
    strength = np.pad(strength, [(0, 0), (0, 0), (0, 1)], constant_values=_ALONE)
    cumulative = np.cumsum(strength, axis=-1) / strength.sum(axis=-1, keepdims=True)
    levels = (np.arange(_PARTNERS) + 0.5) / _PARTNERS
    chosen = np.sum(cumulative[:, :, None] < levels[:, None], axis=-1)
    sources = np.hstack([tracked.source, np.tile([EMPTY, NO_PARTNER], (len(chosen), 1))])
    return sources[np.arange(len(sources))[:, None, None], chosen].astype(np.int32)


def _believed(promise: Promise) -> Pairs:
    """Return each target's highest probabilities. Until its true links are in, many look real."""
    rank = np.argsort(np.argsort(-promise.log_odds, axis=1), axis=1)
    return promise.probability * (rank < _MOST_PROMISING)


def link_tuning(
    posterior: LinkPosterior,
    draws: SlotDraws,
    baselines: Baselines,
    promise: Promise | None,
    forms: np.ndarray | None,
    is_final: bool,
) -> tuple[LinkTuning, Tracked]:
    """Fit the proposals to some draws, and to any scores of the absent links."""
    form = posterior.form
    priors = posterior.priors
    presence = presence_of(posterior, draws.slots)
    expected = presence if promise is None else np.maximum(presence, _believed(promise))
    tracked = Tracked.of(posterior, draws, presence + expected)
    kernels, starts = _kernels(posterior, tracked, promise)

    birth_start = (
        np.full(presence.shape, _USUAL_BRANCHING) if promise is None else promise.branching
    )
    mean, _ = moments(tracked.branching, tracked.is_present)
    mean = np.take_along_axis(np.pad(mean, [(0, 0), (0, 1)]), tracked.row, axis=1)
    birth = np.minimum(_BIRTHS * expected + _BLIND_BIRTHS / form.num_sources, 1)
    is_awkward = BRANCHING in priors.others or np.any(priors.shape[posterior.places.branching] < 1)
    tuning = LinkTuning(
        probability=np.float64(1),
        repeats=np.ones(posterior.num_groups, np.int32),
        visits=np.ones(presence.shape, np.int32),
        swap=np.full(posterior.num_groups, SWAPS),
        birth=birth if form.has_spike else np.ones(birth.shape),
        death=np.clip(2 * (1 - presence), 0.02 if is_final else 0.15, 0.8),
        birth_start=np.where(mean > 0, mean, birth_start),
        row=tracked.row,
        kernels=kernels,
        starts=starts,
        partners=_partners(tracked, baselines),
        walk=np.float64(0.1 if is_final else 0.3),
        wide_share=np.float64(0.4 if is_awkward else 0.05),
        cells=_cells(posterior, baselines),
        archive=Archive.empty(len(presence), form.num_sources, len(form.kernel_names)),
        forms=forms,
    )
    return tuning, tracked
