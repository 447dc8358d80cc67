"""Residuals by time rescaling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hawkes_ppl.errors import check_count
from hawkes_ppl.events import Sequences
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.estimate import NUM_PARTICLES, filter_keys
from hawkes_ppl.numerics.precision import Seed, in_float64


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Under the right model, the intensity integrated between events is a unit exponential.

    Attributes:
        rescaled: For each event in order, the intensity of its type or edge integrated since
            the last event of that, which may be in the history, or else since the start. Time
            in a gap of that type is left out.
        tested: False for an event at the very start: it had no time to wait.
        standard_errors: Of `rescaled`, where particle filters estimate it; otherwise None.
    """

    rescaled: Float[np.ndarray, " events"]
    tested: Bool[np.ndarray, " events"]
    standard_errors: Float[np.ndarray, " events"] | None
    _streams: Int[np.ndarray, " events"]
    _names: pd.Index

    @property
    def p_values(self) -> Float[np.ndarray, " events"]:
        """exp(−rescaled): uniform under the model, near 0 after a silence, near 1 in a burst."""
        return np.exp(-self.rescaled)

    @property
    def ks(self) -> float:
        """The Kolmogorov-Smirnov distance of the p-values from the uniform law."""
        if not self.tested.any():
            raise ValueError("There is no event after the window's start, so nothing to test.")
        return float(
            _distances(self.p_values[self.tested], np.zeros(self.tested.sum(), int)).iloc[0]
        )

    def table(self) -> pd.DataFrame:
        """The test for each type, or each edge, that has events."""
        from scipy.stats import kstwo

        streams = self._streams[self.tested]
        ks = _distances(self.p_values[self.tested], streams)
        events = np.bincount(streams)[ks.index]
        columns = {"events": events, "ks": ks.to_numpy(), "p_value": kstwo.sf(ks, events)}
        return pd.DataFrame(columns, self._names[ks.index])

    @property
    def ks_p_value(self) -> float:
        """The chance of so large a distance. It is too high on the data that were fitted."""
        from scipy.stats import kstwo

        return float(kstwo.sf(self.ks, self.tested.sum()))

    def __repr__(self) -> str:
        test = f", ks={self.ks:.4f}, ks_p_value={self.ks_p_value:.3g}" if self.tested.any() else ""
        return f"Residuals({len(self.rescaled):,} events{test})"


def _distances(p_values: Float[np.ndarray, " events"], groups: np.ndarray) -> pd.Series:
    """The Kolmogorov-Smirnov distance within each group."""
    grouped = pd.Series(p_values).groupby(groups)
    size = grouped.transform("size")
    excess = grouped.rank(method="first") / size - p_values
    return pd.Series(np.maximum(excess, 1 / size - excess)).groupby(groups).max()


def increments(
    integrals: Float[np.ndarray, "runs events"], streams: np.ndarray, sequence: np.ndarray
) -> Float[np.ndarray, "runs events"]:
    """From integrals since the start to integrals since the last event of the same stream."""
    order = np.lexsort((streams, sequence))
    follows = (np.diff(streams[order]) == 0) & (np.diff(sequence[order]) == 0)
    rescaled = integrals.copy()
    rescaled[:, order[1:][follows]] -= integrals[:, order[:-1][follows]]
    return np.maximum(rescaled, 0)


@in_float64
def residuals(
    model: Model,
    params: Params,
    sequences: Sequences,
    seed: Seed = 0,
    num_particles: int = NUM_PARTICLES,
) -> Residuals:
    """The residuals of the scored events."""
    wholes = Sequences(sequences.wholes, sequences.labels)
    if model.has_missing(wholes):
        size = check_count("num_particles", num_particles, least=2)
        integrals = model.particle_filter(params, wholes, filter_keys(seed), size)[1]
    else:
        integrals = model.compensator(params, wholes)[None]
    streams, names = model.streams(wholes)
    scored, tested = sequences.scored, wholes.times > wholes.starts[wholes.sequence]
    runs = increments(integrals, streams, wholes.sequence)[:, scored]
    errors = runs.std(axis=0, ddof=1) / np.sqrt(len(runs)) if len(runs) > 1 else None
    return Residuals(runs.mean(axis=0), tested[scored], errors, streams[scored], names)
