"""A model inside NumPyro: as a whole program, and as a distribution over its events."""

from typing import TYPE_CHECKING, Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.events.events import join
from hawkes_ppl.models.ordering import from_raw, ordered_pairs
from hawkes_ppl.models.parameter_space import held_values, resolve_priors
from hawkes_ppl.models.parameters import for_array, overlay

if TYPE_CHECKING:
    from hawkes_ppl.models.base import Model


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
    return jnp.sum(model.log_likelihood(params, data)) + jnp.sum(model._log_marks(params, data))


def _same(one: Sequences, other: Sequences) -> bool:
    names = ("times", "types", "starts", "ends", "destinations", "jumps")
    states = [join(sequences.wholes, "states") for sequences in (one, other)]
    return (
        not one.has_gaps
        and np.array_equal(*states)
        and all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)
    )


def numpyro_model(model: "Model", events: EventData) -> None:
    """A site for each parameter, and a factor for the events."""
    if model._sparse:
        raise ValueError(
            "NumPyro's samplers cannot make a link absent, as links='sparse' asks. Use hp.fit or "
            "hp.inference.collapsed, or put a continuous prior around model.distribution."
        )
    sequences = Sequences(events)
    if (settled := model._bind(sequences)) is not model:
        return settled(events)
    priors, held = resolve_priors(model, sequences), held_values(model, sequences)
    free = {name: np.isnan(value) for name, value in held.items()}
    pairs = ordered_pairs(model.parameters(sequences))
    # A site has its parameter's name only if it has the parameter's value.
    suffix = {name: "_unmasked" for name in held if not free[name].all()}
    suffix |= {smaller: "_raw" for larger, smaller in pairs if not free[larger].all()}
    suffix |= {larger: "_excess" for larger, _ in pairs}
    suffix |= dict.fromkeys(model._standardised(), "_raw")
    params, data = dict(held), model.prepare(sequences)
    for name in filter(lambda name: free[name].any(), held):
        law = for_array(priors[name], held[name].shape)
        drawn = jnp.asarray(numpyro.sample(name + suffix.get(name, ""), law))
        params[name] = overlay(drawn, held[name])
    params, log_prior = model._from_stand_ins(from_raw(params, free, pairs), free, data)
    if model._standardised():
        numpyro.factor("hierarchy", log_prior)
    for name in filter(lambda name: free[name].any(), suffix):
        numpyro.deterministic(name, params[name])
    for name, shape in model._latents(sequences).items():
        params[name] = numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
    law = EventDistribution(model._static(), params, data, sequences)
    numpyro.factor("events", law.log_prob(events))
    return None
