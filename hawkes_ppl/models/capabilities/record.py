"""`Capabilities`: all that one model can do with one data set."""

from collections.abc import Callable
from typing import NamedTuple

from hawkes_ppl.models.capabilities.analyses import ForAnalyses
from hawkes_ppl.models.capabilities.checks import ForChecks
from hawkes_ppl.models.capabilities.counts import CountPaths, Counts
from hawkes_ppl.models.capabilities.engines import ForEngines
from hawkes_ppl.models.capabilities.rounding import Rounding
from hawkes_ppl.models.capabilities.structure import Arrays, Hierarchy, LatentData, Mixture
from hawkes_ppl.models.parameters import Params


class Capabilities(NamedTuple):
    """What a model offers, grouped by who reads it. The last fields concern all readers.

    Attributes:
        latent: What stands in for the likelihood, where something is unobserved.
        rounding: What samplers and analyses need, where the times are known only to intervals.
        counts: What the analyses need of a model of counts in bins.
        hierarchy: The parameters that differ between sequences.
        invariants: Where the parameters are not identifiable, it maps draws [chain, draw, ...] to
            named quantities that are. Neither a Hessian nor a mean of draws is then of use.
        spike_and_slab: Whether `branching` has that prior, so that absent links are exactly 0.
        mixture: The kernel's components, if they can swap their places.
    """

    engines: ForEngines = ForEngines()
    analyses: ForAnalyses = ForAnalyses()
    checks: ForChecks = ForChecks()
    latent: LatentData | None = None
    rounding: Rounding | None = None
    counts: Counts | None = None
    hierarchy: Hierarchy | None = None
    invariants: Callable[[Params], Arrays] | None = None
    spike_and_slab: bool = False
    mixture: Mixture | None = None

    @property
    def count_paths(self) -> CountPaths | None:
        """The simulator of counts, whose cost does not grow with their size, if there is one."""
        if self.counts:
            return self.counts.paths
        return self.rounding.count_paths if self.rounding else None
