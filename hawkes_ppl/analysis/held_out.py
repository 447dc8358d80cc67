"""Held-out log-likelihoods in parts that are nearly independent, so that they have an error."""

import numpy as np
from jax import random
from jaxtyping import Float
from scipy.special import logsumexp

from hawkes_ppl.events import Sequences
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.parameters import each_draw
from hawkes_ppl.numerics.precision import Seed, as_key, in_float64

Parts = Float[np.ndarray, "block sequence"]
Cuts = Float[np.ndarray, "block-1 sequence"]

_LEAST_PARTS = 8
_MOST_PARTS = 20
_UNSEEN_COUNT = 0.5  # stands in for the events of a type or an edge that was never seen
_MOST_EXPOSURE_RATIO = 1000  # the whole duration over the least exposure that a type is given


def cut(sequences: Sequences, at_events: bool) -> Cuts:
    """Return the time at which each block but the last ends.

    `at_events` moves each end back to the last event, which is where a particle filter stands.
    """
    parts = np.clip(np.sqrt(sequences.num_events), _LEAST_PARTS, _MOST_PARTS)
    shares = np.linspace(0, 1, int(np.ceil(parts / len(sequences))) + 1)[1:-1, None]
    cuts = sequences.starts + shares * (sequences.ends - sequences.starts)
    if at_events:
        for column, events in enumerate(sequences._by_row):
            num_earlier = events.times.searchsorted(cuts[:, column], "right")
            last_times = np.append(events.start, events.times)[num_earlier]
            cuts[:, column] = [events._border_before(time) for time in last_times]
    return cuts


def _until(sequences: Sequences, ends: Float[np.ndarray, " sequence"]) -> Sequences:
    """Return the sequences cut off at `ends`, padded as the whole ones to share a compilation."""
    parts = [events.split(at=end)[0] for events, end in zip(sequences, ends, strict=True)]
    return Sequences(
        parts,
        sequences.labels,
        state_labels=sequences.state_labels,
        _min_events=sequences._size,
    )


def _increments(
    running: Float[np.ndarray, "draw block sequence"],
) -> Float[np.ndarray, "draw block sequence"]:
    """Turn the log-likelihoods up to the end of each block into those of the blocks."""
    with np.errstate(invalid="ignore"):  # after an impossible event
        return np.where(np.isneginf(running), -np.inf, np.diff(running, axis=1, prepend=0))


@in_float64
def predictive(model: Model, draws: Params, sequences: Sequences, cuts: Cuts, seed: Seed) -> Parts:
    """Return the log of each block's likelihood given all before it, averaged over the draws."""
    latent = model._capabilities(sequences).latent
    if latent:
        rows = sequences._by_row
        # The position of each sequence's first row after its history.
        firsts = np.searchsorted(rows.sequence, np.arange(len(sequences)))
        firsts += [
            len(whole) - len(events) for whole, events in zip(rows.wholes, rows, strict=True)
        ]
        counts_by_sequence = [
            [len(events.split(at=end)[0]) for end in ends]
            for events, ends in zip(rows, cuts.T, strict=True)
        ]
        counts = np.array(counts_by_sequence, int).T
        last_events = np.where(counts > 0, firsts + counts - 1, -1)
        by_draw = []
        for index, params in enumerate(each_draw(draws)):
            key = random.fold_in(as_key(seed), index)[None]
            filtered = latent.particle_filter(params, key, NUM_PARTICLES)
            at_cuts = np.append(filtered.by_event[0], 0)[last_events]
            by_draw.append(np.vstack([at_cuts, filtered.by_sequence]))
        running = np.stack(by_draw)
    else:
        windows = [*(_until(sequences, ends) for ends in cuts), sequences]
        running = np.stack([model._log_likelihoods(draws, window) for window in windows], axis=1)
    return logsumexp(_increments(running), axis=0) - np.log(len(running))


def poisson(
    model: Model, fitted: Sequences, sequences: Sequences, cuts: Cuts, area: float = 1.0
) -> Parts:
    """Return each block's log-likelihood under a constant rate for each type, edge or place.

    That is Σ log(rate/area) over the events, less Σ rate·(time observed) over the types or edges.
    Half an event stands in for a type or an edge that was never seen.
    """
    fitted_processes, fitted_names = model._counting_processes(fitted._by_row)
    rows = sequences._by_row
    processes, names = model._counting_processes(rows)
    seen = np.append(fitted._tally(fitted_processes, len(fitted_names)), 0)
    typed = sequences.destinations is None
    watched = (
        np.maximum(fitted.exposures, fitted.duration / _MOST_EXPOSURE_RATIO)
        if typed
        else fitted.duration
    )
    rates = np.maximum(seen[fitted_names.get_indexer(names)], _UNSEEN_COUNT) / watched
    multiplicity = 1 if sequences._multiplicity is None else sequences._multiplicity
    logs = multiplicity * np.log(rates / area)[processes] + sequences._log_volumes_by_row
    by_sequence = np.split(logs[rows.scored], np.cumsum(list(map(len, rows))))
    running = []
    for window in [*(_until(rows, ends) for ends in cuts), rows]:
        log_likelihoods = []
        for events, log_rates in zip(window, by_sequence, strict=False):
            gaps = events._gaps
            in_gaps = rates[gaps.type] @ (gaps.high - gaps.low)
            expected = rates.sum() * (events.end - events.start) - in_gaps
            log_likelihoods.append(log_rates[: len(events)].sum() - expected)
        running.append(log_likelihoods)
    return _increments(np.array([running]))[0]


def standard_error(differences: Parts) -> float:
    """Return the standard error of the sum, allowing for positive correlation of neighbours.

    With n centred parts d, its square is n/(n − 1)·(Σ d[k]² + max(Σ d[k]·d[k−1], 0)).
    """
    if not np.isfinite(differences).all():
        return np.inf
    centred = differences - differences.mean()
    variance = np.sum(centred**2) + max(np.sum(centred[1:] * centred[:-1]), 0)
    return float(np.sqrt(variance * centred.size / (centred.size - 1)))
