"""An approximate likelihood of counts on a grid, whose cost is in the bins.

The mean and the covariance of the counts follow from linear equations. Those are solved on six
parts of each bin, for the excitation within a bin and into the next one, and on whole bins beyond
that. A steady-state Kalman filter then predicts each count from the earlier bins, and from the
types before it in its own. It has the generalised Poisson distribution with the predicted mean and
variance, which is that of the total size of a Poisson number of clusters.

Under a modulation, each bin is predicted as if its own factor had held for some bins before. The
prediction is made at a few factors that span them all, and interpolated.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.baselines.curve import Curve
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.links import MODULATION
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.segments import segment_sum

ByBin = Float[Any, "sequence type bins"]
ByLag = Float[Array, "target source lag"]

_PARTS = 6
_BORDERS = (1 - np.cos(np.linspace(0, np.pi, _PARTS + 1))) / 2  # they crowd toward a bin's ends
_FILTER_STEPS = 4  # of the Riccati equation, and the lags of the filter
_NEAR_NODES = 12  # of the quadrature within a bin and into the next
_FAR_NODES = 3  # of that over each later bin
_FACTOR_NODES = np.cos(np.pi * np.arange(4) / 3)  # Chebyshev's, from the highest factor down
_LEAST_RANGE = 0.01  # by which those reach beyond the factors, over their middle
_LEAST_MEAN = 1e-6  # of a predicted count, over its type's level
_MOST_REDUCTION = 20  # the factor by which the types before it in its bin may lower that mean


class BaselinePieces(NamedTuple):
    """The bins, cut wherever the baseline changes."""

    bin: Int[Any, " pieces"]  # sequence × bins + bin
    cell: Int[Any, " pieces"]
    length: Float[Any, " pieces"]


class BinnedData(NamedTuple):
    """The counts, with those in gaps interpolated."""

    counts: ByBin
    scored: Bool[Any, "sequence type bins"]
    widths: Float[Any, "sequence 1 bins"]  # over `step`
    step: Float[Any, ""]
    level: Float[Any, " type"]  # the mean count
    pieces: BaselinePieces
    covariates: Float[Any, "cell covariate"] | None
    modulation: Float[EitherArray, "sequence bins term"] | None  # its columns in each bin

    def factors(
        self, params: Params, xp: ModuleType = jnp
    ) -> Float[EitherArray, "sequence 1 bins"]:
        """Return the modulation in each bin."""
        if self.modulation is None:
            return xp.ones_like(self.widths)
        return xp.exp(self.modulation @ params.get(MODULATION, xp.zeros(0)))[:, None]


class BinScores(NamedTuple):
    """Each bin's log-probability, and its counts as about standard normal variables."""

    log_probability: Float[Array, "sequence bins"]
    normal: ByBin


class _Filter(NamedTuple):
    """The steady-state prediction of a bin's counts, which is linear in what came before."""

    of_drive: ByLag  # the weights of the drive in this bin and in those before
    of_counts: ByLag  # the weights of the counts in the bins before
    covariance: Float[Array, "type type"]  # of its errors, at the mean level


