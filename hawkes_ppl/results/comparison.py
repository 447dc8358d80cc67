"""`compare`: which of several fits predicts held-out events best."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from hawkes_ppl.analysis import held_out as scores
from hawkes_ppl.errors import check_count, listing, warn
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fix, free_dirichlets
from hawkes_ppl.inference.methods import uses_priors
from hawkes_ppl.numerics.precision import Seed
from hawkes_ppl.results.diagnosis.bounds import why_impossible
from hawkes_ppl.results.fitted_model import FittedModel

_FILTERS = 16


def _same(first: Sequences, second: Sequences) -> bool:
    """Return whether the events and windows are equal, whatever the labels' order and the marks."""

    def columns(sequences: Sequences) -> list[np.ndarray]:
        ends = (
            [sequences.types]
            if sequences.destinations is None
            else [sequences.types, sequences.destinations]
        )
        named = [np.array([hash(str(label)) for label in sequences.labels])[end] for end in ends]
        borders = [np.append(events._gaps.low, events._gaps.high) for events in sequences]
        gaps = np.sort(np.concatenate(borders))
        lengths = 0 * sequences.times if sequences._resolution is None else sequences._resolution
        return [
            sequences.times,
            lengths,
            sequences.scored,
            sequences.starts,
            sequences.ends,
            gaps,
            *named,
        ]

    if first._size != second._size:
        return False
    if np.array_equal(first._multiplicity, second._multiplicity):  # type: ignore[arg-type]
        first = first._by_row
        second = second._by_row
    ours = columns(first)
    theirs = columns(second)
    alike = first.unit == second.unit and len(ours) == len(theirs)
    return alike and all(map(np.array_equal, ours, theirs))


def _area(fit: FittedModel) -> float:
    """Return the area over which a fit scores the locations, or 1 if it does not."""
    seismicity = fit._capabilities.analyses.seismicity
    region = seismicity().region if seismicity else None
    return region.area if region else 1.0


def _check(fits: Mapping[Hashable, FittedModel], held_out: Sequences) -> None:
    is_dict = isinstance(fits, Mapping) and fits
    if not is_dict or not all(isinstance(fit, FittedModel) for fit in fits.values()):
        raise TypeError("compare takes a dict of fits by name, such as {'exponential': fit}.")
    name, *other_names = fits
    first = fits[name]
    odd = [other for other in other_names if not _same(first._sequences, fits[other]._sequences)]
    if odd:
        raise ValueError(
            f"{listing(odd)} and {name!r} were fitted to different data, so their scores would not "
            "compare the models. Fit them all to the same events, window and unit."
        )
    processes = [fit.model._counting_processes(fit._sequences._by_row) for fit in fits.values()]
    if len({names.nlevels for _, names in processes}) > 1:
        raise ValueError(
            "A graph model scores each event's destination too, and the others do not, so their "
            "log-likelihoods do not compare. Compare graph models with each other."
        )
    if len({_area(fit) for fit in fits.values()}) > 1:
        raise ValueError(
            "These fits differ in whether they score locations, or in their regions, so their "
            "log-likelihoods do not compare. Give them one space= and one region=."
        )
    if held_out.duration == 0:
        raise ValueError("The held-out window has no length. Give it a start and an end.")
    if _same(first._sequences, held_out):
        warn(
            "These are the fitted events, which favour the larger model. Fit the first part of "
            "events.split(0.8), and pass the second."
        )


def _num_observations(fit: FittedModel) -> int:
    """Return the number of events, or of counts, that the likelihood includes."""
    counts = fit._capabilities.counts
    return counts.num_scored() if counts else fit._sequences.num_events


