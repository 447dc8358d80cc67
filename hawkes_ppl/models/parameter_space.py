"""`ParameterSpace`: a model's parameters on one data set, with what the user has said of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Int

from hawkes_ppl.errors import listing
from hawkes_ppl.models.parameters import (
    Parameter,
    Params,
    check_names,
    check_prior,
    check_value,
    overlay,
)
from hawkes_ppl.models.raw_values import Above, RawValues, Tied


class ParameterSpace:
    """The declared parameters, against which the user's values and priors are checked.

    Attributes:
        fixed: Each parameter's fixed or forced entries, with NaN for the free ones.
        optional: Values for parameters that enter only the prior, which users may leave out.
        defaults: Those of other parameters that users may leave out.
        transforms: The maps from raw values, under which the priors are independent, in order.
    """

    def __init__(
        self,
        declared: dict[str, Parameter],
        fixed: Mapping[str, Any],
        priors: Mapping[str, Any],
        tied: Mapping[str, Any],
    ) -> None:
        check_names(fixed, declared, "fixed")
        check_names(priors, declared, "priors")
        check_names(tied, declared, "tied")
        self.declared = declared
        self._priors = priors
        self.optional = Params()
        self.defaults = Params()
        self.fixed = {
            name: overlay(
                check_value(fixed.get(name, np.nan), parameter, f"fixed[{name!r}]", gaps=True),
                np.asarray(parameter.forced),
            )
            for name, parameter in declared.items()
        }
        self.transforms: list[RawValues] = [
            Above(name, parameter.above) for name, parameter in declared.items() if parameter.above
        ]
        self.transforms += [self._tie(name, labels) for name, labels in tied.items()]

    def _tie(self, name: str, labels: Any) -> Tied:
        """Group the entries that have equal labels. A fixed entry fixes its whole group."""
        parameter = self.declared[name]
        fixed = self.fixed[name]
        rows = parameter.shape[:-1] if parameter.support == "simplex" else parameter.shape
        labels = np.zeros(rows or 1) if labels is True else np.array(labels, object)
        if not labels.ndim or labels.shape != (rows or (1,))[: labels.ndim]:
            raise ValueError(
                f"tied[{name!r}] must be True, or an array of the shape {rows} in which equal "
                f"labels mark equal entries, but it has the shape {labels.shape}."
            )
        group, _ = pd.factorize(labels.ravel())
        group = np.where(group < 0, group.size + np.arange(group.size), group)  # None stands alone
        _, first, group_index = np.unique(group, return_index=True, return_inverse=True)
        first = np.arange(fixed.size).reshape(group.size, -1)[first[group_index]].ravel()
        first = _without_placeholders(first, parameter, fixed)
        lowest = np.full(fixed.size, np.nan)
        np.fmin.at(lowest, first, fixed.ravel())
        if np.any(lowest[first] < fixed.ravel()):
            raise ValueError(
                f"tied[{name!r}] joins entries that fixed= or mask= give different values. Give "
                "them different labels."
            )
        self.fixed[name] = lowest[first].reshape(parameter.shape)
        return Tied(name, tuple(first.tolist()))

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
        """Check a user's parameters, and return them at full shape with the fixed entries."""
        check_names(params, self.declared, "params")
        defaults = self.optional | self.defaults
        params = {name: x for name, x in defaults.items() if self.free(name).any()} | dict(params)
        resolved = {}
        for name, fixed in self.fixed.items():
            if name not in params and not is_whole(fixed):
                raise ValueError(
                    f"params lacks {name!r}. The model needs {listing(self.declared)}."
                )
            value = check_value(params.get(name, fixed), self.declared[name], name)
            fixed_by_user = ~np.isnan(fixed) & np.isnan(self.declared[name].forced)
            if isinstance(value, np.ndarray) and not np.allclose(
                value[fixed_by_user], fixed[fixed_by_user], atol=0
            ):
                raise ValueError(
                    f"params gives {name} another value than the model's fixed= does. "
                    "Leave it out of one of them."
                )
            resolved[name] = overlay(value, fixed)
        return resolved


def _without_placeholders(
    first: Int[np.ndarray, " entries"], parameter: Parameter, fixed: np.ndarray
) -> Int[np.ndarray, " entries"]:
    """Take absent links' arbitrary values out of the groups that they alone would fix.

    `first` holds the first entry of each entry's group. An absent link's 0 is not arbitrary.
    """
    if parameter.support == "nonnegative":
        return first
    is_placeholder = ~np.isnan(np.broadcast_to(parameter.forced, fixed.shape)).ravel()
    is_free = np.isnan(fixed).ravel()
    has_free = np.isin(first, first[is_free])
    is_fixed_by_user = np.isin(first, first[~is_free & ~is_placeholder])
    entries = np.arange(len(first))
    group = np.where(is_placeholder & has_free & ~is_fixed_by_user, -1 - entries, first)
    return pd.Series(entries).groupby(group).transform("min").to_numpy()


def is_whole(fixed: Any) -> bool:
    """Return whether every entry is fixed."""
    return fixed is not None and not np.any(np.asarray(fixed) != np.asarray(fixed))