def filled(counts: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
    """Interpolate the counts in gaps."""
    known = np.flatnonzero(~np.isnan(counts))
    if not len(known):
        return np.zeros(len(counts))
    return np.interp(range(len(counts)), known, counts[known])


def on_one_grid(sequences: Sequences) -> bool:
    """Return whether all the events lie in bins of one length."""
    grids = [whole._grid for whole in sequences.wholes if len(whole)]
    steps = {None if grid is None else (grid.kind, grid.step) for grid in grids}
    return len(steps) == 1 and None not in steps


def prepare(sequences: Sequences, baseline: Baseline, modulation: Curve) -> BinnedData:
    """Build the arrays in NumPy."""
    if not on_one_grid(sequences):
        raise ValueError(
            "binned needs all events in bins of one regular grid. Use method='augmented'."
        )
    grid = next(whole._grid for whole in sequences.wholes if len(whole))
    assert grid is not None
    wholes = [
        whole._replace(_grid=whole._grid or grid._replace(anchor=whole.start))
        for whole in sequences.wholes
    ]
    all_edges = [whole._edges() for whole in wholes]
    num_bins = bucket(max(map(len, all_edges)) - 1, 16)
    step = np.mean(np.concatenate(list(map(np.diff, all_edges))))
    columns = []
    pieces = []
    terms = []
    for sequence, (whole, edges) in enumerate(zip(wholes, all_edges, strict=True)):
        counts = whole._counts()
        # A bin whose predecessor is unknown has a larger variance than the filter gives it.
        scored = ~np.isnan(counts + np.vstack([np.nan * counts[:1], counts[:-1]]))
        scored &= (edges[:-1] + edges[1:] > 2 * sequences.starts[sequence])[:, None]
        counts = np.apply_along_axis(filled, 0, counts)
        widths = np.diff(edges)[:, None] / step
        columns.append(
            (pad(counts, num_bins).T, pad(scored, num_bins).T, pad(widths, num_bins, 1).T)
        )
        in_bins = modulation.columns_at(whole, (edges[1:] + edges[:-1]) / 2)
        terms.append(np.pad(in_bins, [(0, num_bins - len(in_bins)), (0, 0)], "edge"))
        intervals = baseline._intervals(whole, whole.start, whole.end)
        cuts = np.union1d(edges, intervals.begins)
        piece_bin = sequence * num_bins + edges[1:-1].searchsorted(cuts[:-1], "right")
        pieces.append(BaselinePieces(piece_bin, intervals.cell_at(cuts[:-1]), np.diff(cuts)))
    counts, scored, widths = map(np.stack, zip(*columns, strict=True))
    level = (counts.sum(axis=(0, 2)) + 0.5) / sum(len(edges) - 1 for edges in all_edges)
    joined = map(np.concatenate, zip(*pieces, strict=True))
    padded = BaselinePieces._make(pad(column, bucket(len(column), 16)) for column in joined)
    by_bin = None if modulation.is_constant else np.stack(terms)
    return BinnedData(counts, scored, widths, step, level, padded, baseline._covariates(), by_bin)


def _gauss(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Return the nodes and the weights of Gauss-Legendre quadrature from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (1 + nodes) / 2, weights / 2


def _convolved(weights: ByLag, values: ByBin) -> ByBin:
    """Return Σ_lag weights[lag]·values[bin − lag] for weights as long as the table, by FFT."""
    num_bins = values.shape[-1]
    of_weights = jnp.fft.rfft(weights, 2 * num_bins)
    of_values = jnp.fft.rfft(values, 2 * num_bins)
    return jnp.fft.irfft(jnp.sum(of_weights * of_values[:, None], axis=2))[..., :num_bins]


def _delayed(weights: ByLag, values: ByBin, first_lag: int, before: ArrayLike) -> ByBin:
    """Return Σ_k weights[k]·values[bin − first_lag − k], with `before` ahead of the first bin."""
    num_lags = weights.shape[-1]
    num_bins = values.shape[-1]
    longer = jnp.concatenate([jnp.broadcast_to(before, (*values.shape[:2], num_lags)), values], -1)

    def term(k: int) -> ByBin:
        shifted = longer[..., num_lags - first_lag - k :][..., :num_bins]
        return jnp.sum(weights[..., k, None] * shifted[:, None], axis=2)

    return sum(map(term, range(num_lags)))


def _steady_filter(
    within: Float[Array, "parts parts"],
    onward: Float[Array, "parts parts"],
    level: Float[Array, " type"],
) -> _Filter:
    """Return the Kalman filter whose state x is the counts in the parts of a bin, of all types.

    With C = (I − within)⁻¹, the state follows x′ = C·(onward·x + drive) + noise, where the noise
    has the covariance C·diag(mean of x)·Cᵀ. What is observed is each type's sum over its parts.
    """
    num_types = len(level)
    add_parts = np.kron(np.eye(num_types), np.ones(_PARTS))
    spread_evenly = np.kron(np.eye(num_types), np.diff(_BORDERS))
    cluster = jnp.linalg.inv(jnp.eye(len(within)) - within)
    cluster = jnp.where(cluster.min() < -1e-9, jnp.nan, cluster)  # it explodes within a bin
    transition = cluster @ onward
    noise = (cluster * (level @ spread_evenly)) @ cluster.T
    state_covariance = noise
    for _ in range(_FILTER_STEPS):
        count_covariance = add_parts @ state_covariance @ add_parts.T
        gain = jnp.linalg.solve(count_covariance, add_parts @ state_covariance).T
        updated = state_covariance - gain @ add_parts @ state_covariance
        state_covariance = transition @ updated @ transition.T + noise
    carried = transition - transition @ gain @ add_parts
    responses = [jnp.asarray(add_parts)]
    for _ in range(_FILTER_STEPS):
        responses.append(responses[-1] @ carried)

    def by_lag(into_state: Float[Array, "parts type"]) -> ByLag:
        return jnp.stack([response @ into_state for response in responses], -1)

    return _Filter(by_lag(cluster @ spread_evenly.T), by_lag(transition @ gain), count_covariance)


@dataclass(frozen=True)
class BinnedLikelihood:
    """The approximation, as a function of the parameters and the data."""

    kernel: Kernel
    latency: float

    def _distribution(
        self, process: LinearProcess, lag: Float[Array, "*lags"]
    ) -> Float[Array, "#target #source *lags"]:
        """Return each kernel's mass before some lags of either sign."""
        lag_axes = (..., *[None] * lag.ndim)
        kernel_params = {name: value[lag_axes] for name, value in process.kernel_params.items()}
        mass = self.kernel._distribution(kernel_params, jnp.where(lag > 0, lag, 1))
        return jnp.where(lag > 0, mass, 0)

    def _near(
        self, process: LinearProcess, step: Float[Array, ""]
    ) -> Float[Array, "2 parts parts"]:
        """Return the children in each part of this bin and the next, of an event in each part.

        The event is uniform in its part, so they are second differences of the integral of the
        kernel's distribution function. That is taken in the cube root of the lag, since a kernel
        may be far shorter than a bin.
        """
        lags = np.arange(2)[:, None, None] + _BORDERS[:, None] - _BORDERS
        distinct, which = np.unique(np.maximum(lags, 0).round(12), return_inverse=True)
        nodes, weights = _gauss(_NEAR_NODES)
        spans = jnp.maximum(distinct - self.latency / step, 0)
        values = self._distribution(process, step * spans[:, None] * nodes**3)
        integrals = (spans * jnp.sum(values * 3 * nodes**2 * weights, axis=-1))[..., which]
        shares = -jnp.diff(jnp.diff(integrals, axis=-1), axis=-2) / np.diff(_BORDERS)
        children = process.branching[..., None, None, None] * shares
        num_parts = len(children) * _PARTS
        return children.transpose(2, 0, 3, 1, 4).reshape(2, num_parts, num_parts)

    def _far(self, process: LinearProcess, step: Float[Array, ""], num_bins: int) -> ByLag:
        """Return the children of an event in the bins from the second next onward."""
        nodes, weights = _gauss(_FAR_NODES)
        lags = step * (np.arange(1, num_bins) + nodes[:, None]) - self.latency
        mean_mass = jnp.sum(self._distribution(process, lags) * weights[:, None], axis=2)
        shares = jnp.diff(mean_mass, axis=-1)
        return process.branching[..., None] * jnp.pad(shares, [(0, 0), (0, 0), (2, 0)])

    def _from_before(self, process: LinearProcess, data: BinnedData, kalman: _Filter) -> ByBin:
        """Return what the time before the table adds to each prediction, at the mean level."""
        num_bins = data.counts.shape[-1]
        level = data.level[:, None]
        ages = data.step * (np.maximum(np.arange(num_bins), 1) + 0.5) - self.latency
        unspent = process.branching[..., None] * (1 - self._distribution(process, ages))
        drive = jnp.sum(unspent * level, axis=1)[None]
        by_drive = _delayed(kalman.of_drive, drive, 0, drive[..., :1])
        return by_drive + _delayed(kalman.of_counts, 0 * drive, 1, level)

    def predict(self, params: Params, data: BinnedData) -> tuple[ByBin, Float[Array, "type type"]]:
        """Return each count's mean given the earlier ones, and the covariance at the mean level."""
        process = LinearProcess.of(self.kernel, params, data.covariates)
        num_sequences, num_types, num_bins = data.counts.shape
        within, onward = self._near(process, data.step)
        kalman = _steady_filter(within, onward, data.level)

        pieces = data.pieces
        by_piece = process.baseline.reshape(num_types, -1)[:, pieces.cell] * pieces.length
        immigrants = segment_sum(by_piece.T, pieces.bin, num_sequences * num_bins)
        immigrants = immigrants.reshape(num_sequences, num_bins, num_types).mT
        far = self._far(process, data.step, num_bins)
        counts = data.counts / data.widths
        drive = immigrants / data.widths + _convolved(far, counts)
        mean = _delayed(kalman.of_drive, drive, 0, drive[..., :1])
        mean += _delayed(kalman.of_counts, counts, 1, 0)

        # A table begins in mid-process. The level before it is found by weighted least squares.
        from_before = self._from_before(process, data, kalman)
        weights = from_before * (counts > 0) * (np.arange(num_bins) > 0) / (counts + 1)
        agreement = jnp.sum(weights * (counts - mean), (1, 2))
        level_before = agreement / (jnp.sum(weights * from_before, (1, 2)) + 1)
        mean += jnp.maximum(level_before, 0)[:, None, None] * from_before
        return data.widths * jnp.maximum(mean, _LEAST_MEAN * data.level[:, None]), kalman.covariance

    def _moments(self, params: Params, data: BinnedData) -> tuple[ByBin, Float[Array, "type 1"]]:
        """Return each count's mean given all before it, and its variance over its mean."""
        mean, covariance = self.predict(params, data)
        counts = data.counts
        # The Cholesky factor conditions each type on those before it in its bin.
        factor = jnp.linalg.cholesky(covariance)
        spread = jnp.sqrt(mean / data.level[:, None])
        errors = (counts - mean) / spread * data.scored
        deviations = jnp.diag(factor)[:, None]
        explained = jnp.eye(len(factor)) - deviations * jnp.linalg.inv(factor)
        correction = spread * jnp.einsum("ij,sjt->sit", explained, errors)
        mean = jnp.maximum(mean + correction, mean / _MOST_REDUCTION)

        dispersion = jnp.maximum(deviations**2 / data.level[:, None], 1)
        return mean, dispersion

    def _modulated_moments(self, params: Params, data: BinnedData) -> tuple[ByBin, ByBin]:
        """Interpolate the mean, and the dispersion's inverse root: both are about linear."""
        if data.modulation is None:
            return self._moments(params, data)
        factors = data.factors(params)
        middle = (factors.max() + factors.min()) / 2
        half_range = (factors.max() - factors.min()) / 2 + middle * _LEAST_RANGE

        def moments_at(factor: Float[Array, ""]) -> tuple[ByBin, Array]:
            return self._moments(params | {"branching": factor * params["branching"]}, data)

        means, dispersions = jax.vmap(moments_at)(middle + half_range * _FACTOR_NODES)
        position = (factors - middle) / half_range
        powers = jnp.stack([position**power for power in range(len(_FACTOR_NODES))])
        lagrange = np.linalg.inv(np.vander(_FACTOR_NODES, increasing=True)).T
        weights = jnp.tensordot(lagrange, powers, 1)
        mean = jnp.maximum(jnp.sum(weights * means, axis=0), means.min(axis=0) / 2)
        inverse_root = jnp.sum(weights * dispersions[:, None] ** -0.5, axis=0)
        return mean, jnp.clip(inverse_root, _LEAST_RANGE**2, 1) ** -2

    def by_bin(self, params: Params, data: BinnedData) -> BinScores:
        """Score each count n by the generalised Poisson distribution of Consul and Jain,

            P(n) = roots·(roots + branching·n)^(n − 1)·exp(−roots − branching·n)/n!,

        whose mean is roots/(1 − branching), and whose variance is that over (1 − branching)².
        """
        counts = data.counts
        mean, dispersion = self._modulated_moments(params, data)
        branching = 1 - dispersion**-0.5
        roots = mean * (1 - branching)
        rate = roots + branching * counts
        by_count = jnp.log(roots) + (counts - 1) * jnp.log(rate) - rate - gammaln(counts + 1)
        log_probability = jnp.sum(by_count * data.scored, axis=1)

        standardised = (counts - mean) / jnp.sqrt(dispersion * mean)
        skewness = (1 + 2 * branching) / jnp.sqrt(roots * (1 - branching))
        # The cube root of a gamma variable is about normal (Wilson and Hilferty).
        cube_root = jnp.cbrt(jnp.maximum(1 + skewness * standardised / 2, 0))
        return BinScores(log_probability, 6 * (cube_root - 1) / skewness + skewness / 6)

    def __call__(self, params: Params, data: BinnedData) -> Float[Array, ""]:
        return self.by_bin(params, data).log_probability.sum()