def _criteria(fit: FittedModel) -> tuple[float, float]:
    """Return the AIC and the BIC of an unpenalised maximum of the likelihood, and otherwise NaN."""
    problem = fit._problem
    if (
        uses_priors(problem, fit.method)
        or fit.penalty
        or problem.has_missing
        or problem.capabilities.invariants
    ):
        return np.nan, np.nan
    problem = with_raw_values(fix(problem, free_dirichlets(problem)), uses_priors=False)
    counted = problem.layout.flatten(
        {name: name not in problem.space.optional for name in problem.parameters}
    )
    size = np.sum(problem.free & counted)
    deviance = -2 * fit.log_likelihood()
    return deviance + 2 * size, deviance + size * np.log(max(_num_observations(fit), 1))


def compare(
    fits: Mapping[Hashable, FittedModel],
    held_out: EventData,
    *,
    num_draws: int = 100,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Rank fits to the same data by how well they predict other events. The best comes first.

    The held-out windows are cut into about 20 blocks of time, or into sequences if there are more
    of those. `log_likelihood` adds up the logarithm of each block's likelihood given all before it,
    averaged over the posterior; for an optimiser it is `fit.log_likelihood(held_out)`. `per_event`
    divides it by the events. `difference` is from the best, and `difference_se` comes from its
    spread over the blocks, so the events within a block may depend on each other. The row "Poisson"
    has a constant rate for each type or edge.

    Maxima of the likelihood also get their `aic` and `bic`. Those come from the fitted events, and
    lower is better.

    Args:
        num_draws: Of each posterior. Where something is unobserved, each draw takes a particle
            filter, and at most 16 are used.
        seed: For those filters.

    >>> events = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.7, "decay": 5}, end=500)
    >>> train, test = events.split(0.8)
    >>> compare({"Hawkes": hp.fit(hp.Hawkes(), train, method="mle")}, test).index.tolist()
    ['Hawkes', 'Poisson']
    """
    held_out_sequences = Sequences(held_out)
    count = check_count("num_draws", num_draws)
    _check(fits, held_out_sequences)
    aligned = {name: fit._align(held_out) for name, fit in fits.items()}
    name, *other_names = fits
    first = aligned[name].sequences
    if odd := [other for other in other_names if not _same(first, aligned[other].sequences)]:
        raise ValueError(
            f"{listing(odd)} and {name!r} leave out different held-out events. Give the models one "
            "min_magnitude and one completeness."
        )
    latent = {
        name: inputs.model._capabilities(inputs.sequences).latent
        for name, inputs in aligned.items()
    }
    cuts = scores.cut(first, any(latent.values()) or first._is_rounded)
    parts = {}
    for name, fit in fits.items():
        model = aligned[name].model
        sequences = aligned[name].sequences
        if latent[name]:
            draws = fit._some_draws(min(count, _FILTERS), sequences, repeat=True)
        else:
            draws = fit._some_draws(count, sequences)
        parts[name] = scores.predictive(model, draws, sequences, cuts, seed)
        if np.isneginf(parts[name]).any():
            warn(f"{name!r} scores -inf, since {why_impossible(fit, sequences)}.")
    baseline = "Poisson" if "Poisson" not in fits else "Poisson (constant rates)"
    parts[baseline] = scores.poisson(fit.model, fit._sequences, sequences, cuts, _area(fit))
    names = sorted(parts, key=lambda name: -parts[name].sum())
    totals = np.array([parts[name].sum() for name in names])
    best = parts[names[0]]
    columns = {
        "log_likelihood": totals,
        "per_event": totals / max(first.num_events, 1),
        "difference": totals - totals[0],
        "difference_se": [scores.standard_error(parts[name] - best) for name in names],
    }
    criteria = np.array(
        [_criteria(fits[name]) if name in fits else (np.nan,) * 2 for name in names]
    )
    num_counts = {_num_observations(fit) for fit in fits.values() if fit._capabilities.counts}
    if np.isfinite(criteria).any() and len(num_counts) <= 1:
        columns |= {"aic": criteria[:, 0], "bic": criteria[:, 1]}
    return pd.DataFrame(columns, label_index(names, "model"))
