"""The final size of a cascade, and the probability that it never ends."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hawkes_ppl.analysis.replicas import batches, event_limit
from hawkes_ppl.errors import check_level, warn
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.precision import in_float64
from hawkes_ppl.numerics.spectrum import radii

_FOREVER = 1e30  # times the length of the data
_HUGE = 1e100  # stands for an infinite branching ratio, which has no eigenvalues


def _sizes(
    model: Model,
    draws: Params,
    cascade: Events,
    max_events: int,
    span: float,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, " draw"], Bool[np.ndarray, " draw"]]:
    """Return each path's size, and whether it was stopped at `max_events` further events."""
    whole = cascade._with_history()
    sizes = []
    stopped = []
    window = cascade._emptied(
        start=cascade.end,
        end=cascade.end + _FOREVER * span,
        history=whole,
        initial_state=cascade._final().initial,
    )
    for batch in batches(draws, len(cascade.labels), max_events):
        paths = model._simulate_paths(batch, window, rng, max_events)
        sizes.append(len(whole) + np.bincount(paths.path, minlength=len(paths.exploded)))
        stopped.append(paths.exploded)
    return np.concatenate(sizes).astype(float), np.concatenate(stopped)


@in_float64
def final_sizes(
    model: Model,
    draws: Params,
    sequences: Sequences,
    level: float,
    max_events: int | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Continue each cascade to its end under each draw. A supercritical one may have none."""
    levels = np.insert(check_level(level), 1, 0.5)
    rows = []
    cut_short = 0
    branching = model.branching(draws)
    supercritical = True if branching is None else radii(np.minimum(branching, _HUGE)) > 1
    for cascade, whole in zip(sequences, sequences.wholes, strict=True):
        limit = event_limit(max_events, len(whole))
        sizes, stopped = _sizes(model, draws, cascade, limit, 1 / sequences.scales.slowest, rng)
        sizes[stopped & supercritical] = np.inf
        cut_short += int(np.sum(stopped & np.isfinite(sizes)))
        lower, median, upper = np.quantile(sizes, levels, method="inverted_cdf")
        probability_ended = np.mean(sizes == len(whole))
        probability_endless = np.isinf(sizes).mean()
        rows.append((len(whole), median, lower, upper, probability_ended, probability_endless))
    if cut_short > len(rows) * len(sizes) * levels[0] / 2:
        warn(
            f"{cut_short:,} paths that would have ended were stopped at max_events, so the upper "
            "ends may be too low. Raise max_events."
        )
    columns = ["so_far", "median", "lower", "upper", "probability_ended", "probability_endless"]
    return pd.DataFrame(rows, label_index(sequences.names, "sequence"), columns)
