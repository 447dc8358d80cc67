"""`ParameterSpace`: a model's parameters on one data set, with the user's values and priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from hawkes_ppl.errors import listing
from hawkes_ppl.models.parameters import (
    Parameter,
    Params,
    check_names,
    check_prior,
    check_value,
    overlay,
)


class ParameterSpace:
    """It checks what the user gave against what the model declares.

    Attributes:
        fixed: Each parameter's fixed or forced entries, with NaN for the free ones.
        optional: Values for parameters that enter only the prior, which users may leave out.
    """

    def __init__(
        self, declared: dict[str, Parameter], fixed: Mapping[str, Any], priors: Mapping[str, Any]
    ) -> None:
        check_names(fixed, declared, "fixed")
        check_names(priors, declared, "priors")
        self.declared, self._priors, self.optional = declared, priors, Params()
        self.fixed = {
            name: overlay(
                check_value(fixed.get(name, np.nan), parameter, f"fixed[{name!r}]", gaps=True),
                np.asarray(parameter.forced),
            )
            for name, parameter in declared.items()
        }

    def free(self, name: str) -> np.ndarray:
        """Return which entries of a parameter are free."""
        return np.isnan(self.fixed[name])

    def priors(self, defaults: dict[str, dist.Distribution]) -> dict[str, dist.Distribution]:
        """Return the user's priors, checked, and the defaults for the rest."""
        return defaults | {
            name: check_prior(prior, self.declared[name], f"priors[{name!r}]")
            for name, prior in self._priors.items()
        }

    def resolve(self, params: Params) -> Params:
        """Check a user's parameters, and return them at their full shapes with the fixed entries."""
        check_names(params, self.declared, "params")
        params = {n: x for n, x in self.optional.items() if self.free(n).any()} | dict(params)
        resolved = {}
        for name, fixed in self.fixed.items():
            if name not in params and not is_whole(fixed):
                raise ValueError(
                    f"params lacks {name!r}. The model needs {listing(self.declared)}."
                )
            value = check_value(params.get(name, fixed), self.declared[name], name)
            own = ~np.isnan(fixed) & np.isnan(self.declared[name].forced)
            if isinstance(value, np.ndarray) and not np.allclose(value[own], fixed[own], atol=0):
                raise ValueError(
                    f"params gives {name} another value than the model's fixed= does. "
                    "Leave it out of one of them."
                )
            resolved[name] = overlay(value, fixed)
        return resolved


def is_whole(fixed: Any) -> bool:
    """Whether every entry is fixed."""
    return fixed is not None and not np.any(np.asarray(fixed) != np.asarray(fixed))
