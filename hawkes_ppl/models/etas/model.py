"""`ETAS`: the `Model` protocol for the epidemic-type aftershock sequence model."""

import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpy.random import Generator

from hawkes_ppl.errors import check_choice, check_count, listing
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.region import Region, as_numbers, box_around
from hawkes_ppl.events.rows import MARKS
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import ForAnalyses, Seismicity
from hawkes_ppl.models.capabilities.checks import Background, ForChecks, Messages
from hawkes_ppl.models.capabilities.engines import EM, ForEngines
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.cascades import is_zero
from hawkes_ppl.models.etas import (
    advice,
    background,
    baseline,
    gibbs,
    likelihood,
    parameters,
    simulate,
)
from hawkes_ppl.models.etas.causes import causes_of
from hawkes_ppl.models.etas.data import PAIRS_PER_EVENT, Builder, Catalogue
from hawkes_ppl.models.etas.em import em_step
from hawkes_ppl.models.etas.incompleteness import CALIFORNIA
from hawkes_ppl.models.etas.magnitude_grids import ROUNDING, Grid, grids_of
from hawkes_ppl.models.etas.magnitudes import GutenbergRichter
from hawkes_ppl.models.etas.omori import ScaledK
from hawkes_ppl.models.etas.settings import Settings
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.linear.baselines.base import Baseline, StepFunction, as_baseline
from hawkes_ppl.models.linear.simulate.cluster import simulate_clusters, simulate_paths
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params, stack
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.models.suggestions import unused_marks

# A shift of the mean magnitude is negligible if it moves b by less than both of these.
_NEGLIGIBLE_ERRORS = 0.5  # standard errors
_NEGLIGIBLE_SHARE = 0.01  # of b

_LEAST_IMMIGRANTS = 1e-9  # in all windows, in place of a rate that is estimated at 0
_MOST_FOR_IMH = 4  # entries of the baseline, up to which imh is the default
_MOST_FOR_MIXTURE = 30  # and up to which its proposal can be adapted
_NEED_CONSTANT_MU = {
    "gibbs": "its sweep draws one constant mu",
    "metropolis": "its sweep draws one constant mu",
    "em": "its M-step updates one constant mu",
}


def _compensator_at_constant_mu(
    params: Params, builder: Builder, data: Catalogue
) -> Float[np.ndarray, " events"]:
    steps, _ = builder.steps(True)
    running = np.cumsum(np.asarray(likelihood.compensator_in_gaps(params, data, steps)))
    before = running[np.isinf(steps.gap).ravel()][builder.sequences.sequence]
    return running[steps.at[builder.row_of]] - before


def _background_compensator(
    params: Params, builder: Builder, data: Catalogue
) -> Float[np.ndarray, " events"]:
    """Return ∫ μ(t)·detected(t) dt from each window's start to each of its events."""
    by_target = baseline.with_target_axis(builder.settings.baseline, params)
    integrals = []
    for events, spans in zip(builder.sequences, builder.spans(), strict=True):
        rates = builder.settings.baseline._rates_in(by_target, spans.cell)
        if builder.settings.incompleteness:
            rates = rates * np.asarray(
                likelihood.detected(params, data, jnp.asarray(spans.deficit))
            )
        integrals.append(StepFunction(spans.borders, rates).until(events.times, events.types))
    return np.concatenate(integrals)


