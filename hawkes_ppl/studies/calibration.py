"""Simulation-based calibration (Talts et al., 2018).

Parameters drawn from the prior, and data drawn from them, make the parameters one exact draw of
the posterior. Their rank among a correct sampler's draws is therefore uniform.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.errors import TooManyEventsError, check_choice, check_count, listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.methods import SAMPLERS
from hawkes_ppl.inference.planning import choose, plan_fit
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model, empty_window, numbered
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import for_array, overlay
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key, in_float64
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.results.summary import entry_names

_FALSE_ALARM = 0.01
_DRAWS = 39  # kept from each chain, so that ranks take 40 values
_BIN_CHOICES = (2, 4, 5, 8, 10)  # which divide those 40 values evenly
_LEAST_PER_BIN = 5  # expected, for the χ² distribution to hold
_SPARE_REDRAWS = 20  # beyond half of all the data sets


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `hp.calibrate`.

    Attributes:
        ranks: A row for each replication: how many of `num_draws` posterior draws lie below each
            true value. The log-likelihood is ranked too, where it has a closed form: it exposes
            a sampler that ignores the data.
        num_draws: The highest possible rank.
        num_redrawn: Data sets that passed `max_events`, and were drawn again with new parameters.
            That selects on the data alone, so the ranks stay uniform.
    """

    ranks: pd.DataFrame
    num_draws: int
    num_redrawn: int

    def summary(self) -> pd.DataFrame:
        """Return each quantity's mean rank on a scale of 0 to 1, and a χ² test of uniformity."""
        from scipy.stats import chisquare

        well_filled = [size for size in _BIN_CHOICES if _LEAST_PER_BIN * size <= len(self.ranks)]
        bins = max(well_filled, default=min(_BIN_CHOICES))
        binned = self.ranks * bins // (self.num_draws + 1)
        tests = binned.apply(lambda ranks: chisquare(np.bincount(ranks, minlength=bins)).pvalue)
        return pd.DataFrame({"mean_rank": self.ranks.mean() / self.num_draws, "p_value": tests})

    @property
    def uniform(self) -> bool:
        """Whether every quantity passes, at a joint level of 1%."""
        return bool(self.summary()["p_value"].min() > _FALSE_ALARM / self.ranks.shape[1])

    def __repr__(self) -> str:
        verdict = "uniform" if self.uniform else "NOT uniform"
        head = f"{len(self.ranks)} replications ({self.num_redrawn} redrawn): ranks are {verdict}"
        return f"{head}\n\n{self.summary().round(3).to_string()}"


@persistent_jit(static_argnums=0)
def _draw_prior(layout: Layout, priors: dict[str, Any], key: PRNGKeyArray) -> Params:
    shapes = {name: shape for name, shape in layout.shapes if name in priors}
    keys = dict(zip(shapes, jax.random.split(key, len(shapes)), strict=True))
    return {
        name: for_array(priors[name], shape).sample(keys[name]) for name, shape in shapes.items()
    }


def prior_draws(
    model: Model, window: Events, seed: Seed, max_events: int, observe_jumps: bool
) -> Iterator[tuple[Params, Events, int]]:
    """Yield parameters from the priors, events from them, and the number of discarded draws."""
    sequences = Sequences(window)
    rng = as_generator(seed)
    key = as_key(seed)
    problem = Problem.of(model, sequences)
    layout = problem.layout
    fixed = problem.space.fixed
    if problem.capabilities.hierarchy:
        raise ValueError("Calibration simulates single sequences, so it cannot check pooling.")
    free = [name for name, value in fixed.items() if np.isnan(value).any()]
    missing = [name for name in free if name not in (model.priors or {})]
    if missing:
        raise ValueError(
            f"Calibration needs priors that do not come from the data, as the defaults do. "
            f"Give {listing(missing)} a prior with priors=, or a value with fixed=."
        )
    priors = {name: problem.priors[name] for name in free}
    discarded = 0
    open_links = np.isnan(fixed.get("branching", 0))
    for index in count():
        try:
            drawn = jax.device_get(_draw_prior(layout, priors, jax.random.fold_in(key, index)))
        except NotImplementedError:
            raise ValueError("Calibration draws from the priors, so they must be proper.") from None
        params = {name: overlay(np.asarray(drawn.get(name, 0.0)), fixed[name]) for name in fixed}
        params = layout.unflatten(problem.from_raw(layout.flatten(params)))
        if problem.capabilities.spike_and_slab:
            absent = open_links & (rng.random(open_links.shape) >= params[DENSITY])
            params["branching"] = np.where(absent, 0, params["branching"])
        try:
            events = model.simulate(params, window, rng, None, max_events)
        except TooManyEventsError:
            discarded += 1
            if discarded > _SPARE_REDRAWS + index / 2:
                raise TooManyEventsError(
                    f"Most data sets from these priors pass max_events={max_events:,}. Use priors "
                    "that keep the spectral radius below 1, a shorter window, or a higher limit."
                ) from None
            continue
        yield params, events if observe_jumps else events._replace(jumps=None), discarded


