"""What a fit says of the events that are to come."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.catalogue_forecast import CatalogueForecast
from hawkes_ppl.analysis.final_size import final_sizes
from hawkes_ppl.analysis.forecast import USUAL_BINS, Duration, Forecast, forecast
from hawkes_ppl.analysis.next_event import predict_next
from hawkes_ppl.analysis.nowcast import nowcast_table
from hawkes_ppl.errors import check_count
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.matching import after_their_pasts
from hawkes_ppl.models.capabilities.structure import EdgeModel
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.numerics.precision import Seed, as_generator
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.results.estimates import Aligned, Estimates

_PREDICTING_DRAWS = (8, 50)  # the fewest and the most
_PREDICTED_EVENTS = 500_000  # fitted events × draws


@dataclass(frozen=True, eq=False, repr=False)
class Predictions(Estimates):
    """The forecasts of `Fit`."""

    def _after_fitted(self, events: EventData, may_repeat: bool = False) -> EventData:
        """Return events with the fitted ones as their history, where they continue those."""
        fitted = Sequences(self.events)
        labels = tuple(dict.fromkeys(fitted.labels + Sequences(events).labels))
        if not isinstance(self.model, EdgeModel):
            labels = fitted.labels
        earlier, later = (
            Sequences(part, labels, state_labels=fitted.state_labels).items
            for part in (fitted, events)
        )
        items = after_their_pasts(earlier, later, may_repeat)
        return items[0] if isinstance(events, Events) else items

    def _one_sequence(self, events: EventData | None, name: str) -> Aligned:
        aligned = self._align(events)
        if len(aligned.sequences) > 1:
            of_all = " For a forecast of each, use fit.forecasts." if name == "history" else ""
            raise ValueError(
                f"There are {len(aligned.sequences):,} sequences, and this takes one at a time. "
                f"Pass {name}=fit.events[0], or another.{of_all}"
            )
        return aligned

    def forecast(
        self,
        horizon: Any,
        *,
        num_samples: int = 1000,
        seed: Seed = 0,
        history: Events | None = None,
        bins: int | Duration = USUAL_BINS,
        max_events: int | None = None,
    ) -> Forecast:
        """Continue the events past their window's end, each path under a draw of the parameters.

        An optimiser has one draw, so its intervals leave the parameters' uncertainty out. A fit of
        `ETAS` gives a `CatalogueForecast`.

        Args:
            horizon: How far: a number in the events' unit, or a duration such as "7D".
            num_samples: The number of paths.
            history: Events to continue in place of the fitted ones, such as newer ones.
            bins: The number of equal bins of time, or their width as a duration. Counts and rounded
                times keep their own bins by default, and the horizon then ends with a whole one.
            max_events: Where a path is stopped; by default 50 times the history's mean count, and
                at least 20,000.

        Raises:
            ValueError: At once, if a path would have over 20 million events or all paths over a
                billion, or if there would be over 200 million counts by path, bin and type. Large
                counts are simulated as counts, and may have any number of events.

        Warns:
            FitWarning: If paths explode. They are counted, and kept.

        >>> poisson = hp.Hawkes(fixed={"branching": 0, "decay": 1})
        >>> fit = hp.fit(poisson, hp.Events(range(101)), method="mle")
        >>> round(float(fit.forecast(10).counts.mean()))
        10
        """
        model, _, sequences = self._one_sequence(history, "history")
        draws = self._some_draws(check_count("num_samples", num_samples), sequences, repeat=True)
        past = sequences.items[0]
        rng = as_generator(seed)
        if (seismicity := self._capabilities.analyses.seismicity) is None:
            return forecast(model, draws, past, horizon, bins, max_events, rng)
        paths = list[Paths]()
        plain = forecast(model, draws, past, horizon, bins, max_events, rng, paths)
        return CatalogueForecast._of(plain, paths, seismicity())

    def forecasts(
        self,
        horizon: Duration,
        *,
        num_samples: int = 1000,
        seed: Seed = 0,
        history: EventData | None = None,
        bins: int | Duration = USUAL_BINS,
        max_events: int | None = None,
    ) -> dict[Hashable, Forecast]:
        """Return the `forecast` of each sequence, by its name or else its position.

        Paths with the same number have the same draw of the parameters, so the sequences' counts
        can be added path by path.
        """
        sequences = Sequences(self.events if history is None else history)
        seeds = as_generator(seed).integers(2**31, size=len(sequences)).tolist()
        forecast_of = partial(
            self.forecast, horizon, num_samples=num_samples, bins=bins, max_events=max_events
        )
        forecasts = {}
        with progress_bar(len(sequences), "forecasting", None, passing=True) as bar:
            for name, events, own_seed in zip(sequences.names, sequences, seeds, strict=True):
                forecasts[name] = forecast_of(history=events, seed=own_seed)
                bar.update()
        return forecasts

    def nowcast(
        self,
        events: Events | None = None,
        *,
        level: float = 0.9,
        num_samples: int = 1000,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Estimate the whole count of each bin whose cases are not all reported, or that is a gap.

        It needs a fit of `DiscreteHawkes`. A row has the count `reported` so far, the
        `share_reported` that is expected, and the whole count's `mean` and `median` with an
        interval from `lower` to `upper`. The index is the bin's time, and among several the type.

        Args:
            events: One of several fitted sequences, or a newer table; by default the fitted one.

        >>> model = hp.DiscreteHawkes([1.0], modulation=None, reporting_delay=[0.25, 0.75])
        >>> days = pd.DataFrame({"day": range(30), "cases": [400, 404] * 14 + [400, 100]})
        >>> fit = hp.fit(model, hp.read_events(days, time="day", count="cases"), method="mle")
        >>> fit.nowcast()[["reported", "median"]].round(-2).values.tolist()
        [[100, 400]]
        """
        model, _, sequences = self._one_sequence(events, "events")
        counts = model._capabilities(sequences).counts
        if counts is None:
            raise ValueError(
                f"{type(model).__name__} has no late reports. Fit counts with "
                "hp.DiscreteHawkes(reporting_delay=...). For the events in gaps, use hp.impute."
            )
        draws = self._some_draws(check_count("num_samples", num_samples), sequences, repeat=True)
        return nowcast_table(counts.nowcast(draws, as_generator(seed)), sequences.items[0], level)

    def predict_next(
        self,
        events: EventData | None = None,
        *,
        level: float = 0.9,
        num_draws: int | None = None,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Predict each event's wait and type from the strictly earlier events alone.

        A row has the event's `time`, the median `wait` since the event before or the window's
        start, and an interval from `lower` to `upper`. `type` is the likeliest one, whenever it
        comes, and has the `probability`. `observed_wait`, `observed_type` and
        `observed_probability` are of what did happen, and each type has a column such as
        `probability[buy]`. Waits are durations if the times were datetimes. On a graph, an event's
        type is its source.

        Args:
            events: Those that begin where the fitted window ends follow the fitted ones, and others
                have only their own history. By default they are the fitted ones, which the
                parameters have learned from.
            level: Of the interval.
            num_draws: Of a posterior; by default 50, and fewer after many events.
            seed: For the simulations that replace a formula, where something is unobserved.

        >>> poisson = hp.Hawkes(fixed={"branching": 0, "decay": 1})
        >>> fit = hp.fit(poisson, hp.Events([1, 2, 4], start=0, end=6), method="mle")
        >>> fit.predict_next()["wait"].round(3).tolist()  # 2·log 2
        [1.386, 1.386, 1.386]
        """
        later = None if events is None else self._after_fitted(events)
        return self._predicted(later, level, num_draws, seed)

    def _predicted(
        self, events: EventData | None, level: float, num_draws: int | None, seed: Seed
    ) -> pd.DataFrame:
        model, _, sequences = self._align(events)
        if num_draws is None:  # more events leave the parameters less uncertain
            affordable = _PREDICTED_EVENTS // max(self._sequences.num_events, 1)
            num_draws = int(np.clip(affordable, *_PREDICTING_DRAWS))
        draws = self._some_draws(check_count("num_draws", num_draws), sequences)
        return predict_next(model, draws, sequences, self._sequences, level, as_generator(seed))

    def final_size(
        self,
        events: EventData | None = None,
        *,
        level: float = 0.9,
        num_samples: int = 1000,
        seed: Seed = 0,
        max_events: int | None = None,
    ) -> pd.DataFrame:
        """Forecast the total number of events in each fitted cascade, or in other ones.

        A row has the size `so_far`, and the `median` of the final size with an interval from
        `lower` to `upper`. `probability_ended` is that of no further event. `probability_endless`
        is that of a size without end, which takes a branching ratio above 1. The other arguments
        are those of `forecast`.

        >>> model = hp.Hawkes(fixed={"baseline": 0, "decay": 1})
        >>> fit = hp.fit(model, hp.Events([0, 0.5, 1], end=50), method="mle")
        >>> fit.final_size()[["so_far", "median", "probability_endless"]].values.tolist()
        [[3.0, 3.0, 0.0]]
        """
        if not self.model._is_cascade:
            raise ValueError(
                "With a baseline, events never stop coming, so there is no final size. Fit a "
                f"cascade with fixed={{{self.model._baseline_name!r}: 0}} (on the command line, "
                "--cascade), or use forecast."
            )
        if self._capabilities.analyses.modulation:
            raise ValueError(
                "A final size needs the branching ratio for all time to come, which a modulation "
                "leaves open. Use forecast with a long horizon."
            )
        model, _, sequences = self._align(events)
        draws = self._some_draws(check_count("num_samples", num_samples), sequences, repeat=True)
        return final_sizes(model, draws, sequences, level, max_events, as_generator(seed))
