"""Residuals by time rescaling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.events.rows import MARKS
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.estimate import NUM_PARTICLES, filter_keys
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key, in_float64

_MOST_FOR_EXACT_TAIL = 10_000  # events
_MOST_LAGS = 10  # of the Ljung-Box test
_EVENTS_PER_LAG = 10
_CONSTANT = 1e-20  # a variance below which values count as equal


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Under the right model, the intensity integrated between events is a unit exponential.

    The last inter-event time of each sequence is censored, and long ones are censored most often.
    So the tests lay several sequences end to end, in the rescaled time of each type.

    Rounded times are first drawn from their posterior. Large counts, and those of
    `DiscreteHawkes`, have a residual for each bin instead: minus the logarithm of the probability
    of so small a count.

    Attributes:
        rescaled: For each event in order, the intensity of its type or edge integrated since
            the last event of that, which may be in the history, or else since the start. Time
            in a gap of that type is left out.
        tested: False for an event at the very start: it has no inter-event time.
        standard_errors: Of `rescaled`, where particle filters estimate it; otherwise None.
    """

    rescaled: Float[np.ndarray, " events"]
    tested: Bool[np.ndarray, " events"]
    standard_errors: Float[np.ndarray, " events"] | None
    _counting_processes: Int[np.ndarray, " events"]
    _names: pd.Index
    _waits: Float[np.ndarray, " tested"]  # what the tests use
    _of_bins: bool = False

    @property
    def _of_what(self) -> str:
        return "counts" if self._of_bins else "events"

    @property
    def p_values(self) -> Float[np.ndarray, " events"]:
        """exp(−rescaled): uniform under the model, near 0 after a silence, near 1 in a burst."""
        return np.exp(-self.rescaled)

    @property
    def ks(self) -> float:
        """The Kolmogorov-Smirnov distance of the p-values from the uniform distribution."""
        if not self.tested.any():
            raise ValueError("There is no event after the window's start, so nothing to test.")
        size = len(self._waits)
        excess = np.arange(1, size + 1) / size - np.sort(np.exp(-self._waits))
        return float(max(excess.max(), 1 / size - excess.min()))

    def _correlations(self) -> pd.DataFrame:
        return _ljung_box(np.exp(-self._waits), self._counting_processes[self.tested])

    def summary(self) -> pd.DataFrame:
        """Return the tests for each type, or each edge, that has events.

        `autocorrelation` is between successive p-values, and `independence_p_value` is the
        Ljung-Box test over up to 10 lags; both need 10 events.
        """
        from scipy.stats import chi2, kstwo

        processes = self._counting_processes[self.tested]
        ks = _distances(np.exp(-self._waits), processes)
        events = np.bincount(processes)[ks.index]
        serial = self._correlations().reindex(ks.index)
        columns = {
            "events": events,
            "ks": ks.to_numpy(),
            "ks_p_value": kstwo.sf(ks, events),
            "autocorrelation": serial["first"].to_numpy(),
            "independence_p_value": chi2.sf(serial["statistic"], serial["lags"]),
        }
        return pd.DataFrame(columns, self._names[ks.index])

    @property
    def independence_p_value(self) -> float:
        """The Ljung-Box test of all types or edges together; NaN if none has 10 events."""
        serial = self._correlations()
        lags = serial["lags"].sum()
        return float(special.chdtrc(lags, serial["statistic"].sum())) if lags else np.nan

    @property
    def _ks_tail_bound(self) -> float:
        """Twice the one-sided p-value: which is `ks_p_value` where that is small.

        It spares a printed fit the slow import of `scipy.stats`. For many events the one-sided
        p-value is exp(−(6·n·D + 1)²/(18·n)) (Maag and Dicaire, 1971).
        """
        size = int(self.tested.sum())
        if size > _MOST_FOR_EXACT_TAIL:
            return 2 * float(np.exp(-((6 * size * self.ks + 1) ** 2) / (18 * size)))
        return 2 * float(special.smirnov(size, self.ks))

    @property
    def ks_p_value(self) -> float:
        """The Kolmogorov-Smirnov test's p-value. It is too high on the data that were fitted."""
        from scipy.stats import kstwo

        return float(kstwo.sf(self.ks, self.tested.sum()))

    def __repr__(self) -> str:
        test = f", ks={self.ks:.4f}, ks_p_value={self.ks_p_value:.3g}" if self.tested.any() else ""
        return f"Residuals({len(self.rescaled):,} {self._of_what}{test})"


