"""`Modulation`: a factor on all excitation, which is read at the time of the child.

    intensity[m](t) = baseline[m](t) + modulation(t)·Σ_j branching[m, source_j]·kernel(t − t_j)

The factor is constant on intervals of time. So the compensator adds up each interval's factor times
the children that would fall in it without one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear.baselines.base import StepFunction
from hawkes_ppl.models.linear.baselines.curve import Curve
from hawkes_ppl.models.linear.baselines.random_walk import FOR_EVENTS
from hawkes_ppl.models.linear.evaluators.quadrature import over_the_past
from hawkes_ppl.models.linear.part import Part, Priors, Support
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.links import MODULATION
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.tied import GENERAL
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.lag_quadrature import Queries

MODULATED = Support(
    "modulation",
    "modulation",
    GENERAL,
    ("marks", "productivity", "pooling"),
    reason=", which multiplies all links at once",
    advice="For counts with gaps or noise, use hp.DiscreteHawkes.",
    needs="A modulation's compensator takes all events of a type to have the same children",
    obstacles=(
        ("past", "A process whose branching changes has no equilibrium"),
        ("observation", "The samplers of missing events need a branching that stays the same"),
    ),
)


@dataclass(frozen=True, eq=False)
class Modulation(Part):
    """The part, whose curve is the constant 1 unless the user gave a shape."""

    curve: Curve

    @classmethod
    def of(cls, shape: object = None) -> "Modulation":
        """Check a user's argument."""
        return cls(Curve.of(shape, MODULATION, MODULATION, "term", FOR_EVENTS))

    @property
    def varies(self) -> bool:
        """Whether there is a modulation."""
        return not self.curve.is_constant

    def support(self, sequences: Sequences) -> Support | None:
        return MODULATED if self.varies else None

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        return declared | self.curve.parameters()

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        return priors | self.curve.default_priors()

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        return [start | self.curve.start() for start in starts]

    def at_events(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        """Return the factor at each event; 1 in a history."""
        factors = np.ones(len(sequences.times))
        by_sequence = [self.curve.at(params, events, events.times) for events in sequences]
        factors[sequences.scored] = np.concatenate(by_sequence)
        return factors

    def on_causes(self, causes: Causes, sequences: Sequences) -> Causes:
        """Return the causes with all excitation multiplied."""
        if not self.varies:
            return causes
        at_events = _LastResult(lambda params: self.at_events(params, sequences))

        def rates(params: Params) -> tuple[np.ndarray, ...]:
            baseline, intensity = causes.rates(params)
            return baseline, baseline + at_events(params)[sequences.scored] * (intensity - baseline)

        def excitation(params: Params, child: np.ndarray, parent: np.ndarray) -> np.ndarray:
            return at_events(params)[child] * causes.excitation(params, child, parent)

        return causes._replace(rates=rates, excitation=excitation)

    def on_integrals(
        self,
        plain: Float[np.ndarray, " events"],
        params: Params,
        process: LinearProcess,
        table: EventTable,
        sequences: Sequences,
    ) -> Float[np.ndarray, " events"]:
        """Return each event's type's integrated excitation, given that without a modulation."""
        if not self.varies:
            return plain
        steps = [self.curve.steps(params, events, events.start, events.end) for events in sequences]
        sizes = [len(function.borders) - 1 for function in steps]
        begins = np.concatenate([function.borders[:-1] for function in steps])
        factors = np.concatenate([function.rates[0] for function in steps])
        sequence = np.repeat(np.arange(len(sizes)), sizes)
        queries = Queries.at(table, begins, sequence)
        until_begins = np.stack(
            [
                over_the_past(process.kernel._distribution, process, table, queries, target)
                for target in range(table.num_targets)
            ]
        )
        in_intervals = np.diff(until_begins) * factors[:-1] * (np.diff(sequence) == 0)
        modulated = np.pad(np.cumsum(in_intervals, axis=1), [(0, 0), (1, 0)])
        modulated -= modulated[:, sequence.searchsorted(sequence)]
        # NumPy orders complex numbers by the real part first.
        at = (sequence + 1j * begins).searchsorted(table.sequence + 1j * table.times, "right") - 1
        since_begin = plain - until_begins[table.targets, at]
        return modulated[table.targets, at] + factors[at] * since_begin

    def simulation(
        self, plain: Callable[[Params], Simulation], draws: Params, window: Events, rng: Generator
    ) -> Simulation:
        """Let children be proposed under each path's highest factor, and thinned to their own."""
        if not self.varies:
            return plain(draws)
        borders, factors = self.curve.steps(draws, window, window.start, window.end, rng)
        factors = np.broadcast_to(factors, (len(draws["branching"]), *factors.shape[-2:]))
        highest = factors.max(axis=-1, keepdims=True)
        simulation = plain(draws | {"branching": draws["branching"] * highest})
        return simulation._replace(thinning=StepFunction(borders, factors / highest))


class _LastResult:
    """A function of the parameters, which is evaluated once while they stay the same object."""

    def __init__(self, function: Callable[[Params], np.ndarray]) -> None:
        self._function = function
        self._params: Params | None = None
        self._result = np.zeros(0)

    def __call__(self, params: Params) -> np.ndarray:
        if params is not self._params:
            self._result = self._function(params)
            self._params = params
        return self._result
