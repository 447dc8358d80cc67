"""A weighted autoregression of counts in bins.

The counts of any Hawkes process follow one, up to uncorrelated errors whose variance is
proportional to the mean. Further regressors with normal priors are integrated out, so that their
marginal likelihood can be compared with that of the autoregression alone.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

_COST = 2.0  # of a coefficient, in log-likelihood: Akaike's 1, and as much for its time scale
_MOST_COLUMNS = 4
_RUN_GROWTH = 1.5  # from one run of lags that share a weight to the next
_REACH = 6  # in time scales, beyond which an exponential weight is dropped
_INSTANT = 1e-3  # a time scale, in bins, that puts all the weight on the last count
_COLLINEAR = 1e-7  # the share of a column's sum of squares below which it adds nothing new
_RANK_TOLERANCE = 1e-6  # of a singular value, relative to the largest
_JITTER = 1e-8  # on the diagonal of a Gram matrix, relative to its largest entry
_TINY = 1e-300  # keeps a divisor above 0


def lagged_means(
    counts: Float[np.ndarray, " bins"], age: Int[np.ndarray, " bins"], before: float, longest: int
) -> Float[np.ndarray, "bins lags"]:
    """Return the last count, and exponentially weighted means over 1, 2, 4, ... `longest` bins.

    `age` is each bin's position in its sequence, and `before` the count before a sequence began.
    The weights are constant over runs of lags that grow by half, so running sums give them.
    """
    scales = 2.0 ** np.arange(max(longest, 1).bit_length())
    last_power = np.log(_REACH * scales[-1]) / np.log(_RUN_GROWTH)
    borders = np.unique((_RUN_GROWTH ** np.arange(-1, last_power + 1)).astype(int))
    masses = -np.diff(np.exp(-borders[:, None] / np.append(_INSTANT, scales)), axis=0)
    running = np.append(0, np.cumsum(counts - before))
    rows = np.arange(len(counts))[:, None]
    sums = -np.diff(running[rows - np.minimum(borders, age[:, None])], axis=1)
    return before + sums @ (masses / np.diff(borders)[:, None])


def cosines(positions: Float[np.ndarray, " points"], count: int) -> Float[np.ndarray, "points k"]:
    """Return cos(π·k·position) for k from 1 to `count`, by Chebyshev's recurrence."""
    rows = np.ones((count + 1, len(positions)))
    rows[1:2] = np.cos(np.pi * positions)
    for k in range(2, count + 1):
        rows[k] = 2 * rows[1] * rows[k - 1] - rows[k - 2]
    return rows[1:].T


def _forward_selection(
    grams: Float[np.ndarray, "fits lags+1 lags+1"], num_bins: int
) -> tuple[Float[np.ndarray, "fits lags"], Float[np.ndarray, " fits"]]:
    """Add the best column while that repays its cost. Return the coefficients and the residuals.

    Each Gram matrix has the response in its last row and column. A column that takes `gain` off
    the residual sum of squares raises the log-likelihood by about num_bins·gain/(2·residual).
    A coefficient may be negative only beside a slower column, with which it makes a delayed peak.
    """
    swept = grams.copy()
    every_fit = np.arange(len(grams))
    lags = np.arange(grams.shape[1] - 1)
    floor = _COLLINEAR * np.einsum("fii->fi", grams) + _TINY
    chosen = np.zeros((len(every_fit), len(lags)), bool)
    for _ in range(_MOST_COLUMNS):
        squares = np.einsum("fii->fi", swept)
        products = swept[:, :-1, -1]
        slowest_chosen = np.max(chosen * lags, axis=1, keepdims=True)
        allowed = (products > 0) | (lags < slowest_chosen - 1)
        allowed &= ~chosen & (squares > floor)[:, :-1]
        gains = allowed * products**2 / np.maximum(squares, floor)[:, :-1]
        best = gains.argmax(axis=1)
        residual = (squares + floor)[:, -1]
        (improved,) = np.nonzero(num_bins * gains[every_fit, best] > 2 * _COST * residual)
        if not len(improved):
            break
        # A Gauss-Jordan step on the pivot leaves the coefficients in the last column.
        pivot = best[improved]
        row = swept[improved, pivot] / swept[improved, pivot, pivot, None]
        swept[improved] -= swept[improved, :, pivot, None] * row[:, None]
        swept[improved, pivot] = row
        chosen[improved, pivot] = True
    return swept[:, :-1, -1] * chosen, np.maximum(swept[:, -1, -1], floor[:, -1])


