"""`Shrinkage`: the prior under which the links of a network learn from each other.

A link is absent, or else present with a branching ratio and a kernel. With the share ε of outliers:

    present     ~ Bernoulli(density)
    branching   ~ (1 − ε)·Gamma(2, slab rate) + ε·Gamma(2, wide rate)
    coordinate  ~ (1 − ε)·Normal(centre, spread) + ε·Normal(mean, std)

A coordinate is a kernel's parameter on the real line, such as the logarithm of a decay. The
outliers' distribution is the prior that one link alone would have, so it spans the data's time
scales. Links between types and a type's links to itself each have a density and a slab rate.
The hyperparameters have the priors

    density                     ~ Uniform(0, 1)
    slab rate                   ~ Gamma(3, 3/usual rate)
    centre                      ~ Normal(mean, std)
    log(spread/least spread)    ~ HalfNormal(1)

They are no parameters of the model, since the likelihood does not depend on them.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpyro.distributions as dist

from hawkes_ppl.models.links import BRANCHING

SLAB_SHAPE = 2.0  # with 1 or less, a link of almost no strength would pass for a present one
RATE_SHAPE = 3.0  # of the slab rate's prior, whose light tail keeps the slab away from the spike


@dataclass(frozen=True)
class Shrinkage:
    """The numbers of that prior. A run saves them.

    Attributes:
        kernels: The mean and the std of each pooled parameter, by its name.
        has_spike: Whether links may be absent, with densities that this prior learns.
        usual_rates: For links between types and for self-links. None where the user chose the
            prior of the branching.
        least_spread: Real links never agree more closely, and it leaves the posterior no funnel.
    """

    kernels: Mapping[str, tuple[float, float]]
    has_spike: bool
    usual_rates: tuple[float, float] | None
    outlier_share: float
    wide_rate: float = 4.0
    least_spread: float = 0.25

    @property
    def distributions(self) -> dict[str, dist.Distribution]:
        """The priors of single entries that take the place of the model's defaults."""
        return {BRANCHING: dist.Gamma(SLAB_SHAPE, self.wide_rate)} if self.usual_rates else {}

    def to_json(self) -> dict[str, Any]:
        """Return what `from_json` takes."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        """Rebuild the record from a file."""
        kernels = {name: tuple(moments) for name, moments in saved["kernels"].items()}
        usual_rates = saved["usual_rates"] and tuple(saved["usual_rates"])
        return cls(**{**saved, "kernels": kernels, "usual_rates": usual_rates})
