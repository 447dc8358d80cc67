"""Whether a rate that varies slowly explains the counts as well as excitation does.

The events are counted in bins, and an autoregression stands for excitation under any kernel. Each
alternative adds regressors to it. The check needs no model, and its cost hardly grows with the
events.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.events.rows import Repeated, tally
from hawkes_ppl.models.timeline import Timeline
from hawkes_ppl.numerics.autoregression import Autoregression, cosines, lagged_means

Cause = Literal["time", "time since the start", "sequence", "earlier events"]

LEAST_EVENTS = 50
_EVENTS_PER_BIN = 3
_MOST_BINS = 512
_LEAST_BINS = 8  # of a typical sequence
_LEAST_SEQUENCES = 5  # from which their differences and their starts are examined
_MOST_COSINES = 64
_MOST_CHANGE_POINTS = 6
_LEAST_STEP = 4.0  # what one must add to the log-likelihood, to be tried
_VARIANCE_RATIOS = np.geomspace(1, 4.0**7, 8)  # of a trend's prior to the noise
_OUTLYING = 8.0  # times the 90% quantile of the squared errors
_MOST_TYPES = 4  # that are examined one by one


class Alternatives(NamedTuple):
    """Other explanations of the counts, each under several priors.

    Attributes:
        causes: What the rate varies with, or else the unobserved events before each window.
        gains: Each one's log Bayes factor over excitation alone, plus its prior's log weight.
        branching: The branching ratio that remains under each.
        alone: The branching ratio without any.
    """

    causes: np.ndarray
    gains: Float[np.ndarray, " alternatives"]
    branching: Float[np.ndarray, " alternatives"]
    alone: float

    def averaged(self, cause: Cause, below: float = np.inf) -> tuple[float, float]:
        """Return the log Bayes factor and the mean branching, of those with less than `below`."""
        chosen = (self.causes == cause) & (self.branching < below)
        if not chosen.any():
            return -np.inf, self.alone
        total = np.logaddexp.reduce(self.gains[chosen])
        return float(total), max(
            float(np.exp(self.gains[chosen] - total) @ self.branching[chosen]), 0
        )

    def gain(self, cause: Cause) -> float:
        """Return the log Bayes factor of all the explanations by one cause together."""
        gain, _ = self.averaged(cause)
        return gain


class Bins(NamedTuple):
    """Equal bins within each window. What is left over at a window's end is left out."""

    begins: Float[np.ndarray, " bins"]
    width: float
    sequence: Int[np.ndarray, " bins"]
    age: Int[np.ndarray, " bins"]  # the position in the sequence

    @classmethod
    def of(cls, line: Timeline, num_events: int) -> "Bins":
        """Choose the bins for so many events. Each holds whole intervals of rounded times."""
        durations = line.ends - line.starts
        width = durations.sum() / np.clip(num_events // _EVENTS_PER_BIN, 1, _MOST_BINS)
        width = max(
            min(width, np.median(durations) / _LEAST_BINS), durations.sum() / 16 / _MOST_BINS
        )
        if line.lengths is not None:
            length = Repeated(line.lengths, line.multiplicity).mean()
            width = np.ceil(width / length) * length
        sizes = (durations / width + 1e-6).astype(int)
        sequence = np.repeat(np.arange(len(sizes)), sizes)
        age = np.arange(len(sequence)) - (np.cumsum(sizes) - sizes)[sequence]
        return cls(line.starts[sequence] + age * width, float(width), sequence, age)

    def counts(self, line: Timeline, kind: int | None) -> Float[np.ndarray, " bins"]:
        """Count the events of one type, or of all."""
        of_type = slice(None) if kind is None else line.types == kind
        times = line.times[of_type]
        order: slice | np.ndarray = slice(None)
        if line.lengths is not None:
            middles = times + line.lengths[of_type] / 2
            order = np.argsort(middles, kind="stable")
            times = middles[order]
        num_before = times.searchsorted([self.begins, self.begins + self.width])
        if line.multiplicity is not None:
            num_before = np.append(0, np.cumsum(line.multiplicity[of_type][order]))[num_before]
        return 1.0 * (num_before[1] - num_before[0])

    def observed(self, line: Timeline, kind: int | None) -> Bool[np.ndarray, " bins"]:
        """Return the bins that no gap of one type, or of any, overlaps."""
        of_type = slice(None) if kind is None else line.gaps.type == kind
        low = np.sort(line.gaps.low[of_type])
        high = np.sort(line.gaps.high[of_type])
        margin = self.width / 100
        opened = low.searchsorted(self.begins + self.width - margin)
        return opened == high.searchsorted(self.begins + margin)

    def shape(self, line: Timeline, kind: int | None) -> Float[np.ndarray, " bins"]:
        """Return the baseline's mean over each bin, relative to that over all."""
        rates = line.rates.sum(axis=0) if kind is None else line.rates[kind % len(line.rates)]
        low, high = line.integral(rates, np.stack([self.begins, self.begins + self.width]))
        return (high - low) / np.mean(high - low) if np.any(high > low) else np.ones(len(low))

    def clock_times(self, line: Timeline) -> Float[np.ndarray, " bins"]:
        """Return the middles on the data's own clock."""
        return line.origins[self.sequence] + (self.age + 0.5) * self.width


def _trend_priors(count: int) -> Float[np.ndarray, "priors count"]:
    """Return variance ratios for the cosines: flat up to some frequency, and then falling."""
    frequencies = np.arange(1, count + 1)
    corners = count / 2.0 ** np.arange(max(int(np.log2(count)), 1) + 1)
    spectra = 1 / (1 + (frequencies / corners[:, None]) ** 2) ** 2
    spectra = np.vstack([spectra, 1.0 * (frequencies <= corners[:3, None])])
    return (_VARIANCE_RATIOS[:, None, None] * spectra).reshape(-1, count)


def _volumes(ratios: Float[np.ndarray, "priors k"]) -> Float[np.ndarray, " priors"]:
    """Return what each of some equally likely normal priors takes off the log-likelihood."""
    return np.log1p(ratios).sum(axis=1) / 2 + np.log(len(ratios))


class _Cut(NamedTuple):
    """The best change point in the segment from `low` to `high`. Cuts compare by their gain."""

    gain: float
    position: int
    low: int
    high: int


def _change_points(
    counts: Float[np.ndarray, " bins"], exposures: Float[np.ndarray, " bins"], least: int
) -> list[int]:
    """Return the positions at which binary segmentation cuts Poisson counts, the best first."""
    events = np.append(0, np.cumsum(counts))
    time = np.append(0, np.cumsum(exposures))

    def log_likelihood(low: np.ndarray | int, high: np.ndarray | int) -> np.ndarray:
        count = events[high] - events[low]
        return count * np.log((count + 1e-9) / (time[high] - time[low] + 1e-9))

    def best(low: int, high: int) -> _Cut:
        cuts = np.arange(low + least, high - least + 1)
        if not len(cuts):
            return _Cut(0.0, low, low, high)
        gains = log_likelihood(low, cuts) + log_likelihood(cuts, high) - log_likelihood(low, high)
        return _Cut(gains.max(), int(cuts[gains.argmax()]), low, high)

    candidates = [best(0, len(counts))]
    change_points = list[int]()
    while len(change_points) < _MOST_CHANGE_POINTS and max(candidates).gain > _LEAST_STEP:
        cut = max(candidates)
        candidates.remove(cut)
        change_points.append(cut.position)
        candidates += [best(cut.low, cut.position), best(cut.position, cut.high)]
    return change_points


class Counts:
    """The counts of one type, or of all together, with their autoregression.

    `running` says that the process is taken to have run before each window.
    """

    def __init__(self, line: Timeline, bins: Bins, kind: int | None, running: bool) -> None:
        self.line = line
        self.bins = bins
        self.running = running
        self.used = bins.observed(line, kind)
        self.shape = bins.shape(line, kind)
        counts = bins.counts(line, kind)
        self.total = float(counts[self.used].sum())
        self.mean = self.total / max(self.used.sum(), 1)
        self.counts = np.where(self.used, counts, self.mean)

    @property
    def suffice(self) -> bool:
        """Whether there are enough events, in enough bins that differ, to say anything."""
        enough = self.total >= LEAST_EVENTS and self.used.sum() >= 2 * _LEAST_BINS
        return bool(enough and np.ptp(self.counts))

    def _regression(self, running: bool) -> Autoregression:
        age = self.bins.age
        counts = self.counts
        longest = min(int(age.max()), len(age) // 16)
        lagged = lagged_means(counts, age, self.mean * running, longest)
        # A count's variance follows its mean, of which the weights may know only the past.
        means = lagged_means(counts, age, self.mean, 4)
        recent = means.mean(axis=1)
        weights = self.mean / (0.1 * self.mean + 0.3 * self.mean * self.shape + 0.6 * recent)
        # One burst must not decide the comparison, so outlying counts are weighted down.
        squares = weights * np.square(counts - means[:, 1])
        weights /= np.maximum(squares / (_OUTLYING * np.quantile(squares, 0.9) + 1e-9), 1)
        free = np.column_stack([np.ones(len(age)), self.shape])
        return Autoregression(counts, lagged, free, weights, self.used)

    def _in_time(self, fit: Autoregression, times: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the changes and costs of smooth trends in some times, of lines, and of steps."""
        positions = (times - times.min()) / (np.ptp(times) or 1)
        distinct = np.ptp(times) / self.bins.width + 1
        count = int(np.clip(min(self.total**0.5, distinct / 4, fit.size / 4), 1, _MOST_COSINES))
        ratios = _trend_priors(count)
        coordinates = fit.project(self.shape[:, None] * cosines(positions, count))
        yield fit.changes(coordinates, ratios), _volumes(ratios)
        ratios = self.total * np.array([[0.01], [0.1]])
        yield fit.changes(fit.project((self.shape * positions)[:, None]), ratios), _volumes(ratios)
        order = np.argsort(times, kind="stable")
        counts = (self.counts * self.used)[order]
        exposures = (self.shape * self.used)[order]
        if cuts := _change_points(counts, exposures, max(len(order) // (2 * count), 1)):
            coordinates = fit.project(self.shape[:, None] * (times[:, None] >= times[order[cuts]]))
            ratios = np.tri(len(cuts)) * self.total / 10
            # Each step pays for its size, and for the search for its time.
            costs = _volumes(ratios) + np.log(distinct) * np.arange(1, 1 + len(cuts))
            yield fit.changes(coordinates, ratios), costs

    def _candidates(self, fit: Autoregression) -> Iterator[tuple[Cause, np.ndarray, np.ndarray]]:
        line = self.line
        bins = self.bins
        for changes, costs in self._in_time(fit, bins.clock_times(line)):
            yield "time", changes, costs
        if len(line.starts) > 1 and np.ptp(line.origins) > bins.width:
            for changes, costs in self._in_time(fit, bins.age * bins.width):
                yield "time since the start", changes, costs
        if len(line.starts) > 1:
            coordinates, weights = fit.project_groups(bins.sequence)
            ratios = _VARIANCE_RATIOS[:, None] / 4 * weights / weights.mean()
            yield "sequence", fit.changes(coordinates, ratios), _volumes(ratios)

    def alternatives(self) -> Alternatives:
        """Fit excitation alone, and every alternative under every prior."""
        fit = self._regression(self.running)
        nothing = 0 * fit.gram[None], np.zeros(1)
        names, changes, costs = zip(("", *nothing), *self._candidates(fit), strict=True)
        causes = np.repeat(names, list(map(len, costs)))
        estimates = np.stack(fit.estimates(np.concatenate(changes), np.concatenate(costs)))
        if len(self.line.starts) >= _LEAST_SEQUENCES and not self.running:
            estimates = np.hstack([estimates, np.stack(self._regression(True).estimates(*nothing))])
            causes = np.append(causes, "earlier events")
        evidence, branching = estimates  # the first entries are for excitation alone
        gains = evidence[1:] - evidence[0]
        return Alternatives(causes[1:], gains, branching[1:], alone=float(branching[0]))


def series(line: Timeline, running: bool) -> dict[int | None, Counts]:
    """Return the counts of all types together, and of the busiest, where there are enough."""
    sizes = tally(line.types, line.multiplicity)
    bins = Bins.of(line, line.num_events)
    busiest = np.argsort(-sizes, kind="stable")[:_MOST_TYPES].tolist()
    if np.count_nonzero(sizes) <= 1:
        busiest = []
    if len(bins.begins) < 2 * _LEAST_BINS:
        return {}
    by_type = {kind: Counts(line, bins, kind, running) for kind in (None, *busiest)}
    return {kind: counts for kind, counts in by_type.items() if counts.suffice}
