"""`Marks`, whose defaults are those of events that carry only a time and a type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.capabilities.engines import Derivatives
from hawkes_ppl.models.gibbs_blocks import Block, NonCentring, Scheme
from hawkes_ppl.models.linear import gibbs
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.part import LinearData, Part
from hawkes_ppl.models.linear.process import LinearProcess, Offspring, event_table
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.history import HistoryOffspring
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Params, as_pairs
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.sharding import first_only

WithFactors = Callable[[LinearProcess, Params], LinearProcess]  # applies the sequences' factors


@dataclass(frozen=True)
class Marks(Part):
    """What else the events carry, and how it changes the way in which they excite.

    Marks decide each event's source and weight in the `EventTable`, and arrange the parameters as
    the process's matrices. Their `statistics` are the arrays that their own distribution needs.

    Attributes:
        blocks: The Gibbs blocks of parameters that only the marks' distribution depends on.
        has_state: Whether an event's mark depends on all earlier events, and not on its type alone.
        restarts: Whether `branching` is a parameter, so that an optimiser can move links about.
        weights_vary: Whether the events' weights depend on a parameter.
        excited_at_start: Whether the model has an `initial_excitation`.
    """

    blocks: ClassVar[tuple[Block, ...]] = ()
    has_state: ClassVar[bool] = False
    restarts: ClassVar[bool] = True
    weights_vary: ClassVar[bool] = False
    excited_at_start: ClassVar[bool] = False

    def bind(self, sequences: Sequences) -> dict[str, Any]:
        """Return the model's fields that the fitted data change."""
        return {}

    def fingerprint(self, sequences: Sequences) -> Any:
        """Return the arrays that the likelihood uses, if a checkpoint's identity lacks them."""
        return None

    def weigh(self, table: EventTable, sequences: Sequences, params: Params) -> EventTable:
        """Return the table with any weights that depend on the parameters."""
        return table

    def with_index(
        self, data: LinearData, kernel: Kernel, table: EventTable, sequences: Sequences
    ) -> LinearData:
        """Return the data with what `with_latent` needs to apply such weights."""
        return data

    def covariate(self, sequences: Sequences) -> Any:
        """Return what `alpha` multiplies in the logarithm of each event's weight, if it does."""
        return None

    def classes(self, sequences: Sequences) -> Any:
        """Return a small whole number for each event, equal for events of similar weight."""
        return 0

    def inaccuracies(self, kernel: Kernel, params: Params, sequences: Sequences) -> list[str]:
        """Warn where an approximation of the weights is too coarse."""
        return []

    def sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        """Return the numbers of types and of states that the parameters' shapes imply."""
        return next((shape[0] for shape in shapes.values() if shape), 1), 0

    def annotate(self, table: EventTable, sequences: Sequences) -> EventTable:
        """Return the table with each event's source and weight."""
        return table

    def statistics(self, sequences: Sequences, needed_for: str | None = None) -> Any:
        """Return the arrays for a fit, or else those for something that needs every mark."""
        return None

    def shard(self, statistics: Any, number: int) -> Any:
        """Return one shard's statistics. The first shard counts all the marks."""
        return first_only(statistics, number)

    def as_matrix(self, values: Any) -> Float[Any, "#target #source"]:
        """Arrange `branching` or a parameter of the kernel by target and source."""
        return as_pairs(values)

    def from_matrix(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        """Invert `as_matrix`."""
        return values.reshape(like.shape)

    def links(
        self, kernel: Kernel, params: Params, statistics: Any, xp: ModuleType
    ) -> tuple[Any, Params]:
        """Return the branching matrix and the kernel's parameters of the process."""
        shared = {name: self.as_matrix(value) for name, value in kernel._scalars(params).items()}
        return self.as_matrix(params["branching"]), shared

    def branching(self, params: Params) -> Float[np.ndarray, "... target source"]:
        """Return the expected children of an event of each type, after any axis of states."""
        return params["branching"]

    def offspring(self, params: Params, statistics: Any, xp: ModuleType) -> Offspring:
        """Return the moments of the expected children of an event whose marks are unknown."""
        return Offspring(params["branching"], xp.ones((1, 1)))

    def with_latent(self, params: Params, data: LinearData) -> LinearData:
        """Return the data with the latent marks or the weights that the parameters imply."""
        return data

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, "*target"]:
        """Return the log-probability of the marks, given the times and types."""
        return jnp.zeros(())

    def has_chain_rule(self, kernel: Kernel) -> bool:
        """Return whether the hand-written derivatives can be carried to the parameters."""
        return not self.weights_vary

    def chain_rule(self, derivatives: Derivatives, params: Params, data: LinearData) -> Derivatives:
        """Carry derivatives from the process's matrices to the parameters, and add the marks'."""
        return derivatives

    def dirichlet_counts(self, sequences: Sequences) -> dict[str, np.ndarray]:
        """Return the counts of each parameter that has a Dirichlet conditional."""
        return {}

    def latent(
        self,
        baseline: Baseline,
        sequences: Sequences,
        table: Callable[[], EventTable],
        with_factors: WithFactors,
    ) -> Any:
        """Return the capability `LatentData` if the marks were not observed."""
        return None

    def non_centring(self, model: Any, sequences: Sequences) -> NonCentring | None:
        """Return how latent marks move with the parameters in a gradient step, if there are any."""
        return None

    def link_sums(self, kernel: Kernel, table: EventTable) -> tuple[Any, ...]:
        """Return the fields of `Links` from `kernel_sums` to `num_sources`."""
        sums = evaluator_of(kernel).link_sums(table)
        return (
            sums.function,
            kernel._scalars,
            self.as_matrix,
            sums.targets,
            sums.data,
            table.num_types,
        )

    def gibbs_scheme(self, baseline: Baseline, table: EventTable, statistics: Any) -> Scheme:
        """Return the branching sampler of complete data under the exponential kernel."""
        return gibbs.scheme(baseline._gibbs_blocks(), table)

    def simulation(
        self, kernel: Kernel, baseline: Baseline, draws: Params, window: Events, rng: Generator
    ) -> Simulation:
        """Describe what follows a window's history, under each of some draws."""
        rates = baseline._simulated_steps(draws, window, rng)
        past = Sequences(window)
        kernel_params = {
            name: self._as_matrices(value) for name, value in kernel._scalars(draws).items()
        }
        process = LinearProcess(
            kernel, rates.rates, self._as_matrices(draws["branching"]), kernel_params
        )
        history = HistoryOffspring(process, self.annotate(event_table(past), past))
        return Simulation(process, rates.borders, history, transition=draws.get("transition"))

    def _as_matrices(self, draws: np.ndarray) -> Float[np.ndarray, "draw #target #source"]:
        return as_pairs(draws, 1)

    def messages(self, sequences: Sequences, space: ParameterSpace) -> Messages:
        """Return what a reader of a fit should know about the marks."""
        return Messages()
