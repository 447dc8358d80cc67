"""What all parts of a linear model have in common."""

from typing import Any, NamedTuple

import numpyro.distributions as dist

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.parameters import Parameter, Params

METHODS = ("collapsed", "nuts", "imh", "gibbs", "metropolis", "mle", "em", "adam", "mcem")

Priors = dict[str, dist.Distribution]


class Support(NamedTuple):
    """What a part works with. The default part of each role works with everything, and has none.

    Attributes:
        name: The part's name in messages and in the manual.
        role: "baseline", "kernel", "marks", "productivity", "pooling", "past", "links",
            "latency", "modulation", "observation", "rounding" or "ties".
        methods: The methods that can fit it, the best first.
        excludes: The roles in which it needs the default part, or the names of single parts.
        reason: A clause that says why other methods cannot.
        advice: What a user can do instead, where it is refused.
        needs: A sentence, without its full stop, that says why it excludes those parts.
        obstacles: Further roles or parts that it excludes, each with a sentence of its own.
        only_general_with: The roles or parts beside which only the methods that need nothing but
            the likelihood can fit it.
    """

    name: str
    role: str
    methods: tuple[str, ...] = METHODS
    excludes: tuple[str, ...] = ()
    reason: str = ""
    advice: str = ""
    needs: str = ""
    obstacles: tuple[tuple[str, str], ...] = ()
    only_general_with: tuple[str, ...] = ()


class Part:
    """A part that amends what the baseline, the kernel and the parts before it have declared."""

    def support(self, sequences: Sequences) -> Support | None:
        """Return what the part works with on these data."""
        return None

    def supports(self, sequences: Sequences) -> list[Support | None]:
        """Return the `support` of each of the parts that this one is made of."""
        return [self.support(sequences)]

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        """Return the parameters with this part's own, in order."""
        return declared

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        """Return the default priors with this part's own."""
        return priors

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        """Return the starting points with values for this part's parameters."""
        return starts


class LinearData(NamedTuple):
    """The arrays of a linear model. A part that needs none has None."""

    events: Any  # an `EventIndex`; the collapsed sampler has its own
    marks: Any = None
    pooling: Any = None
    free_links: Any = None
    modulation: Any = None
