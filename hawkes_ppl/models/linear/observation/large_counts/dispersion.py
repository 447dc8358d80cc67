"""Whether counts vary more than the model allows, or than it can tell from excitation."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.linear.observation.large_counts import binned
from hawkes_ppl.models.linear.observation.large_counts.lag_cells import LagCells
from hawkes_ppl.models.linear.observation.model_parts import ModelParts
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.spectrum import radii

_OVERDISPERSED = 3.0  # times the variance that the model allows
_SIGNIFICANT = 5.0  # standard errors
_WITHIN = 0.75  # the share of a link's children in their parent's bin, from which it is "most"
_NOISE_LIKE = 10.0  # times a Poisson count's variance, from which such a link is more likely noise
_OUTLYING = 0.5  # the share of all the squared errors, from which one bin is named
_DISCRETE = (
    "Fit hp.DiscreteHawkes (on the command line, --model discrete), which has noise in the counts, "
    "a weekly pattern of reporting, and a reproduction number that varies."
)


def _squared_errors(
    process: LinearProcess,
    children: Float[np.ndarray, "target source lag"],
    factors: Float[np.ndarray, "sequence 1 bins"],
    data: binned.BinnedData,
) -> tuple[Float[np.ndarray, "sequence type bins"], Float[np.ndarray, "sequence type bins"]]:
    """Return the squared changes of the errors from bin to bin, and their means under the model.

    A count less its compensator has the compensator as its variance, and successive ones are
    uncorrelated. Their differences are blind to a slow misfit, which other checks look for.
    """
    from scipy import signal  # which is slow to import

    num_sequences, num_types, num_bins = data.counts.shape
    pieces = data.pieces
    by_piece = process.baseline.reshape(num_types, -1)[:, pieces.cell] * pieces.length
    immigrants = [np.bincount(pieces.bin, row, num_sequences * num_bins) for row in by_piece]
    compensator = np.reshape(immigrants, (num_types, num_sequences, num_bins)).swapaxes(0, 1).copy()
    for source in range(num_types):
        caused = signal.fftconvolve(data.counts[:, [source]], children[None, :, source], axes=2)
        compensator += factors * np.maximum(caused[..., :num_bins], 0)
    errors = data.counts - compensator
    both_scored = data.scored[..., 1:] & data.scored[..., :-1]
    variances = compensator[..., 1:] + compensator[..., :-1]
    return np.diff(errors) ** 2 * both_scored, variances * both_scored


def _remedy(squares: np.ndarray, counts: np.ndarray) -> str:
    """Name the largest count too, if the two changes beside it make up most of the errors."""
    if np.sort(squares, axis=None)[-2:].sum() >= _OUTLYING * squares.sum():
        return (
            f"Most of that comes from one bin: check the count of {counts.max():,.0f}. {_DISCRETE}"
        )
    return _DISCRETE


def check_dispersion(parts: ModelParts, params: Params, sequences: Sequences) -> Messages:
    """Compare the noise in counts on a grid with what the fitted process allows."""
    data = binned.prepare(sequences, parts.baseline, parts.modulation.curve)
    process = parts.process(params, data.covariates, None, np)
    cells = LagCells.of(float(data.step), data.counts.shape[2], 0)
    masses = cells.masses(parts.kernel, process.kernel_params, parts.latency)
    children = process.branching[..., None] * cells.by_step(masses)
    factors = data.factors(params, np)
    squares, variances = _squared_errors(process, children, factors, data)
    if not variances.sum() > 0:
        return Messages()
    dispersion = squares.sum() / variances.sum()
    # A squared error has the variance 2·mean² + mean, and neighbours share a count.
    error = np.sqrt(2 * np.sum(2 * variances**2 + variances)) / variances.sum()
    usual_factor = float(np.median(factors))
    within_bin = usual_factor * float(radii(children[..., 0]))
    clustering = 1 / max(1 - within_bin, 1e-6) ** 2  # a count's variance over its mean
    if dispersion > max(_OVERDISPERSED, 1 + _SIGNIFICANT * error):
        warning = (
            f"The counts are overdispersed: they vary about {dispersion:,.0f} times as much as the "
            f"fitted model allows, so all its intervals are too narrow. "
        )
        return Messages([warning + _remedy(squares, data.counts)])
    if clustering > _NOISE_LIKE and within_bin > _WITHIN * usual_factor * radii(process.branching):
        warning = (
            f"The counts look overdispersed: they vary about {clustering:,.0f} times as much as "
            "Poisson counts. The model has no noise, so it explains that by children in their "
            "parent's own bin. Unless the delay really is so short, the branching ratio and the "
            "kernel describe noise, and not contagion. "
        )
        return Messages([warning + _remedy(squares, data.counts)])
    return Messages()
