"""The default basis and priors, chosen from the fitted data by cross-validation in time.

The activation adds up over all events within reach, so a long-lived function that suits one burst
can predict an absurd rate after a larger one. The marginal likelihood does not see that, and
held-out blocks of time do. The candidates are judged by a cheaper model: without states, for the
busiest targets, with all other sources as one, and with a sample of the quadrature's nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.switching.basis import BetaBasis, log_spaced
from hawkes_ppl.models.switching.layout import blocked_points, place_nodes
from hawkes_ppl.models.switching.windows import Spans
from hawkes_ppl.numerics.quadrature import Nodes, systematic_sample

LEAST_EVENTS = 200
_FOLDS = 5
_TARGETS = 3
_MOST_EVENTS = 10_000  # beyond which only some runs of events are used
_RUN = 200  # events
_NODES = 16_000
_RATIO = 3.5  # of the mean lags of neighbouring functions
_FASTEST = 200  # the shortest mean lag is at most the mean inter-event time over this
_MOST_FUNCTIONS = 14
_LEAST_FUNCTIONS = 3
_MOST_POOLED = 100  # weights of one target and state
_SPREADS = 2.0 ** np.arange(-3, 0.6, 0.5)
_WIDE = 3.0  # the standard deviation of an event's effect on the activation, before it is learned
_LOG_RATE_SCALE = 4.0  # the prior standard deviation of log max_rate, in the cheaper model
_BASE_SCALE = 6.0  # and that of its base activation


class _TargetTable(NamedTuple):
    """The events of one target and the nodes."""

    features: Float[np.ndarray, "rows sources basis"]
    weight: Float[np.ndarray, " rows"]  # in mean inter-event times; 0 for an event
    fold: Int[np.ndarray, " rows"]
    state: Int[np.ndarray, " rows"]


class _Fit(NamedTuple):
    """One target's fit to all its rows, under wide priors."""

    table: _TargetTable
    design: Float[np.ndarray, "rows coefficients"]
    mode: Float[np.ndarray, " 1+coefficients"]  # log max_rate, the base activation, the effects
    squares: Float[np.ndarray, "sources basis"]  # the posterior mean of each effect's square


class _Verdict(NamedTuple):
    """How well a basis predicts held-out blocks, and what it suggests for the priors."""

    score: float
    sizes: Float[np.ndarray, " basis"]  # of each function's effects
    base_activation: float


def _families(
    sequences: Sequences,
) -> Iterator[tuple[BetaBasis, Float[np.ndarray, " basis"] | None]]:
    """Yield each family's largest basis, and the mean lags if its first functions are one too."""
    scales = sequences.scales
    usual = BetaBasis.for_events(sequences.items).support
    longest = min(8 * usual, 0.25 / scales.slowest)
    span = np.clip(longest / 2 * max(scales.fast, _FASTEST * scales.mean), _RATIO**2, 1e8)
    count = min(int(np.ceil(np.log(span) / np.log(_RATIO) - 1e-6)) + 1, _MOST_FUNCTIONS)
    means = np.geomspace(longest / 2 / span, longest / 2, count)
    yield log_spaced(longest, means / longest), means
    # Evenly spaced bumps, for influences that are narrow and late.
    for support in sorted({usual, min(2 * usual, longest)}):
        yield BetaBasis(support, [(1 + 4 * k, 37 - 4 * k, 0) for k in range(9)]), None


def _sampled(nodes: Nodes, sequences: Sequences) -> Nodes:
    """Keep nodes systematically, each about in proportion to the events that it may hold."""
    scales = sequences.scales
    size = nodes.weight * (scales.mean + 0.2 / (nodes.place + 1 / scales.fast))
    kept, probability = systematic_sample(size, _NODES)
    return Nodes(nodes.interval[kept], nodes.place[kept], nodes.weight[kept] / probability)


