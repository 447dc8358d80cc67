"""An approximate likelihood of counts on a grid, whose cost is in the bins.

The mean and the covariance of the counts follow from linear equations. Those are solved on six
parts of each bin, for the excitation within a bin and into the next one, and on whole bins beyond
that. A steady-state Kalman filter then predicts each count from the earlier bins, and from the
types before it in its own. It has the generalised Poisson distribution with the predicted mean and
variance, which is that of the total size of a Poisson number of clusters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.segments import segment_sum

ByBin = Float[Any, "sequence type bins"]

_PARTS = 6
_BORDERS = (1 - np.cos(np.linspace(0, np.pi, _PARTS + 1))) / 2  # they crowd toward a bin's ends
_FILTER_STEPS = 4  # of the Riccati equation, and the lags of the filter


class BinnedData(NamedTuple):
    """The counts, with those in gaps interpolated."""

    counts: ByBin
    scored: Bool[Any, "sequence type bins"]
    widths: Float[Any, "sequence 1 bins"]  # over `step`
    step: Float[Any, ""]
    level: Float[Any, " type"]  # the mean count
    pieces: tuple[
        Int[Any, " pieces"], Int[Any, " pieces"], Float[Any, " pieces"]
    ]  # bin, cell, length
    covariates: Any


def filled(counts: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
    """Interpolate the counts in gaps."""
    known = np.flatnonzero(~np.isnan(counts))
    return (
        np.interp(range(len(counts)), known, counts[known]) if len(known) else np.zeros(len(counts))
    )


def on_one_grid(sequences: Sequences) -> bool:
    """Return whether all the events lie in bins of one length."""
    steps = {whole._grid and whole._grid[:2] for whole in sequences.wholes if len(whole)}
    return len(steps) == 1 and None not in steps


def prepare(sequences: Sequences, baseline: Baseline) -> BinnedData:
    """Build the arrays in NumPy."""
    if not on_one_grid(sequences):
        raise ValueError(
            "binned needs all events in bins of one regular grid. Use method='augmented'."
        )
    grid: Any = next(whole._grid for whole in sequences.wholes if len(whole))
    wholes = [
        own._replace(_grid=own._grid or grid._replace(anchor=own.start)) for own in sequences.wholes
    ]
    edges = [whole._edges() for whole in wholes]
    size = bucket(max(map(len, edges)) - 1, 16)
    step = np.mean(np.concatenate(list(map(np.diff, edges))))
    columns = []
    pieces = []
    for k, (whole, own, start) in enumerate(zip(wholes, edges, sequences.starts, strict=True)):
        counts = whole._counts()
        # A bin whose predecessor is unknown has a larger variance than the filter gives it.
        scored = ~np.isnan(counts + np.vstack([np.nan * counts[:1], counts[:-1]]))
        scored &= (own[:-1] + own[1:] > 2 * start)[:, None]
        complete = np.apply_along_axis(filled, 0, counts)
        widths = np.diff(own)[:, None] / step
        columns.append((pad(complete, size).T, pad(scored, size).T, pad(widths, size, 1).T))
        intervals = baseline._intervals(whole, whole.start, whole.end)
        cuts = np.union1d(own, intervals.begins)
        place = k * size + own[1:-1].searchsorted(cuts[:-1], "right")
        pieces.append((place, intervals.cell_at(cuts[:-1]), np.diff(cuts)))
    counts, scored, widths = map(np.stack, zip(*columns, strict=True))
    level = (counts.sum(axis=(0, 2)) + 0.5) / sum(len(own) - 1 for own in edges)
    joined: Any = tuple(
        pad(x, bucket(len(x), 16)) for x in map(np.concatenate, zip(*pieces, strict=True))
    )
    return BinnedData(counts, scored, widths, step, level, joined, baseline._covariates())


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (1 + nodes) / 2, weights / 2


def _convolved(weights: Float[Array, "target source lag"], values: ByBin) -> ByBin:
    size = values.shape[-1]
    first, second = (jnp.fft.rfft(x, 2 * size) for x in (weights, values))
    return jnp.fft.irfft(jnp.sum(first * second[:, None], axis=2))[..., :size]


@dataclass(frozen=True)
class BinnedLikelihood:
    """The approximation, as a function of the parameters and the data."""

    kernel: Kernel
    latency: float

    def _distribution(
        self, process: LinearProcess, lag: Any
    ) -> Float[Array, "#target #source ..."]:
        own = {n: x[(..., *[None] * lag.ndim)] for n, x in process.kernel_params.items()}
        return jnp.where(lag > 0, self.kernel._distribution(own, jnp.where(lag > 0, lag, 1)), 0)

    def _near(self, process: LinearProcess, step: Any) -> Float[Array, "2 parts parts"]:
        """Return the children in each part of this bin and the next, of an event in each part."""
        lags = np.arange(2)[:, None, None] + _BORDERS[:, None] - _BORDERS
        distinct, place = np.unique(np.maximum(lags, 0).round(12), return_inverse=True)
        (nodes, weights) = _gauss(12)
        spans = jnp.maximum(distinct - self.latency / step, 0)
        values = self._distribution(process, step * spans[:, None] * nodes**3)
        integrals = (spans * jnp.sum(values * 3 * nodes**2 * weights, axis=-1))[..., place]
        shares = -jnp.diff(jnp.diff(integrals, axis=-1), axis=-2) / np.diff(_BORDERS)
        children = process.branching[..., None, None, None] * shares
        return children.transpose(2, 0, 3, 1, 4).reshape(2, *[len(children) * _PARTS] * 2)

    def _far(
        self, process: LinearProcess, step: Any, size: int
    ) -> Float[Array, "target source lag"]:
        """Return the children of an event in the bins from the second next onward."""
        nodes, weights = _gauss(3)
        values = self._distribution(
            process, step * (np.arange(1, size) + nodes[:, None]) - self.latency
        )
        shares = jnp.diff(jnp.sum(values * weights[:, None], axis=2), axis=-1)
        return process.branching[..., None] * jnp.pad(shares, [(0, 0), (0, 0), (2, 0)])

    def predict(self, params: Params, data: BinnedData) -> tuple[ByBin, Float[Array, "type type"]]:
        """Return each count's mean given the earlier ones, and the covariance at the mean level."""
        process = LinearProcess.of(self.kernel, params, data.covariates)
        (count, types, size) = data.counts.shape
        (within, onward) = self._near(process, data.step)
        total, even = (np.kron(np.eye(types), x) for x in (np.ones(_PARTS), np.diff(_BORDERS)))
        cluster = jnp.linalg.inv(jnp.eye(len(within)) - within)
        cluster = jnp.where(cluster.min() < -1e-9, jnp.nan, cluster)  # it explodes within a bin
        transition = cluster @ onward
        noise = covariance = (cluster * (data.level @ even)) @ cluster.T
        for _ in range(_FILTER_STEPS):
            variance = total @ covariance @ total.T
            gain = jnp.linalg.solve(variance, total @ covariance).T
            after = transition @ (covariance - gain @ total @ covariance)
            covariance = after @ transition.T + noise
        rows = [jnp.asarray(total)]
        carry = transition - transition @ gain @ total
        for _ in range(_FILTER_STEPS):
            rows.append(rows[-1] @ carry)
        of_drive, of_counts = (
            jnp.stack([x @ y for x in rows], -1) for y in (cluster @ even.T, transition @ gain)
        )

        def delayed(weights: Array, values: ByBin, first: int, before: Any) -> ByBin:
            longer = jnp.concatenate(
                [jnp.broadcast_to(before, (*values.shape[:2], len(rows))), values], -1
            )
            each = (longer[..., len(rows) - first - k :][..., :size] for k in range(len(rows)))
            return sum(
                jnp.sum(weights[..., k, None] * x[:, None], axis=2) for k, x in enumerate(each)
            )

        place, cell, length = data.pieces
        rates = process.baseline.reshape(types, -1)[:, cell] * length
        baseline = segment_sum(rates.T, place, count * size).reshape(count, size, types).mT
        far = self._far(process, data.step, size)
        counts = data.counts / data.widths
        level = data.level[:, None]
        drive = baseline / data.widths + _convolved(far, counts)
        mean = delayed(of_drive, drive, 0, drive[..., :1]) + delayed(of_counts, counts, 1, 0)
        # A table begins in mid-process. The level before it is found by weighted least squares.
        unspent = process.branching[..., None] * (1 - self._spent(process, data.step, size))
        old = jnp.sum(unspent * level, axis=1)[None]
        earlier = delayed(of_drive, old, 0, old[..., :1]) + delayed(of_counts, 0 * old, 1, level)
        weights = earlier * (counts > 0) * (np.arange(size) > 0) / (counts + 1)
        before = jnp.sum(weights * (counts - mean), (1, 2)) / (
            jnp.sum(weights * earlier, (1, 2)) + 1
        )
        mean += jnp.maximum(before, 0)[:, None, None] * earlier
        return data.widths * jnp.maximum(mean, 1e-6 * level), variance

    def _spent(self, process: LinearProcess, step: Any, size: int) -> Array:
        return self._distribution(
            process, step * (np.maximum(np.arange(size), 1) + 0.5) - self.latency
        )

    def by_bin(
        self, params: Params, data: BinnedData
    ) -> tuple[Float[Array, "sequence bins"], ByBin]:
        """Return each bin's log-probability, and its counts as about standard normal variables."""
        (mean, covariance) = self.predict(params, data)
        counts = data.counts
        factor = jnp.linalg.cholesky(covariance)
        spread = jnp.sqrt(mean / data.level[:, None])
        errors = (counts - mean) / spread * data.scored
        deviations = jnp.diag(factor)[:, None]
        explained = jnp.eye(len(factor)) - deviations * jnp.linalg.inv(factor)
        mean = jnp.maximum(mean + spread * jnp.einsum("ij,sjt->sit", explained, errors), mean / 20)
        dispersion = jnp.maximum(deviations**2 / data.level[:, None], 1)
        branching = 1 - dispersion**-0.5
        roots = mean * (1 - branching)
        rate = roots + branching * counts
        logs = jnp.log(roots) + (counts - 1) * jnp.log(rate) - rate - gammaln(counts + 1)
        logs = jnp.sum(logs * data.scored, axis=1)
        errors = (counts - mean) / jnp.sqrt(dispersion * mean)
        skewness = (1 + 2 * branching) / jnp.sqrt(roots * (1 - branching))
        cube = jnp.cbrt(jnp.maximum(1 + skewness * errors / 2, 0))  # after Wilson and Hilferty
        return logs, 6 * (cube - 1) / skewness + skewness / 6

    def __call__(self, params: Params, data: BinnedData) -> Float[Array, ""]:
        return self.by_bin(params, data)[0].sum()
