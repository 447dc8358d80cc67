"""`ETAS`: the preset that joins the parts of the epidemic-type aftershock sequence model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpy.random import Generator
from numpy.typing import ArrayLike

from hawkes_ppl.errors import check_choice, check_count
from hawkes_ppl.events.events import Events
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.region import Region, as_numbers
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.analyses import ForAnalyses, Seismicity
from hawkes_ppl.models.capabilities.checks import Background, ForChecks, Messages
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.cascades import is_zero
from hawkes_ppl.models.etas import (
    advice,
    checks,
    engines,
    from_data,
    gibbs,
    likelihood,
    process,
    simulate,
)
from hawkes_ppl.models.etas.causes import causes_of
from hawkes_ppl.models.etas.data import Builder, Catalogue
from hawkes_ppl.models.etas.declustering import learn_background
from hawkes_ppl.models.etas.incompleteness import form_of
from hawkes_ppl.models.etas.joined import Parts
from hawkes_ppl.models.etas.magnitude_grids import Grid
from hawkes_ppl.models.etas.parts.background_rate import BackgroundRate
from hawkes_ppl.models.etas.parts.magnitudes import GutenbergRichter, MagnitudeLaw
from hawkes_ppl.models.etas.parts.omori import Omori
from hawkes_ppl.models.etas.parts.productivity import MagnitudeProductivity, ScaledK
from hawkes_ppl.models.etas.parts.spread import ScaledKernel, Spread
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.hazards import Batches, NextEvent, Waits
from hawkes_ppl.models.linear.baselines.base import Baseline, as_baseline, with_longer_trend
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.models.space.background import BackgroundMap, as_components
from hawkes_ppl.models.space.kernels import SpatialPowerLaw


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
    completeness: str | Sequence[float] = field(default="constant", compare=False)
    start: Any = field(default=None, compare=False)
    geographic: bool | None = field(default=None, compare=False, repr=False)
    pairs_per_event: int | None = field(default=None, compare=False)
    background_mixture: ArrayLike | None = field(default=None, compare=False, repr=False)
    magnitude_grid: tuple[float, float] | None = field(default=None, compare=False, repr=False)
    baseline: Baseline | None = field(default=None, compare=False)

    _baseline_name = "mu"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_baseline(self.baseline, "mu")
        check_choice("space", self.space, [True, False])
        check_choice("background", self.background, ["learned", "uniform"])
        form_of(self.completeness)
        checks.check_magnitude("min_magnitude", self.min_magnitude)
        checks.check_magnitude("max_magnitude", self.max_magnitude)
        checks.check_magnitude("magnitude_step", self.magnitude_step, least=0)
        if self.pairs_per_event is not None:
            check_count("pairs_per_event", self.pairs_per_event, least=8)
        if self.region is not None:
            if not self.space:
                raise ValueError("A region needs space=True. Pass that, or leave region out.")
            object.__setattr__(self, "region", as_numbers(self.region))
        if self.background_mixture is not None:
            object.__setattr__(self, "background_mixture", as_components(self.background_mixture))

    # The parts.

    @property
    def _rate(self) -> BackgroundRate:
        return BackgroundRate(as_baseline(self.baseline))

    @property
    def _magnitudes(self) -> MagnitudeLaw:
        minimum = self.min_magnitude or 0.0
        anchor, shift = self.magnitude_grid or (0.0, 0.0)
        grid = Grid(self.magnitude_step or 0, anchor)
        distribution = GutenbergRichter.of(minimum, self.max_magnitude, grid, shift)
        return MagnitudeLaw(minimum, distribution, form_of(self.completeness))

    @property
    def _parts(self) -> Parts:
        in_time = Parts(self._rate, MagnitudeProductivity(), Omori(), self._magnitudes)
        if self.region is None:
            return in_time
        region = Region.of(self.region, bool(self.geographic))
        return in_time._replace(
            spread=Spread(ScaledKernel(SpatialPowerLaw()), region),
            background_map=BackgroundMap(region, as_components(self.background_mixture)),
            pairs_per_event=self.pairs_per_event,
        )

    def _parts_for(self, sequences: Sequences) -> Parts:
        return self._with_thresholds(sequences)._parts

    def _builder(self, sequences: Sequences) -> Builder:
        return Builder(self._parts_for(sequences), sequences)

    # The data.

    def _check_data(self, sequences: Sequences) -> None:
        super()._check_data(sequences)
        checks.check_columns(sequences, self.space, self.geographic)

    def _with_thresholds(self, sequences: Sequences) -> Self:
        """Return the model with m₀, the rounding and the region filled in from the data."""
        self._check_data(sequences)
        minimum = from_data.min_magnitude(sequences, self.min_magnitude, self.max_magnitude)
        fields: dict[str, Any] = {"min_magnitude": minimum}
        if self.magnitude_step is None or self.magnitude_grid is None:
            fields |= from_data.rounding(sequences, minimum, self.magnitude_step)._asdict()
        if self.space:
            fields["geographic"] = any(whole.geographic for whole in sequences.wholes)
        if self.space and self.region is None:
            fields["region"] = from_data.region(sequences, minimum, fields["geographic"])
        lacking = {name: value for name, value in fields.items() if getattr(self, name) is None}
        return replace(self, **lacking) if lacking else self

    def _bind(self, sequences: Sequences) -> Self:
        bound = self._with_thresholds(sequences)
        if not self._rate.varies:
            return bound
        # The pieces and the trend are those of the events that are scored.
        selected = bound._select(sequences)
        baseline = self._rate.baseline._bind(selected)
        baseline._check(selected)
        return bound if baseline is self.baseline else replace(bound, baseline=baseline)

    def _extended(self, sequences: Sequences) -> Self:
        return with_longer_trend(self, self._rate.baseline, sequences)

    def _select(self, sequences: Sequences) -> Sequences:
        parts = self._parts_for(sequences)
        items = [parts.select(events, self.start) for events in sequences]
        selected = Sequences(items, sequences.labels, _min_events=sequences._min_events)
        selected._notes = advice.selection_notes(parts.magnitudes.minimum, sequences, selected)
        return super()._select(selected)

    @property
    def _is_cascade(self) -> bool:
        return is_zero((self.fixed or {}).get("mu"))

    def _check_fit(self, recorded: Sequences, selected: Sequences) -> None:
        if self.max_magnitude is None:
            checks.refuse_placeholders(recorded, self._magnitudes.minimum)
        checks.check_selected(selected, self.fixed or {})
        # Residuals need the rate before `start` too, so covariates that lack it are refused now.
        for whole in selected.wholes:
            self._rate.baseline._intervals(whole, whole.start, whole.end)

    def _fingerprint(self, sequences: Sequences) -> tuple[object, ...]:
        builder = self._builder(sequences)
        return (
            builder.rows,
            builder.parts.magnitudes.distribution,
            repr((self.region, self.completeness, self.background, self.pairs_per_event)),
            self._rate.baseline._cells(sequences),
        )

    # The parameters and the likelihood.

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        return self._parts_for(sequences).parameters(sequences)

    def axis_labels(self, sequences: Sequences) -> dict[str, Labels]:
        return super().axis_labels(sequences) | self._rate.baseline._axis_labels()

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        if not self._rate.varies:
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
        return self._parts_for(sequences).default_priors(sequences)

    def starts(self, sequences: Sequences, rng: Generator) -> list[Params]:
        return self._parts_for(sequences).starts(sequences)

    def prepare(self, sequences: Sequences) -> Catalogue:
        return self._builder(sequences).catalogue()

    def log_likelihood(self, params: Params, data: Catalogue) -> Float[Array, ""]:
        return likelihood.log_likelihood(params, data)

    def _log_marks(self, params: Params, data: Catalogue) -> Float[Array, ""]:
        return likelihood.log_magnitudes(params, data)

    # What the engines can use.

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return self._keeping_ties(engines.methods(self._rate, self.space, sequences))

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        for_each_event = engines.bytes_per_event(method, self.space, self.pairs_per_event)
        return len(sequences.times) * for_each_event

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        if refusal := engines.refusals(self._rate, self.methods(sequences)).get("gibbs"):
            raise ValueError(refusal)
        return gibbs.scheme(self._builder(sequences), self._scaled, "K" not in (self.fixed or {}))

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        rate = self._rate
        for_engines = engines.capabilities(rate, self.methods(sequences), sequences)
        if self.space and self.background == "learned" and self.background_mixture is None:
            for_engines = for_engines._replace(plug_in=partial(self._learn_background, sequences))
        is_incomplete = form_of(self.completeness) is not None
        return Capabilities(
            engines=for_engines,
            analyses=ForAnalyses(
                skewed=True,
                causes=lambda: causes_of(self._builder(sequences)),
                derived=lambda params: {
                    "branching_ratio": ("K", self.branching(params)[..., 0, 0])
                },
                seismicity=partial(self._seismicity, sequences),
                next_event=None if is_incomplete else NextEvent(self._hazards, not rate.varies),
                varying_baseline=rate.varies,
                with_covariates=self._with_covariates,
            ),
            checks=ForChecks(
                background=Background(
                    remedies=partial(advice.remedies, self, rate.baseline, sequences),
                    rates=rate.step_function,
                    varies=rate.varies,
                    unobserved=partial(rate.unobserved, sequences),
                ),
                excites="K" not in (self.fixed or {}),
                learned_priors=rate.baseline._learned_priors,
            ),
        )

    def _hazards(self, draws: Params, events: Events, waits: Waits) -> Batches:
        return process.hazards(self._builder(Sequences(events)), draws, events, waits)

    def _with_covariates(self, covariates: Any, end: Any) -> Self:
        return replace(self, baseline=self._rate.baseline._continued(covariates, end))

    def _learn_background(
        self, sequences: Sequences, params: Params, data: Catalogue
    ) -> tuple[Self, Catalogue]:
        components, data = learn_background(self._builder(sequences), params, data)
        return replace(self, background_mixture=components), data

    def _seismicity(self, sequences: Sequences) -> Seismicity:
        parts = self._parts_for(sequences)
        density = parts.background_map.density if parts.background_map else None
        return Seismicity(parts.magnitudes.minimum, parts.region, density)

    # The process at given parameters.

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        builder = self._builder(Sequences(events._replace(end=at.max(initial=events.end))))
        return process.intensity(builder, params, events, at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.compensator(self._builder(sequences), params)

    def simulate(
        self, params: Params, window: Events, rng: Generator, method: str | None, max_events: int
    ) -> Events:
        check_choice("method", method or "cluster", ["cluster"])
        parts = self._parts_for(Sequences(window))
        return simulate.catalogue(parts, params, window, rng, max_events)

    def _simulation_options(self, events: Events) -> dict[str, bool]:
        return {"recorded": True}

    def _simulate_paths(
        self, draws: Params, window: Events, rng: Generator, max_events: int, **options: object
    ) -> Paths:
        parts = self._parts_for(Sequences(window))
        recorded = bool(options.get("recorded"))
        return simulate.paths_in_region(parts, draws, window, rng, max_events, recorded)

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        if self.max_magnitude is not None and self.min_magnitude is None:
            raise ValueError("With max_magnitude, the branching ratio needs min_magnitude too.")
        return process.branching_ratio(self._parts, params)[..., None, None]

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        """Return what an event of magnitude m₀ adds to the rate."""
        scale, c, p = (np.asarray(params[name])[..., None, None, None] for name in ("K", "c", "p"))
        return scale * (lags + c) ** -p

    def memory(self, params: Params) -> float:
        return float(params["c"] * 1e3)

    def _messages(self, params: Params, sequences: Sequences) -> Messages:
        return advice.messages(self._builder(sequences), params, self.branching(params).item())
