"""The table of estimates, and what it says about whether to trust them."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc.diagnostics import diagnose, r_hat_limit
from hawkes_ppl.inference.mixtures import identified
from hawkes_ppl.inference.optimise.maximum import likelihood_objective
from hawkes_ppl.inference.optimise.standard_errors import standard_errors
from hawkes_ppl.inference.packed_draws import PackedDraws
from hawkes_ppl.inference.problem import InferenceResult, Problem
from hawkes_ppl.models import Params
from hawkes_ppl.models.parameters import Parameter
from hawkes_ppl.numerics.precision import in_float64

_Z = 1.959964  # the normal distribution's 97.5% quantile
_LEAST_ESS = 100
_INFINITE = 1e100  # stands in for ∞, of which quantiles and differences are undefined


def entry_names(problem: Problem) -> list[str]:
    """Name each entry of the flat vector, as in `branching[target=buy, source=sell]`."""
    names = []
    labels = problem.model.axis_labels(problem.sequences)
    for name, parameter in problem.parameters.items():
        axes = [
            [f"{dim}={at}" for at in labels.get(dim, range(size))]
            for dim, size in zip(parameter.dims, parameter.shape, strict=True)
        ]
        plain = not axes or (labels["type"] == (0,) and np.prod(parameter.shape) == 1)
        names += [name if plain else f"{name}[{', '.join(place)}]" for place in product(*axes)]
    return names


def summarise(
    problem: Problem, result: InferenceResult, params: Params | None, chains: bool
) -> pd.DataFrame:
    """Return a row for each entry that was estimated. `params` is an optimiser's estimate."""
    low: np.ndarray
    high: np.ndarray
    draws = result.draws[..., problem.free]
    names = pd.Index(entry_names(problem))[problem.free]
    if params is None:
        if invariants := problem.capabilities.invariants:
            quantities = invariants(problem.layout.unflatten(result.draws))
            quantities = {name: values for name, values in quantities.items() if np.ptp(values)}
            names = pd.Index(quantities)
            draws = np.stack(list(quantities.values()), axis=-1)
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=(0, 1))
        exact = None if chains or invariants else result.estimate
        mean = draws.mean(axis=(0, 1)) if exact is None else exact[problem.free]
        columns = {"mean": mean, "sd": draws.std(axis=(0, 1)), "2.5%": low, "97.5%": high}
        if chains:
            columns |= diagnose(draws, sparse=problem.has_spike)
        columns["median"] = median
    elif result.standard_errors is None:
        columns = {"estimate": problem.layout.flatten(params)[problem.free]}
    else:
        estimate = draws[0, 0]
        error = result.standard_errors[problem.free]
        support = problem.each(lambda parameter: parameter.support)[problem.free]
        low = estimate - _Z * error
        high = estimate + _Z * error
        low = np.where(support == "real", low, np.maximum(low, 0))
        high = np.where(support == "simplex", np.minimum(high, 1), high)
        logged = support == "positive"
        with np.errstate(over="ignore"):
            floor = problem.each(lambda parameter: parameter.floor)[problem.free][logged]
            excess = estimate[logged] - floor
            factor = np.exp(_Z * error[logged] / excess)
            low[logged] = floor + excess / factor
            high[logged] = floor + excess * factor
        columns = {"estimate": estimate, "se": error, "2.5%": low, "97.5%": high}
    return pd.DataFrame(columns, names)


def judged_rows(problem: Problem, result: InferenceResult, table: pd.DataFrame) -> pd.DataFrame:
    """Return the diagnostics that decide whether the chains have converged."""
    judged, names, further = identified(problem, result.draws)
    if judged.all() or problem.capabilities.invariants:
        return table
    return pd.concat([table[judged[problem.free]], pd.DataFrame(diagnose(further), names)])


def convergence_warnings(
    table: pd.DataFrame, stats: dict[str, np.ndarray], simpler: str, has_step_size: bool = True
) -> list[str]:
    """Return the reasons why the draws should not be trusted, each with its remedy."""
    messages = []
    if divergences := int(np.sum(stats.get("diverging", 0))):
        smaller_steps = "a target_accept nearer to 1, or " if has_step_size else ""
        messages.append(
            f"{divergences} of {stats['diverging'].size} transitions diverged, so the draws may "
            f"be biased. Pass {smaller_steps}narrower priors."
        )
    r_hat = table["r_hat"].fillna(np.inf)
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    limit = r_hat_limit(len(table))
    if r_hat.max() >= limit:
        messages.append(
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be below {limit:.4g}: "
            f"the chains disagree. Raise num_warmup and num_samples, or {simpler}."
        )
    elif ess.min() < _LEAST_ESS:
        messages.append(
            f"There are only {ess.min():.0f} effective draws of {ess.idxmin()}, and there should "
            f"be {_LEAST_ESS}. Raise num_samples."
        )
    return messages


def derived_rows(
    problem: Problem, result: InferenceResult, sampled: bool, chains: bool
) -> pd.DataFrame | None:
    """Return the rows of the quantities that the model derives from its parameters, if any.

    Each is put in the place of the parameter that has its axes, and summarised as that would be.
    """
    derive = problem.capabilities.analyses.derived
    layout = problem.layout
    if isinstance(result.draws, PackedDraws):  # they would need the dense draws
        return None
    if derive is None or not (quantities := derive(layout.unflatten(result.draws[0, 0]))):
        return None
    indices = layout.unflatten(np.arange(len(problem.free)))

    def in_place(flats: np.ndarray) -> np.ndarray:
        changed = flats.copy()
        for like, values in derive(layout.unflatten(flats)).values():
            changed[..., indices[like]] = np.minimum(values, _INFINITE)
        return changed

    errors = result.standard_errors
    if errors is not None:
        objective = likelihood_objective(with_raw_values(problem, uses_priors=False))
        errors = in_float64(
            lambda: standard_errors(objective, objective.start(result.draws[0, 0]), in_place)
        )()
    derived = replace(result, draws=in_place(np.asarray(result.draws)), standard_errors=errors)
    if sampled:
        varies = np.ptp(np.asarray(derived.draws), axis=(0, 1)) > 0
    else:
        varies = problem.free if errors is None else errors > 0
    derived_names = {like: name for name, (like, _) in quantities.items()}
    is_derived = layout.flatten({name: name in derived_names for name in indices})
    is_shown = is_derived & (varies | (derived.draws[0, 0] == _INFINITE))
    if not is_shown.any():
        return None
    shown = _renamed(problem, derived_names).with_fixed(np.where(is_shown, np.nan, 0))
    estimate = None if sampled else shown.layout.unflatten(derived.draws[0, 0])
    table = summarise(shown, derived, estimate, chains)
    infinite = table.iloc[:, 0] > _INFINITE**0.5
    table.loc[infinite, table.columns[1:2]] = np.inf
    return table.mask(table.abs() > _INFINITE**0.5, np.inf)


def _renamed(problem: Problem, new_names: dict[str, str]) -> Problem:
    """Return the problem with positive quantities of other names in some parameters' places."""
    parameters = {}
    for name, parameter in problem.parameters.items():
        if name in new_names:
            parameters[new_names[name]] = Parameter(parameter.dims, parameter.shape)
        else:
            parameters[name] = parameter
    shapes = tuple((name, parameter.shape) for name, parameter in parameters.items())
    return replace(problem, parameters=parameters, layout=problem.layout._replace(shapes=shapes))
