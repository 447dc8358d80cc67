"""`DiscreteHawkes`: the `Model` protocol, for counts in bins."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.random import Generator
from numpy.typing import ArrayLike

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import ForAnalyses
from hawkes_ppl.models.capabilities.checks import Background, ForChecks, Messages
from hawkes_ppl.models.capabilities.counts import Counts
from hawkes_ppl.models.capabilities.engines import ForEngines
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.discrete import advice, analyses, delays, priors, regions, renewal, simulate
from hawkes_ppl.models.discrete.declared import declared_parameters, initial_values
from hawkes_ppl.models.discrete.parts import Parts
from hawkes_ppl.models.discrete.renewal import WEEK, CountData, Setting
from hawkes_ppl.models.discrete.reports import Artefact, find_artefacts
from hawkes_ppl.models.discrete.table import Table, days_in, grid_of, on_grid, step_of
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.baselines.curve import Curve, with_newer_covariates
from hawkes_ppl.models.linear.baselines.random_walk import FOR_COUNTS
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.models.linear.link_priors import DenseLinks, check_mask
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.links import MODULATION
from hawkes_ppl.models.parameter_space import ParameterSpace, is_whole
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.raw_values import Relative
from hawkes_ppl.models.timeline import Steps, on_one_clock

_MOST_FOR_PAIRS = 20  # regions, beyond which a link for each pair is too much to learn
_LEAST_SHRUNK = 3  # regions
_OWN = ("branching", regions.WITHIN)
_DENSE = 0.8  # the share of the counts that are above 0
_PLOTTED_SHARE = 0.995  # of the serial interval
_NUISANCE = ("baseline", "overdispersion", "overdispersion_power", "serial_mean", "serial_shape")
_SMOOTH = Smooth()
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DEFAULTS = {"earlier": 0.0, "overdispersion_power": 2.0, "weekday_share": np.full(WEEK, 1 / WEEK)}


@dataclass(frozen=True, eq=False, repr=False)
class DiscreteHawkes(Model):
    """Counts in bins, such as daily cases, that earlier ones cause through a serial interval.

    A bin's count is negative binomial, with the mean

        μ(t) = weekday(t)·(baseline + R(t)·Σ_lag serial_interval[lag]·count(t − lag))

    and the variance μ + overdispersion·μ^overdispersion_power. R(t) is `branching` times the
    modulation, and `fit.reproduction_number()` returns it. The past counts have their weekly
    pattern taken out, and `earlier` is the rate of cases before the first bin.

    Args:
        serial_interval: The probabilities of lags of 1, 2, ... bins, or a SciPy distribution in the
            events' unit of time. None learns a gamma one: `serial_mean` and `serial_shape`.
        modulation: How R varies: `Smooth`, `Piecewise`, `Periodic` or `LogLinear`. With None it
            is constant. All regions share it.
        baseline: Any of those, for imported cases that vary with time. All regions share its shape.
        weekdays: Whether each weekday has its own `weekday_share` of the reports; by default for
            daily counts. For times that are numbers, a week is seven bins.
        reporting_delay: The probabilities that a case is reported 0, 1, ... bins after its own, or
            a SciPy distribution. The latest counts are then incomplete: see `fit.nowcast()`.
        reported_until: The time up to which reports are in the table; by default its end. A
            part that `split` cuts from a table has the reports up to the whole table's end.
        population: Of each region, which multiplies its baseline.
        neighbours: A table `[target, source]` of the regions, in which adjacent ones have 1.
        links: "pairs" learns a `branching` ratio for each pair of regions. With "regions", each
            has three: `within`, `from_neighbours` and `from_elsewhere`. That is the default with
            `neighbours`, or over 20 regions.
        shrinkage: Whether the ratios and the baselines of three or more regions are shrunk toward
            each other. Their own ratios then have the prior median `typical_within`.
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        set_aside: Whether to take as unknown a count that clears a backlog, and a zero amid large
            counts. A fit says which it found, and `fit.model` lists them here.
        bin_length: In the events' unit. A fit fills it in, and a simulation takes 1 without it.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.

    >>> model = DiscreteHawkes([0.5, 0.5], modulation=None)
    >>> params = {"baseline": 20, "branching": 0.8, "overdispersion": 0.05}
    >>> counts = hp.simulate(model, params, end=2000)
    >>> hp.fit(model, counts, method="mle").params["branching"].round(1).tolist()
    [[0.8]]
    """

    # The traced likelihood finds all of these in its arrays, so none is part of the structure.
    serial_interval: delays.Distribution | ArrayLike | None = field(default=None, compare=False)
    _: KW_ONLY
    modulation: Baseline | None = field(default=_SMOOTH, compare=False)
    baseline: Baseline | None = field(default=None, compare=False)
    weekdays: bool | None = field(default=None, compare=False, repr=False)
    reporting_delay: delays.Distribution | ArrayLike | None = field(default=None, compare=False)
    reported_until: object = field(default=None, compare=False)
    population: pd.Series | ArrayLike | None = field(default=None, compare=False)
    neighbours: pd.DataFrame | ArrayLike | None = field(default=None, compare=False)
    links: Literal["pairs", "regions"] | None = field(default=None, compare=False)
    shrinkage: bool = field(default=True, compare=False, repr=False)
    mask: ArrayLike | None = field(default=None, compare=False)
    set_aside: bool | tuple[Artefact, ...] = field(default=True, compare=False, repr=False)
    bin_length: float | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("weekdays", self.weekdays, [None, True, False])
        check_choice("shrinkage", self.shrinkage, [True, False])
        check_choice("links", self.links, [None, "pairs", "regions"])
        if not isinstance(self.set_aside, tuple):
            check_choice("set_aside", self.set_aside, [True, False])
        self._curves()
        checked = {
            "serial_interval": delays.checked(self.serial_interval, "serial_interval", 1),
            "reporting_delay": delays.checked(self.reporting_delay, "reporting_delay", 0),
            "mask": check_mask(self.mask),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.neighbours is not None and (self.links == "pairs" or self.mask is not None):
            raise ValueError(
                "neighbours= gives each region three ratios, and mask= and links='pairs' are for a "
                "ratio for each pair. Choose one. For no cases from distant regions, pass "
                "fixed={'from_elsewhere': 0}."
            )
        if self.links == "regions" and self.mask is not None:
            raise ValueError("mask= needs links='pairs'. Leave one of them out.")

    @classmethod
    def _refusal_of(cls, keyword: str, value: object) -> str:
        if keyword in ("kernel", "decay", "latency"):
            return "Its delays are the serial_interval. Pass that, or leave it to be learned."
        return super()._refusal_of(keyword, value)

    # The parts.

    def _curves(self) -> tuple[Curve, Curve]:
        return (
            Curve.of(self.baseline, "baseline", "coefficients", "covariate", FOR_COUNTS),
            Curve.of(self.modulation, MODULATION, MODULATION, "term", FOR_COUNTS),
        )

    def _has_pairs(self, num_types: int) -> bool:
        if self.links or self.neighbours is not None:
            return self.links == "pairs"
        is_named = any("branching" in named for named in self._given_by_name)
        return is_named or self.mask is not None or num_types <= _MOST_FOR_PAIRS

    def _is_shrunk(self, sequences: Sequences) -> bool:
        return self.shrinkage and len(sequences.labels) >= _LEAST_SHRUNK

    def _has_typical(self, sequences: Sequences) -> bool:
        """Whether the links are shrunk. They are not if the user has laid some of them out."""
        named = {*(self.priors or {}), *(self.tied or {})}
        named |= {name for name, x in (self.fixed or {}).items() if name in _OWN and is_whole(x)}
        return self._is_shrunk(sequences) and named.isdisjoint(regions.LINKS)

    def _unknown_interval(self, step: float, sequences: Sequences) -> delays.UnknownInterval:
        return delays.UnknownInterval.for_bins(days_in(step, sequences.items[0]._clock))

    @cached_property
    def _built(self) -> WeakKeyDictionary[Sequences, Parts]:
        return WeakKeyDictionary()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_built"}

    def _parts(self, sequences: Sequences) -> Parts:
        if sequences not in self._built:
            self._built[sequences] = self._build_parts(sequences)
        return self._built[sequences]

    def _build_parts(self, sequences: Sequences) -> Parts:
        grid = grid_of(sequences, self.bin_length)
        clock = sequences.items[0]._clock
        step = step_of(grid, clock)
        is_daily = bool(np.isclose(days_in(step, clock) or 0, 1))
        if self.weekdays and clock.is_calendar and not is_daily:
            raise ValueError("weekdays=True needs a count for each day. Leave it out.")
        # Where there are no counts yet, as in a simulation, the parameters may have weekdays.
        may_be_daily = not (clock.unit or sequences._size or sequences.items[0]._grid)
        is_named = any("weekday_share" in named for named in self._given_by_name)
        has_weekdays = is_daily or may_be_daily or is_named
        interval = delays.checked(self.serial_interval, "serial_interval", 1)
        delay = delays.checked(self.reporting_delay, "reporting_delay", 0)
        serial = None if interval is None else delays.serial_probabilities(interval, step)
        unknown = self._unknown_interval(step, sequences)
        adjacency = None
        if self.neighbours is not None:
            adjacency = regions.adjacency_of(self.neighbours, sequences.labels).astype(float)
        setting = Setting(
            lags=step * np.arange(1, 1 + (unknown.num_lags if serial is None else len(serial))),
            serial=serial,
            population=regions.population_of(self.population, sequences.labels),
            adjacency=adjacency,
        )
        baseline, modulation = self._curves()
        return Parts(
            grid=grid,
            step=step,
            setting=setting,
            baseline=baseline,
            modulation=modulation,
            has_weekdays=has_weekdays if self.weekdays is None else self.weekdays,
            delays=None if delay is None else delays.delay_probabilities(delay, step),
            reported_until=self.reported_until,
            artefacts=self.set_aside if isinstance(self.set_aside, tuple) else (),
        )

    def _table(self, sequences: Sequences) -> Table:
        return Table.joined(list(map(self._parts(sequences).table, sequences)))

    # What a fit fills in.

    def _with_curves(self, baseline: Baseline, modulation: Baseline) -> Self:
        shapes = {"baseline": baseline, "modulation": modulation}
        changed = {
            name: shape
            for name, shape in shapes.items()
            if getattr(self, name) is not None and getattr(self, name) is not shape
        }
        return replace(self, **changed) if changed else self  # type: ignore[arg-type]

    def _artefacts(self, sequences: Sequences) -> tuple[Artefact, ...]:
        parts = replace(self._parts(sequences), artefacts=())
        return tuple(
            artefact
            for events in sequences
            for artefact in find_artefacts(parts.table(events), events, parts.has_weekdays)
        )

    def _complete_until(self, events: Events) -> float:
        if self.reporting_delay is None:
            return events.end
        table = self._parts(Sequences(events)).table(events)
        is_late = np.any((table.reported > 0) & (table.reported < 1), axis=1)
        return max(events.start, float(table.begins[is_late].min(initial=events.end)))

    def _bind(self, sequences: Sequences) -> Self:
        parts = self._parts(sequences)
        arrays = {
            "serial_interval": parts.setting.serial,
            "reporting_delay": parts.delays,
            "population": parts.setting.population,
            "neighbours": parts.setting.adjacency,
        }
        filled: dict[str, Any] = {
            name: values
            for name, values in arrays.items()
            if not isinstance(getattr(self, name), tuple | np.ndarray | None)
        }
        if self.weekdays is None:
            filled["weekdays"] = parts.has_weekdays
        if self.bin_length is None:
            filled["bin_length"] = float(parts.step)
        if self.set_aside is True:
            filled["set_aside"] = self._artefacts(sequences)
        if self.reporting_delay is not None and self.reported_until is None:
            ends = [max(events.end, events._table_end) for events in sequences]
            end = np.max(ends + on_one_clock(sequences.items))
            (filled["reported_until"],) = sequences.items[0].calendar(end).tolist()
        model = replace(self, **filled) if filled else self
        return model._with_curves(
            parts.baseline.bound(sequences), parts.modulation.bound(sequences)
        )

    def _with_defaults(self, sequences: Sequences, uses_priors: bool) -> Self:
        self._check_data(sequences)
        model = self if uses_priors else replace(self, shrinkage=False)
        return model._with_curves(
            *(curve.bound(sequences, uses_priors) for curve in self._curves())
        )

    def _extended(self, sequences: Sequences) -> Self:
        if self.reporting_delay is not None:
            clock = sequences.items[0]._clock
            until = clock.number(self.reported_until, "reported_until")
            end = np.max(sequences.ends + on_one_clock(sequences.items))
            if end > until + clock.tolerance(until):
                raise ValueError(
                    "Late reports change the counts of bins that are fitted already, which an "
                    "update cannot do. Fit the newest table whole, with hp.fit."
                )
        model = self._with_curves(
            *(x.lengthened(sequences, self._given_by_name) for x in self._curves())
        )
        artefacts = self.set_aside is not False and self._artefacts(sequences)
        return model if artefacts == self.set_aside else replace(model, set_aside=artefacts)

    def _check_data(self, sequences: Sequences) -> None:
        grid = grid_of(sequences, self.bin_length)
        for events in sequences:
            on_grid(events, grid)

    def _check_fit(self, recorded: Sequences, selected: Sequences) -> None:
        if self._table(selected).scored.any(axis=1).sum() < 2:
            raise ValueError("A fit needs the counts of at least two bins. Pass a longer table.")

    # The parameters and the likelihood.

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        by_type = ("baseline", "branching", "mask", "earlier", regions.WITHIN)
        sizes = [shapes[name][0] for name in by_type if shapes.get(name)]
        sizes += [len(x) for x in (self.population, self.neighbours) if x is not None]  # type: ignore[arg-type]
        return next(iter(sizes), 1), 0

    def axis_labels(self, sequences: Sequences) -> dict[str, Labels]:
        baseline, modulation = self._curves()
        labels = super().axis_labels(sequences) | baseline.axis_labels() | modulation.axis_labels()
        return labels | ({"weekday": _WEEKDAYS} if sequences.items[0]._clock.is_calendar else {})

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        num_types = len(sequences.labels)
        allowed = DenseLinks(check_mask(self.mask)).allowed(num_types)
        is_poisson = np.all(np.asarray((self.fixed or {}).get("overdispersion", 1)) == 0)
        pairs = allowed if self._has_pairs(num_types) else None
        declared = declared_parameters(self._parts(sequences), sequences, pairs, bool(is_poisson))
        return declared | (
            {regions.TYPICAL: Parameter((), ())} if self._has_typical(sequences) else {}
        )

    def _parameter_space(self, sequences: Sequences) -> ParameterSpace:
        space = super()._parameter_space(sequences)
        space.defaults = {name: x for name, x in _DEFAULTS.items() if name in space.declared}
        if regions.TYPICAL in space.declared:
            space.optional[regions.TYPICAL] = 1.0
            links = [name for name in regions.LINKS if name in space.declared]
            space.transforms += [Relative(name, regions.TYPICAL) for name in links]
        return space

    def default_priors(self, sequences: Sequences) -> Priors:
        parts = self._parts(sequences)
        interval = self._unknown_interval(parts.step, sequences)
        table = self._table(sequences)
        has_population = self.population is not None
        every = priors.of_counts(parts, table, interval)
        every |= priors.of_baselines(parts, table, has_population, self._is_shrunk(sequences))
        every |= priors.of_links(parts, table, has_population, self._has_typical(sequences))
        return {name: every[name] for name in self.parameters(sequences)}

    def starts(self, sequences: Sequences, rng: Generator) -> list[Params]:
        """Return a start at which earlier cases cause most cases."""
        parts = self._parts(sequences)
        interval = self._unknown_interval(parts.step, sequences)
        every = initial_values(parts, self._table(sequences), interval)
        return [{name: every[name] for name in self.parameters(sequences)}]

    def prepare(self, sequences: Sequences) -> CountData:
        return self._parts(sequences).prepare(sequences)

    def log_likelihood(self, params: Params, data: CountData) -> Float[Array, ""]:
        return renewal.log_likelihood(params, data)

    def _fingerprint(self, sequences: Sequences) -> CountData:
        return self.prepare(sequences)

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        parts = self._parts(sequences)
        num_bins = np.sum(sequences.ends - sequences.origins) / parts.step
        by_cell = len(sequences.labels) * (500 + 24 * parts.num_lags)
        in_gaps = sum(np.sum(events._gaps.high - events._gaps.low) for events in sequences.wholes)
        num_incomplete = min(in_gaps / parts.step, num_bins)
        return float(num_bins * (by_cell + 32 * num_incomplete))

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        parts = self._parts(sequences)
        ahead = analyses.OneBinAhead(parts, sequences)
        hyperpriors = priors.hyperpriors(
            parts, self.parameters(sequences), self._is_shrunk(sequences)
        )
        is_constant = parts.modulation.is_constant
        return Capabilities(
            engines=ForEngines(
                hyperpriors=hyperpriors.copy,
                reverse_mode=True,
                nearly_normal=True,
                is_additive=is_constant,
                options={"nuts": _nuts_options(parts, sequences)},
            ),
            analyses=ForAnalyses(
                causes=ahead.causes,
                link_summary=partial(analyses.link_summary, parts),
                mean_delay=partial(analyses.mean_delay, parts),
                modulation=None if is_constant else partial(analyses.modulation_at, parts),
                varying_baseline=not parts.baseline.is_constant,
                with_covariates=self._with_covariates,
            ),
            checks=ForChecks(
                background=Background(
                    partial(advice.remedies, parts), partial(_baseline_steps, parts), running=True
                ),
                excites=False,
                learned_priors=(MODULATION, "coefficients", *(x.name for x in hyperpriors)),
                initial_state=("earlier",),
                nuisance=_NUISANCE,
                undetermined={"serial_mean": advice.UNDETERMINED_INTERVAL},
            ),
            counts=Counts(
                paths=partial(simulate.count_paths, parts),
                residuals=ahead.residuals,
                replicas=ahead.replicas,
                nowcast=partial(simulate.nowcast, parts, sequences.items[0]),
                num_scored=lambda: int(ahead.table.scored.sum()),
                has_late_reports=parts.delays is not None,
            ),
        )

    def _with_covariates(self, covariates: object, end: object) -> Self:
        return self._with_curves(
            *with_newer_covariates([x.shape for x in self._curves()], covariates, end)
        )

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        return advice.messages(self._parts(sequences), sequences)

    # The process at given parameters.

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return analyses.intensity(self._parts(Sequences(events)), params, events, at)

    def simulate(
        self, params: Params, window: Events, rng: Generator, method: str | None, max_events: int
    ) -> Events:
        check_choice("method", method, [None])
        return simulate.simulate(self._parts(Sequences(window)), params, window, rng, max_events)

    def _by_lag(self, params: Params) -> Float[np.ndarray, "... lag"]:
        """Return the serial interval's probabilities, where no data say how far they reach."""
        step = self.bin_length or 1.0
        if interval := delays.checked(self.serial_interval, "serial_interval", 1):
            return delays.serial_probabilities(interval, step)
        lags = step * np.arange(1, delays.MOST_LEARNED_LAGS + 1)
        return np.asarray(delays.learned_probabilities(params, lags, np))

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        step = self.bin_length or 1.0
        by_lag = self._by_lag(params)
        in_bins = np.rint(lags / step)[:, None] == np.arange(1, by_lag.shape[-1] + 1)
        return self.branching(params)[..., None] * (by_lag @ in_bins.T / step)[..., None, None, :]

    def memory(self, params: Params) -> float:
        longest = np.cumsum(self._by_lag(params)).searchsorted(_PLOTTED_SHARE) + 1
        return (self.bin_length or 1.0) * (float(longest) + 1)

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        if self.neighbours is None:
            return regions.as_matrix(params, None)
        if isinstance(self.neighbours, pd.DataFrame):
            raise ValueError(
                "The order of the regions in neighbours is settled by a fit. Use fit.model, or "
                "pass neighbours as an array in the order of the parameters."
            )
        labels = tuple(range(len(np.asarray(self.neighbours))))
        return regions.as_matrix(params, regions.adjacency_of(self.neighbours, labels))


def _baseline_steps(parts: Parts, params: Params, events: Events) -> Steps:
    borders, factors = parts.baseline.steps(params, events, events.start, events.end)
    return borders, (params["baseline"] * parts.setting.population)[..., None] * factors


def _nuts_options(parts: Parts, sequences: Sequences) -> dict[str, float]:
    """Take short steps where that is cheap, and R or the baseline may be near 0 or unknown."""
    num_cells = len(sequences.labels) * sequences.duration / parts.step
    has_many_zeros = sequences._by_row.num_events < _DENSE * num_cells
    is_hard = parts.modulation.is_constant or has_many_zeros
    is_cheap = len(sequences.labels) < _LEAST_SHRUNK
    return {"num_warmup": 150, "target_accept": 0.98 if is_hard and is_cheap else 0.9}
