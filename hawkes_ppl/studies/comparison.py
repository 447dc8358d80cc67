"""Several samplers on one posterior: how efficient they are, and whether they agree."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.errors import FitWarning, check_choice, warn
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.fitting.result import Fit
from hawkes_ppl.fitting.run import fit
from hawkes_ppl.inference.mcmc.diagnostics import diagnose
from hawkes_ppl.inference.methods import SAMPLERS
from hawkes_ppl.models import Model
from hawkes_ppl.models.functions import check_model

_FALSE_ALARM = 0.001
_MOST_R_HAT = 1.1


@dataclass(frozen=True, eq=False, repr=False)
class SamplerComparison:
    """The result of `hp.compare_samplers`.

    Attributes:
        fits: The fits by name, whose `.idata` ArviZ can plot.
    """

    fits: dict[str, Fit]
    _table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Return a row for each sampler.

        `ess_bulk`, `ess_tail` and `r_hat` are the worst over the parameters. `ess_per_second` is
        `ess_bulk` over `chain_seconds`: warm-up and sampling, without the compilation and the
        search for the mode that `seconds` includes. `max_z` is the largest difference from the
        first row, in Monte Carlo errors, of any entry's location or spread. `agrees` says whether
        Monte Carlo error explains it; it is False for chains with an R-hat of 1.1 or more.
        """
        return self._table.copy()

    def __repr__(self) -> str:
        return self._table.round(3).to_string()

    def _repr_html_(self) -> str:
        return self._table.round(3).to_html(border=0)


def _differences(first: Fit, second: Fit) -> Float[np.ndarray, " 2*entries"]:
    """Return z-scores of the differences in mean rank and in spread. Ranks resist heavy tails.

    The draws of both fits are ranked together, on a scale of 0 to 1, and the spread is the mean of
    |rank − ½|. A z-score is a difference over √(mcse₁² + mcse₂²).
    """
    from scipy.stats import rankdata

    draws = [fit._outcome.draws[..., fit._problem.free] for fit in (first, second)]
    pooled = np.concatenate([part.reshape(-1, part.shape[2]) for part in draws])
    ranks = rankdata(pooled, axis=0) / len(pooled)
    num_first = draws[0][..., 0].size
    scores = np.split(np.hstack([ranks, np.abs(ranks - 0.5)]), [num_first])
    errors = [
        diagnose(score.reshape(*part.shape[:2], -1))["mcse_mean"]
        for score, part in zip(scores, draws, strict=True)
    ]
    difference = scores[0].mean(axis=0) - scores[1].mean(axis=0)
    # A link that is absent from every draw of both fits has no Monte Carlo error.
    compared = np.tile(pooled.any(axis=0), 2)
    return np.divide(difference, np.hypot(*errors), out=np.zeros_like(difference), where=compared)


def compare_samplers(
    model: Model,
    events: EventData,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> SamplerComparison:
    """Fit a model with several samplers, and compare them with ArviZ's diagnostics.

    Not every sampler can shrink a network's links, and all must have one posterior. So different
    samplers are compared under `shrinkage=False`.

    Args:
        methods: Names of samplers; by default all of the model's. Or a dict from a row's name to
            its own arguments of `hp.fit`, in which `method` defaults to that name.
        options: Arguments of `hp.fit` for all of them, such as `num_samples` and `seed`.
    """
    from scipy.stats import norm

    check_model(model)
    samplers = [name for name in model.methods(Sequences(events)) if name in SAMPLERS]
    if methods is None:
        methods = samplers
    elif isinstance(methods, str):
        methods = [methods]
    if not isinstance(methods, Mapping):
        methods = {name: {} for name in methods}
    runs = {name: {"method": name, **options, **methods[name]} for name in methods}
    if not runs:
        raise ValueError("methods is empty. Name at least one sampler.")
    for arguments in runs.values():
        check_choice("sampler", arguments["method"], samplers)
    kinds = {(run["method"], run.get("sweep"), bool(run.get("blocks"))) for run in runs.values()}
    if len(kinds) > 1 and getattr(model, "shrinkage", False):
        model = replace(model, shrinkage=False)  # type: ignore[call-arg]
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fits = {name: _whole(fit(model, events, **arguments)) for name, arguments in runs.items()}

    first = next(iter(fits.values()))
    rows = {}
    for name, result in fits.items():
        summary = result.summary()
        seconds = result._outcome.chain_seconds
        z = np.zeros(1) if result is first else np.abs(_differences(first, result))
        # The Monte Carlo error of chains that have not mixed would excuse any difference.
        mixed = all(np.all(run.summary()["r_hat"] < _MOST_R_HAT) for run in (first, result))
        rows[name] = {
            "ess_bulk": summary["ess_bulk"].min(skipna=False),
            "ess_tail": summary["ess_tail"].min(skipna=False),
            "r_hat": summary["r_hat"].max(skipna=False),
            "divergences": int(np.sum(result.sample_stats.get("diverging", 0))),
            "seconds": result.seconds,
            "chain_seconds": seconds,
            "ess_per_second": summary["ess_bulk"].min(skipna=False) / seconds,
            "max_z": z.max(),
            "agrees": bool(mixed and z.max() < norm.isf(_FALSE_ALARM / (2 * len(z)))),
        }
        for message in result.warnings:
            if result is first or message not in first.warnings:
                warn(f"{name}: {message}")
    return SamplerComparison(fits, pd.DataFrame.from_dict(rows, orient="index"))


def _whole(result: Fit) -> Fit:
    """Refuse an interrupted fit, so that Ctrl-C ends the comparison and not only one run."""
    if not result.complete:
        raise KeyboardInterrupt
    return result
