"""The private part of the protocol: what the package's own models tell the engines besides."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.filtering import Filtered
from hawkes_ppl.models.gibbs_blocks import Imputer, Latent, MeanField, Scheme
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameters import (
    Params,
)
from hawkes_ppl.models.paths import Paths, one_by_one

if TYPE_CHECKING:
    from hawkes_ppl.models.base import Model

Data = Any  # whatever pytree of arrays a model's `prepare` makes


class Derivatives(NamedTuple):
    """Each term of the log-likelihood, with its derivatives in the parameters that it uses.

    Those are its own rows of the parameters, flattened in their order, and then the shared ones.
    """

    value: Float[Array, " terms"]
    gradient: Float[Array, "terms size"]
    hessian: Float[Array, "terms size size"]

    def padded(self, count: int) -> "Derivatives":
        """Append zeros for further parameters, which the terms do not depend on."""
        none, more = (0, 0), (0, count)
        gradient, hessian = jnp.pad(self.gradient, [none, more]), self.hessian
        return Derivatives(self.value, gradient, jnp.pad(hessian, [none, more, more]))


class Hooks:
    """Each has a default that suits a plain model, or else names what the model lacks."""

    _em_finds_mode: ClassVar[bool] = False
    """Whether `_em_step` climbs the posterior density, and not the likelihood."""

    _symmetric: ClassVar[bool] = False
    """Whether different parameters give the same law. There is then no curvature to use, and a
    mean of draws has no meaning, so the model writes `_identified`."""

    _handles_gaps: ClassVar[bool] = False
    """Whether it knows that a gap is not a stretch with no events. Other models refuse gaps."""

    _open_labels: ClassVar[bool] = False
    """Whether `_complete` can give parameters to labels that the fitted data did not have."""

    _sparse: ClassVar[bool] = False
    """Whether `branching` has the prior of `spike_and_slab`, so that absent links are exactly 0."""

    _influence_on: ClassVar[str] = "intensity"
    """What `influence` adds to."""

    def _bind(self: Any, sequences: Sequences) -> "Model":
        """This model, with whatever structure it leaves to the fitted data filled in."""
        return self

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        """The numbers of types and of states that arrays of parameters imply; 0 for no states."""
        return next((shape[0] for shape in shapes.values() if shape), 1), 0

    def _log_marks(self, params: Params, data: Data) -> Float[Array, "*terms"]:
        """The log-probability of what else the events carry, given their times and types."""
        return jnp.zeros(())

    def _tallies(self, sequences: Sequences) -> dict[str, np.ndarray]:
        """The counts of each "simplex" parameter, whose whole likelihood is Π x^count."""
        return {}

    def _derivatives(self, params: Params, data: Data) -> Derivatives | None:
        """Hand-written derivatives of all the terms, where they beat automatic ones."""
        return None

    def _parts(self, sequences: Sequences, count: int) -> list[Data]:
        """For `shard=True`: data like `prepare`'s, whose likelihoods and derivatives add up.

        Their arrays are padded with zeros to common shapes.
        """
        raise ValueError(
            f"{type(self).__name__} cannot divide its data among devices. Leave shard out."
        )

    def _restarts(self, params: Params, data: Data, sequences: Sequences) -> list[Params]:
        """Points from which an optimiser may climb past the local maximum `params`.

        If the model has `_parts`, the data may come as `numerics.parts.Parts`.
        """
        return []

    def _em_step(
        self, params: Params, data: Data, free: Params, priors: Any
    ) -> tuple[Params, Array]:
        """One EM update of the `free` entries, and the objective's terms before it.

        The priors are None unless `_em_finds_mode`.
        """
        self._lacks("EM step")

    def _by_link(self, sequences: Sequences) -> Links:
        """The intensity link by link, for the collapsed sampler."""
        self._lacks("collapsed sampler")

    def _mean_field(self) -> MeanField:
        """The updates of variational inference."""
        self._lacks("mean-field updates")

    def _scheme_from(self: Any, params: Params | None, sequences: Sequences) -> Scheme:
        """`gibbs_scheme`, with first latent variables that suit a start near `params`."""
        return self.gibbs_scheme(sequences)

    def _latents(self, sequences: Sequences) -> dict[str, tuple[int, ...]]:
        """The shapes of standard normal variables, where the likelihood has no closed form.

        NUTS samples them, and passes them among the parameters. Without them the traced methods
        must give an approximation, which is used only to start the samplers.
        """
        return {}

    def _has_missing(self, sequences: Sequences) -> bool:
        """Whether something unobserved keeps the likelihood from having a closed form."""
        return bool(self._latents(sequences))

    def _imputer(self, params: Params, sequences: Sequences, method: str, kappa: Any) -> Imputer:
        """A sampler of the events that were not observed."""
        raise ValueError(f"{type(self).__name__} cannot impute events. Use hp.Hawkes.")

    def _particle_filter(
        self, params: Params, sequences: Sequences, keys: PRNGKeyArray, num_particles: int
    ) -> Filtered:
        """If something is missing: log-likelihoods and compensators, from a filter for each key."""
        self._lacks("particle filter")

    def _parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        """A draw of each event's parent among these events, or −1."""
        self._lacks("branching structure")

    def _causes(self, sequences: Sequences) -> Causes:
        """The parts of each event's intensity that earlier events account for."""
        raise ValueError(
            f"In {type(self).__name__} the effects of events do not add up, so no event has one "
            "cause. Look at fit.influence(), or fit a linear model such as Hawkes."
        )

    def _causes_given(self, latent: Latent, sequences: Sequences) -> Causes:
        """The same where something is unobserved, from the latent variables of a Gibbs sweep."""
        self._lacks("causes under latent variables")

    def _log_likelihoods(self: Any, draws: Params, sequences: Sequences) -> np.ndarray:
        """Of each sequence under each of some draws, [draw, sequence]."""
        alone = (
            Sequences(
                events, sequences.labels, state_labels=sequences.state_labels, _room=sequences._room
            )
            for events in sequences
        )
        return np.stack(
            [_of_draws(self._static(), draws, self.prepare(own)) for own in alone], axis=1
        )

    def _streams(self, sequences: Sequences) -> tuple[Int[np.ndarray, " events"], pd.Index]:
        """The counting process that each event belongs to, and the names of those."""
        return sequences.types, label_index(sequences.labels, "type")

    def _surprise(self, params: Params, sequences: Sequences) -> tuple[np.ndarray, np.ndarray]:
        """For scoring edges: each event's intensity, and its integral since the start."""
        raise ValueError(
            f"Scores rank the events on a graph's edges, and {type(self).__name__} has none. "
            "Fit GraphHawkes, or use the p-values of the residuals."
        )

    def _complete(self, params: Params, sequences: Sequences, labels: tuple[Any, ...]) -> Params:
        """Fitted parameters, with values for what the data left open, and for further labels."""
        return params

    def _identified(self, params: Params, sequences: Sequences) -> dict[str, np.ndarray]:
        """From draws [chain, draw, ...], named quantities that the symmetries leave alone."""
        self._lacks("identified quantities")

    def _simulate_paths(
        self: Any,
        draws: Params,
        window: Events,
        rng: np.random.Generator,
        max_events: int,
        **options: Any,
    ) -> Paths:
        """A simulation under each draw, of at most `max_events` each."""
        return one_by_one(
            lambda p: self.simulate(p, window, rng, None, max_events, **options), draws
        )

    def _replica_options(self, events: Events) -> dict[str, Any]:
        """The options under which a simulation stands in for these events."""
        return {}

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        """Roughly the most bytes that the prepared data and a pass over them take; with no
        method, the least of any."""
        return len(sequences.times) * (200.0 + 50 * len(sequences.labels) * sequences.num_states)

    def _fingerprint(self, sequences: Sequences) -> Any:
        """Arrays besides the events that the likelihood depends on, such as covariates."""
        return None

    def _with_covariates(self: Any, covariates: Any, end: Any) -> "Model":
        """With newer rows of the covariates that its field `baseline` has."""
        if not hasattr(getattr(self, "baseline", None), "_continued"):
            raise ValueError("This fit has no covariates. Fit with baseline=hp.LogLinear(table).")
        return dataclasses.replace(self, baseline=self.baseline._continued(covariates, end))

    def _recognise(self, sequences: Sequences) -> Sequences:
        """The sequences, named after the fitted ones that they are or continue, if that matters."""
        return sequences

    def _for_sequence(self: Any, params: Params, events: Events) -> tuple["Model", Params]:
        """The model of one sequence alone, and its parameters, which may have leading axes."""
        return self, params

    def _standardised(self) -> tuple[str, ...]:
        """The parameters whose prior depends on others. Samplers move stand-ins for them."""
        return ()

    def _hierarchy(self, raw: Params, data: Data) -> tuple[Params, Params]:
        """Those parameters from their stand-ins, and what each entry adds to the log prior."""
        return {}, {}

    def _links(self, params: Params) -> tuple[np.ndarray, np.ndarray] | None:
        """Where effects add up: each link's expected children and their median lag, both
        [*state, target, source]."""
        return None

    def _simpler(self, sequences: Sequences) -> str:
        """What to try where the chains disagree."""
        return "simplify the model"

    def _cautions(self, sequences: Sequences) -> list[str]:
        """Warnings that any fit to these data deserves."""
        return []

    def _inaccuracies(self, params: Params, sequences: Sequences) -> list[str]:
        """Warnings where a numerical approximation in the likelihood is too coarse."""
        return []

    def _notes(self, params: Params, sequences: Sequences) -> list[str]:
        """What a reader of these estimates should know."""
        return []

    def _from_stand_ins(self, raw: Params, free: Params, data: Data) -> tuple[Params, Any]:
        """`_hierarchy` on the free entries: all the parameters, and the sum for the log prior."""
        values, densities = self._hierarchy(raw, data)
        changed = {name: jnp.where(free[name], values[name], raw[name]) for name in values}
        return raw | changed, sum(jnp.where(free[n], densities[n], 0).sum() for n in densities)

    def _lacks(self, what: str) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no {what}.")


@jax.jit(static_argnums=0)
def _of_draws(model: "Model", draws: Params, data: Data) -> Float[Array, " draw"]:
    return jax.lax.map(lambda params: jnp.sum(model.log_likelihood(params, data)), draws)
