"""A weighted autoregression of counts in bins.

The counts of any Hawkes process follow one, up to uncorrelated errors whose variance is
proportional to the mean. Further regressors with normal priors are integrated out, so that their
marginal likelihood can be compared with that of the autoregression alone.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

_COST = 2.0  # of a coefficient, in log-likelihood: Akaike's 1, and as much for its time scale
_MOST_COLUMNS = 4


def lagged_means(
    counts: Float[np.ndarray, " bins"], age: Int[np.ndarray, " bins"], before: float, longest: int
) -> Float[np.ndarray, "bins lags"]:
    """Return the last count, and exponentially weighted means over 1, 2, 4, ... `longest` bins.

    `age` is each bin's position in its sequence, and `before` the count before a sequence began.
    The weights are constant over runs of lags that grow by half, so running sums give them.
    """
    scales = 2.0 ** np.arange(max(longest, 1).bit_length())
    borders = np.unique(
        (1.5 ** np.arange(-1, np.log(6 * scales[-1]) / np.log(1.5) + 1)).astype(int)
    )
    masses = -np.diff(np.exp(-borders[:, None] / np.append(1e-3, scales)), axis=0)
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
    grams: Float[np.ndarray, "fits lags+1 lags+1"], size: int
) -> tuple[Float[np.ndarray, "fits lags"], Float[np.ndarray, " fits"]]:
    """Add the best column while that repays its cost. Return the coefficients and the residuals.

    A coefficient may be negative only beside a slower column, with which it makes a delayed peak.
    """
    swept = grams.copy()
    each = np.arange(len(grams))
    lags = np.arange(grams.shape[1] - 1)
    least = 1e-7 * np.einsum("fii->fi", grams) + 1e-300
    chosen = np.zeros((len(each), len(lags)), bool)
    for _ in range(_MOST_COLUMNS):
        squares = np.einsum("fii->fi", swept)
        products = swept[:, :-1, -1]
        allowed = (products > 0) | (lags < np.max(chosen * lags, axis=1, keepdims=True) - 1)
        allowed &= ~chosen & (squares > least)[:, :-1]
        gains = allowed * products**2 / np.maximum(squares, least)[:, :-1]
        best = gains.argmax(axis=1)
        (fits,) = np.nonzero(size * gains[each, best] > 2 * _COST * (squares + least)[:, -1])
        if not len(fits):
            break
        row = swept[fits, best[fits]] / swept[fits, best[fits], best[fits], None]
        swept[fits] -= swept[fits, :, best[fits], None] * row[:, None]
        swept[fits, best[fits]] = row
        chosen[fits, best[fits]] = True
    return swept[:, :-1, -1] * chosen, np.maximum(swept[:, -1, -1], least[:, -1])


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
        self.roots = np.sqrt(weights * used)[:, None]
        self.size = int(used.sum())
        self.poisson = float(np.sum(weights * used * counts))  # the residual of Poisson counts
        basis, values, _ = np.linalg.svd(self.roots * free, full_matrices=False)
        self.basis = basis[:, values > 1e-6 * values[0]]
        self.columns = self._net(np.column_stack([lagged, counts]))
        self.gram = self.columns.T @ self.columns

    def _net(self, columns: np.ndarray) -> np.ndarray:
        columns = self.roots * columns
        return columns - self.basis @ (self.basis.T @ columns)

    def project(self, regressors: Float[np.ndarray, "bins k"]) -> Float[np.ndarray, "k lags+1"]:
        """Return the columns' coordinates along the regressors, made orthonormal in their order."""
        net = self._net(regressors)
        gram = net.T @ net
        factor = np.linalg.cholesky(gram + (1e-8 * gram.max() + 1e-300) * np.eye(len(gram)))
        return np.linalg.solve(factor, net.T @ self.columns)

    def project_groups(
        self, group: Int[np.ndarray, " bins"]
    ) -> tuple[Float[np.ndarray, "groups lags+1"], Float[np.ndarray, " groups"]]:
        """Return those along the indicators of consecutive groups, and the groups' weights."""
        firsts = np.flatnonzero(np.diff(group, prepend=-1))
        weights = np.add.reduceat(np.square(self.roots[:, 0]), firsts)
        sums = np.add.reduceat(self.roots * self.columns, firsts)
        return sums / np.sqrt(np.maximum(weights, 1e-300))[:, None], weights

    def changes(self, coordinates: np.ndarray, ratios: Float[np.ndarray, "priors k"]) -> np.ndarray:
        """Return what regressors take off the Gram matrix, given their prior variance ratios."""
        return (coordinates.T * (ratios / (1 + ratios))[:, None]) @ coordinates

    def estimates(self, changes: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log marginal likelihood and the branching ratio under each of some changes.

        The ratio is that of a Hawkes process whose counts vary as much in the long run: by their
        mean over (1 − branching)².
        """
        coefficients, residual = _forward_selection(self.gram - changes, self.size)
        costs = costs + _COST * np.count_nonzero(coefficients, axis=1)
        dispersion = np.maximum(residual / self.poisson, 1)
        branching = 1 - (1 - coefficients.sum(axis=1)) / np.sqrt(dispersion)
        return -self.size / 2 * np.log(residual) - costs, branching
