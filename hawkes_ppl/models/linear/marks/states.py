"""States as marks: an event excites by the state that it leaves behind.

A type and a state together act as one source, so the process is an ordinary linear one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.gibbs_blocks import DirichletBlock, Latent
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood.chain_rule import own_rows
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.part import LinearData, Priors, Support
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.event_index import EventTable

_LINK_AXES = ("state", "target", "source")
STATES = Support(
    "states",
    "marks",
    ("collapsed", "nuts", "imh", "mle", "adam"),
    ("observation",),
    needs="Each event moves the state, so an event that is unobserved, or whose place in the order "
    "is unknown, changes the kernels of all later ones",
)


def _counts(params: Params, latent: Latent, data: LinearData) -> Float[Array, "type from to"]:
    return data.marks


@dataclass(frozen=True)
class States(Marks):
    """Each parameter of a link gains a leading axis of states, and `transition` comes last.

    A kernel that several links share is the same in all states.
    """

    blocks = (DirichletBlock("transition", _counts),)
    has_state = True

    def support(self, sequences: Sequences) -> Support:
        return STATES

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        by_state = {
            name: replace(
                parameter,
                dims=("state", *parameter.dims),
                shape=(sequences.num_states, *parameter.shape),
            )
            for name, parameter in declared.items()
            if "source" in parameter.dims
        }
        return declared | by_state | transitions.declare(sequences)

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        return priors | transitions.default_prior(sequences)

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        return [start | {"transition": 1 / sequences.num_states} for start in starts]

    def sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        by_target = [name for name in ("baseline", "coefficients", "mask") if name in shapes]
        axes = dict.fromkeys(shapes, _LINK_AXES) | dict.fromkeys(by_target, ("target",))
        return transitions.sizes(axes, {**shapes, **{name: shapes[name][:1] for name in by_target}})

    def annotate(self, table: EventTable, sequences: Sequences) -> EventTable:
        states = sequences.num_states
        types = table.types * states + sequences.states
        return table._replace(types=types, num_types=table.num_types * states, variants=states)

    def statistics(self, sequences: Sequences, needed_for: str | None = None) -> Any:
        return transitions.count(sequences)

    def as_matrix(self, values: Any) -> Float[Any, "... target source*state"]:
        if values.ndim < len(_LINK_AXES):
            return super().as_matrix(values)
        lead = range(values.ndim - 3)
        return values.transpose(*lead, -2, -1, -3).reshape(*values.shape[:-3], values.shape[-2], -1)

    def _as_matrices(self, draws: np.ndarray) -> np.ndarray:
        return (
            self.as_matrix(draws) if draws.ndim > len(_LINK_AXES) else super()._as_matrices(draws)
        )

    def from_matrix(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        if like.ndim < len(_LINK_AXES):
            return super().from_matrix(values, like)
        return values.reshape(*like.shape[1:], -1).transpose(2, 0, 1)

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, " type"]:
        return transitions.log_probability(params, data.marks)

    def has_chain_rule(self, kernel: Kernel) -> bool:
        return not kernel._vectors

    def chain_rule(self, derivatives: Derivatives, params: Params, data: LinearData) -> Derivatives:
        """Reorder each parameter of the links from [source, state] to [state, source]."""
        num_states, _, num_sources = params["branching"].shape
        of_links = [
            value for name, value in params.items() if value.ndim == 3 and name != "transition"
        ]
        first = own_rows(params).shape[1]
        stop = first + len(of_links) * num_sources * num_states
        order = np.arange(derivatives.gradient.shape[1])
        order[first:stop] = order[first:stop].reshape(-1, num_sources, num_states).mT.ravel()
        gradient = derivatives.gradient[:, order]
        hessian = derivatives.hessian[:, order[:, None], order]
        return transitions.with_transitions(
            Derivatives(derivatives.value, gradient, hessian), params, data.marks
        )

    def dirichlet_counts(self, sequences: Sequences) -> dict[str, np.ndarray]:
        return {"transition": transitions.count(sequences)}

    def messages(self, sequences: Sequences, space: ParameterSpace) -> Messages:
        seen = np.bincount(sequences.states, minlength=sequences.num_states)
        empty = [
            label for label, count in zip(sequences.state_labels, seen, strict=False) if not count
        ]
        note = (
            f"No event led to the state {listing(empty)}, so the data say nothing of its kernels."
        )
        return Messages(notes=[note] if empty else [])
