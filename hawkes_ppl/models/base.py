"""`Model`: what a model writes, and all that engines and analyses may know about one."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hawkes_ppl.errors import listing
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.models.capabilities import Data, Hooks
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.numpyro_support import EventDistribution, numpyro_model
from hawkes_ppl.models.parameter_space import is_whole, resolve_params
from hawkes_ppl.models.parameters import (
    Parameter,
    Params,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Hooks, ABC):
    """A point process: its structure and priors, and no data.

    A new model writes the five abstract methods, and gets `nuts`, `imh`, `mle` and `adam`. Each of
    the optional ones adds a feature. Its structure goes in the fields of a frozen dataclass.

    Methods that take `data` are traced by JAX. One compilation serves all priors and fixed values,
    so they may read only the structure. The other methods get and give NumPy arrays.

    Args:
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.
    """

    priors: Mapping[str, dist.Distribution] | None = None
    fixed: Mapping[str, Any] | None = None

    term_axis: ClassVar[str | tuple[str, ...] | None] = None
    """The axis that the log-likelihood splits along, if it does, or that axis's several names.
    A term may use only its own row of the parameters that have it."""

    def __post_init__(self) -> None:
        for name in ("priors", "fixed"):
            given = getattr(self, name)
            if given is not None and not isinstance(given, Mapping):
                raise TypeError(f"{name} must be a dict by parameter name, not {given!r}.")
            object.__setattr__(self, name, dict(given or {}))
        if both := [name for name in self.priors or {} if is_whole((self.fixed or {}).get(name))]:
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

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        """The left limit of every type's intensity, `[len(at), type]`, for bands and plots.

        The events have no history: any that they had is part of them.
        """
        self._lacks("intensity function")

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        """For each event, its type's intensity integrated from the start up to it, for residuals.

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
        """The expected number of events that one event causes directly, where that is constant."""
        return None

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        """What an event adds at each lag, `[*draws, *state, target, source, lag]`."""
        self._lacks("influence functions between types")

    def memory(self, params: Params) -> float:
        """A lag by which the influences that matter have all but ended."""
        self._lacks("influence functions between types")

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        """The blocks of a Gibbs sweep. List "gibbs" in `methods` too."""
        self._lacks("Gibbs sampler")

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        """The methods that can fit these data, the best first."""
        return ("nuts", "imh", "mle", "adam")

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        """The labels along the parameters' axes, for those that have any."""
        types = dict.fromkeys(("target", "source", "type", "node"), sequences.labels)
        return types | dict.fromkeys(("state", "from", "to"), sequences.state_labels or (0,))

    # What every model gets.

    def __call__(self, events: EventData) -> None:
        """The NumPyro model: `MCMC(NUTS(model), ...).run(key, events)`."""
        numpyro_model(self, events)

    def distribution(self, params: Params, events: EventData) -> dist.Distribution:
        """The law of the events, for `numpyro.sample("events", law, obs=events)`."""
        sequences = Sequences(events)
        if self._latents(sequences):
            raise ValueError(
                "With latent variables the events' law has no closed form. Pass what is latent "
                "with the events, or call model(events) inside your model, which samples it."
            )
        params = resolve_params(self, params, sequences)
        return EventDistribution(self._static(), params, self.prepare(sequences), sequences)

    def _restarts(
        self,
        params: Params,
        data: Data,
        sequences: Sequences,
        penalty: float = 0.0,
        least_gain: float = 1e-4,
    ) -> list[Params]:
        """Return points from which an optimiser may gain `least_gain` on the maximum `params`.

        The gain is in the log-likelihood less `penalty` times the sum of the branching matrix.
        If the model has `_parts`, the data may come as `numerics.parts.Parts`.
        """
        return []

    def _static(self) -> "Model":
        """The one instance that has this model's structure, and no priors or held values."""
        structure = [field.name for field in dataclasses.fields(self) if field.compare]
        values = [(n, getattr(self, n)) for n in structure if n not in ("priors", "fixed")]
        return _instance(type(self), tuple(values))

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={_brief(value)}"
            for field in sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
            if (value := getattr(self, field.name)) is not None or field.default is not None
            if field.repr and _brief(value) not in ("{}", _brief(field.default))
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


@functools.cache
def _instance(family: type[Model], structure: Sequence[tuple[str, Any]]) -> Model:
    return family(**dict(structure))


def _brief(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, dist.Distribution):
        return type(value).__name__
    return f"<array {np.shape(value)}>" if np.ndim(value) else repr(value)
