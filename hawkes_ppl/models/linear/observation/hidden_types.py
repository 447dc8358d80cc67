"""Types that are never observed: their labels, where a fit starts them, and what is identified."""

import numpy as np
from jaxtyping import Float

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.gaps import Gaps
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.linear.default_priors import mean_rates
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.indices import renumbered

_TYPE_AXES = ("target", "source")

# The initial links into each type add up to at least the first, and to the second if it is hidden.
_LEAST_BRANCHING = 0.01
_BRANCHING_INTO_HIDDEN = 0.05


def with_hidden(sequences: Sequences, count: int) -> Sequences:
    """Return the sequences with further types, each of which has one gap over everything."""
    if not count:
        return sequences
    names = tuple(f"hidden {k + 1}" for k in range(count))
    num_recorded = len(sequences.labels)
    if set(names) & set(sequences.labels):
        raise ValueError(f"The label {names[0]!r} and its like are for hidden types. Rename yours.")

    def widen(events: Events) -> Events:
        whole_gaps = [(num_recorded + k, events.start, events.end) for k in range(count)]
        return events._replace(
            labels=sequences.labels + names,
            history=None if events.history is None else widen(events.history),
            _gaps=Gaps.merged(events._gaps.rows() + whole_gaps),
        )

    return Sequences([widen(events) for events in sequences], _min_events=sequences._min_events)


def hidden_type_branching(
    start: Params, sequences: Sequences, rng: np.random.Generator
) -> Float[np.ndarray, "target source"]:
    """Return an initial branching matrix with no 0, and distinct effects for unobserved types."""
    unseen = sequences.unseen
    rates = mean_rates(sequences)
    branching = np.maximum(start["branching"], _LEAST_BRANCHING / len(rates))
    effects = rng.dirichlet(np.ones(len(rates)), unseen.sum()).T * rates[:, None]
    branching[:, unseen] = effects / effects.sum(axis=0)
    branching[unseen] = _BRANCHING_INTO_HIDDEN / len(rates)
    return branching


def invariants(
    declared: dict[str, Parameter], labels: dict[str, Labels], num_recorded: int, draws: Params
) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """Return the recorded types' own parameters, and what reaches them via hidden ones.

    With B the branching, a hidden event has B[recorded, hidden]·(I − B[hidden, hidden])⁻¹ recorded
    descendants by way of hidden events alone. Sums over that do not depend on the hidden labels.
    """
    recorded = slice(num_recorded)
    hidden = slice(num_recorded, None)
    branching = draws["branching"]
    among_hidden = np.eye(branching.shape[-1] - num_recorded) - branching[..., hidden, hidden]
    onward = branching[..., recorded, hidden] @ np.linalg.inv(among_hidden)
    rates = np.einsum("cdth,cdh...->cdt...", onward, draws["baseline"][:, :, hidden])
    arrays = {name: (parameter.dims, draws[name]) for name, parameter in declared.items()}
    arrays["rate_from_hidden"] = declared["baseline"].dims, rates
    arrays["branching_through_hidden"] = _TYPE_AXES, onward @ branching[..., hidden, recorded]
    entries = {}
    for name, (dims, values) in arrays.items():
        axes = [labels[dim][recorded] if dim in _TYPE_AXES else labels[dim] for dim in dims]
        for index in np.ndindex(*map(len, axes)):
            shown = ", ".join(
                f"{dim}={axis[k]}" for dim, axis, k in zip(dims, axes, index, strict=True)
            )
            entries[f"{name}[{shown}]" if shown else name] = values[(..., *index)]
    return entries


def without_hidden(events: Events, window: Events) -> Events:
    """Return the recorded events of a simulation. One whose parent is hidden has none."""
    seen = events.types < len(window.labels)

    def parents() -> np.ndarray:
        return renumbered(seen)[events.parents][seen]

    return window._replace(times=events.times[seen], types=events.types[seen], _parents=parents)


def aligned(declared: dict[str, Parameter], num_recorded: int, draws: Params) -> Params:
    """Return draws [chain, draw, ...] in which each hidden type plays about the same role.

    Their labels are matched, by their children in each of the recorded types, to the mean
    of the draws before.
    """
    from scipy.optimize import linear_sum_assignment

    flat = {name: x.reshape(-1, *x.shape[2:]).copy() for name, x in draws.items()}
    rates = flat["baseline"].reshape(*flat["branching"].shape[:2], -1).mean(axis=2)
    roles = np.sqrt(
        flat["branching"][:, :num_recorded, num_recorded:] * rates[:, None, num_recorded:]
    )
    earlier_roles = roles[0].copy()
    for index, role in enumerate(roles):
        _, order = linear_sum_assignment(earlier_roles.T @ role, maximize=True)
        earlier_roles += role[:, order]
        order = np.r_[:num_recorded, num_recorded + order]
        for name, parameter in declared.items():
            for axis in (k for k, dim in enumerate(parameter.dims) if dim in _TYPE_AXES):
                flat[name][index] = flat[name][index].take(order, axis)
    return {name: x.reshape(draws[name].shape) for name, x in flat.items()}
