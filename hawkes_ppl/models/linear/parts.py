"""`Parts`: the parts of one linear model, built from the arguments of its constructor."""

import functools
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import check_choice, check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.linear import parents
from hawkes_ppl.models.linear.baselines.base import Baseline, as_baseline, cell_rates
from hawkes_ppl.models.linear.causes import linear_causes, parents_by_search
from hawkes_ppl.models.linear.evaluators.base import Evaluator
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels import as_kernel
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.link_priors import LINK_PRIORS, DenseLinks, check_mask
from hawkes_ppl.models.linear.marks.base import Marks
from hawkes_ppl.models.linear.marks.productivity import ProductiveMarks, as_productivity
from hawkes_ppl.models.linear.modulation import Modulation
from hawkes_ppl.models.linear.observation.part import ROUNDED, Observation
from hawkes_ppl.models.linear.observation.samplers.imputers import observed_parents
from hawkes_ppl.models.linear.part import Part, Support
from hawkes_ppl.models.linear.pooling.complete import Pooling
from hawkes_ppl.models.linear.pooling.equilibrium import Equilibrium, stationary_flows
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.earlier_events import WithEarlierEvents
from hawkes_ppl.models.linear.simulate.history import HistoryOffspring, MarkedHistory
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.precision import as_generator

_FAR_LAG = 5.0  # of `Kernel._time_scales`, in mean lags of an exponential kernel
SHARING = {"pair": ("target", "source"), "target": ("target",), "shared": ()}
LATENCY = Support(
    "latency",
    "latency",
    ("collapsed", "nuts", "imh", "mle", "em", "adam"),
    ("observation",),
    needs="With a latency, an event's excitation is no function of the intensity just after it, "
    "which the samplers of missing events carry forward",
)


