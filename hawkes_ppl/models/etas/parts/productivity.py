"""An event's number of children, which grows with its magnitude: K·exp(alpha·(m − m₀))."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.etas.parts.magnitudes import LN10
from hawkes_ppl.models.etas.parts.omori import Omori
from hawkes_ppl.models.linear.part import Part, Priors
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.raw_values import RawValues
from hawkes_ppl.numerics.derivatives import Expansion
from hawkes_ppl.numerics.elementary import Values

_DECADES = 5.0  # of lags beyond c, over which `ScaledK` counts the children


@dataclass(frozen=True)
class ScaledK(RawValues):
    """K as the expected children, within 100,000·c, of an event one magnitude above m₀.

    K's own unit depends on p, so no prior on it alone could be the same in every unit of time.
    """

    in_gibbs = True

    def factor(self, params: Params, xp: ModuleType) -> Values:
        """Return the raw value for each unit of K."""
        return xp.exp(params["alpha"]) * Omori().integral(params, params["c"] * 10**_DECADES, xp)

    def from_raw(self, raw: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: raw[self.name] / self.factor(raw, xp)}

    def to_raw(self, params: Params, free: Params, xp: ModuleType) -> Params:
        return {self.name: params[self.name] * self.factor(params, xp)}


@dataclass(frozen=True)
class MagnitudeProductivity(Part):
    """The factor exp(alpha·excess) of K, for an excess m − m₀.

    While small events are missed, an event stands for those too (Mizrahi, Nandan and Wiemer, 2021).
    At a deficit of completeness d, the factor is then exp(alpha·excess + (b·ln 10 − alpha)·d).
    """

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        return declared | {
            "K": Parameter((), (), "nonnegative"),
            "alpha": Parameter((), (), "nonnegative", limits=(0.0, 10.0)),
        }

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        """K's prior is that of `ScaledK`."""
        return priors | {"K": dist.Gamma(1.0, 0.7), "alpha": dist.Gamma(3.0, 2.0)}

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        """Complete starts that have b, c and p, so that about half of the events are children."""
        completed = []
        for start in starts:
            raw = start | {"K": 0.9, "alpha": min(1.3, 0.6 * LN10 * start["b"])}
            completed.append(raw | ScaledK("K").from_raw(raw, {}, np))
        return completed

    def log_factor(self, params: Params, excess: Values, deficit: Values | None) -> Values:
        """Return the factor's logarithm. The deficit is None under a constant completeness."""
        plain = params["alpha"] * excess
        if deficit is None:
            return plain
        return plain + (LN10 * params["b"] - params["alpha"]) * deficit

    def log_expansion(self, params: Params, excess: Values, deficit: Values | None) -> Expansion:
        """Return `log_factor` with its derivatives. It is linear in the parameters."""
        value = self.log_factor(params, excess, deficit)
        if deficit is None:
            return Expansion(value, {"alpha": excess}, {})
        return Expansion(value, {"alpha": excess - deficit, "b": LN10 * deficit}, {})

    def as_inner_product(
        self,
        draws: Params,
        excess: Float[np.ndarray, " events"],
        deficit: Float[np.ndarray, " events"] | None,
    ) -> tuple[Float[np.ndarray, "events 2"], Float[np.ndarray, "draw 2"]]:
        """Return the covariates and the coefficients whose inner product is `log_factor`."""
        missed = np.zeros_like(excess) if deficit is None else deficit
        covariates = np.column_stack([excess - missed, missed])
        return covariates, np.column_stack([draws["alpha"], LN10 * draws["b"]])
