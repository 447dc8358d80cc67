"""A model inside NumPyro: as a whole program, and as a distribution over its events."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.rows import join
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Params, for_array, overlay
from hawkes_ppl.models.raw_values import Above

# NumPyro and ArviZ trace a model with its observed values, and JAX then carries these as constants.
jax.tree_util.register_static(Events)


class EventDistribution(dist.Distribution):
    """The distribution of one data set's events, whose arrays are prepared in NumPy."""

    support = dist.constraints.dependent(is_discrete=False, event_dim=0)
    pytree_data_fields = ("params", "data")
    pytree_aux_fields = ("model", "sequences")

    def __init__(self, model: Any, params: dict[str, Any], data: Any, sequences: Sequences) -> None:
        self.model = model
        self.params = params
        self.data = data
        self.sequences = sequences
        super().__init__(validate_args=False)

    def log_prob(self, value: EventData) -> Float[Array, ""]:
        """Return the log-likelihood of the events, with that of their marks."""
        if not _same(Sequences(value, self.sequences.labels), self.sequences):
            raise ValueError(
                "obs= holds other events than model.distribution was given. Pass the same to both."
            )
        return _log_prob(self.model, self.params, self.data)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        """Refuse to draw: the number of events is random, and a traced program has fixed shapes."""
        raise NotImplementedError(
            "Events cannot be drawn inside NumPyro. Pass obs=events, or use hp.simulate."
        )


@jax.jit(static_argnums=0)
def _log_prob(model: Any, params: dict[str, Any], data: Any) -> Float[Array, ""]:
    # NumPyro closes over the data; the barrier keeps XLA from folding them at compile time.
    data = jax.lax.optimization_barrier(data)
    params = {name: jnp.asarray(value, float) for name, value in params.items()}
    return jnp.sum(model.log_likelihood(params, data)) + jnp.sum(model._log_marks(params, data))


def _same(first: Sequences, second: Sequences) -> bool:
    names = ("times", "types", "starts", "ends", "destinations", "jumps")
    states = [join(sequences.wholes, "states") for sequences in (first, second)]
    return (
        not first.has_gaps
        and np.array_equal(*states)
        and all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names)
    )


def sample_parameters(
    space: ParameterSpace, priors: Params, capabilities: Capabilities, data: Data
) -> Params:
    """Add a NumPyro site for each free parameter and each latent variable, and return them all."""
    if capabilities.spike_and_slab:
        raise ValueError(
            "NumPyro's samplers cannot make a link absent, as links='sparse' asks. Use hp.fit or "
            "hp.inference.collapsed, or put a continuous prior around model.distribution."
        )
    layout = Layout.of(space)
    hierarchy = capabilities.hierarchy
    params = dict(space.fixed)
    free = {name: space.free(name) for name in params}
    # A site has its parameter's name only if it has the parameter's value.
    suffix = {name: "_unmasked" for name in params if not free[name].all()}
    suffix |= {
        transform.name: "_excess" if isinstance(transform, Above) else "_raw"
        for transform in layout.transforms
    }
    suffix |= {
        transform.smaller: "_raw"
        for transform in layout.those(Above)
        if not free[transform.name].all()
    }
    suffix |= dict.fromkeys(hierarchy.names if hierarchy else (), "_raw")
    for name in filter(lambda name: free[name].any(), free):
        prior = for_array(priors[name], free[name].shape)
        drawn = jnp.asarray(numpyro.sample(name + suffix.get(name, ""), prior))
        params[name] = overlay(drawn, space.fixed[name])
    if layout.transforms:
        flat = layout.from_raw(layout.flatten(params, jnp), layout.flatten(free))
        params = layout.unflatten(flat)
    if hierarchy:
        params, log_prior = hierarchy.centre(params, free, data)
        numpyro.factor("hierarchy", log_prior)
    for name in filter(lambda name: free[name].any(), suffix):
        numpyro.deterministic(name, params[name])
    for name, shape in capabilities.latent.shapes if capabilities.latent else ():
        params[name] = numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
    return params
