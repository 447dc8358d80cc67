"""Estimates that lie on a bound or that the data do not determine, and scores that are infinite."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Sequences
from hawkes_ppl.results.diagnosis.findings import Finding, some_of
from hawkes_ppl.results.estimates import Estimates
from hawkes_ppl.results.summary import entry_names

Entries = Bool[np.ndarray, " flat"]

_UNDETERMINED = "The data do not determine {} (se = inf), since"
_MESSAGES = {
    "no events": f"{_UNDETERMINED} a type has no event. Leave that type out of labels=, or use a "
    "sampler, whose priors then decide.",
    "no link": f"{_UNDETERMINED} a link that is estimated at 0 has no kernel to see. Those values "
    "are arbitrary, so do not read them.",
    "at limit": "The optimiser stopped at the limit of {}, beyond which the data cannot tell "
    "values apart. The likelihood still rises there, so that is no estimate. Fix the value, or use "
    "a sampler.",
    "flat": f"{_UNDETERMINED} the likelihood is flat in some direction: other entries can offset "
    "a change. Fix or tie some of them, or use a sampler.",
    "at 0": "The likelihood is highest with {} at the bound 0. The standard error there says only "
    "how far above 0 the value may lie. For an exact interval, use a sampler.",
}


def entry_marks(fit: Estimates) -> dict[str, Entries]:
    """Return an optimiser's entries that are no ordinary estimates, by the cause."""
    problem = fit._problem
    flat = fit._estimate
    errors = fit._outcome.standard_errors
    if fit._sampled or fit._capabilities.invariants:
        return {}
    silent = {}
    absent = {}
    counts = np.append(fit._sequences.counts, np.ones(len(fit.labels)))[: len(fit.labels)]
    links = fit.params.get("branching", np.ones(()))
    for name, parameter in problem.parameters.items():
        axes = zip(parameter.dims, np.indices(parameter.shape), strict=True)
        has_no_events = [
            counts[index] == 0 for dim, index in axes if dim in ("target", "source", "type")
        ]
        silent[name] = np.any(has_no_events, axis=0)
        dims = problem.parameters.get("branching", parameter).dims
        shared = sum(dim in dims for dim in parameter.dims)
        of_kernel = links.ndim and name not in (
            "baseline",
            "branching",
            "coefficients",
            "modulation",
        )
        zero = np.all(links == 0, axis=tuple(range(shared, links.ndim))) if of_kernel else False
        fits = np.shape(zero) == parameter.shape[:shared]
        absent[name] = (
            np.broadcast_to(np.transpose(zero), parameter.shape[::-1]).T if fits else False
        )
    infinite = np.zeros(len(flat), bool) if errors is None else np.isinf(errors)
    lower = problem.each(lambda parameter: parameter.limits[0])
    upper = problem.each(lambda parameter: parameter.limits[1])
    limits = (lower, upper)
    marks = {
        "no events": infinite & problem.layout.flatten(silent),
        "no link": infinite & problem.layout.flatten(absent),
        "at limit": np.any(
            [np.isclose(flat, limit, 1e-6, 0) & (limit != 0) for limit in limits], axis=0
        ),
        "flat": infinite,
        "at 0": (flat == 0) & problem.each(lambda parameter: parameter.support != "real"),
    }
    left = problem.free & problem.layout.flatten(
        {name: name not in problem.space.optional for name in silent}
    )
    for cause, entries in marks.items():
        marks[cause] = entries & left
        left = left & ~entries
    return {cause: entries for cause, entries in marks.items() if entries.any()}


def check_bounds(fit: Estimates) -> Iterator[Finding]:
    """Name an optimiser's entries that are no ordinary estimates, with the cause."""
    marks = entry_marks(fit)
    names = np.array(entry_names(fit._problem)) if marks else np.zeros(0)
    for cause, entries in marks.items():
        yield Finding(
            "estimates", "note", _MESSAGES[cause].format(some_of(names[entries].tolist()))
        )


def why_impossible(fit: Estimates, sequences: Sequences) -> str:
    """Say why some events have a likelihood of 0 under a fit."""
    fitted = fit._sequences
    counts = zip(fitted.labels, fitted.counts, sequences.counts, strict=False)
    new = [label for label, fitted_count, count in counts if count and not fitted_count]
    if new:
        return (
            f"the type {listing(new)} occurs in these events, but not in the fitted ones, so its "
            "rate was estimated at 0. Use a sampler, whose prior keeps every rate above 0"
        )
    return (
        "some event has an intensity of 0: its baseline is estimated or fixed at 0 at that time, "
        "and no earlier event excites it. Use a sampler, whose prior keeps every free rate above 0"
    )
