"""`Parts`: the parts of one model together, with nothing left to the data."""

from functools import partial
from typing import NamedTuple

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.region import Region
from hawkes_ppl.events.selection import keep
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.parts.background_rate import BackgroundRate
from hawkes_ppl.models.etas.parts.magnitudes import MagnitudeLaw
from hawkes_ppl.models.etas.parts.omori import Omori
from hawkes_ppl.models.etas.parts.productivity import MagnitudeProductivity
from hawkes_ppl.models.etas.parts.spread import Spread
from hawkes_ppl.models.etas.separable import Separable
from hawkes_ppl.models.linear.part import Part, Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.space.background import BackgroundMap
from hawkes_ppl.models.space.outside import set_aside


class Parts(NamedTuple):
    """The last three are None in a model without space."""

    background_rate: BackgroundRate
    productivity: MagnitudeProductivity
    time: Omori
    magnitudes: MagnitudeLaw
    spread: Spread | None = None
    background_map: BackgroundMap | None = None
    pairs_per_event: int | None = None

    @property
    def region(self) -> Region | None:
        """Where the events are scored."""
        return self.spread.region if self.spread else None

    @property
    def kernel(self) -> Separable:
        """The parts that make up what one event adds to the intensity."""
        return Separable(self.productivity, self.time, self.spread.scaled if self.spread else None)

    @property
    def _in_order(self) -> list[Part]:
        """The parts in the order of their parameters, which saved fits depend on."""
        parts = [self.background_rate, self.productivity, self.time, self.magnitudes, self.spread]
        return [part for part in parts if part is not None]

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        """Declare the parameters. All but the background's are scalars."""
        declared: dict[str, Parameter] = {}
        for part in self._in_order:
            declared = part.parameters(declared, sequences)
        return declared

    def default_priors(self, sequences: Sequences) -> Priors:
        """Return wide priors around the values that catalogues have."""
        priors: Priors = {}
        for part in self._in_order:
            priors = part.default_priors(priors, sequences)
        return priors

    def starts(self, sequences: Sequences) -> list[Params]:
        """Return one start, which is enough since the Omori law spans all time scales."""
        starts: list[Params] = [{}]
        for part in reversed(self._in_order):  # the productivity's follows from b, c and p
            starts = part.initial_values(starts, sequences)
        return starts

    def select(self, events: Events, start: object) -> Events:
        """Drop the events below the threshold, and set aside those that only excite."""
        law = self.magnitudes
        events = keep(events, law.reach_minimum)
        if law.incompleteness:
            events = keep(events, partial(law.recorded, periods=law.periods(events)))
        if self.region:
            events = set_aside(self.region, events)
        if start is None:
            return events
        cut = events._clock.number(start, "start")
        if cut <= events.start:
            return events
        if cut >= events.end:
            raise ValueError(f"start={start!r} is not before the events' end. Pass an earlier one.")
        _, scored = events._replace(_parents=None).split(at=cut)
        return scored
