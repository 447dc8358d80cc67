"""The parameters of `DiscreteHawkes`, and where an optimiser starts."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.discrete.delays import UnknownInterval
from hawkes_ppl.models.discrete.parts import Parts
from hawkes_ppl.models.discrete.priors import first_counts, mean_counts
from hawkes_ppl.models.discrete.regions import FROM_ELSEWHERE, FROM_NEIGHBOURS, TYPICAL, WITHIN
from hawkes_ppl.models.discrete.renewal import WEEK
from hawkes_ppl.models.discrete.table import Table
from hawkes_ppl.models.linear.link_priors import Mask
from hawkes_ppl.models.parameters import Parameter, Params

_OVERDISPERSION_LIMITS = (1e-8, 1e8)
_FIRST_WITHIN = 0.9
_FIRST_SHARE = 0.02  # of a region's cases that are imported, and that come from other regions


def _needs_earlier(parts: Parts, sequences: Sequences) -> bool:
    """Return whether a case from before the first bin can cause one in some window."""
    history_in_bins = np.rint((sequences.starts - sequences.origins) / parts.step)
    return bool(history_in_bins.min() < parts.num_lags)


def declared_parameters(
    parts: Parts, sequences: Sequences, pairs: Mask | None, is_poisson: bool
) -> dict[str, Parameter]:
    """Declare the parameters. `pairs` marks the links that may exist, if each has a ratio."""
    by_type = Parameter(("target",), (len(sequences.labels),), "nonnegative")
    declared = {"baseline": by_type, **parts.baseline.parameters()}
    if pairs is not None:
        absent = np.where(pairs, np.nan, 0)
        axes = ("target", "source")
        declared["branching"] = Parameter(axes, pairs.shape, "nonnegative", forced=absent)
    elif parts.setting.adjacency is None:
        declared |= dict.fromkeys((WITHIN, FROM_ELSEWHERE), by_type)
    else:
        declared |= dict.fromkeys((WITHIN, FROM_NEIGHBOURS, FROM_ELSEWHERE), by_type)
    declared |= parts.modulation.parameters()
    if parts.setting.serial is None:
        longest = float(parts.setting.lags[-1])
        declared["serial_mean"] = Parameter((), (), limits=(parts.step / 10, longest))
        declared["serial_shape"] = Parameter((), (), limits=(0.1, 100.0))
    if is_poisson:
        declared["overdispersion"] = Parameter((), (), "nonnegative")
    else:
        declared["overdispersion"] = Parameter((), (), limits=_OVERDISPERSION_LIMITS)
    unused_power = 2.0 if is_poisson else np.nan
    declared["overdispersion_power"] = Parameter(
        (), (), "real", limits=(0.0, 3.0), forced=unused_power, scale=0.3
    )
    if parts.has_weekdays:
        declared["weekday_share"] = Parameter(("weekday",), (WEEK,), "simplex")
    unused_earlier = np.nan if _needs_earlier(parts, sequences) else 0.0
    declared["earlier"] = Parameter(("type",), by_type.shape, "nonnegative", forced=unused_earlier)
    return declared


def _first_imports(table: Table, levels: Float[np.ndarray, " type"]) -> Float[np.ndarray, " type"]:
    """Return a small share of the cases, or what comes after a bin with none if that is more."""
    follows_none = (table.counts[:-1] == 0) & (table.reported[:-1] == 1)
    after_none = np.sum(table.counts[1:] * follows_none) / (follows_none.sum() + 1)
    small_share = _FIRST_SHARE * np.minimum(levels, 10 * first_counts(table))
    return np.maximum(small_share, np.minimum(after_none, levels.mean()) / 2)


def initial_values(parts: Parts, table: Table, interval: UnknownInterval) -> Params:
    """Return a start for every parameter that the model can have."""
    levels = mean_counts(table)
    from_others = _FIRST_SHARE * levels / levels.sum()
    imports = _first_imports(table, levels) / parts.step
    return {
        "baseline": imports / parts.setting.population,
        "branching": np.where(np.eye(len(levels)), _FIRST_WITHIN, from_others[:, None]),
        WITHIN: _FIRST_WITHIN,
        TYPICAL: _FIRST_WITHIN,
        FROM_NEIGHBOURS: np.minimum(_FIRST_SHARE / 2, len(levels) * from_others),
        FROM_ELSEWHERE: from_others,
        "serial_mean": interval.median * parts.step,
        "serial_shape": 3.0,
        "overdispersion": 1.0,
        "overdispersion_power": 1.8,
        "weekday_share": np.full(WEEK, 1 / WEEK),
        "earlier": first_counts(table) / parts.step,
        **parts.baseline.start(),
        **parts.modulation.start(),
    }
