"""What a fit will need of the memory, worked out before anything large is made."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hawkes_ppl.events import Sequences
from hawkes_ppl.free_memory import available
from hawkes_ppl.inference.methods import OPTIMISERS, SAMPLERS, settings_of
from hawkes_ppl.inference.presence import is_worth_packing
from hawkes_ppl.inference.problem import Problem, affordable_draws, hessian_fits
from hawkes_ppl.inference.runtime.devices import num_cores
from hawkes_ppl.models import Model
from hawkes_ppl.models.capabilities.structure import EdgeModel

MOST_EVENTS = 1_000_000_000  # positions are 32-bit integers, and arrays are padded

_RUNTIME = 0.4e9  # JAX's compiler and its programs
_DRAW_COPIES = 12  # in chunks, joined, and ranked for the diagnostics
_HESSIAN_COPIES = 40  # each start's best and trial points, and the temporaries of a step
_USUAL_SLOTS = 24  # of each target, where links may be absent
_PAIR_TABLES = 12  # the scores at each time scale, and each chain's tuning
_MOST_ID_LIKE = 100
_FEWER_EVENTS = "Use fewer types, or a shorter window"
_ONLY_COUNTS = "Use method='binned', which needs only the counts, or a shorter window"


def _refuse_ids(model: Model, sequences: Sequences) -> None:
    present = np.count_nonzero(sequences.counts)
    if not isinstance(model, EdgeModel) and present > max(_MOST_ID_LIKE, sequences.num_events / 2):
        raise ValueError(
            f"There are {present:,} types for {sequences.num_events:,} events, so the types look "
            "like a column of ids or of measurements. Name another column, or group them into a "
            "few types. For patients or days use sequence=; for hosts or people, GraphHawkes."
        )


def _refuse_above(
    parts: dict[str, float], sequences: Sequences, for_events: str = _FEWER_EVENTS
) -> None:
    needed = sum(parts.values())
    free = available()
    if needed > free:
        remedies = {
            "the events": for_events,
            "the matrices of pairs of types": "Group the types, or use GraphHawkes",
            "the Hessian": "Group the types, or share the decays",
            "the draws": "Lower num_samples or num_chains, or share the decays",
        }
        largest = max(parts.keys() & remedies, key=parts.__getitem__)
        raise ValueError(
            f"A fit of {sequences.num_events:,} events of {len(sequences.labels):,} types needs "
            f"about {needed / 1e9:,.1f} GB, most of it for {largest}, and "
            f"{max(free, 0) / 1e9:,.1f} GB are free. {remedies[largest]}. "
            "To try anyway, set HAWKES_PPL_MEMORY in gigabytes."
        )


def least_needed(model: Model, sequences: Sequences, method: str | None = None) -> dict[str, float]:
    """Estimate the bytes for those uses that can be told before any matrix is made."""
    pairs = 100.0 * len(sequences.labels) ** 2 * sequences.num_states
    return {
        "the runtime": _RUNTIME,
        "the events": model._memory_bytes(sequences, method),
        "the matrices of pairs of types": 0 if isinstance(model, EdgeModel) else pairs,
    }


def _has_kernel_sums(problem: Problem, method: str, sweep: str | None) -> bool:
    collapsed_sweep = problem.capabilities.engines.collapsed_sweep
    if method == "gibbs" and collapsed_sweep and sweep != "plain":
        return collapsed_sweep.then == "links"
    return method == "collapsed"


def estimate(problem: Problem, method: str, options: Mapping[str, Any]) -> dict[str, float]:
    """Estimate the bytes for each use."""
    model = problem.model
    sequences = problem.sequences
    uses = least_needed(model, sequences, method)
    settings = settings_of(method, options)
    size = len(problem.free)
    chains = settings.get("num_chains", 1)
    sources = len(sequences.labels) * sequences.num_states
    if _has_kernel_sums(problem, method, options.get("sweep")):
        # The index by source, and the kernel sums and the temporaries of each chain that runs.
        slots = min(sources, _USUAL_SLOTS) if problem.has_spike else sources
        running = min(chains, num_cores())
        uses["the events"] += sequences._size * (100 + sources / 2 + running * (100 + 24 * slots))
    if method not in OPTIMISERS:
        usual = affordable_draws(size, chains) if method == "svi" else 1000
        stored = size
        if method == "collapsed" and is_worth_packing(problem):
            stored = len(sequences.labels) * _USUAL_SLOTS
        uses["the draws"] = (
            8.0 * _DRAW_COPIES * stored * chains * (settings["num_samples"] or usual)
        )
    if method == "collapsed" and problem.has_spike:  # it needs a Hessian only for few types
        uses["the matrices of pairs of types"] *= _PAIR_TABLES
        return uses
    capabilities = problem.capabilities
    if not (capabilities.invariants or capabilities.hierarchy or capabilities.latent):
        terms = len(sequences.labels) if model.term_axis else 1
        copies = _HESSIAN_COPIES if method in ("mle", *SAMPLERS) else _HESSIAN_COPIES / 3
        fits = hessian_fits(terms, size / terms)
        uses["the Hessian"] = 8.0 * copies * size * (size / terms if fits else 2)
    return uses


def check_size(model: Model, sequences: Sequences) -> None:
    """Refuse data that no method can take, before even the parameters' shapes are worked out."""
    if sequences._by_row._size > MOST_EVENTS:
        raise ValueError(f"A fit takes at most {MOST_EVENTS:,} events. Fit a shorter window.")
    _refuse_ids(model, sequences)
    _refuse_above(least_needed(model, sequences), sequences)


def check(problem: Problem, method: str, options: Mapping[str, Any]) -> None:
    """Refuse a fit that needs more than the free memory, and name the cause."""
    sequences = problem.sequences
    can_be_binned = sequences._is_rounded and "binned" in problem.model.methods(sequences)
    remedy = _ONLY_COUNTS if can_be_binned and method != "binned" else _FEWER_EVENTS
    visits_events = method != "binned" and not problem.capabilities.counts
    if visits_events and sequences._size > MOST_EVENTS:
        raise ValueError(f"{method} takes at most {MOST_EVENTS:,} events. {remedy}.")
    _refuse_above(estimate(problem, method, options), sequences, remedy)
