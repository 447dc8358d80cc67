"""Marks that scale an event's number of children, by exp(alpha·mark) or by mark^alpha.

The factor is divided by its mean over the marks of the event's type, so that `branching` is still
the expected number of children of one event.
"""

from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpy.polynomial import chebyshev
from numpy.random import Generator

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.part import LinearData, Priors, Support
from hawkes_ppl.models.linear.process import Offspring
from hawkes_ppl.models.linear.simulate.base import Simulation, per_event
from hawkes_ppl.models.linear.simulate.history import MarkedHistory
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.segments import segment_sum

PRODUCTIVITY = Support(
    "productivity",
    "productivity",
    ("nuts", "imh", "mle", "adam"),
    ("observation",),
    needs="An event's children depend on its magnitude, and an unobserved event has none",
)

_MOST_VALUES = 256  # in the distribution of the marks
_NUM_NODES = 14  # of the polynomial that stands in for the factor, where there is no recursion
_WIDEST = 12.0  # of the factor's logarithm over the marks, up to which that polynomial is accurate


@dataclass(frozen=True)
class Productivity:
    """How an event's magnitude changes its number of children. The exponent is `alpha`.

    `hp.Hawkes(productivity="power")` means `Productivity("power")`.

    Args:
        form: "exponential" is exp(alpha·magnitude), and "power" is magnitude^alpha.
        values: The magnitudes that occur, from which a simulation draws. A fit fills them in.
        probabilities: Of each of those, by type or for all. By default they are equal.

    >>> model = hp.Hawkes(productivity=Productivity("power", values=[1, 3]))
    >>> params = {"baseline": 1.0, "branching": 0.5, "decay": 1.0, "alpha": 1.0}
    >>> hp.intensity(model, params, hp.Events([0.0], magnitudes=[3]), 1e-12).round(6).tolist()
    [[1.75]]
    """

    form: Literal["exponential", "power"] = "exponential"
    values: Any = field(default=None, compare=False, repr=False)
    probabilities: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("form", self.form, ["exponential", "power"])
        if self.values is None:
            return
        values = np.array(self.values, float, ndmin=1)
        chosen = np.ones_like(values) if self.probabilities is None else self.probabilities
        odds = np.array(chosen, float, ndmin=2)
        self._covariate(values)
        if odds.shape[1:] != values.shape or not (
            np.all(odds >= 0) and np.all(odds.sum(axis=1) > 0)
        ):
            raise ValueError("probabilities needs a number of 0 or more for each of the values.")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "probabilities", odds / odds.sum(axis=1, keepdims=True))

    def _covariate(self, magnitudes: np.ndarray | None) -> Float[np.ndarray, " events"]:
        """Return what alpha multiplies in the factor's logarithm."""
        if magnitudes is None or not np.isfinite(magnitudes).all():
            raise ValueError(
                "productivity= needs every event's magnitude. Read them with magnitude=."
            )
        if self.form == "power" and np.any(magnitudes <= 0):
            raise ValueError(
                f"A power needs positive magnitudes, and one is {magnitudes.min():g}. Add 1 to "
                "counts, or use productivity='exponential'."
            )
        return np.log(magnitudes) if self.form == "power" else magnitudes

    def _bind(self, sequences: Sequences) -> "Productivity":
        """Take the distribution of the events' own marks. Many distinct ones are put on a grid."""
        if self.values is not None:
            return self
        covariate = self._covariate(sequences.magnitudes)
        grid = np.unique(covariate)
        grid = grid if len(grid) <= _MOST_VALUES else np.linspace(grid[0], grid[-1], _MOST_VALUES)
        place = np.interp(covariate, grid, range(len(grid)))
        counts = np.zeros((len(sequences.labels), len(grid) + 1))
        np.add.at(counts, (sequences.types, place.astype(int)), 1 - place % 1)
        np.add.at(counts, (sequences.types, place.astype(int) + 1), place % 1)
        counts = np.where(counts.any(axis=1, keepdims=True), counts, counts.sum(axis=0))[:, :-1]
        return Productivity(self.form, np.exp(grid) if self.form == "power" else grid, counts)


def as_productivity(productivity: Any) -> Productivity:
    """Return the productivity that a user gave, as an object or by its form."""
    return productivity if isinstance(productivity, Productivity) else Productivity(productivity)


class Statistics(NamedTuple):
    """The marks as covariates, less their mean."""

    values: Float[Any, " values"]
    probabilities: Float[Any, "#type values"]
    of_row: Float[Any, " rows"] | None = None
    inside: Float[Any, " rows"] | None = None  # 1 where a row begins to excite in its window
    nodes: Float[Any, " node"] | None = None
    by_node: Any = None  # the kernel's arrays under each node's Lagrange polynomial as the weights
    transitions: Float[np.ndarray | Array, "type from to"] | None = None  # of events with states

    def mean_factor(self, alpha: Any, xp: ModuleType) -> Float[Any, "... #type"]:
        """Return each type's mean factor."""
        return xp.exp(alpha[..., None] * self.values) @ self.probabilities.T


