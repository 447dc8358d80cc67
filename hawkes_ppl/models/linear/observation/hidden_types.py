"""Types that are never observed: their labels, where a fit starts them, and what is identified."""

import numpy as np

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.linear.default_priors import mean_rates
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.indices import renumbered


def with_hidden(sequences: Sequences, count: int) -> Sequences:
    """Return the sequences with further types, each of which has one gap over everything."""
    names = tuple(f"hidden {k + 1}" for k in range(count))
    size = len(sequences.labels)
    if set(names) & set(sequences.labels):
        raise ValueError(f"The label {names[0]!r} and its like are for hidden types. Rename yours.")

    def widen(events: Events) -> Events:
        rows = [(size + k, events.start, events.end) for k in range(count)]
        return events._replace(
            labels=sequences.labels + names,
            history=None if events.history is None else widen(events.history),
            _gaps=Gaps.merged(events._gaps.rows() + rows),
        )

    return (
        Sequences([widen(e) for e in sequences], _min_events=sequences._min_events)
        if count
        else sequences
    )


def hidden_type_branching(
    start: Params, sequences: Sequences, rng: np.random.Generator
) -> np.ndarray:
    """Return an initial branching matrix with no 0, and distinct effects for unobserved types."""
    unseen = sequences.unseen
    rates = mean_rates(sequences)
    branching = np.maximum(start["branching"], 0.01 / len(rates))
    effects = rng.dirichlet(np.ones(len(rates)), unseen.sum()).T * rates[:, None]
    branching[:, unseen] = effects / effects.sum(axis=0)
    branching[unseen] = 0.05 / len(rates)
    return branching


def invariants(
    declared: dict[str, Parameter], labels: dict[str, Labels], size: int, draws: Params
) -> dict[str, np.ndarray]:
    """Return the `size` observed types' own parameters, and what reaches them via hidden ones."""
    branching = draws["branching"]
    baseline = draws["baseline"]
    found = {}
    inner = np.eye(branching.shape[-1] - size) - branching[..., size:, size:]
    onward = branching[..., :size, size:] @ np.linalg.inv(inner)
    arrays = {name: (each.dims, draws[name]) for name, each in declared.items()}
    rates = np.einsum("cdth,cdh...->cdt...", onward, baseline[:, :, size:])
    arrays["rate_from_hidden"] = declared["baseline"].dims, rates
    arrays["branching_through_hidden"] = ("target", "source"), onward @ branching[..., size:, :size]
    for name, (dims, values) in arrays.items():
        axes = [labels[dim][: size if dim in ("target", "source") else None] for dim in dims]
        for place in np.ndindex(*map(len, axes)):
            shown = ", ".join(f"{d}={a[k]}" for d, a, k in zip(dims, axes, place, strict=True))
            found[f"{name}[{shown}]" if shown else name] = values[(..., *place)]
    return found


def without_hidden(events: Events, window: Events) -> Events:
    """Return the recorded events of a simulation. One whose parent is hidden has none."""
    seen = events.types < len(window.labels)

    def parents() -> np.ndarray:
        return renumbered(seen)[events.parents][seen]

    return window._replace(times=events.times[seen], types=events.types[seen], _parents=parents)


def aligned(declared: dict[str, Parameter], size: int, draws: Params) -> Params:
    """Return draws [chain, draw, ...] in which each hidden type plays about the same role.

    Their labels are matched, by their children in each of the `size` observed types, to the mean
    of the draws before.
    """
    from scipy.optimize import linear_sum_assignment

    flat = {name: x.reshape(-1, *x.shape[2:]).copy() for name, x in draws.items()}
    rates = flat["baseline"].reshape(*flat["branching"].shape[:2], -1).mean(axis=2)
    roles = np.sqrt(flat["branching"][:, :size, size:] * rates[:, None, size:])
    total = roles[0].copy()
    for index, own in enumerate(roles):
        order = linear_sum_assignment(total.T @ own, maximize=True)[1]
        total += own[:, order]
        order = np.r_[:size, size + order]
        for name, each in declared.items():
            for axis in (k for k, dim in enumerate(each.dims) if dim in ("target", "source")):
                flat[name][index] = flat[name][index].take(order, axis)
    return {name: x.reshape(draws[name].shape) for name, x in flat.items()}