def _distances(
    p_values: Float[np.ndarray, " events"], groups: Int[np.ndarray, " events"]
) -> pd.Series:
    """Return the Kolmogorov-Smirnov distance within each group."""
    grouped = pd.Series(p_values).groupby(groups)
    size = grouped.transform("size")
    excess = grouped.rank(method="first") / size - p_values
    return pd.Series(np.maximum(excess, 1 / size - excess)).groupby(groups).max()


def _ljung_box(
    values: Float[np.ndarray, " events"], groups: Int[np.ndarray, " events"]
) -> pd.DataFrame:
    """Return each large group's first autocorrelation, Ljung-Box statistic and number of lags.

    Each lag is standardised by its exact moments over the orders of the group's values. The usual
    moments are off by a share of 1/size, which adds up over the thousands of edges of a graph.
    """
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    values = values[order]
    groups = groups[order]
    centred = values - (np.bincount(groups, values) / np.maximum(sizes, 1))[groups]
    squares = np.bincount(groups, centred**2)
    lags = np.minimum(sizes // _EVENTS_PER_LAG, _MOST_LAGS)
    used = np.flatnonzero((lags > 0) & (squares > _CONSTANT * sizes))
    correlations = np.zeros((_MOST_LAGS, len(used)))
    steps = np.arange(1, _MOST_LAGS + 1)[:, None]
    for lag in range(1, 1 + lags.max(initial=0)):
        products = centred[lag:] * centred[:-lag] * (groups[lag:] == groups[:-lag])
        covariance = np.bincount(groups[lag:], products, len(sizes))
        correlations[lag - 1] = covariance[used] / squares[used]
    fourth = np.bincount(groups, centred**4)[used] / squares[used] ** 2
    mean, variance = _permutation_moments(
        sizes[used].astype(float), np.minimum(steps, lags[used]), fourth
    )
    statistic = np.sum((steps <= lags[used]) * (correlations - mean) ** 2 / variance, axis=0)
    return pd.DataFrame(
        {"first": correlations[0], "statistic": statistic, "lags": lags[used]}, used
    )


def _permutation_moments(
    size: Float[np.ndarray, " groups"],
    lag: Int[np.ndarray, "lags groups"],
    fourth: Float[np.ndarray, " groups"],
) -> tuple[Float[np.ndarray, "lags groups"], Float[np.ndarray, "lags groups"]]:
    """Return the mean and the variance of an autocorrelation over all orders of the values.

    `fourth` is the sum of the centred values' fourth powers, over their squared sum of squares.
    """
    products = size - lag
    overlapping = 2 * (size - 2 * lag)
    pairs = size * (size - 1)
    disjoint = products * (products - 1) - overlapping
    square = products * (1 - fourth) + overlapping * (2 * fourth - 1) / (size - 2)
    square += disjoint * (3 - 6 * fourth) / ((size - 2) * (size - 3))
    return -products / pairs, square / pairs - (products / pairs) ** 2


def increments(
    integrals: Float[np.ndarray, "runs events"],
    processes: Int[np.ndarray, " events"],
    sequence: Int[np.ndarray, " events"],
) -> Float[np.ndarray, "runs events"]:
    """Turn compensators since the start into those since the same process's last event."""
    order = np.lexsort((processes, sequence))
    follows = (np.diff(processes[order]) == 0) & (np.diff(sequence[order]) == 0)
    rescaled = integrals.copy()
    rescaled[:, order[1:][follows]] -= integrals[:, order[:-1][follows]]
    return np.maximum(rescaled, 0)


def _closed(events: Events, sequences: Sequences) -> Events:
    """Add an event of each type at the end, which excites nothing and reads the compensator.

    It needs marks that the model takes: those of the last event, or else of any in the `sequences`.
    """
    num_types = len(events.labels)
    columns = {
        "times": np.append(events.times, np.full(num_types, events.end)),
        "types": np.append(events.types, np.arange(num_types)),
    }
    if events.states is not None:
        last_state = events._final().initial or 0
        columns["states"] = np.append(events.states, np.full(num_types, last_state))
    marked = events if len(events) else sequences
    for name in ("jumps", *MARKS):
        marks = getattr(marked, name)
        if marks is not None:
            marks = np.concatenate([marks[: len(events)], np.repeat(marks[-1:], num_types, axis=0)])
        columns[name] = marks
    return events._replace(**columns, _parents=None)


def _end_to_end(
    integrate: Callable[[Sequences], Float[np.ndarray, "runs events"]],
    sequences: Sequences,
    integrals: Float[np.ndarray, " events"],
) -> Float[np.ndarray, " events"]:
    """Return the compensator at each event in a window, with all the windows joined."""

    def at_ends(windows: list[Events]) -> Float[np.ndarray, "sequence type"]:
        wholes = [_closed(window._with_history(), sequences) for window in windows]
        closed = Sequences(wholes, sequences.labels)
        places = np.cumsum(list(map(len, closed)))[:, None] + np.arange(-len(closed.labels), 0)
        return integrate(closed).mean(axis=0)[places]

    ends = at_ends(sequences.items)
    starts = np.zeros_like(ends)
    later = [k for k, events in enumerate(sequences) if events.history is not None]
    if later:
        starts[later] = at_ends([sequences.items[k].history for k in later])  # type: ignore[misc]
    offsets = np.cumsum(ends - starts, axis=0) - ends
    return (integrals + offsets[sequences.sequence, sequences.types])[sequences.scored]


def _of_bins(rescaled: Float[np.ndarray, "bin type"], names: pd.Index) -> Residuals:
    values = rescaled[~np.isnan(rescaled)]
    _, types = np.nonzero(~np.isnan(rescaled))
    return Residuals(
        rescaled=values,
        tested=np.ones(len(values), bool),
        standard_errors=None,
        _counting_processes=types,
        _names=names,
        _waits=values,
        _of_bins=True,
    )


@in_float64
def residuals(
    model: Model,
    params: Params | list[Params],
    sequences: Sequences,
    seed: Seed = 0,
    num_particles: int = NUM_PARTICLES,
) -> Residuals:
    """Return the residuals of the scored events, with the compensator averaged over any draws."""
    draws = params if isinstance(params, list) else [params]
    capabilities = model._capabilities(sequences)
    rounding = capabilities.rounding
    # If the model holds, the residuals under one draw are exact; an average would be too good.
    middle = draws[len(draws) // 2]
    if capabilities.counts:
        by_bin = capabilities.counts.residuals(middle, as_generator(seed))
        return _of_bins(by_bin, label_index(sequences.labels, "type"))
    if rounding and rounding.bin_residuals:
        by_bin = np.mean([rounding.bin_residuals(draw) for draw in draws], axis=0)
        return _of_bins(by_bin, label_index(sequences.labels, "type"))
    if rounding:
        return residuals(model, middle, rounding.complete(middle, as_key(seed)))

    def integrate(windows: Sequences) -> Float[np.ndarray, "runs events"]:
        """Return the compensator at each event, under each draw or run of the particle filter."""
        latent = model._capabilities(windows).latent
        if not latent:
            return np.stack([model.compensator(draw, windows) for draw in draws])
        size = check_count("num_particles", num_particles, least=2)
        keys = filter_keys(seed)
        if len(draws) == 1:
            return latent.particle_filter(draws[0], keys, size).compensator
        thinned = draws[:: max(len(draws) // len(keys), 1)]
        return np.vstack(
            [
                latent.particle_filter(draw, key[None], size).compensator
                for draw, key in zip(thinned, keys, strict=False)
            ]
        )

    wholes = Sequences(sequences.wholes, sequences.labels)
    integrals = integrate(wholes)
    processes, names = model._counting_processes(wholes)
    scored = sequences.scored
    tested = wholes.times > wholes.starts[wholes.sequence]
    runs = increments(integrals, processes, wholes.sequence)[:, scored]
    errors = None
    if len(runs) > 1 and capabilities.latent:
        errors = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    processes = processes[scored]
    tested = tested[scored]
    waits = runs.mean(axis=0)[tested]
    if len(sequences) > 1 and sequences.destinations is None and tested.any():
        joined = _end_to_end(integrate, sequences, integrals.mean(axis=0))[tested]
        waits = increments(joined[None], processes[tested], np.zeros(len(joined), int))[0]
    return Residuals(runs.mean(axis=0), tested, errors, processes, names, waits)
