"""The default priors of `DiscreteHawkes`, which follow the size of the counts."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

from hawkes_ppl.models.capabilities.engines import Hyperprior
from hawkes_ppl.models.discrete.delays import UnknownInterval
from hawkes_ppl.models.discrete.parts import Parts
from hawkes_ppl.models.discrete.regions import FROM_ELSEWHERE, FROM_NEIGHBOURS, TYPICAL, WITHIN
from hawkes_ppl.models.discrete.renewal import WEEK
from hawkes_ppl.models.discrete.table import Table
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.models.linear.part import Priors
from hawkes_ppl.models.parameters import Parameter

ByType = Float[np.ndarray, " type"]

_QUIET = 0.1  # the quantile of the counts that stands for a quiet time
_IMPORTED_WHEN_QUIET = 0.1  # the usual share of those cases
_IMPORTED_WHEN_RARE = 0.1  # and of all cases, where most bins have none
_FROM_ANYWHERE = 0.02  # the usual cases that one case causes in all distant regions together
_FROM_NEARBY = 0.1  # and in all adjacent ones
_UNKNOWN_SPREAD = 0.5  # the standard deviation of the logarithm of the regions' spread
_WEEKDAY_CONCENTRATION = 5.0  # so that a factor's logarithm has a standard deviation of 0.4
_WIDE = 2.0  # the standard deviation of the logarithm of a rate that stands alone
_USUAL_SPREAD = 1.2  # and of the rates of regions that are shrunk
_USUAL_OWN_SPREAD = 0.3


def mean_counts(table: Table) -> ByType:
    """Return each type's mean count in a bin, as if half a case more had been seen."""
    return (table.counts.sum(axis=0) + 0.5) / np.maximum(table.reported.sum(axis=0), 1)


def first_counts(table: Table) -> ByType:
    """Return each type's mean count as the sequences begin."""
    is_early = table.age < WEEK // 2
    return mean_counts(Table._make(column[is_early] for column in table))


def _usual_imports(table: Table, is_r_free: bool) -> ByType:
    """Return the prior median of the cases in a bin that no earlier case causes.

    Where R is free to vary, it can explain any counts with any imports below them. The convention
    of epidemiologists then settles it: imports only start outbreaks, unless the data insist.
    """
    to_start_outbreaks = _IMPORTED_WHEN_RARE * np.minimum(mean_counts(table), 1)
    if is_r_free:
        return to_start_outbreaks
    known = pd.DataFrame(np.where(table.reported == 1, table.counts, np.nan))
    quiet = known.rolling(WEEK, 1).mean().quantile(_QUIET).fillna(0).to_numpy()
    return to_start_outbreaks + _IMPORTED_WHEN_QUIET * quiet


def _usual_links(parts: Parts, sizes: ByType) -> dict[str, ByType]:
    """Return the usual ratios into each region, which gets its share of a source's contacts."""
    usual = {FROM_ELSEWHERE: _FROM_ANYWHERE * sizes / sizes.sum()}
    if (adjacency := parts.setting.adjacency) is not None:
        usual[FROM_NEIGHBOURS] = _FROM_NEARBY * sizes / (sizes + adjacency @ sizes)
    return usual


def of_baselines(parts: Parts, table: Table, has_population: bool, is_shrunk: bool) -> Priors:
    """Return the priors of the imported cases, which are alike for each head of a population."""
    is_r_free = isinstance(parts.modulation.shape, Smooth)
    imports = _usual_imports(table, is_r_free) / parts.step
    if has_population:
        imports = np.full(len(imports), imports.sum() / parts.setting.population.sum())
    baseline = dist.LogNormal(np.log(imports), _USUAL_SPREAD if is_shrunk or is_r_free else _WIDE)
    return {"baseline": baseline, **parts.baseline.default_priors()}


def of_links(parts: Parts, table: Table, has_population: bool, is_shrunk: bool) -> Priors:
    """Return the priors of the links, in either form. Shrunk ones are relative to `TYPICAL`."""
    usual = _usual_links(parts, parts.setting.population if has_population else mean_counts(table))
    is_own = np.eye(len(parts.setting.population), dtype=bool)
    own_std = _USUAL_OWN_SPREAD if is_shrunk else 1.0
    other_std = _USUAL_SPREAD if is_shrunk else _WIDE
    return {
        "branching": dist.LogNormal(
            np.where(is_own, 0, np.log(usual[FROM_ELSEWHERE])[:, None]),
            np.where(is_own, own_std, other_std),
        ),
        WITHIN: dist.LogNormal(0.0, own_std),
        **{name: dist.LogNormal(np.log(ratios), other_std) for name, ratios in usual.items()},
        TYPICAL: dist.LogNormal(0.0, 1.0),
        **parts.modulation.default_priors(),
    }


def of_counts(parts: Parts, table: Table, interval: UnknownInterval) -> Priors:
    """Return the priors of the noise, the weekdays, the serial interval and the earlier cases."""
    return {
        "overdispersion": dist.LogNormal(np.log(0.5), 3.0),
        "overdispersion_power": dist.Normal(1.6, 0.3),
        "weekday_share": dist.Dirichlet(np.full(WEEK, _WEEKDAY_CONCENTRATION)),
        "serial_mean": dist.LogNormal(np.log(interval.median * parts.step), interval.log_std),
        "serial_shape": dist.LogNormal(np.log(3.0), 0.4),
        "earlier": dist.LogNormal(np.log(first_counts(table) / parts.step), 1.0),
    }


def hyperpriors(parts: Parts, declared: dict[str, Parameter], is_shrunk: bool) -> list[Hyperprior]:
    """Return the groups of regions or links that are shrunk toward each other, and the curves'."""
    every = np.ones(len(parts.setting.population), bool)
    is_own = np.diag(every)
    groups = parts.baseline.hyperpriors() + parts.modulation.hyperpriors()
    if is_shrunk:
        groups.append(Hyperprior("baseline", every, _UNKNOWN_SPREAD, _WIDE))
    if TYPICAL in declared:
        groups += [
            Hyperprior("branching", is_own, 2 * _UNKNOWN_SPREAD),
            Hyperprior("branching", ~is_own, _UNKNOWN_SPREAD, _WIDE),
            Hyperprior(WITHIN, every, 2 * _UNKNOWN_SPREAD),
            Hyperprior(FROM_NEIGHBOURS, every, _UNKNOWN_SPREAD, _WIDE),
            Hyperprior(FROM_ELSEWHERE, every, _UNKNOWN_SPREAD, _WIDE),
        ]
    return [group for group in groups if group.name in declared]
