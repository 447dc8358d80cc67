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
_PARTS = 20


def cut(sequences: Sequences, at_events: bool) -> Cuts:
    """Return the time at which each block but the last ends.

    `at_events` moves each end back to the last event, which is where a particle filter stands.
    """
    parts = np.clip(np.sqrt(sequences.num_events), _LEAST_PARTS, _PARTS)
    shares = np.linspace(0, 1, int(np.ceil(parts / len(sequences))) + 1)[1:-1, None]
    cuts = sequences.starts + shares * (sequences.ends - sequences.starts)
    for own, events in zip(cuts.T, sequences, strict=True) if at_events else ():
        own[:] = np.append(events.start, events.times)[events.times.searchsorted(own, "right")]
        own[:] = list(map(events._border_before, own))
    return cuts


def _until(sequences: Sequences, ends: Float[np.ndarray, " sequence"]) -> Sequences:
    parts = [events.split(at=end)[0] for events, end in zip(sequences, ends, strict=True)]
    return Sequences(
        parts,
        sequences.labels,
        state_labels=sequences.state_labels,
        _min_events=len(sequences.times),
    )


def _increments(running: Float[np.ndarray, "draw block sequence"]) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # after an impossible event
        return np.where(np.isneginf(running), -np.inf, np.diff(running, axis=1, prepend=0))


@in_float64
def predictive(model: Model, draws: Params, sequences: Sequences, cuts: Cuts, seed: Seed) -> Parts:
    """Return the log of each block's likelihood given all before it, averaged over the draws."""
    if latent := model._capabilities(sequences).latent:
        firsts = np.searchsorted(sequences.sequence, np.arange(len(sequences)))
        firsts += [len(w) - len(e) for w, e in zip(sequences.wholes, sequences, strict=True)]
        pairs = zip(sequences, cuts.T, strict=True)
        counts = np.array([[len(x.split(at=end)[0]) for end in own] for x, own in pairs], int).T
        places = np.where(counts > 0, firsts + counts - 1, -1)
        each = []
        for index, params in enumerate(each_draw(draws)):
            key = random.fold_in(as_key(seed), index)[None]
            found = latent.particle_filter(params, key, NUM_PARTICLES)
            each.append(np.vstack([np.append(found.by_event[0], 0)[places], found.by_sequence]))
        running = np.stack(each)
    else:
        windows = [*(_until(sequences, ends) for ends in cuts), sequences]
        running = np.stack([model._log_likelihoods(draws, own) for own in windows], axis=1)
    return logsumexp(_increments(running), axis=0) - np.log(len(running))


def poisson(
    model: Model, fitted: Sequences, sequences: Sequences, cuts: Cuts, area: float = 1.0
) -> Parts:
    """Return each block's log-likelihood under a constant rate for each type, edge or place.

    Half an event stands in for a type or an edge that was never seen.
    """
    own, known = model._counting_processes(fitted)
    processes, names = model._counting_processes(sequences)
    seen = np.append(np.bincount(own[fitted.scored], minlength=len(known)), 0)
    typed = sequences.destinations is None
    watched = np.maximum(fitted.exposures, fitted.duration / 1000) if typed else fitted.duration
    rates = np.maximum(seen[known.get_indexer(names)], 0.5) / watched
    logs = (np.log(rates / area)[processes] + sequences._log_volumes)[sequences.scored]
    by_sequence = np.split(logs, np.cumsum(list(map(len, sequences))))
    running = []
    for window in [*(_until(sequences, ends) for ends in cuts), sequences]:
        each = []
        for events, own_logs in zip(window, by_sequence, strict=False):
            kind, low, high = events._gaps
            expected = rates.sum() * (events.end - events.start) - rates[kind] @ (high - low)
            each.append(own_logs[: len(events)].sum() - expected)
        running.append(each)
    return _increments(np.array([running]))[0]


def standard_error(differences: Parts) -> float:
    """Return the standard error of the sum, allowing for positive correlation of neighbours."""
    if not np.isfinite(differences).all():
        return np.inf
    centred = differences - differences.mean()
    variance = np.sum(centred**2) + max(np.sum(centred[1:] * centred[:-1]), 0)
    return float(np.sqrt(variance * centred.size / (centred.size - 1)))