class _Sampler(NamedTuple):
    """The `MarkSampler`. An event's marks are its magnitude and its covariate."""

    values: Float[np.ndarray, "values 2"]
    probabilities: Float[np.ndarray, "#type values"]
    alpha: Float[np.ndarray, " path"]
    branching: Float[np.ndarray, "path target source"]

    def draw(self, rng: Generator, counts: np.ndarray, parents: Any) -> np.ndarray:
        kind = np.repeat(np.indices(counts.shape)[1] % len(self.probabilities), counts.ravel())
        place = np.cumsum(self.probabilities).searchsorted(kind + rng.random(len(kind)))
        return self.values[np.clip(place - kind * len(self.values), 0, len(self.values) - 1)]

    def children(self, marks: np.ndarray, counts: np.ndarray, mass: np.ndarray) -> np.ndarray:
        factor = np.exp(np.repeat(self.alpha, counts.sum(axis=1)) * marks[:, 1])
        return factor[:, None] * per_event(self.branching * mass, counts)

    def columns(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        return {"magnitudes": marks[:, 0].copy()}


def _by_source(
    by_type: Float[np.ndarray | Array, "... #type"], num_sources: int, xp: ModuleType
) -> Float[np.ndarray | Array, "... source"]:
    """Repeat each type's value for its sources, of which it has one for each state."""
    return xp.repeat(by_type, num_sources // by_type.shape[-1], axis=-1)


def _stacked_if_different(*arrays: np.ndarray) -> np.ndarray | None:
    return None if all(np.array_equal(arrays[0], array) for array in arrays) else np.stack(arrays)


@dataclass(frozen=True)
class ProductiveMarks(Marks):
    """Each event has the weight exp(alpha·covariate), which a pass applies to the event index."""

    productivity: Productivity

    restarts = False
    weights_vary = True

    def support(self, sequences: Sequences) -> Support:
        return PRODUCTIVITY

    def bind(self, sequences: Sequences) -> dict[str, Any]:
        bound = self.productivity._bind(sequences)
        return {} if bound is self.productivity else {"productivity": bound}

    def _centred(self, sequences: Sequences) -> tuple[Statistics, np.ndarray]:
        """Return the marks' distribution, and each event's covariate."""
        has_events = len(sequences.times) > 0
        productivity = self.productivity._bind(sequences) if has_events else self.productivity
        if productivity.values is None:
            raise ValueError(
                "The marks' distribution is unknown. Use fit.model, or pass "
                "productivity=hp.Productivity(values=...)."
            )
        values = productivity._covariate(productivity.values)
        centre = productivity.probabilities.mean(axis=0) @ values
        of_events = productivity._covariate(sequences.magnitudes) if has_events else np.zeros(0)
        return Statistics(values - centre, productivity.probabilities), of_events - centre

    def _spread(self, sequences: Sequences) -> float:
        marks, _ = self._centred(sequences)
        return float(np.sqrt(marks.probabilities.mean(axis=0) @ marks.values**2)) or 1.0

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        known = self.productivity.values is not None or len(sequences.times)
        scale = 1 / self._spread(sequences) if known else 1.0
        alpha = Parameter((), (), "real", limits=(-8 * scale, 8 * scale), scale=scale)
        return super().parameters(declared, sequences) | {"alpha": alpha}

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        alpha = dist.Normal(0.0, 1 / self._spread(sequences))
        return super().default_priors(priors, sequences) | {"alpha": alpha}

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        return [start | {"alpha": 0.0} for start in super().initial_values(starts, sequences)]

    def statistics(self, sequences: Sequences, needed_for: str | None = None) -> Statistics:
        statistics, _ = self._centred(sequences)
        return statistics

    def fingerprint(self, sequences: Sequences) -> Any:
        return self._centred(sequences)

    def weigh(self, table: EventTable, sequences: Sequences, params: Params) -> EventTable:
        weights = np.exp(params["alpha"] * self.covariate(sequences))[:, None]
        return table._replace(weights=np.repeat(weights, table.num_targets, axis=1))

    def with_index(
        self, data: LinearData, kernel: Kernel, table: EventTable, sequences: Sequences
    ) -> LinearData:
        """Return the data with each row's covariate, from which a pass computes the weights.

        Without a recursion the kernel's arrays are linear in the weights, so those of a polynomial
        in the mark follow from a few that are built once.
        """
        index = data.events._replace(scan_blocks=None, runs=None)
        covariate = self.covariate(sequences)
        _, inside = table.onsets()
        marks = data.marks._replace(
            of_row=np.append(covariate, 0.0)[index.sources.event],
            inside=np.append(inside, 0.0)[index.sources.event],
        )
        evaluator = evaluator_of(kernel)
        if evaluator.has_recursion:
            return data._replace(events=index, marks=marks)
        low = covariate.min(initial=-1e-3)
        high = covariate.max(initial=1e-3)
        nodes = chebyshev.chebpts1(_NUM_NODES)
        at_nodes = chebyshev.chebvander(nodes, _NUM_NODES - 1)
        at_events = chebyshev.chebvander(
            (2 * covariate - low - high) / (high - low), _NUM_NODES - 1
        )
        lagrange = np.linalg.solve(at_nodes.T, at_events.T)
        indices = [evaluator.index(table._replace(weights=row[:, None])) for row in lagrange]
        arrays = [(of_node.targets.kernel_data, of_node.kernel_data) for of_node in indices]
        by_node = jax.tree.map(_stacked_if_different, *arrays)
        marks = marks._replace(nodes=low + (high - low) * (1 + nodes) / 2, by_node=by_node)
        return data._replace(events=indices[0]._replace(runs=None), marks=marks)

    def with_latent(self, params: Params, data: LinearData) -> LinearData:
        index = data.events
        marks = data.marks
        weight = jnp.exp(params["alpha"] * marks.of_row) * (index.sources.event >= 0)
        index = index._replace(sources=index.sources._replace(weight=weight[None]))
        if marks.by_node is None:
            counts = segment_sum(weight * marks.inside, index.sources.type, index.counts.shape[1])
            return data._replace(events=index._replace(counts=counts[None]))
        factors = jnp.exp(params["alpha"] * marks.nodes)
        at_events, across = jax.tree.map(
            lambda by_node, plain: (
                plain if by_node is None else contract("n,n...->...", factors, by_node)
            ),
            marks.by_node,
            (index.targets.kernel_data, index.kernel_data),
            is_leaf=lambda by_node: by_node is None,
        )
        targets = index.targets._replace(kernel_data=at_events)
        return data._replace(events=index._replace(targets=targets, kernel_data=across))

    def links(
        self, kernel: Kernel, params: Params, statistics: Any, xp: ModuleType
    ) -> tuple[Any, Params]:
        branching, shared = super().links(kernel, params, statistics, xp)
        mean_factor = statistics.mean_factor(xp.asarray(params["alpha"]), xp)
        return branching / _by_source(mean_factor, branching.shape[-1], xp), shared

    def offspring(self, params: Params, statistics: Statistics, xp: ModuleType) -> Offspring:
        """Return `branching`, and the factor's dispersion, E[exp(2·alpha·x)]/E[exp(alpha·x)]²."""
        alpha = xp.asarray(params["alpha"])
        dispersion = statistics.mean_factor(2 * alpha, xp) / statistics.mean_factor(alpha, xp) ** 2
        return Offspring(params["branching"], dispersion[None])

    def covariate(self, sequences: Sequences) -> Float[np.ndarray, " events"]:
        _, covariate = self._centred(sequences)
        return covariate

    def classes(self, sequences: Sequences) -> Int[np.ndarray, " events"]:
        """Divide the marks into eight ranges, in each of which the weights are alike."""
        covariate = self.covariate(sequences)
        ranges = 8 * (covariate - covariate.min()) / (np.ptp(covariate) or 1)
        return np.minimum(ranges, 7).astype(int)

    def simulation(
        self, kernel: Kernel, baseline: Baseline, draws: Params, window: Events, rng: Generator
    ) -> Simulation:
        plain: Any = super().simulation(kernel, baseline, draws, window, rng)
        past = Sequences(window)
        bound = replace(self, **self.bind(past)) if len(past.times) else self
        statistics, covariate = bound._centred(past)
        alpha = draws["alpha"]
        num_sources = plain.process.branching.shape[-1]
        mean_factor = _by_source(statistics.mean_factor(alpha, np), num_sources, np)
        branching = plain.process.branching / mean_factor[:, None]
        process = replace(plain.process, branching=branching)
        marks = np.column_stack([covariate] * 2)  # a child's marks do not depend on its parent's
        history = MarkedHistory(
            plain.history._replace(process=process), marks[:, :1], alpha[:, None], marks
        )
        values = np.column_stack([bound.productivity.values, statistics.values])
        return plain._replace(
            process=process,
            history=history,
            marks=_Sampler(values, statistics.probabilities, alpha, branching),
        )

    def inaccuracies(self, kernel: Kernel, params: Params, sequences: Sequences) -> list[str]:
        """Warn where the polynomial in the mark is too coarse."""
        width = abs(float(params["alpha"])) * np.ptp(np.append(self.covariate(sequences), 0))
        if not width > _WIDEST or evaluator_of(kernel).has_recursion:
            return []
        return [
            f"Productivities differ by a factor of exp({width:.0f}), which this kernel's "
            "sums cannot follow. Use an exponential kernel, a sum of them or the power law."
        ]
