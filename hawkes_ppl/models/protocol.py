"""`Model`: all that engines and analyses may know about a model."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.errors import listing
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.models.blocks import Imputer, Latent, MeanField, Scheme
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.distribution import EventDistribution
from hawkes_ppl.models.filtering import Filtered
from hawkes_ppl.models.ordering import from_raw, ordered_pairs
from hawkes_ppl.models.parameters import (
    Parameter,
    Params,
    check_names,
    check_prior,
    check_value,
    for_array,
    overlay,
)
from hawkes_ppl.models.paths import Paths, one_by_one

Data = Any  # whatever pytree of arrays a model's `prepare` makes


class Derivatives(NamedTuple):
    """Each term of the log-likelihood, with its derivatives in the parameters that it uses.

    Those are its own rows of the parameters, flattened in their order, and then the shared ones.
    """

    value: Float[Array, " terms"]
    gradient: Float[Array, "terms size"]
    hessian: Float[Array, "terms size size"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ABC):
    """A point process: its structure and priors, and no data.

    A new model writes the abstract methods, and gets `mle`, `adam` and `nuts`. Each optional
    method adds a feature, or a faster way to one.

    Methods that take `data` are traced by JAX. They run on `bare()`, so that one compilation
    serves all priors, and may read only the model's structure.

    Args:
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.
    """

    priors: Mapping[str, dist.Distribution] | None = None
    fixed: Mapping[str, Any] | None = None

    term_axis: ClassVar[str | tuple[str, ...] | None] = None
    """The axis that the log-likelihood splits along, if it does, or that axis's several names.
    A term may use only its own row of the parameters that have it."""

    em_finds_mode: ClassVar[bool] = False
    """Whether `em_step` climbs the posterior density, and not the likelihood."""

    symmetric: ClassVar[bool] = False
    """Whether different parameters give the same law. There is then no curvature to use, and a
    mean of draws has no meaning, so the model writes `identified`."""

    handles_gaps: ClassVar[bool] = False
    """Whether it knows that a gap is not a stretch with no events. Other models refuse gaps."""

    open_labels: ClassVar[bool] = False
    """Whether `complete` can give parameters to labels that the fitted data did not have."""

    influence_on: ClassVar[str] = "intensity"
    """What `influence` adds to."""

    def __post_init__(self) -> None:
        for name in ("priors", "fixed"):
            given = getattr(self, name)
            if given is not None and not isinstance(given, Mapping):
                raise TypeError(f"{name} must be a dict by parameter name, not {given!r}.")
            object.__setattr__(self, name, dict(given or {}))
        if both := [name for name in self.priors or {} if _is_whole((self.fixed or {}).get(name))]:
            raise ValueError(f"{listing(both)} is both fixed and given a prior. Choose one.")

    # What every model writes.

    @abstractmethod
    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        """The parameters for these data, in order."""

    @abstractmethod
    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        """Wide priors on the data's own time scales."""

    @abstractmethod
    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        """Points to optimise from: one near each place where a maximum may lie."""

    @abstractmethod
    def prepare(self, sequences: Sequences) -> Data:
        """The NumPy arrays that the traced methods need."""

    @abstractmethod
    def log_likelihood(self, params: Params, data: Data) -> Float[Array, "*terms"]:
        """The log-likelihood of the times and types: a scalar, or a term along `term_axis`."""

    # What a model may add.

    def for_data(self, sequences: Sequences) -> "Model":
        """This model, with whatever structure it leaves to the fitted data filled in."""
        return self

    def sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        """The numbers of types and of states that arrays of parameters imply; 0 for no states."""
        return next((shape[0] for shape in shapes.values() if shape), 1), 0

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        """The labels along the parameters' axes, for those that have any."""
        types = dict.fromkeys(("target", "source", "type", "node"), sequences.labels)
        return types | dict.fromkeys(("state", "from", "to"), sequences.state_labels or (0,))

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        """The methods that can fit these data, the best first."""
        return ("nuts", "imh", "mle", "adam")

    def log_marks(self, params: Params, data: Data) -> Float[Array, "*terms"]:
        """The log-probability of what else the events carry, given their times and types."""
        return jnp.zeros(())

    def tallies(self, sequences: Sequences) -> dict[str, np.ndarray]:
        """The counts of each "simplex" parameter, whose whole likelihood is Π x^count."""
        return {}

    def derivatives(self, params: Params, data: Data) -> Derivatives | None:
        """Hand-written derivatives of all the terms, where they beat automatic ones."""
        return None

    def parts(self, sequences: Sequences, count: int) -> list[Data]:
        """For `shard=True`: data like `prepare`'s, whose likelihoods and derivatives add up.

        Their arrays are padded with zeros to common shapes.
        """
        raise ValueError(
            f"{type(self).__name__} cannot divide its data among devices. Leave shard out."
        )

    def restarts(self, params: Params, data: Data, sequences: Sequences) -> list[Params]:
        """Points from which an optimiser may climb past the local maximum `params`.

        If the model has `parts`, the data may come as `numerics.parts.Parts`.
        """
        return []

    def em_step(
        self, params: Params, data: Data, free: Params, priors: Any
    ) -> tuple[Params, Array]:
        """One EM update of the `free` entries, and the objective's terms before it.

        The priors are None unless `em_finds_mode`.
        """
        self._lacks("EM step")

    def mean_field(self) -> MeanField:
        """The updates of variational inference."""
        self._lacks("mean-field updates")

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        """The blocks of a Gibbs sweep."""
        self._lacks("Gibbs sampler")

    def latents(self, sequences: Sequences) -> dict[str, tuple[int, ...]]:
        """The shapes of standard normal variables, where the likelihood has no closed form.

        NUTS samples them, and passes them among the parameters. Without them the traced methods
        must give an approximation, which is used only to start the samplers.
        """
        return {}

    def has_missing(self, sequences: Sequences) -> bool:
        """Whether something unobserved keeps the likelihood from having a closed form."""
        return bool(self.latents(sequences))

    def imputer(self, params: Params, sequences: Sequences, method: str, kappa: Any) -> Imputer:
        """A sampler of the events that were not observed."""
        raise ValueError(f"{type(self).__name__} cannot impute events. Use hp.Hawkes.")

    def particle_filter(
        self, params: Params, sequences: Sequences, keys: PRNGKeyArray, num_particles: int
    ) -> Filtered:
        """If something is missing: log-likelihoods and compensators, from a filter for each key."""
        self._lacks("particle filter")

    def parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        """A draw of each event's parent among these events, or −1."""
        self._lacks("branching structure")

    def causes(self, sequences: Sequences) -> Causes:
        """The parts of each event's intensity that earlier events account for."""
        raise ValueError(
            f"In {type(self).__name__} the effects of events do not add up, so no event has one "
            "cause. Look at fit.influence(), or fit a linear model such as Hawkes."
        )

    def causes_given(self, latent: Latent, sequences: Sequences) -> Causes:
        """The same where something is unobserved, from the latent variables of a Gibbs sweep."""
        self._lacks("causes under latent variables")

    def log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        """Of each sequence under each of some draws, [draw, sequence]."""
        alone = (
            Sequences(events, sequences.labels, sequences.room, sequences.state_labels)
            for events in sequences
        )
        return np.stack([_of_draws(self.bare(), draws, self.prepare(own)) for own in alone], axis=1)

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        """The left limit of every type's intensity, [len(at), type]."""
        self._lacks("intensity function")

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        """For each event, its stream's intensity integrated from the start up to it."""
        self._lacks("compensator, which residuals need")

    def memory(self, params: Params) -> float:
        """A lag by which the influences that matter have all but ended."""
        self._lacks("influence functions between types")

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        """What an event adds at each lag, [*draws, *state, target, source, lag]."""
        self._lacks("influence functions between types")

    def streams(self, sequences: Sequences) -> tuple[Int[np.ndarray, " events"], pd.Index]:
        """The counting process that each event belongs to, and the names of those."""
        return sequences.types, pd.Index(sequences.labels, name="type", tupleize_cols=False)

    def surprise(self, params: Params, sequences: Sequences) -> tuple[np.ndarray, np.ndarray]:
        """For scoring edges: each event's intensity, and its integral since the start."""
        raise ValueError(
            f"Scores rank the events on a graph's edges, and {type(self).__name__} has none. "
            "Fit GraphHawkes, or use the p-values of the residuals."
        )

    def complete(self, params: Params, sequences: Sequences, labels: tuple[Any, ...]) -> Params:
        """Fitted parameters, with values for what the data left open, and for further labels."""
        return params

    def identified(self, params: Params, sequences: Sequences) -> dict[str, np.ndarray]:
        """From draws [chain, draw, ...], named quantities that the symmetries leave alone."""
        self._lacks("identified quantities")

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        """Events in an empty window, after its history."""
        self._lacks("simulator")

    def simulate_paths(
        self,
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

    def replica_options(self, events: Events) -> dict[str, Any]:
        """The options under which a simulation stands in for these events."""
        return {}

    def footprint(self, sequences: Sequences, method: str | None) -> float:
        """Roughly the most bytes that the prepared data and a pass over them take; with no
        method, the least of any."""
        return len(sequences.times) * (200.0 + 50 * len(sequences.labels) * sequences.num_states)

    def further_inputs(self, sequences: Sequences) -> Any:
        """Arrays besides the events that the likelihood depends on, such as covariates."""
        return None

    def recognise(self, sequences: Sequences) -> Sequences:
        """The sequences, named after the fitted ones that they are or continue, if that matters."""
        return sequences

    def for_sequence(self, params: Params, events: Events) -> tuple["Model", Params]:
        """The model of one sequence alone, and its parameters, which may have leading axes."""
        return self, params

    def standardised(self) -> tuple[str, ...]:
        """The parameters whose prior depends on others. Samplers move stand-ins for them."""
        return ()

    def hierarchy(self, raw: Params, data: Data) -> tuple[Params, Params]:
        """Those parameters from their stand-ins, and what each entry adds to the log prior."""
        return {}, {}

    def branching(self, params: Params) -> Float[np.ndarray, "target source"] | None:
        """The expected number of events that one event causes directly, where that is constant."""
        return None

    def links(self, params: Params) -> tuple[np.ndarray, np.ndarray] | None:
        """Where effects add up: each link's expected children and their median lag, both
        [*state, target, source]."""
        return None

    def cautions(self, sequences: Sequences) -> list[str]:
        """Warnings that any fit to these data deserves."""
        return []

    def inaccuracies(self, params: Params, sequences: Sequences) -> list[str]:
        """Warnings where a numerical approximation in the likelihood is too coarse."""
        return []

    def notes(self, params: Params, sequences: Sequences) -> list[str]:
        """What a reader of these estimates should know."""
        return []

    # What every model gets.

    def __call__(self, events: EventData) -> None:
        """The NumPyro model: `MCMC(NUTS(model), ...).run(key, events)`."""
        sequences = Sequences(events)
        if (settled := self.for_data(sequences)) is not self:
            return settled(events)
        priors, held = self.resolve_priors(sequences), self.held(sequences)
        free = {name: np.isnan(value) for name, value in held.items()}
        pairs = ordered_pairs(self.parameters(sequences))
        # A site has its parameter's name only if it has the parameter's value.
        suffix = {name: "_unmasked" for name in held if not free[name].all()}
        suffix |= {smaller: "_raw" for larger, smaller in pairs if not free[larger].all()}
        suffix |= {larger: "_excess" for larger, _ in pairs}
        suffix |= dict.fromkeys(self.standardised(), "_raw")
        params, data = dict(held), self.prepare(sequences)
        for name in filter(lambda name: free[name].any(), held):
            law = for_array(priors[name], held[name].shape)
            drawn = jnp.asarray(numpyro.sample(name + suffix.get(name, ""), law))
            params[name] = overlay(drawn, held[name])
        params, log_prior = self.from_stand_ins(from_raw(params, free, pairs), free, data)
        if self.standardised():
            numpyro.factor("hierarchy", log_prior)
        for name in filter(lambda name: free[name].any(), suffix):
            numpyro.deterministic(name, params[name])
        for name, shape in self.latents(sequences).items():
            params[name] = numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
        law = EventDistribution(self.bare(), params, data, sequences)
        numpyro.factor("events", law.log_prob(events))
        return None

    def distribution(self, params: Params, events: EventData) -> dist.Distribution:
        """The law of the events, for `numpyro.sample("events", law, obs=events)`."""
        sequences = Sequences(events)
        if self.latents(sequences):
            raise ValueError(
                "With latent variables the events' law has no closed form. Pass what is latent "
                "with the events, or call model(events) inside your model, which samples it."
            )
        params = self.resolve_params(params, sequences)
        return EventDistribution(self.bare(), params, self.prepare(sequences), sequences)

    def from_stand_ins(self, raw: Params, free: Params, data: Data) -> tuple[Params, Any]:
        """`hierarchy` on the free entries: all the parameters, and the sum for the log prior."""
        values, densities = self.hierarchy(raw, data)
        changed = {name: jnp.where(free[name], values[name], raw[name]) for name in values}
        return raw | changed, sum(jnp.where(free[n], densities[n], 0).sum() for n in densities)

    def check_gaps(self, sequences: Sequences) -> None:
        """Refuse gaps, unless the model handles them."""
        if not self.handles_gaps and sequences.has_gaps:
            raise ValueError(
                f"These events have gaps, which {type(self).__name__} would take for stretches "
                "with no events. Use hp.Hawkes with method='gibbs' or 'mcem', or pass the "
                "stretches between the gaps as a list of sequences."
            )

    def held(self, sequences: Sequences) -> dict[str, np.ndarray]:
        """Each parameter's fixed or forced entries, with NaN for the free ones."""
        self.check_gaps(sequences)
        declared, fixed = self.parameters(sequences), self.fixed or {}
        check_names(fixed, declared, "fixed")
        check_names(self.priors or {}, declared, "priors")
        return {
            name: overlay(
                check_value(fixed.get(name, np.nan), parameter, f"fixed[{name!r}]", gaps=True),
                np.asarray(parameter.forced),
            )
            for name, parameter in declared.items()
        }

    def resolve_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        """The user's priors, checked, and the defaults for the rest."""
        declared, given = self.parameters(sequences), self.priors or {}
        check_names(given, declared, "priors")
        checked = {
            name: check_prior(prior, declared[name], f"priors[{name!r}]")
            for name, prior in given.items()
        }
        return self.default_priors(sequences) | checked

    def resolve_params(self, params: Params, sequences: Sequences) -> Params:
        """A user's parameters, checked, at their full shapes, and with the held entries."""
        declared = self.parameters(sequences)
        check_names(params, declared, "params")
        resolved = {}
        for name, held in self.held(sequences).items():
            if name not in params and not _is_whole(held):
                raise ValueError(f"params lacks {name!r}. The model needs {listing(declared)}.")
            value = check_value(params.get(name, held), declared[name], name)
            fixed = ~np.isnan(held) & np.isnan(declared[name].forced)
            if isinstance(value, np.ndarray) and not np.allclose(value[fixed], held[fixed], atol=0):
                raise ValueError(
                    f"params gives {name} another value than the model's fixed= does. "
                    "Leave it out of one of them."
                )
            resolved[name] = overlay(value, held)
        return resolved

    def bare(self) -> "Model":
        """The one instance that has this model's structure, and no priors or held values."""
        structure = [field.name for field in dataclasses.fields(self) if field.compare]
        values = [(n, getattr(self, n)) for n in structure if n not in ("priors", "fixed")]
        return _instance(type(self), tuple(values))

    def _lacks(self, what: str) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no {what}.")

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={_brief(value)}"
            for field in sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
            if (value := getattr(self, field.name)) is not None or field.default is not None
            if field.repr and _brief(value) not in ("{}", _brief(field.default))
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


@jax.jit(static_argnums=0)
def _of_draws(model: Model, draws: Params, data: Data) -> Float[Array, " draw"]:
    return jax.lax.map(lambda params: jnp.sum(model.log_likelihood(params, data)), draws)


@functools.cache
def _instance(family: type[Model], structure: Sequence[tuple[str, Any]]) -> Model:
    return family(**dict(structure))


def _is_whole(held: Any) -> bool:
    return held is not None and not np.any(np.asarray(held) != np.asarray(held))


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, dist.Distribution):
        return type(value).__name__
    return f"<array {np.shape(value)}>" if np.ndim(value) else repr(value)