@persistent_jit(static_argnums=0)
def _log_likelihoods(likelihood: LogLikelihood, flats: Array, data: Any) -> Float[Array, " draws"]:
    return jax.lax.map(lambda flat: likelihood.terms(flat, data).sum(), flats)


def _rank(truth: float, draws: Float[np.ndarray, " draws"], rng: np.random.Generator) -> int:
    """Count the draws below the truth. Ties, such as absent links, are broken at random."""
    return int(np.sum(draws < truth) + rng.integers(np.sum(draws == truth) + 1))


@in_float64
def calibrate(
    model: Model,
    *,
    method: str | None = None,
    end: float = 100.0,
    labels: Iterable[Hashable] | None = None,
    observe_jumps: bool = True,
    num_replications: int = 200,
    thin: int = 20,
    seed: Seed = 0,
    max_events: int = 20_000,
    progress: bool | None = None,
    **options: Any,
) -> Calibration:
    """Check a sampler on data simulated from the model's own priors.

    Any model that can simulate will do. Each free parameter needs a proper prior in `priors=`.
    All data sets are padded to one size, so the sampler compiles once.

    Args:
        end: Each data set lies in the window [0, end].
        labels: The types; by default as many as the priors' shapes imply, or one. The prior of
            `transition` sets the number of states.
        observe_jumps: False hides the simulated jumps, so that they are latent.
        thin: Steps between the draws that are ranked. Too few give ranks that pile up at both ends.
        max_events: A larger data set is discarded and drawn again.
        options: For the sampler, such as `num_warmup`.
    """
    check_model(model)
    taken = [name for name in ("num_chains", "num_samples") if name in options]
    if taken:
        raise ValueError(f"calibrate sets {listing(taken)} itself. For longer chains, raise thin.")
    types, states = numbered(model, {})
    thin = check_count("thin", thin)
    labels = types if labels is None else labels
    window = empty_window(0, end, labels, states if len(states) > 1 else None)
    draws = prior_draws(model, window, seed, check_count("max_events", max_events), observe_jumps)
    replications = list(islice(draws, check_count("num_replications", num_replications, 10)))
    capacity = max(len(events) for _, events, _ in replications)
    seeds = as_generator(seed).integers(2**62, size=len(replications))
    rows = []
    with progress_bar(len(replications), "calibration", progress) as bar:
        for (params, events, _), run_seed in zip(replications, seeds, strict=True):
            problem = Problem.of(model, Sequences(events, _min_events=capacity))
            method = choose(problem, method, {}).method
            check_choice("sampler", method, SAMPLERS)
            settings = {"num_chains": 1, "num_samples": _DRAWS * thin, "progress": False}
            plan = plan_fit(problem, method, {"seed": run_seed} | settings | options)
            result = run_plan(problem.with_priors(plan.recipe.priors), plan, run_seed)
            # The first row is the truth.
            flats = np.vstack([problem.layout.flatten(params), result.draws[0, thin - 1 :: thin]])
            names = np.array(entry_names(problem))[problem.free]
            values = dict(zip(names.tolist(), flats[:, problem.free].T, strict=True))
            if not problem.has_missing:
                log_likelihoods = _log_likelihoods(problem.likelihood, flats, problem.data)
                values["log_likelihood"] = np.asarray(log_likelihoods)
            ties = as_generator(run_seed)
            ranks = {name: _rank(column[0], column[1:], ties) for name, column in values.items()}
            rows.append(ranks)
            bar.update()
    _, _, num_redrawn = replications[-1]
    return Calibration(pd.DataFrame(rows), _DRAWS, num_redrawn)