class Autoregression:
    """The regression of the `used` counts on their lagged means, and on some `free` columns."""

    def __init__(
        self,
        counts: Float[np.ndarray, " bins"],
        lagged: Float[np.ndarray, "bins lags"],
        free: Float[np.ndarray, "bins columns"],
        weights: Float[np.ndarray, " bins"],
        used: Bool[np.ndarray, " bins"],
    ) -> None:
        self.root_weights = np.sqrt(weights * used)[:, None]
        self.size = int(used.sum())
        self.poisson_residual = float(np.sum(weights * used * counts))
        basis, singular_values, _ = np.linalg.svd(self.root_weights * free, full_matrices=False)
        self.basis = basis[:, singular_values > _RANK_TOLERANCE * singular_values[0]]
        self.columns = self._residuals(np.column_stack([lagged, counts]))
        self.gram = self.columns.T @ self.columns

    def _residuals(self, columns: Float[np.ndarray, "bins k"]) -> Float[np.ndarray, "bins k"]:
        """Weight the columns, and take off their projection on the free columns."""
        columns = self.root_weights * columns
        return columns - self.basis @ (self.basis.T @ columns)

    def project(self, regressors: Float[np.ndarray, "bins k"]) -> Float[np.ndarray, "k lags+1"]:
        """Return the columns' coordinates along the regressors, made orthonormal in their order."""
        residuals = self._residuals(regressors)
        gram = residuals.T @ residuals
        factor = np.linalg.cholesky(gram + (_JITTER * gram.max() + _TINY) * np.eye(len(gram)))
        return np.linalg.solve(factor, residuals.T @ self.columns)

    def project_groups(
        self, group: Int[np.ndarray, " bins"]
    ) -> tuple[Float[np.ndarray, "groups lags+1"], Float[np.ndarray, " groups"]]:
        """Return the columns' coordinates along each consecutive group, and the groups' weights."""
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        weights = np.add.reduceat(np.square(self.root_weights[:, 0]), firsts)
        sums = np.add.reduceat(self.root_weights * self.columns, firsts)
        return sums / np.sqrt(np.maximum(weights, _TINY))[:, None], weights

    def changes(
        self, coordinates: Float[np.ndarray, "k lags+1"], ratios: Float[np.ndarray, "priors k"]
    ) -> Float[np.ndarray, "priors lags+1 lags+1"]:
        """Return what integrating out orthonormal regressors takes off the Gram matrix.

        That is Σ ratio/(1 + ratio)·c·cᵀ over the regressors, where c holds the coordinates along
        one, and `ratio` is the prior variance of its coefficient over the variance of the errors.
        """
        return (coordinates.T * (ratios / (1 + ratios))[:, None]) @ coordinates

    def estimates(
        self,
        changes: Float[np.ndarray, "priors lags+1 lags+1"],
        costs: Float[np.ndarray, " priors"],
    ) -> tuple[Float[np.ndarray, " priors"], Float[np.ndarray, " priors"]]:
        """Return the log marginal likelihood and the branching ratio under each of some changes.

        The ratio is that of a Hawkes process whose counts vary as much in the long run: by their
        mean over (1 − branching)².
        """
        coefficients, residual = _forward_selection(self.gram - changes, self.size)
        costs = costs + _COST * np.count_nonzero(coefficients, axis=1)
        dispersion = np.maximum(residual / self.poisson_residual, 1)
        branching = 1 - (1 - coefficients.sum(axis=1)) / np.sqrt(dispersion)
        return -self.size / 2 * np.log(residual) - costs, branching
