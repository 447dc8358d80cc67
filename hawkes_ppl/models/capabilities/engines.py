"""What a model offers to the optimisers and samplers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hawkes_ppl.models.capabilities.structure import Arrays, Data
from hawkes_ppl.models.gibbs_blocks import CollapsedSweep, MeanField, Scheme
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.shrinkage import Shrinkage


class Derivatives(NamedTuple):
    """Each term of the log-likelihood, with its derivatives in the parameters that it uses.

    Those are its own rows of the parameters, flattened in their order, and then the shared ones.
    """

    value: Float[Array, " terms"]
    gradient: Float[Array, "terms size"]
    hessian: Float[Array, "terms size size"]

    def padded(self, count: int) -> "Derivatives":
        """Append zeros for further parameters, which the terms do not depend on."""
        none = (0, 0)
        more = (0, count)
        gradient = jnp.pad(self.gradient, [none, more])
        hessian = jnp.pad(self.hessian, [none, more, more])
        return Derivatives(self.value, gradient, hessian)


class EM(NamedTuple):
    """An expectation-maximisation step in closed form.

    Attributes:
        step: Maps `params, data, free, priors` to the next parameters, and the objective's terms
            at the given ones. It is traced, and its priors are None unless it `finds_mode`.
        finds_mode: Whether it maximises the posterior density, and not the likelihood.
    """

    step: Callable[[Params, Data, Params, Any], tuple[Params, Array]]
    finds_mode: bool = False


class Design(NamedTuple):
    """What each coefficient adds to the intensity at each target's events, and to its integral."""

    rows: list[Float[np.ndarray, "events size"]]
    exposure: Float[np.ndarray, " size"]


class LinearIntensity(NamedTuple):
    """An intensity that is linear in a few coefficients, so that NUTS can move under a surrogate.

    Attributes:
        coefficients: Maps the parameters to them, [target, size]. It is traced.
        design: Builds the design from the prepared data.
    """

    coefficients: Callable[[Params], Array]
    design: Callable[[Data], Design]


class Surrogate(NamedTuple):
    """A cheap approximation of the likelihood near some parameters, under which NUTS can move.

    Attributes:
        terms: Maps the parameters, and what `build` gave, to the terms. It is traced.
        build: Takes those parameters and the prepared data.
        shifts: Takes what `terms` does, and gives what NUTS adds to some parameters' unconstrained
            values. It must not depend on those parameters, so that the Jacobian is 1.
    """

    terms: Callable[[Params, Any], Array]
    build: Callable[[Params, Data], Any]
    shifts: Callable[[Params, Any], Params]


class Hyperprior(NamedTuple):
    """Entries whose normal or log-normal default prior a fit rescales and shifts, to suit the data.

    Attributes:
        log_factor_std: That of the logarithm of the factor on their standard deviations.
        shift_std: That of what is added to their means; 0 if they keep those.
        profiles: Equally likely sets of further factors on each entry's standard deviation.
    """

    name: str
    entries: Bool[np.ndarray, "..."]
    log_factor_std: float
    shift_std: float = 0.0
    profiles: Float[np.ndarray, "profile entry"] | None = None


class ForEngines(NamedTuple):
    """What `inference/` can use of a model, beyond its likelihood.

    Attributes:
        derivatives: The gradient and Hessian, where faster than automatic ones. It is traced.
        restarts: Maps `params, data, penalty, least_gain` to points from which an optimiser may
            improve by that much on the local maximum `params`. The data may come as `Shards`.
        em: A step of expectation-maximisation in closed form.
        mean_field: The updates of mean-field variational inference.
        dirichlet_counts: The counts of each "simplex" parameter whose likelihood is Π x^count.
        gibbs: The Gibbs scheme, with initial latent variables that suit the given start, if any.
        collapsed_sweep: What "gibbs" adds to that scheme, unless a user asks for the plain one.
        links: The intensity link by link, for the collapsed sampler.
        shrinkage: The default prior under which the links learn from each other, if they do.
        shards: Splits the data into that many shards, whose likelihoods and derivatives add up.
        linear_intensity: The coefficients of an intensity that is linear in a few of them.
        surrogate: A cheap approximation of the likelihood, under which NUTS can move.
        pooled: Parameters whose entries along the first axis share a log-normal prior, which "svi"
            learns unless the user gives one.
        plug_in: Maps `params, data` to the model with a part that it estimates from them, and the
            data under that. A fit alternates it with maximising, and then takes the part as known.
        reach: Maps draws to the lag, for each, beyond which an event's effect is below rounding. A
            model that has it gives later events a likelihood that is conditional on their history.
        hyperpriors: The groups of entries whose priors are learned before a sampler runs.
        reverse_mode: Whether a Hessian should come from differentiating the likelihood's gradient,
            which suits many parameters. Otherwise it comes from forward mode alone.
        nearly_normal: Whether the posterior is near its Laplace approximation, with correlations
            too strong for a warm-up to estimate. NUTS then keeps those, and runs until converged.
        is_additive: Whether, in such a model, no modulation multiplies the nonnegative parameters.
        options: By method, options that suit the model better than the method's own defaults.
        refusals: For methods that the model does not list, why not and what works.
    """

    derivatives: Callable[[Params, Data], Derivatives] | None = None
    restarts: Callable[[Params, Data, float, float], list[Params]] | None = None
    em: EM | None = None
    mean_field: MeanField | None = None
    dirichlet_counts: Callable[[], Arrays] = dict
    gibbs: Callable[[Params | None], Scheme] | None = None
    collapsed_sweep: CollapsedSweep | None = None
    links: Callable[[], Links] | None = None
    shrinkage: Callable[[], Shrinkage | None] | None = None
    shards: Callable[[int], list[Data]] | None = None
    linear_intensity: LinearIntensity | None = None
    surrogate: Surrogate | None = None
    pooled: tuple[str, ...] = ()
    plug_in: Callable[[Params, Data], tuple[Any, Data]] | None = None
    reach: Callable[[Params], Float[np.ndarray, " draw"]] | None = None
    hyperpriors: Callable[[], list[Hyperprior]] = list
    reverse_mode: bool = False
    nearly_normal: bool = False
    is_additive: bool = False
    options: Mapping[str, dict[str, Any]] = {}
    refusals: Mapping[str, str] = {}
