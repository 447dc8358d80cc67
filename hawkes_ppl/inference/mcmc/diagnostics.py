"""Convergence diagnostics of Markov chains, for many entries at once.

They are the rank-normalised split R-hat and the effective sample sizes of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), and equal ArviZ's to rounding.
"""

import functools
from collections.abc import Iterator
from math import log

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Draws = Float[np.ndarray, "chain draw entry"]
Chains = Float[np.ndarray, "entry chain draw"]
Entries = Float[np.ndarray, " entry"]

_NAMES = ("ess_bulk", "ess_tail", "mcse_mean", "r_hat")
_LEAST_DRAWS = 4
_FEW_QUANTITIES = 50
_BLOCK_SIZE = 2**15  # numbers in a block of entries, so that its arrays stay in the cache
_DIRECT_LAGS = (8, 32)  # for so few lags, dot products are faster than a Fourier transform


def diagnose(draws: Draws, *, sparse: bool = False) -> dict[str, Entries]:
    """Return each entry's `ess_bulk`, `ess_tail`, `mcse_mean` and `r_hat`.

    One chain is read as two halves. All four are NaN for chains of fewer than four draws, and for
    an entry with a NaN. An entry that never moves has an R-hat of NaN, which marks a stuck sampler.

    Args:
        sparse: Whether the posterior has point masses at 0. An entry that is always 0 then has an
            R-hat of 1.
    """
    table = np.full((len(_NAMES), draws.shape[2]), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for entries, chains in _blocks(draws):
            table[:, entries] = _diagnose_block(chains, sparse)
    return dict(zip(_NAMES, table, strict=True))


def r_hat_limit(num_judged: int) -> float:
    """Return the R-hat below which chains count as agreeing, if so many quantities are judged.

    It is 1.01 for up to 50. Among n quantities that mix equally well the largest R-hat − 1 grows
    like log n, and so does the limit: to 1.018 for a thousand. A stuck chain gives 1.1 or more.
    """
    return 1 + 0.01 * max(log(max(num_judged, 1)) / log(_FEW_QUANTITIES), 1)


def ess_bulk(draws: Draws) -> Entries:
    """Return each entry's bulk effective sample size. A constant's is the number of draws."""
    sizes = np.full(draws.shape[2], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for entries, chains in _blocks(draws):
            scores, _ = _normal_scores(_split(chains))
            sizes[entries] = _ess(scores)
    return sizes


def _blocks(draws: Draws) -> Iterator[tuple[np.ndarray, Chains]]:
    """Yield the entries that can be diagnosed, some at a time, with their positions."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, draws.shape[2])
    if draws.shape[1] < _LEAST_DRAWS:
        return
    width = max(_BLOCK_SIZE // (len(draws) * draws.shape[1]), 1)
    for first in range(0, draws.shape[2], width):
        # Gathering the block before transposing it reads the large array only once.
        block = np.ascontiguousarray(draws[..., first : first + width], float)
        chains = np.ascontiguousarray(block.transpose(2, 0, 1))
        valid = np.flatnonzero(~np.isnan(chains).any(axis=(1, 2)))
        if len(valid):
            yield first + valid, chains if len(valid) == len(chains) else chains[valid]


def _diagnose_block(chains: Chains, sparse: bool) -> tuple[Entries, ...]:
    halves = _split(chains)
    size = chains[0].size
    scores, ordered = _normal_scores(halves)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded, _ = _normal_scores(np.abs(halves - median[:, None, None]))
    r_hat = np.fmax(_r_hat(scores), _r_hat(folded))  # constant folded values give NaN
    if sparse:
        r_hat[(ordered[:, 0] == 0) & (ordered[:, -1] == 0)] = 1

    if halves[0].size < size:  # quantiles count the middle draw, which the halves leave out
        ordered = np.sort(chains.reshape(len(chains), size))
    quantiles = (ordered[:, (size - 1) * percent // 100, None, None] for percent in (5, 95))
    lower, upper = (_ess((halves <= quantile).astype(float)) for quantile in quantiles)

    # A power of two changes no digit, and keeps the squares of tiny rates from underflowing.
    scale = np.ldexp(1.0, np.frexp(np.abs(ordered[:, [0, -1]]).max(axis=1))[1] - 1)
    scaled = (chains - median[:, None, None]) / scale[:, None, None]
    _, mean_square, _ = _center(scaled.reshape(len(chains), 1, size))
    variance = mean_square * size / (size - 1)
    mcse = scale * np.sqrt(variance / _ess(_split(scaled)))
    return _ess(scores), np.minimum(lower, upper), mcse, r_hat


def _split(chains: Chains) -> Chains:
    """Return the halves of each chain as chains, without the middle draw of an odd number."""
    entries, count, length = chains.shape
    if length % 2:
        chains = np.delete(chains, length // 2, axis=2)
    return chains.reshape(entries, 2 * count, length // 2)


@functools.lru_cache(maxsize=1)
def _score_table(size: int) -> Float[np.ndarray, " rank"]:
    """Return Blom's normal scores of the ranks 1, 1.5, 2, ..., `size`."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(chains: Chains) -> tuple[Chains, Float[np.ndarray, "entry rank"]]:
    """Return the normal scores of the ranks, which ties share, and each entry's sorted draws."""
    values = chains.reshape(len(chains), -1)
    size = values.shape[1]
    table = _score_table(values.shape[1])
    order = np.argsort(values)
    order += np.arange(0, values.size, size)[:, None]
    ordered = values.take(order)
    scores = np.empty(values.size)
    differs = np.ones(values.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=differs[:, 1:])
    if differs.all():
        scores[order] = table[::2]
    else:
        starts = np.flatnonzero(differs)
        counts = np.diff(starts, append=values.size)
        twice_ranks = 2 * (starts - starts // size * size) + counts - 1
        scores[order.ravel()] = table.take(twice_ranks).repeat(counts)
    return scores.reshape(chains.shape), ordered


def _center(chains: Chains) -> tuple[Chains, Entries, Float[np.ndarray, "entry chain"]]:
    """Return the deviations from each chain's mean, their mean square, and those means."""
    means = chains.mean(axis=2)
    centered = chains - means[..., None]
    return centered, np.vecdot(centered, centered).mean(axis=1) / chains.shape[2], means


def _r_hat(chains: Chains) -> Entries:
    _, within, means = _center(chains)
    length = chains.shape[2]
    return np.sqrt((1 + means.var(axis=1, ddof=1) / within) * (length - 1) / length)


def _autocovariances(centered: Chains, lags: int) -> Float[np.ndarray, "entry lag"]:
    """Return the first autocovariances, averaged over the chains."""
    _, count, length = centered.shape
    if lags <= _DIRECT_LAGS[-1]:
        sums = [np.vecdot(centered[..., k:], centered[..., : length - k]) for k in range(lags)]
        return np.sum(sums, axis=2).T / (count * length)
    padded = min(odd << (2 * length // odd).bit_length() for odd in (1, 3, 5))
    spectrum = np.fft.rfft(centered, padded).view(float)
    squares = np.einsum("ecf,ecf->ef", spectrum, spectrum)
    return np.fft.irfft(squares[:, ::2] + squares[:, 1::2], padded)[:, :lags] / (count * length)


def _ess(chains: Chains) -> Entries:
    """Return the effective sample sizes, with more lags only for the entries that need them."""
    centered, within, means = _center(chains)
    length = chains.shape[2]
    size = chains[0].size
    pooled = within + means.var(axis=1, ddof=1)
    most = 2 * max((length - 1) // 2, 1)
    times = np.where(pooled == 0, 1.0, np.nan)
    pending = np.flatnonzero(pooled > 0)
    for lags in (*(few for few in _DIRECT_LAGS if few < most), most):
        if not len(pending):
            break
        unfinished = centered if len(pending) == len(centered) else centered[pending]
        gaps = within[pending, None] * length / (length - 1) - _autocovariances(unfinished, lags)
        estimates, ended = _autocorrelation_times(1 - gaps / pooled[pending, None])
        times[pending] = np.maximum(estimates, 1 / np.log10(size))
        pending = pending[~ended]
    return size / times


def _autocorrelation_times(
    correlations: Float[np.ndarray, "entry lag"],
) -> tuple[Entries, np.ndarray]:
    """Sum Geyer's initial monotone sequence, and say whether it ended within these lags."""
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    ended = (pairs <= 0).any(axis=1)
    last = np.where(ended, (pairs <= 0).argmax(axis=1), pairs.shape[1] - 1)
    before = np.arange(pairs.shape[1]) < last[:, None]
    total = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=before)
    # The even lag of the last pair lowers the estimate's variance for antithetic chains.
    rows = np.arange(len(pairs))
    even = correlations[rows, 2 * last]
    return 2 * total - 1 + np.where(pairs[rows, last] < 0, np.maximum(even, 0), even), ended