def _tables(sequences: Sequences, basis: BetaBasis, merged: bool) -> list[_TargetTable]:
    """Return each target's rows, with features in units of the functions' heights.

    If `merged`, they are the busiest targets', and the sources are its own and all others.
    """
    spans = Spans(sequences, basis._reach)
    scored = sequences.scored
    num_types = len(sequences.labels)
    index = np.arange(len(spans.begin))
    step = -(-sequences.num_events // _MOST_EVENTS)
    used = (index // _RUN) % step == 0
    lengths = spans.middle - spans.low + spans.quiet
    begins = np.cumsum(lengths) - lengths - spans.low
    nodes = place_nodes(spans, basis, 1)
    nodes = _sampled(Nodes(*(x[used[nodes.interval]] for x in nodes)), sequences)
    quiet = np.flatnonzero(used & (spans.quiet > 0))
    span, offset = spans.locate(sequences.sequence[scored], sequences.times[scored])
    events = Nodes(span[used[span]], offset[used[span]], np.zeros(used[span].sum()))
    parts = events, nodes, Nodes(quiet, np.full(len(quiet), np.inf), spans.quiet[quiet])
    points = Nodes(*map(np.concatenate, zip(*parts, strict=True)))
    slots, blocks = blocked_points(basis, spans.past(), points, 0 * points.interval, 1, 1)
    features = np.empty((len(points.weight), num_types, len(basis)))
    features[slots[slots >= 0]] = blocks.features.mT[slots >= 0, 1:].reshape(
        -1, num_types, len(basis)
    )
    features /= basis._heights
    middle = (spans.middle + spans.quiet / 2)[points.interval]
    elapsed = begins[points.interval] + np.where(np.isinf(points.place), middle, points.place)
    fold = np.minimum(elapsed / lengths.sum() * _FOLDS, _FOLDS - 1).astype(int)
    kinds = sequences.types[scored][used[span]]
    total = features.sum(axis=1)
    busiest = np.argsort(-sequences.counts, kind="stable")[:_TARGETS]
    targets = busiest[np.isin(busiest, kinds)] if merged else np.arange(num_types)

    def table_of(target: int) -> _TargetTable:
        rows = np.append(kinds == target, points.weight[len(kinds) :] > 0)
        both = np.stack([features[rows, target], (total - features[:, target])[rows]], axis=1)
        return _TargetTable(
            features=both[:, :num_types] if merged else features[rows],
            weight=points.weight[rows] * sequences.scales.mean,
            fold=fold[rows],
            state=spans.state[points.interval[rows]],
        )

    return [table_of(target) for target in targets]


def _design(features: Float[np.ndarray, "rows sources basis"]) -> np.ndarray:
    return np.column_stack([np.ones(len(features)), features.reshape(len(features), -1)])


def _scores(x: np.ndarray, design: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood's gradient, and the Fisher information."""
    on = np.exp(-np.logaddexp(0, -design @ x[1:]))
    expected = weight * np.exp(x[0]) * on
    scores = np.column_stack([np.ones(len(on)), design * (1 - on)[:, None]])
    return ((weight == 0) - expected) @ scores, (scores.T * expected) @ scores


def _log_likelihood(x: np.ndarray, design: np.ndarray, weight: np.ndarray) -> float:
    """The first entry of x is the logarithm of `max_rate`, and the others give the activation."""
    logs = x[0] - np.logaddexp(0, -design @ x[1:])
    return float(logs[weight == 0].sum() - weight @ np.exp(np.minimum(logs, 200)))


def _mode(
    x: np.ndarray, design: np.ndarray, weight: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode under centred normal priors, by Fisher scoring, and the precision there."""

    def log_density(x: np.ndarray) -> float:
        return _log_likelihood(x, design, weight) - float(np.square(x / scales).sum()) / 2

    value = log_density(x)
    for _ in range(100):
        gradient, information = _scores(x, design, weight)
        gradient = gradient - x / scales**2
        precision = information + np.diag(scales**-2)
        step = np.linalg.solve(precision, gradient)
        if gradient @ step < 0.05:
            break
        while not (new := log_density(x + step)) >= value and gradient @ step > 1e-9:
            step /= 2
        x = x + step
        value = new
    return x, precision


def _fit(table: _TargetTable, count: int) -> _Fit:
    """Fit one target with the first `count` functions."""
    design = _design(table.features[..., :count])
    scales = np.r_[_LOG_RATE_SCALE, _BASE_SCALE, np.full(design.shape[1] - 1, _WIDE)]
    mode, precision = _mode(0 * scales, design, table.weight, scales)
    squares = np.square(mode) + np.diag(np.linalg.inv(precision))
    return _Fit(table, design, mode, squares[2:].reshape(-1, count))


def _judge(tables: list[_TargetTable], count: int) -> _Verdict:
    """Cross-validate the first `count` functions, under priors that suit their effects' sizes."""
    fits = [_fit(table, count) for table in tables]
    mean_squares = np.vstack([fit.squares for fit in fits]).mean(axis=0)
    sizes = np.clip(1.5 * np.sqrt(mean_squares), 0.01, 2 * _WIDE)
    score = 0.0
    for fit in fits:
        weight = fit.table.weight
        scales = np.r_[_LOG_RATE_SCALE, _BASE_SCALE, np.tile(sizes, len(fit.squares))]
        for held in (fit.table.fold == k for k in range(_FOLDS)):
            mode, _ = _mode(fit.mode, fit.design[~held], weight[~held], scales)
            score += _log_likelihood(mode, fit.design[held], weight[held])
    return _Verdict(score, sizes, float(np.mean([fit.mode[1] for fit in fits])))


def _around_pooled(tables: list[_TargetTable], sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return priors for each state's coefficients, [target, coefficient], about their common ones.

    The states differ by a multiple of the effects' sizes, which maximises the marginal likelihood
    in its normal approximation. The common estimate's own variance is added.
    """
    usual = np.r_[2.0, np.tile(sizes, len(tables))]
    evidence = np.zeros(len(_SPREADS))
    centres = []
    variances = []
    for table in tables:
        design = _design(table.features)
        weight = table.weight
        scales = np.r_[_LOG_RATE_SCALE, _BASE_SCALE, usual[1:]]
        x, precision = _mode(0 * scales, design, weight, scales)
        centres.append(x[1:])
        variances.append(np.diag(np.linalg.inv(precision))[1:])
        for in_state in (table.state == k for k in np.unique(table.state)):
            gradient, information = _scores(x, design[in_state], weight[in_state])
            values, vectors = np.linalg.eigh(information[1:, 1:] * np.outer(usual, usual))
            shrunk = 1 + np.outer(_SPREADS**2, np.maximum(values, 0))
            squares = np.outer(_SPREADS**2, np.square(gradient[1:] * usual @ vectors))
            evidence += np.sum(squares / shrunk - np.log(shrunk), axis=1)
    spread = _SPREADS[evidence.argmax()]
    return np.array(centres), np.sqrt(np.array(variances) + np.square(spread * usual))


def select(sequences: Sequences) -> tuple[BetaBasis, dict[str, dist.Distribution]]:
    """Return the basis that predicts held-out blocks best, and priors on its effects' scales."""
    bases = []
    verdicts = []
    for largest, means in _families(sequences):
        tables = _tables(sequences, largest, merged=True)
        if means is None:
            bases.append(largest)
            verdicts.append(_judge(tables, len(largest)))
            continue
        for count in range(_LEAST_FUNCTIONS, len(largest) + 1):
            support = min(largest.support, 8 * means[count - 1])
            bases.append(log_spaced(support, means[:count] / support))
            verdicts.append(_judge(tables, count))
    # Each function's prior is estimated from the held-out blocks too, which costs 1, as in the AIC.
    best = max(range(len(bases)), key=lambda k: verdicts[k].score - len(bases[k]))
    basis = bases[best]
    sizes = verdicts[best].sizes
    size = len(sequences.labels)
    centres = np.r_[verdicts[best].base_activation, 0 * sizes][None]
    scales = np.r_[3.0, sizes][None]
    if sequences.num_states > 1 and size * len(basis) <= _MOST_POOLED:
        centres, scales = _around_pooled(_tables(sequences, basis, merged=False), sizes)
    # Rounded, so that a checkpoint finds the same priors on a machine that sums in another order.
    scales = 2 ** (np.round(2 * np.log2(scales)) / 2)
    centres = np.round(2 * centres / scales) * scales / 2

    def of_weights(values: Float[np.ndarray, "#target coefficients"]) -> np.ndarray:
        return values[:, 1:].reshape(1, len(values), -1, len(basis)) / basis._heights

    return basis, {
        "base_activation": dist.Normal(centres[None, :, 0], scales[None, :, 0]),
        "weights": dist.Normal(of_weights(centres), of_weights(scales)),
    }
