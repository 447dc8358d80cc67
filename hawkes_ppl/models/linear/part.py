"""What all parts of a linear model have in common."""

from typing import Any, NamedTuple

import numpyro.distributions as dist

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.parameters import Parameter, Params

METHODS = ("collapsed", "nuts", "imh", "gibbs", "metropolis", "mle", "em", "adam", "mcem")
JUMPS_OR_GAPS = ("observed jumps", "latent jumps", "observation")

Priors = dict[str, dist.Distribution]


class Support(NamedTuple):
    """What a part works with. The default part of each role works with everything, and has none.

    Attributes:
        name: The part's name in messages and in the manual.
        role: "baseline", "kernel", "marks", "pooling", "links", "latency", "observation",
            "rounding" or "ties".
        methods: The methods that can fit it, the best first.
        excludes: The roles in which it needs the default part, or the names of single parts.
        reason: A clause that says why other methods cannot.
        advice: What a user can do instead, where it is refused.
        needs: A sentence, without its full stop, that says why it excludes those parts.
    """

    name: str
    role: str
    methods: tuple[str, ...] = METHODS
    excludes: tuple[str, ...] = ()
    reason: str = ""
    advice: str = ""
    needs: str = ""


class Part:
    """A part that amends what the baseline, the kernel and the parts before it have declared."""

    def support(self, sequences: Sequences) -> Support | None:
        """Return what the part works with on these data."""
        return None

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
