"""A model at given parameters, as a NumPyro distribution over its events."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.events.events import join


class EventDistribution(dist.Distribution):
    """The law of one data set's events. It holds their arrays, which are built on the host."""

    support = dist.constraints.dependent(is_discrete=False, event_dim=0)
    pytree_data_fields = ("params", "data")
    pytree_aux_fields = ("model", "sequences")

    def __init__(self, model: Any, params: dict[str, Any], data: Any, sequences: Sequences) -> None:
        self.model, self.params, self.data, self.sequences = model, params, data, sequences
        super().__init__(validate_args=False)

    def log_prob(self, value: EventData) -> Float[Array, ""]:
        """The log-likelihood of the events, with that of their marks."""
        if not _same(Sequences(value, self.sequences.labels), self.sequences):
            raise ValueError(
                "obs= holds other events than model.distribution was given. Pass the same to both."
            )
        return _log_prob(self.model, self.params, self.data)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        """Refused: the number of events is random, so it has no place in a traced program."""
        raise NotImplementedError(
            "Events cannot be drawn inside NumPyro. Pass obs=events, or use hp.simulate."
        )


@jax.jit(static_argnums=0)
def _log_prob(model: Any, params: dict[str, Any], data: Any) -> Float[Array, ""]:
    # NumPyro closes over the data; the barrier keeps XLA from folding them at compile time.
    data = jax.lax.optimization_barrier(data)
    params = {name: jnp.asarray(value, float) for name, value in params.items()}
    return jnp.sum(model.log_likelihood(params, data) + model.log_marks(params, data))


def _same(one: Sequences, other: Sequences) -> bool:
    names = ("times", "types", "starts", "ends", "destinations", "jumps")
    states = [join(sequences.wholes, "states") for sequences in (one, other)]
    return (
        not one.has_gaps
        and np.array_equal(*states)
        and all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)
    )
