"""`Curve`: a positive factor that varies with time, in any of the shapes that a baseline can have.

    curve(t) = exp(columns[cell of t] · coefficients)

Unlike a baseline it has no level of its own, and all types share it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpy.random import Generator
from scipy.linalg import block_diag

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.capabilities.analyses import NO_COVARIATES
from hawkes_ppl.models.capabilities.engines import Hyperprior
from hawkes_ppl.models.linear.baselines import random_walk
from hawkes_ppl.models.linear.baselines.base import Baseline, Constant, StepFunction
from hawkes_ppl.models.linear.baselines.log_linear import LogLinear
from hawkes_ppl.models.linear.baselines.periodic import Periodic
from hawkes_ppl.models.linear.baselines.piecewise import Piecewise
from hawkes_ppl.models.linear.baselines.random_walk import WalkStyle
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.parameters import Parameter, Params

_FIRST_HARMONIC = 0.3  # the usual standard deviation of its coefficients
_UNKNOWN_SIZE = 1.2  # the standard deviation of the logarithm of a learned one


class _Terms(NamedTuple):
    """Some coefficients, whose priors are normal around 0 and may have a learned size."""

    labels: Labels
    columns: Float[np.ndarray, "cell term"]
    stds: Float[np.ndarray, " term"]
    is_learned: bool = False
    spectra: Float[np.ndarray, "spectrum term"] | None = None


def _harmonics(season: Periodic) -> _Terms:
    """Return the Fourier series of the pieces, in which harmonic k is 1/k as large as the first."""
    pieces = season._num_cells()
    harmonic, is_sine = np.divmod(np.arange(2, pieces + 1), 2)
    angles = 2 * np.pi * np.outer(np.arange(pieces), harmonic) / pieces
    labels = tuple(
        f"{'sine' if sine else 'cosine'} {k}" for k, sine in zip(harmonic, is_sine, strict=True)
    )
    columns = np.where(is_sine, np.sin(angles), np.cos(angles))
    return _Terms(labels, columns, _FIRST_HARMONIC / harmonic, is_learned=True)


def _walk(smooth: Smooth, style: WalkStyle) -> list[_Terms]:
    if smooth.terms is None or smooth.span is None:
        raise ValueError(
            "Smooth() gets its steps from a fit. Use fit.model, or for parameters of your own pass "
            "modulation=None, hp.Piecewise(...) or hp.LogLinear(...)."
        )
    cells, pieces = smooth._shape
    count = smooth._terms
    size = random_walk.step_size(smooth)
    steps = _Terms(
        tuple(f"trend {k + 1}" for k in range(count)),
        np.repeat(random_walk.basis(cells, count), pieces, axis=0),
        np.full(count, size or random_walk.USUAL_STEP),
        is_learned=size is None,
        spectra=random_walk.spectra(count) if style.is_persistent else None,
    )
    if smooth.season is None:
        return [steps]
    season = _harmonics(smooth.season)
    return [steps, season._replace(columns=np.tile(season.columns, (cells, 1)))]


def _terms_of(shape: Baseline, style: WalkStyle) -> list[_Terms]:
    match shape:
        case Smooth():
            return _walk(shape, style)
        case Periodic():
            return [_harmonics(shape)]
        case Piecewise():
            later = shape._labels()[1:]
            return [_Terms(later, np.eye(len(later) + 1)[:, 1:], np.ones(len(later)))]
        case LogLinear():
            values = shape._covariates()
            spread = np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0)
            return [_Terms(shape._labels(), values, 1 / spread)]
    return [_Terms((), np.zeros((1, 0)), np.zeros(0))]


@dataclass(frozen=True, eq=False)
class Curve:
    """The factor is 1 at a trend's end, in the first piece, and at the covariates' centre.

    A season's logarithm has the mean 0.

    Attributes:
        name: Of the coefficients' parameter.
        axis: Its only one.
    """

    shape: Baseline
    name: str
    axis: str
    style: WalkStyle

    @classmethod
    def of(cls, shape: object, argument: str, name: str, axis: str, style: WalkStyle) -> "Curve":
        """Return the curve that a user passed as an argument. None stands for the constant 1."""
        if not isinstance(shape, Baseline | None):
            raise TypeError(
                f"{argument} must be hp.Smooth(), hp.Piecewise(...), hp.Periodic(...), "
                f"hp.LogLinear(...) or None, not {shape!r}."
            )
        return cls(shape or Constant(), name, axis, style)

    @property
    def is_constant(self) -> bool:
        """Whether the user gave no shape."""
        return isinstance(self.shape, Constant)

    def bound(self, sequences: Sequences, has_prior: bool = True) -> Baseline:
        """Return the shape with whatever it leaves to the fitted data filled in."""
        if isinstance(self.shape, Smooth):
            return random_walk.laid_out(self.shape, sequences, self.style, has_prior)
        return self.shape._bind(sequences)

    def lengthened(self, sequences: Sequences, settings: list[Mapping[str, object]]) -> Baseline:
        """Return the shape for later events. The user's `settings` may rule that out."""
        if not isinstance(self.shape, Smooth):
            return self.shape
        longer = random_walk.lengthened(self.shape, sequences, self.style)
        given = [by_name[self.name] for by_name in settings if self.name in by_name]
        shapes = [
            x.shape() if isinstance(x, dist.Distribution) else np.array(x).shape for x in given
        ]
        if any(shapes) and longer is not self.shape:
            raise ValueError(
                f"The model's settings for each term of {self.name!r} hold for the fitted span "
                "alone, so an update cannot lengthen it. Fit all the events anew."
            )
        return longer

    @cached_property
    def _terms(self) -> list[_Terms]:
        return _terms_of(self.shape, self.style)

    @cached_property
    def columns(self) -> Float[np.ndarray, "cell term"]:
        """What each coefficient multiplies in each cell."""
        return np.hstack([terms.columns for terms in self._terms])

    @property
    def _stds(self) -> Float[np.ndarray, " term"]:
        return np.concatenate([terms.stds for terms in self._terms])

    def axis_labels(self) -> dict[str, Labels]:
        """Return the names of the coefficients."""
        return {self.axis: tuple(label for terms in self._terms for label in terms.labels)}

    def parameters(self) -> dict[str, Parameter]:
        """Declare the coefficients, if there are any."""
        count = self.columns.shape[1]
        if not count:
            return {}
        bound = 300 / (np.abs(self.columns).sum(axis=1).max() or 1)  # so that exp stays finite
        limits = (-bound, bound)
        return {
            self.name: Parameter((self.axis,), (count,), "real", limits=limits, scale=self._stds)
        }

    def default_priors(self) -> Priors:
        """Return their priors, before any size is learned."""
        return {name: dist.Normal(0.0, self._stds) for name in self.parameters()}

    def start(self) -> Params:
        """Return the coefficients under which the curve is 1."""
        return dict.fromkeys(self.parameters(), 0.0)

    def hyperpriors(self) -> list[Hyperprior]:
        """Return the groups of coefficients whose size a fit learns."""
        groups = block_diag(*(np.ones((1, len(terms.stds)), bool) for terms in self._terms))
        return [
            Hyperprior(self.name, entries, _UNKNOWN_SIZE, profiles=terms.spectra)
            for entries, terms in zip(groups, self._terms, strict=True)
            if terms.is_learned and entries.any()
        ]

    def columns_at(
        self, events: Events, times: Float[np.ndarray, " time"]
    ) -> Float[np.ndarray, "time term"]:
        """Return what each coefficient multiplies at some times."""
        if not len(times):
            return self.columns[:0]
        intervals = self.shape._intervals(events, times.min(), times.max())
        return self.columns[intervals.cell_at(times)]

    def steps(
        self, params: Params, events: Events, low: float, high: float, rng: Generator | None = None
    ) -> StepFunction:
        """Return the curve between two times, with an axis of length 1 for the targets.

        After a trend's span it keeps its last value. Given `rng`, it walks on from there.
        """
        begins, cell = self.shape._intervals(events, low, high)
        coefficients = np.asarray(params.get(self.name, np.zeros(0)))[..., None, :]
        steps = StepFunction(
            np.append(begins, high), np.exp(coefficients @ self.columns.T)[..., cell]
        )
        if rng is None or not isinstance(self.shape, Smooth):
            return steps
        made = coefficients[..., : self.shape._terms]
        draw = (
            random_walk.continued_with_slopes if self.style.is_persistent else random_walk.continued
        )
        return self.shape._carried_on(steps, events, lambda ahead: draw(made, ahead, rng))

    def at(
        self,
        params: Params,
        events: Events,
        times: Float[np.ndarray, " time"],
        rng: Generator | None = None,
    ) -> Float[np.ndarray, "... time"]:
        """Return the curve at some times."""
        low, high = (times.min(), times.max()) if len(times) else (events.start, events.start)
        steps = self.steps(params, events, float(low), float(high), rng)
        return steps.rates[..., 0, steps.locate(times)]


def with_newer_covariates(
    shapes: list[Baseline], covariates: object, end: object
) -> list[Baseline]:
    """Return some shapes with newer rows of a table. Each takes the columns that it has."""
    tables = [shape for shape in shapes if isinstance(shape, LogLinear)]
    if not tables:
        raise ValueError(NO_COVARIATES)

    def newer(shape: LogLinear) -> Baseline:
        return shape._continued(shape._among(covariates) if len(tables) > 1 else covariates, end)

    return [newer(shape) if isinstance(shape, LogLinear) else shape for shape in shapes]
