"""`Model`: what a model implements, and all that engines and analyses may know about one."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.errors import listing
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.cascades import after_first_events
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.keywords import ExplainsKeywords
from hawkes_ppl.models.numpyro_support import EventDistribution, sample_parameters
from hawkes_ppl.models.parameter_space import ParameterSpace, is_whole
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.paths import Paths, one_by_one
from hawkes_ppl.models.tied import keeping_ties

_NOT_STRUCTURE = ("priors", "fixed", "tied")  # the fields that are no part of a model's structure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ExplainsKeywords, ABC):
    """A point process: its structure and priors, and no data.

    A new model implements the five abstract methods, and gets `nuts`, `imh`, `mle` and `adam`. Each
    optional method adds a feature. Its structure goes in the fields of a frozen dataclass.

    Methods that take `data` are traced by JAX. One compilation serves all priors and fixed values,
    so they may read only the structure. The other methods take and return NumPy arrays.

    Args:
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.
    """

    priors: Mapping[str, dist.Distribution] | None = None
    fixed: Mapping[str, Any] | None = None
    tied: Mapping[str, Any] | None = None

    term_axis: ClassVar[str | tuple[str, ...] | None] = None
    """The axis that the log-likelihood splits along, if it does, or that axis's several names.
    A term may use only its own row of the parameters that have it."""

    def __post_init__(self) -> None:
        for name in _NOT_STRUCTURE:
            setting = getattr(self, name)
            if setting is not None and not isinstance(setting, Mapping):
                raise TypeError(f"{name} must be a dict by parameter name, not {setting!r}.")
            object.__setattr__(self, name, dict(setting or {}))
        if both := [name for name in self.priors or {} if is_whole((self.fixed or {}).get(name))]:
            raise ValueError(f"{listing(both)} is both fixed and given a prior. Choose one.")

    # What every model implements.

    @abstractmethod
    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        """Declare the parameters for these data, in order."""

    @abstractmethod
    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        """Return weakly informative priors on the data's own time scales."""

    @abstractmethod
    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        """Return initial values for an optimiser: one near each possible local maximum."""

    @abstractmethod
    def prepare(self, sequences: Sequences) -> Data:
        """Return the NumPy arrays that the traced methods need."""

    @abstractmethod
    def log_likelihood(self, params: Params, data: Data) -> Float[Array, "*terms"]:
        """Return the log-likelihood of times and types: a scalar, or terms along `term_axis`."""

    # What a model may add.

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        """Return the left limit of each type's conditional intensity, `[len(at), type]`.

        The events have no history: any that they had is part of them.
        """
        self._lacks("intensity function")

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        """Integrate each event's type's intensity from the start up to the event, for residuals.

        The sequences have no histories: any that they had are part of them.
        """
        self._lacks("compensator, which residuals need")

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        """Draw the events of an empty window after its history, for forecasts and checks too.

        Return `window.filled(times, types)`, or raise `hp.TooManyEventsError` past `max_events`.
        `method` is the user's choice of algorithm, or None.
        """
        self._lacks("simulator")

    def branching(self, params: Params) -> Float[np.ndarray, "target source"] | None:
        """Return the expected number of direct offspring of one event, where that is constant."""
        return None

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        """Return what an event adds at each lag, `[*draws, *state, target, source, lag]`."""
        self._lacks("influence functions between types")

    def memory(self, params: Params) -> float:
        """Return the longest lag at which to plot the influence functions.

        Under a heavy-tailed kernel, many children may still come later.
        """
        self._lacks("influence functions between types")

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        """Return the blocks of a Gibbs sweep. List "gibbs" in `methods` too."""
        self._lacks("Gibbs sampler")

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        """Return the methods that can fit these data, the best first."""
        return ("nuts", "imh", "mle", "adam")

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        """Return the labels along the parameters' axes, for those that have any."""
        types = dict.fromkeys(("target", "source", "type", "node"), sequences.labels)
        return types | dict.fromkeys(("state", "from", "to"), sequences.state_labels or (0,))

    # What every model gets.

    def __call__(self, events: EventData) -> None:
        """Run as a NumPyro model: `MCMC(NUTS(model), ...).run(key, events)`."""
        recorded = Sequences(events)
        model = self._bind(recorded)
        sequences = model._select(recorded)
        space = model._parameter_space(sequences)
        data = model.prepare(sequences)
        priors = space.priors(model.default_priors(sequences))
        params = sample_parameters(space, priors, model._capabilities(sequences), data)
        distribution = EventDistribution(model._static(), params, data, recorded)
        numpyro.factor("events", distribution.log_prob(events))

    def distribution(self, params: Params, events: EventData) -> dist.Distribution:
        """Return the distribution of the events, to pass to `numpyro.sample` with `obs=events`."""
        recorded = Sequences(events)
        sequences = self._select(recorded)
        latent = self._capabilities(sequences).latent
        if latent and latent.shapes:
            raise ValueError(
                "With latent variables the events' distribution has no closed form. Pass what is "
                "latent with the events, or call model(events) inside your model, which samples it."
            )
        params = self._parameter_space(sequences).resolve(params)
        return EventDistribution(self._static(), params, self.prepare(sequences), recorded)

    # What the package's own models may change.

    _baseline_name: ClassVar[str] = "baseline"
    _influence_on: ClassVar[str] = "intensity"  # what `influence` adds to

    def _bind(self, sequences: Sequences) -> Self:
        """Return this model with whatever structure it leaves to the fitted data filled in."""
        return self

    def _with_defaults(self, sequences: Sequences, uses_priors: bool) -> Self:
        """Return this model with what a new fit chooses for it, which `fit.model` then holds.

        Saved fits and checkpoints of the first release go on without this, under `_bind` and
        `default_priors` alone.
        """
        return self

    def _extended(self, sequences: Sequences) -> Self:
        """Return a fitted model for events that go on later: itself, unless a trend must grow."""
        return self

    @property
    def _given_by_name(self) -> list[Mapping[str, object]]:
        """The user's `priors`, `fixed` and `tied`."""
        return [self.priors or {}, self.fixed or {}, self.tied or {}]

    def _complete_until(self, events: Events) -> float:
        """Return the time up to which no report of an event is still to come."""
        return events.end

    def _select(self, sequences: Sequences) -> Sequences:
        """Return the events that the model scores, after those that only excite. It may repeat."""
        return after_first_events(sequences) if self._is_cascade else sequences

    @property
    def _is_cascade(self) -> bool:
        """Whether every event needs an earlier one as its cause."""
        return False

    def _for_sequence(
        self, params: Params, events: Events, rng: Generator | None = None
    ) -> tuple["Model", Params]:
        """Return the model and the parameters of one sequence. A new one's are drawn by `rng`."""
        return self, params

    def _forward_method(self, params: Params) -> str | None:
        """Return a simulator that goes forward in time, if the process explodes and has one."""
        return None

    def _check_fit(self, recorded: Sequences, selected: Sequences) -> None:
        """Refuse data from which nothing sound can be estimated; `_select` gave the second."""
        return

    def _simulation_options(self, events: Events) -> dict[str, Any]:
        """Return the options under which `_simulate_paths` replicates these events."""
        return {}

    def _check_data(self, sequences: Sequences) -> None:
        """Refuse data that the model would misread."""
        if sequences._is_rounded:
            raise ValueError(
                f"These times are rounded, and {type(self).__name__} takes only exact ones. Use "
                "hp.Hawkes, or leave resolution= out to take them as exact."
            )
        if sequences.has_gaps:
            raise ValueError(
                f"These events have gaps, which {type(self).__name__} would take for intervals "
                "with no events. Use hp.Hawkes with method='gibbs' or 'mcem', or pass the "
                "intervals between the gaps as a list of sequences."
            )

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        """Return what the model offers for these data besides its likelihood."""
        return Capabilities()

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        """Return the numbers of types and of states (0 for none) that parameters' shapes imply."""
        return next((shape[0] for shape in shapes.values() if shape), 1), 0

    def _counting_processes(self, sequences: Sequences) -> tuple[np.ndarray, pd.Index]:
        """Return the type or the edge that each event belongs to, and the names of those."""
        return sequences.types, label_index(sequences.labels, "type")

    def _log_marks(self, params: Params, data: Data) -> Float[Array, "*terms"]:
        """Return the log-probability of what else the events carry, given their times and types."""
        return jnp.zeros(())

    def _log_density(self, params: Params, data: Data) -> Float[Array, "*terms"]:
        """Return the log-likelihood of the times, the types and the marks."""
        return self.log_likelihood(params, data) + self._log_marks(params, data)

    def _log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        """Return each sequence's log-likelihood under each of some draws, [draw, sequence]."""
        like: Any = {"state_labels": sequences.state_labels, "_min_events": sequences._min_events}
        alone = (self.prepare(Sequences(events, sequences.labels, **like)) for events in sequences)
        return np.stack([_of_draws(self._static(), draws, data) for data in alone], axis=1)

    def _simulate_paths(
        self, draws: Params, window: Events, rng: Generator, max_events: int, **options: Any
    ) -> Paths:
        """Simulate a path of at most `max_events` under each draw."""
        return one_by_one(
            lambda params: self.simulate(params, window, rng, None, max_events, **options), draws
        )

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        """Estimate the memory of the data and one pass over them; with no method, the least."""
        return sequences._size * (200.0 + 50 * len(sequences.labels) * sequences.num_states)

    def _fingerprint(self, sequences: Sequences) -> Any:
        """Return the arrays besides the events that the likelihood depends on."""
        return None

    def _inaccuracies(self, params: Params, sequences: Sequences) -> list[str]:
        """Warn where a numerical approximation in the likelihood is too coarse."""
        return []

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        """Return what a reader of these estimates should know."""
        return Messages()

    def _parameter_space(self, sequences: Sequences) -> ParameterSpace:
        self._check_data(sequences)
        return ParameterSpace(
            self.parameters(sequences), self.fixed or {}, self.priors or {}, self.tied or {}
        )

    def _keeping_ties(self, methods: tuple[str, ...]) -> tuple[str, ...]:
        """Return those of some methods that can fit the model with any ties that it has."""
        return keeping_ties(methods) if self.tied else methods

    def _lacks(self, what: str) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no {what}.")

    def _static(self) -> Self:
        """Return the one instance with this model's structure, and no priors or fixed values."""
        structure = [field.name for field in dataclasses.fields(self) if field.compare]
        values = [(name, getattr(self, name)) for name in structure if name not in _NOT_STRUCTURE]
        return _instance(type(self), tuple(values))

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
def _instance(family: type[Model], structure: Sequence[tuple[str, Any]]) -> Any:
    return family(**dict(structure))


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, dist.Distribution):
        return type(value).__name__
    return f"<array {np.shape(value)}>" if np.ndim(value) else repr(value)