@dataclass(frozen=True, eq=False, repr=False)
class ETAS(Model):
    """Earthquakes that trigger earthquakes, the more the larger they are (Ogata, 1988).

    The intensity is

        mu + Σ K·exp(alpha·(m − m₀))·(t − s + c)^−p

    over the earlier events, of magnitude m at the time s. Magnitudes follow Gutenberg and Richter,
    with the b-value `b`. In space, `mu` is multiplied by the background's density, and each term by

        (q − 1)/(π·σ)·(1 + r²/σ)^−q,   where σ = D·exp(gamma·(m − m₀))

    and r is the distance: in km for longitudes and latitudes. A fit fills in what is left as None.
    With a `baseline`, a rate mu(t) takes the place of `mu`. The density does not vary with time.

    Args:
        min_magnitude: m₀; by default the smallest magnitude. Smaller events are dropped.
        space: Whether to model the locations too.
        region: A box (west, east, south, north), or a polygon: its vertices, or shapely's. By
            default it is the smallest box that holds the events. Events outside it excite those
            inside, and are not scored.
        background: "uniform", or "learned" from the events. Until a fit, that is uniform too.
        max_magnitude: An upper limit of the magnitudes.
        magnitude_step: To which they are rounded, or 0; by default it is found from the data.
            Magnitudes of mixed precision, or converted from another scale, are allowed for.
        completeness: "varying" allows for the small events that go unrecorded after a large one.
            A pair (offset, slope) does so in place of California's (4.5, 0.75).
        start: Events up to this time excite the later ones, and are not scored.
        geographic: Whether the region is in degrees; by default as the events' locations are.
        pairs_per_event: In space, how many parents are summed for each event. The far ones among
            them are a weighted sample. By default all are summed, up to about 3,000 events.
        background_mixture: The normal components that a fit has learned for the background.
        magnitude_grid: What a fit has found of the rounding: a magnitude on the grid, and by how
            much those on other grids raise the mean of all.
        baseline: How the background rate varies with time. Under `Piecewise` or `Periodic` it is
            `mu[piece]`, and under `LogLinear` or `Smooth`, `mu·exp(coefficients · covariates)`.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at.

    >>> params = {"mu": 1, "K": 0.1, "alpha": np.log(10), "c": 1, "p": 1, "b": 1}
    >>> hp.intensity(ETAS(3.0), params, hp.Events([0], magnitudes=[5]), 1).round(6).tolist()
    [[6.0]]
    """

    min_magnitude: float | None = field(default=None, compare=False)
    space: bool = False
    region: Any = field(default=None, compare=False)
    background: Literal["learned", "uniform"] = field(default="learned", compare=False)
    _: KW_ONLY
    max_magnitude: float | None = field(default=None, compare=False)
    magnitude_step: float | None = field(default=None, compare=False)
    completeness: Any = field(default="constant", compare=False)
    start: Any = field(default=None, compare=False)
    geographic: bool | None = field(default=None, compare=False, repr=False)
    pairs_per_event: int | None = field(default=None, compare=False)
    background_mixture: Any = field(default=None, compare=False, repr=False)
    magnitude_grid: tuple[float, float] | None = field(default=None, compare=False, repr=False)
    baseline: Baseline | None = field(default=None, compare=False)

    _baseline_name = "mu"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_baseline(self.baseline, "mu")
        check_choice("space", self.space, [True, False])
        check_choice("background", self.background, ["learned", "uniform"])
        if isinstance(self.completeness, str):
            check_choice("completeness", self.completeness, ["constant", "varying"])
        elif np.shape(self.completeness) != (2,) or not np.all(np.array(self.completeness) > 0):
            raise ValueError("completeness must be 'varying', or a positive (offset, slope).")
        for name in ("min_magnitude", "max_magnitude", "magnitude_step"):
            value = getattr(self, name)
            least = 0 if "step" in name else -100
            if value is not None and not (
                isinstance(value, numbers.Real) and least <= float(value) < 1e3
            ):
                raise ValueError(f"{name} must be a magnitude or None, not {value!r}.")
        if self.pairs_per_event is not None:
            check_count("pairs_per_event", self.pairs_per_event, least=8)
        if self.region is not None:
            if not self.space:
                raise ValueError("A region needs space=True. Pass that, or leave region out.")
            object.__setattr__(self, "region", as_numbers(self.region))
        if self.background_mixture is not None:  # in a list, an empty one has lost its columns
            components = np.reshape(self.background_mixture, (-1, background.NUM_COLUMNS))
            object.__setattr__(self, "background_mixture", components)

    @property
    def _baseline(self) -> Baseline:
        return as_baseline(self.baseline)

    # The data.

    def _check_data(self, sequences: Sequences) -> None:
        super()._check_data(sequences)
        if len(sequences.labels) > 1:
            raise ValueError(
                "ETAS has one type of event. Use hp.Hawkes(productivity='exponential')."
            )
        if len(sequences.times) and sequences.magnitudes is None:
            raise ValueError("ETAS needs every event's magnitude. Read them with magnitude=.")
        if len(sequences.times) and self.space and sequences.locations is None:
            raise ValueError(
                "space=True needs every event's location. Read them with longitude= and latitude=, "
                "or with x= and y=."
            )
        kinds = {whole.geographic for whole in sequences.wholes if len(whole)} | {self.geographic}
        if self.space and kinds >= {True, False}:
            raise ValueError(
                "Some locations are in degrees and others planar. Read them all alike."
            )

    @property
    def _mu_varies(self) -> bool:
        return self._baseline._support is not None  # the default part has none

    def _bind(self, sequences: Sequences) -> Self:
        bound = self._with_thresholds(sequences)
        if not self._mu_varies:
            return bound
        # The pieces and the trend are those of the events that are scored.
        selected = bound._select(sequences)
        bound_baseline = self._baseline._bind(selected)
        bound_baseline._check(selected)
        return bound if bound_baseline is self.baseline else replace(bound, baseline=bound_baseline)

    def _with_thresholds(self, sequences: Sequences) -> Self:
        """Return the model with m₀, the rounding and the region filled in from the data."""
        self._check_data(sequences)
        sizes = np.zeros(0) if sequences.magnitudes is None else sequences.magnitudes
        minimum = self.min_magnitude
        if minimum is None and np.isnan(sizes).all():
            raise ValueError("There is no magnitude to take m₀ from. Pass min_magnitude.")
        minimum = float(np.nanmin(sizes)) if minimum is None else minimum
        kept = sizes >= minimum - ROUNDING
        if self.max_magnitude is not None and sizes[kept].max(initial=minimum) > self.max_magnitude:
            raise ValueError(
                f"max_magnitude must be at least {sizes[kept].max(initial=minimum):g}. Raise it."
            )
        from_data: dict[str, Any] = {"min_magnitude": minimum}
        if self.magnitude_step is None or self.magnitude_grid is None:
            from_data |= self._rounding(sizes[kept], minimum)
        if self.space:
            from_data["geographic"] = any(whole.geographic for whole in sequences.wholes)
        if self.space and self.region is None:
            if not kept.any():
                raise ValueError("There is no event to take the region from. Pass region.")
            from_data["region"] = box_around(sequences.locations[kept], from_data["geographic"])  # type: ignore[index]
        lacking = {name: value for name, value in from_data.items() if getattr(self, name) is None}
        return replace(self, **lacking) if lacking else self

    def _rounding(self, magnitudes: Float[np.ndarray, " events"], minimum: float) -> dict[str, Any]:
        """Return the fields for the rounding. A step that no grid has is taken as given.

        Where the other grids hardly matter they are left out, so that the b-value is the usual
        one for a single step, which other software gives too.
        """
        mixture = grids_of(magnitudes, self.magnitude_step)
        grid = mixture.main
        if self.magnitude_step is not None:
            steps = np.array([each.step for each in mixture.grids])
            matches = np.isclose(steps, self.magnitude_step, rtol=0.02, atol=0)
            if not (self.magnitude_step and matches.any()):
                return {"magnitude_grid": (0.0, 0.0)}
            grid = mixture.grids[int(np.argmax(matches * (1 + mixture.shares)))]
        shift = mixture.shift(grid, minimum)
        negligible = min(_NEGLIGIBLE_SHARE, _NEGLIGIBLE_ERRORS / np.sqrt(len(magnitudes) or 1))
        if abs(shift) * mixture.rate < negligible:
            shift = 0.0
        return {"magnitude_step": grid.step, "magnitude_grid": (grid.anchor, shift)}

    def _settings(self, sequences: Sequences | None = None) -> Settings:
        bound: Any = self if sequences is None else self._with_thresholds(sequences)
        if isinstance(bound.completeness, str):
            form = {"constant": None, "varying": CALIFORNIA}[bound.completeness]
        else:
            form = tuple(bound.completeness)
        anchor, shift = bound.magnitude_grid or (0.0, 0.0)
        grid = Grid(bound.magnitude_step or 0, anchor)
        return Settings(
            bound.min_magnitude,
            GutenbergRichter.of(bound.min_magnitude or 0, bound.max_magnitude, grid, shift),
            form,
            Region.of(bound.region, bool(bound.geographic)) if bound.region else None,
            bound.background_mixture,
            bound.pairs_per_event,
            self._baseline,
        )

    def _builder(self, sequences: Sequences) -> Builder:
        return Builder(self._settings(sequences), sequences)

    def _select(self, sequences: Sequences) -> Sequences:
        settings = self._settings(sequences)
        items = [settings.select(events, self.start) for events in sequences]
        selected = Sequences(items, sequences.labels, _min_events=sequences._min_events)
        selected._notes = advice.selection_notes(settings, sequences, selected)
        return super()._select(selected)

    @property
    def _is_cascade(self) -> bool:
        return is_zero((self.fixed or {}).get("mu"))

    def _check_fit(self, recorded: Sequences, selected: Sequences) -> None:
        if self.max_magnitude is None:
            advice.refuse_placeholders(recorded, self._settings().minimum)
        if not selected.num_events:
            raise ValueError(
                f"No event is left to score. {' '.join(selected._notes)} Check min_magnitude and "
                "the region, and that longitudes and latitudes are not swapped."
            )
        if not np.ptp(selected.magnitudes) and not {"alpha", "b"} <= set(self.fixed or {}):  # type: ignore[arg-type]
            raise ValueError(
                "All magnitudes are equal, so they say nothing of alpha and b. Fix both, or use "
                "hp.Hawkes('power-law')."
            )
        # Residuals need the rate before `start` too, so covariates that lack it are refused now.
        for whole in selected.wholes:
            self._baseline._intervals(whole, whole.start, whole.end)

    def _fingerprint(self, sequences: Sequences) -> Any:
        builder = self._builder(sequences)
        return (
            builder.rows,
            builder.settings.magnitudes,
            repr((self.region, self.completeness, self.background, self.pairs_per_event)),
            self._baseline._cells(sequences),
        )

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        pairs = 20.0 * (self.pairs_per_event or PAIRS_PER_EVENT) + 5000
        for_each_event = 700.0
        if self.space:
            for_each_event += pairs
        if method == "gibbs":
            for_each_event += 2000
        return len(sequences.times) * for_each_event

    # The parameters and the likelihood.

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        return parameters.declare(self._settings(sequences), sequences)

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        return super().axis_labels(sequences) | self._baseline._axis_labels()

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        if not self._mu_varies:
            return super()._sizes(shapes)
        return 1, 0  # the baseline's axes are not those of types

    @property
    def _scaled(self) -> ScaledK | None:
        """The map from K's raw value, unless the user has said something of K itself."""
        return None if "K" in {*(self.priors or {}), *(self.fixed or {})} else ScaledK("K")

    def _parameter_space(self, sequences: Sequences) -> ParameterSpace:
        space = super()._parameter_space(sequences)
        if self._scaled:
            space.transforms += [self._scaled]
        return space

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        return parameters.default_priors(self._settings(sequences), sequences)

    def starts(self, sequences: Sequences, rng: Generator) -> list[Params]:
        return parameters.starts(self._settings(sequences), sequences)

    def prepare(self, sequences: Sequences) -> Catalogue:
        return self._builder(sequences).catalogue()

    def log_likelihood(self, params: Params, data: Catalogue) -> Float[Array, ""]:
        return likelihood.log_likelihood(params, data)

    def _log_marks(self, params: Params, data: Catalogue) -> Float[Array, ""]:
        return likelihood.log_magnitudes(params, data)

    # What the engines can use.

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        optimisers = ("mle", "adam") if self.space else ("mle", "em", "adam")
        if not self._mu_varies:
            return self._keeping_ties(("imh", "nuts", "gibbs", "metropolis", *optimisers))
        is_small = self._baseline_size(sequences) <= _MOST_FOR_IMH
        samplers = ("imh", "nuts") if is_small else ("nuts", "imh")
        return (*samplers, "mle", "adam")

    def _baseline_size(self, sequences: Sequences) -> int:
        """Return the number of entries in `mu` and any `coefficients`."""
        declared = baseline.declare(self._baseline._bind(sequences))
        return sum(prod(each.shape) for each in declared.values())

    def _refusals(self, sequences: Sequences) -> dict[str, str]:
        """Return why the methods that need a constant mu cannot fit this model, if they cannot."""
        if not self._mu_varies:
            return {}
        remedy = f"Use one of {listing(self.methods(sequences))}, or leave baseline out."
        return {
            method: f"{method} cannot fit ETAS with a baseline that varies: {reason}. {remedy}"
            for method, reason in _NEED_CONSTANT_MU.items()
        }

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        if refusal := self._refusals(sequences).get("gibbs"):
            raise ValueError(refusal)
        return gibbs.scheme(self._builder(sequences), self._scaled, "K" not in (self.fixed or {}))

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        learns = self.space and self.background == "learned" and self.background_mixture is None
        varies = self._mu_varies
        # Among a baseline's many entries, 500 draws may leave an R-hat above its limit.
        few = {} if varies else {"num_samples": 500}
        can_adapt = self._baseline_size(sequences) <= _MOST_FOR_MIXTURE
        mixture = {"num_components": 5 if can_adapt else 0}
        return Capabilities(
            engines=ForEngines(
                derivatives=likelihood.derivatives_of,
                em=None if varies else EM(em_step),
                plug_in=partial(self._learn_background, sequences) if learns else None,
                options={"imh": mixture, "nuts": few | {"target_accept": 0.95}},
                refusals=self._refusals(sequences),
            ),
            analyses=ForAnalyses(
                skewed=True,
                causes=lambda: causes_of(self._builder(sequences)),
                derived=lambda params: {
                    "branching_ratio": ("K", self.branching(params)[..., 0, 0])
                },
                seismicity=partial(self._seismicity, sequences),
                varying_baseline=varies,
                with_covariates=self._with_covariates,
            ),
            checks=ForChecks(
                background=Background(
                    remedies=partial(advice.remedies, self, self._baseline, sequences),
                    rates=partial(baseline.step_function, self._baseline),
                    varies=varies,
                    unobserved=partial(baseline.unobserved, self._baseline, sequences),
                ),
                excites="K" not in (self.fixed or {}),
                learned_priors=self._baseline._learned_priors,
            ),
        )

    def _with_covariates(self, covariates: Any, end: Any) -> Self:
        return replace(self, baseline=self._baseline._continued(covariates, end))

    def _learn_background(
        self, sequences: Sequences, params: Params, data: Catalogue
    ) -> tuple[Self, Catalogue]:
        """Return the model and the data with the density f that is learned under some parameters.

        With N = ∫ μ(t) dt, an event's intensity μ(t)·f + triggered is N·f + triggered·N/μ(t), times
        a factor that does not depend on f. For a constant μ, N/μ is the windows' length.
        """
        builder = self._builder(sequences)
        assert builder.settings.region is not None
        _, triggered = likelihood.rates(params, data)
        scored = np.asarray(data.scored)
        if (cells := builder.cells()) is None:
            expected = float(params["mu"]) * sequences.duration
            expected_over_rate = sequences.duration
        else:
            rates = np.maximum(cells.rates(params, np), _LEAST_IMMIGRANTS / sequences.duration)
            expected = float(cells.durations.sum(axis=0) @ rates)
            expected_over_rate = expected / rates[cells.of_row[scored]]
        mixture = background.learn(
            builder.settings.region,
            builder.locations[builder.scored],
            expected=expected,
            triggered=np.asarray(triggered)[scored] * expected_over_rate,
        )
        data = data._replace(background=jnp.asarray(builder.background(mixture)))
        return replace(self, background_mixture=mixture), data

    def _seismicity(self, sequences: Sequences) -> Seismicity:
        settings: Any = self._settings(sequences)
        density = partial(background.density, settings.region, settings.background)
        return Seismicity(settings.minimum, settings.region, density)

    # The process at given parameters.

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        builder = self._builder(Sequences(events._replace(end=at.max(initial=events.end))))
        data = builder.catalogue(sums=False)
        steps, places = builder.steps(True, at)
        span = (at.min(), at.max()) if len(at) else ()
        mu = np.zeros(steps.gap.size)
        mu[places] = baseline.step_function(self._baseline, params, events, *span).at(at)[:, 0]
        return np.asarray(likelihood.intensity_at_steps(params, data, steps, mu))[places, None]

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        builder = self._builder(sequences)
        data = builder.catalogue(sums=False)
        if not self._mu_varies:
            return _compensator_at_constant_mu(params, builder, data)
        triggered = _compensator_at_constant_mu(params | {"mu": 0.0}, builder, data)
        return triggered + _background_compensator(params, builder, data)

    def _window(self, window: Events) -> tuple[Settings, Events]:
        """Return the settings for a simulation, and its window with the history that counts."""
        settings = self._settings(Sequences(window))
        window = window._replace(geographic=bool(settings.region and settings.region.geographic))
        return settings, settings.select(window, None)._replace(**dict.fromkeys(MARKS))

    def simulate(
        self, params: Params, window: Events, rng: Generator, method: str | None, max_events: int
    ) -> Events:
        check_choice("method", method or "cluster", ["cluster"])
        settings, selected = self._window(window)
        simulation = simulate.simulation(settings, stack([params]), selected)
        events = simulate.recorded(
            settings, simulate_clusters(simulation, selected, rng, max_events)
        )
        return events._replace(history=window.history, _outside=window._outside)

    def _simulation_options(self, events: Events) -> dict[str, Any]:
        return {"recorded": True}

    def _simulate_paths(
        self, draws: Params, window: Events, rng: Generator, max_events: int, **options: Any
    ) -> Paths:
        """Simulate all events in the region or, with `recorded`, those that a catalogue has."""
        settings, window = self._window(window)
        paths: Any = simulate_paths(
            simulate.simulation(settings, draws, window), window, rng, max_events
        )
        if options.get("recorded") and settings.incompleteness:
            paths = simulate.recorded_paths(settings, paths, window)
        return paths.where(settings.region.contains(paths.locations)) if settings.region else paths

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        if self.max_magnitude is not None and self.min_magnitude is None:
            raise ValueError("With max_magnitude, the branching ratio needs min_magnitude too.")
        c = params["c"]
        p = params["p"]
        magnitudes = self._settings().magnitudes
        total = np.where(p > 1, c ** (1 - p) / np.where(p > 1, p - 1, 1), np.inf)
        total = total * magnitudes.mean_productivity(params["alpha"], params["b"])
        return (params["K"] * np.where(params["K"] > 0, total, 0))[..., None, None]

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        """Return what an event of magnitude m₀ adds to the rate."""
        scale, c, p = (np.asarray(params[name])[..., None, None, None] for name in ("K", "c", "p"))
        return scale * (lags + c) ** -p

    def memory(self, params: Params) -> float:
        return float(params["c"] * 1e3)

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        builder = self._builder(sequences)
        checks = [advice.completeness(builder.settings, sequences)]
        if self.space:
            checks.append(advice.in_space(builder, params))
        checks.append(advice.rounded_times(params, sequences))
        notes = unused_marks(sequences, places=None if self.space else "Pass space=True.")
        notes += advice.infinite_branching(params, self.branching(params).item())
        return Messages(
            [text for check in checks for text in check.warnings],
            [*sequences._notes, *notes, *(text for check in checks for text in check.notes)],
            "fix some of the parameters, which few aftershocks do not determine",
        )