class Parts(NamedTuple):
    """The parts of a model. Traced code sees the static model's: a constant baseline, no mask.

    It finds what it needs of the baseline and the mask in the prepared data.
    """

    baseline: Baseline
    kernel: Kernel
    kernel_axes: tuple[str, ...]  # along which the links have kernels of their own
    marks: Marks
    links: DenseLinks
    pooling: Pooling
    observation: Observation
    latency: float = 0.0
    modulation: Modulation = Modulation.of()

    @classmethod
    def of(
        cls,
        kernel: Any = "exponential",
        decay: Any = "pair",
        baseline: Any = None,
        mask: Any = None,
        links: Any = "dense",
        hidden: Any = 0,
        latency: Any = 0.0,
        productivity: Any = None,
        equilibrium: Any = False,
        modulation: object = None,
    ) -> "Parts":
        """Check a user's arguments, and return the parts that they stand for."""
        kernel = as_kernel(kernel)
        baseline = as_baseline(baseline)
        if not isinstance(decay, str):
            raise ValueError(
                f"decay={decay!r} must say how decays are shared: 'pair', 'target' or "
                "'shared'. To give the decay a value, pass fixed={'decay': ...}."
            )
        check_choice("decay", decay, SHARING)
        check_choice("links", links, LINK_PRIORS)
        check_choice("equilibrium", equilibrium, [True, False])
        if not (isinstance(latency, numbers.Real) and 0 <= float(latency) < np.inf):
            raise ValueError(
                f"latency must be a number, 0 or more, in the events' unit, not {latency!r}."
            )
        observation = Observation(check_count("hidden", hidden, least=0), kernel, baseline)
        link_prior = LINK_PRIORS[links](check_mask(mask))
        return cls(
            baseline,
            kernel,
            SHARING[decay],
            Marks() if productivity is None else ProductiveMarks(as_productivity(productivity)),
            link_prior,
            Equilibrium() if equilibrium else Pooling(),
            observation,
            float(latency),
            Modulation.of(modulation),
        )

    @property
    def evaluator(self) -> Evaluator:
        """How the kernel is summed over the past."""
        return evaluator_of(self.kernel)

    @property
    def amending(self) -> tuple[Part, ...]:
        """The parts that amend the baseline's and the kernel's parameters, in their order."""
        return self.marks, self.modulation, self.links, self.pooling

    def supports(self, sequences: Sequences) -> list[Support]:
        """Return what each part that is not the default works with."""
        supports = [self.baseline._support, self.kernel._support]
        for part in self.amending:
            supports += part.supports(sequences)
        supports.append(self.observation.support(sequences))
        if self.latency:
            supports.append(LATENCY)
        if sequences._is_rounded:
            supports.append(ROUNDED)
        return [support for support in supports if support]

    def table(self, sequences: Sequences) -> EventTable:
        """Return the events with their sources, weights and cells."""
        table = event_table(sequences)._replace(
            cells=self.baseline._cells(sequences), latency=self.latency
        )
        return self.marks.annotate(table, sequences)

    def process(
        self, params: Params, covariates: Any, statistics: Any, xp: ModuleType = jnp
    ) -> LinearProcess:
        """Return the process that all sequences share."""
        branching, kernel_params = self.marks.links(self.kernel, params, statistics, xp)
        baseline = cell_rates(params, covariates, xp)
        offspring = self.marks.offspring(params, statistics, xp) if self.pooling.running else None
        return LinearProcess(self.kernel, baseline, branching, kernel_params, offspring=offspring)

    def on_events(
        self, sequences: Sequences, what: str, params: Params | None = None
    ) -> tuple[EventTable, Callable[[Params], LinearProcess]]:
        """Return the table, and the map from parameters to the shared process, in NumPy.

        `what` needs every event and every mark, and is named if some are missing. Weights that
        depend on the parameters are those under `params`.
        """
        self.observation.check_complete(sequences, what)
        covariates = self.baseline._covariates()
        statistics = self.marks.statistics(sequences, what)
        table = self.table(sequences)
        if params is not None:
            table = self.marks.weigh(table, sequences, params)
        return table, lambda params: self.process(params, covariates, statistics, np)

    def sample_parents(self, params: Params, sequences: Sequences, key: PRNGKeyArray) -> np.ndarray:
        """Draw each event's parent in one sequence, by the fastest way that the kernel allows."""
        table, process = self.on_events(sequences, "A parent", params)
        if self.evaluator.is_markov and not self.modulation.varies:
            return parents.sample_parents(key, process(params), table)
        is_plain = not (self.latency or self.modulation.varies) and table.weights is None
        if not (is_plain and self.evaluator.has_recursion):
            causes = linear_causes(self.kernel, table, process, np.arange(len(table.times)))
            causes = self.modulation.on_causes(causes, sequences)
            return parents_by_search(causes, params, table, as_generator(key))
        return observed_parents(key, process(params), sequences, table, self.baseline)

    def causes(self, sequences: Sequences) -> Causes:
        """Return the possible parents of the events."""
        with_factors = self.pooling.with_factors(sequences)

        def under(params: Params | None) -> Causes:
            table, process = self.on_events(sequences, "An event's cause", params)
            causes = linear_causes(
                self.kernel, table, lambda params: with_factors(process(params), params)
            )

            def rates(params: Params) -> tuple[np.ndarray, ...]:
                baseline, intensity = causes.rates(params)
                of_sequences = with_factors(process(params), params)
                earlier = self.pooling.earlier_intensity(of_sequences, table, sequences)
                return baseline, intensity + earlier

            return causes._replace(rates=rates)

        if not self.marks.weights_vary:
            return self.modulation.on_causes(under(None), sequences)
        # An old event may be the strongest parent, so each class of weights is searched by itself.
        keys = sequences.types + len(sequences.labels) * self.marks.classes(sequences)
        under_alpha = functools.lru_cache(1)(lambda alpha: under({"alpha": alpha}))
        return Causes(
            [(keys, key) for key in np.unique(keys)],
            lambda params: under_alpha(float(params["alpha"])).rates(params),
            lambda params, child, parent: under_alpha(float(params["alpha"])).excitation(
                params, child, parent
            ),
            decreasing=False,
        )

    def kernel_params(self, params: Params) -> Params:
        """Return the kernel's parameters, with axes that broadcast against `branching`."""
        missing = 2 - len(self.kernel_axes)
        if missing and self.marks.has_state:  # a shared kernel serves all states
            return {
                name: np.expand_dims(value[(..., *[None] * missing)], -3)
                for name, value in self.kernel._scalars(params).items()
            }
        scalars = self.kernel._scalars(params)
        return {name: value[(..., *[None] * missing)] for name, value in scalars.items()}

    def with_burn_in(self, params: Params, window: Events) -> tuple["Parts", Events]:
        """Return the parts and the window to simulate in, which starts earlier in equilibrium."""
        if not self.pooling.running:
            return self, window
        _, far = self.kernel._time_scales(self.kernel_params(params))
        mean_lag = self.latency + far / _FAR_LAG
        branching = self.marks.branching(params)
        baseline, longer = self.pooling.with_burn_in(self.baseline, branching, mean_lag, window)
        return self._replace(baseline=baseline), longer

    def simulation(self, draws: Params, window: Events, rng: np.random.Generator) -> Simulation:
        """Describe what follows a window's history, under each of some draws for that window."""
        draws, filtered = self.observation.filtered_history(draws, window, rng)
        plain = functools.partial(
            self.marks.simulation, self.kernel, self.baseline, window=window, rng=rng
        )
        simulation = self.modulation.simulation(plain, draws, window, rng)
        history = filtered or simulation.history
        assert not isinstance(history, WithEarlierEvents)
        if isinstance(history, HistoryOffspring):
            history = history._replace(table=history.table._replace(latency=self.latency))
        if isinstance(history, MarkedHistory):
            table = history.plain.table._replace(latency=self.latency)
            history = history._replace(plain=history.plain._replace(table=table))
        simulation = simulation._replace(history=history, latency=self.latency)
        # One exponential soon forgets the earlier events, and its fastest simulators have none.
        if not self.pooling.running or (self.evaluator.is_markov and not self.latency):
            return simulation
        record = window if window.history is None else window.history
        baseline = self.baseline._step_function(draws, record).rates[..., 0]
        flows = stationary_flows(baseline, self.marks.branching(draws))
        age = window.start - Sequences(window).origins[0]
        with_earlier = WithEarlierEvents(history, simulation.process, flows, age, self.latency)
        return simulation._replace(history=with_earlier)
