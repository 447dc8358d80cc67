"""The questions that a fitted model answers."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hawkes_ppl.analysis import effects
from hawkes_ppl.analysis.attribution import Attribution, attribution
from hawkes_ppl.analysis.influence import influence
from hawkes_ppl.analysis.intensity import baseline_bands, intensity_bands, model_times
from hawkes_ppl.analysis.network import THRESHOLD, add_intervals, dense_network, sparse_network
from hawkes_ppl.analysis.predictive import PredictiveCheck, predictive_check
from hawkes_ppl.analysis.reproduction import reproduction_table, usual_times
from hawkes_ppl.analysis.residuals import Residuals
from hawkes_ppl.analysis.scoring import calibrated, score, with_new_nodes
from hawkes_ppl.errors import check_count, check_level, warn
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.inference.mcmc.latent_causes import latent_causes
from hawkes_ppl.inference.packed_draws import PackedDraws
from hawkes_ppl.inference.recipe import ResolvedPriors
from hawkes_ppl.models.capabilities.analyses import NO_COVARIATES
from hawkes_ppl.models.estimate import NUM_PARTICLES
from hawkes_ppl.models.functions import log_likelihood_of
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key, in_float64
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.results.checks import Checks
from hawkes_ppl.results.diagnosis.bounds import why_impossible
from hawkes_ppl.results.diagnosis.findings import Diagnosis
from hawkes_ppl.results.diagnosis.goodness import residuals_of
from hawkes_ppl.results.display import Printout, as_html, as_text
from hawkes_ppl.results.estimates import MOST_MATRICES
from hawkes_ppl.results.inference_data import (
    add_groups,
    likelihood_group,
    predictive_groups,
    to_idata,
    to_tree,
)
from hawkes_ppl.results.predictions import Predictions

_LATENT_DRAWS = 25
_SCORED_DRAWS = 32
_BASELINE_DRAWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel(Predictions):
    """All of `Fit` but what writes a file or runs an engine. Plots and reports take this."""

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self)

    @cached_property
    def _printout(self) -> Printout:
        return Printout(self, self._checks, self.log_likelihood)

    def __repr__(self) -> str:
        return self._printout.formatted(as_text)

    def _repr_html_(self) -> str:
        return self._printout.formatted(as_html)

    @property
    def warnings(self) -> list[str]:
        """The warnings that the fit gave. Printing it, and `diagnose()`, make further checks."""
        return self._checks.warnings

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates should know."""
        return [finding.message for finding in self._checks.notes]

    def _with_warnings_given(self, progress: bool | None = None) -> Self:
        with progress_bar(None, "checking the fit", progress):
            messages = self.warnings
        for message in messages:
            warn(message)
        return self

    def diagnose(self, *, seed: Seed = 0) -> Diagnosis:
        """Check the fit in every way that takes less time than fitting, and say what to do next.

        To the fit's own warnings and notes it adds the evidence for excitation, the tests of the
        residuals, and for a sampler the influence of the priors. It warns of nothing itself.

        >>> params = {"baseline": 1, "branching": 0.5, "decay": 2}
        >>> events = hp.simulate(hp.Hawkes(), params, end=500)
        >>> hp.fit(hp.Hawkes(), events, method="mle").diagnose().ok
        True
        """
        with progress_bar(None, "checking the fit", None):
            return self._checks.diagnosis(self._checks.residuals_if_any(seed))

    def log_likelihood(
        self,
        events: EventData | None = None,
        *,
        marks: bool = False,
        seed: Seed = 0,
        num_particles: int = NUM_PARTICLES,
    ) -> float:
        """Return the log-likelihood at `params`, of the fitted events or of other ones.

        Events are conditioned on their history. The keywords are those of `hp.log_likelihood`.
        For a score that is averaged over the posterior, use `hp.compare`.
        """
        model, params, sequences = self._align(events)
        value = log_likelihood_of(
            model, params, sequences.items, marks, seed, num_particles, self.warnings
        )
        if value == -np.inf:
            warn(f"The log-likelihood is -inf, since {why_impossible(self, sequences)}.")
        return value

    def residuals(
        self,
        events: EventData | None = None,
        *,
        seed: Seed = 0,
        num_particles: int = NUM_PARTICLES,
        num_draws: int | None = None,
    ) -> Residuals:
        """Return the time-rescaling residuals of the fitted events, or of others.

        A posterior's compensator is averaged over `num_draws`, by default up to 20, since the mean
        of a skewed posterior can fit far worse than its draws. `seed` and `num_particles` are for
        the particle filters, where something is unobserved.
        """
        return residuals_of(self, events, seed, num_particles, num_draws)

    @cached_property
    def idata(self) -> Any:
        """The draws and the sampler's statistics, as the installed ArviZ takes them.

        With several sequences it has the `log_likelihood` of each, for `az.loo`.
        """
        tree = self._tree()
        sequences = self._sequences
        if len(sequences) > 1 and self._sampled and not self._problem.has_missing:
            chains = self._outcome.draws.shape[:2]
            draws = self._draws_at(np.arange(np.prod(chains)), sequences)
            values = in_float64(self.model._log_likelihoods)(draws, sequences)
            tree["log_likelihood"] = likelihood_group(values.reshape(*chains, -1), sequences.names)
        return to_idata(tree)

    @cached_property
    def _further(self) -> dict[str, Any]:
        """Groups that a predictive check has added."""
        return {}

    def _draws_but_of_links(self, draws: PackedDraws) -> Params:
        places = self._problem.layout.unflatten(np.arange(draws.shape[2]))
        names = [name for name in places if places[name].flat[0] in draws.packing.rest]
        return {
            name: draws[..., places[name].ravel()].reshape(*draws.shape[:2], *places[name].shape)
            for name in names
        }

    def _tree(self, without_packed: bool = False) -> Any:
        problem = self._problem
        params = self.params
        free = problem.layout.unflatten(problem.free)
        if without_packed and isinstance(self._outcome.draws, PackedDraws):
            by_name = self._draws_but_of_links(self._outcome.draws)
        else:
            by_name = self.draws
        tree = to_tree(
            {name: draws for name, draws in by_name.items() if free[name].any()},
            self.sample_stats,
            {name: value for name, value in params.items() if not free[name].any()},
            problem.parameters,
            self.model.axis_labels(self._sequences),
            {"inference_library": "hawkes-ppl", "model": repr(self.model), "method": self.method},
        )
        for name, group in self._further.items():
            tree[name] = group
        return tree

    def influence(self, lags: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return what an event adds to an intensity, or to an activation, at each lag after it.

        The index is (state,) target, source and lag. A posterior gives the `mean` and a pointwise
        band from `lower` to `upper` that holds `level` of it; an optimiser gives the `estimate`.
        """
        draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()}
        drawn = draws if self._sampled else None
        return influence(self.model, self.params, drawn, self._sequences, lags, level)

    def network(
        self,
        *,
        threshold: float = THRESHOLD,
        seed: int = 0,
        false_discovery_rate: float | None = None,
    ) -> Any:
        """Return the branching matrix at `params` as a networkx graph: see `hp.network`.

        By default it holds only the links that the data can tell from 0 and from a changing rate;
        with a `threshold`, all those above it. Where the fit has `link_probabilities`, an edge has
        its `probability` too, and only links whose probability is over one half count. A posterior
        gives each edge the 95% interval of its branching ratio, from `lower` to `upper`.

        Args:
            threshold: Only links whose branching ratio is above it count. With `links="sparse"`
                it applies only if it is passed. Links are selected among those that remain.
            seed: For the search for communities.
            false_discovery_rate: Select the largest set of most probable links whose
                mean probability of absence is at most this.
        """
        model = self.model
        params = self.params
        labels = self._sequences.labels
        if false_discovery_rate is None and not self._has_link_probabilities:
            supported = self._checks.supported_links if threshold is THRESHOLD else None
            graph = dense_network(model, params, labels, supported, threshold, seed)
        else:
            probabilities = self.link_probabilities
            eligible = self._checks.eligible_links
            graph = sparse_network(
                model,
                params,
                labels,
                probabilities,
                eligible,
                threshold,
                false_discovery_rate,
                seed,
            )
        if self._sampled and "branching" in params and not self._capabilities.invariants:
            add_intervals(graph, self._draws_of_links)
        return graph

    def score(self, events: EventData | None = None) -> pd.DataFrame:
        """Rank a graph's events, the most surprising first, each given all before it.

        `p_early` is the probability of an event on that edge so soon after the last, or on a new
        edge so soon after the start; `p_late` is that of an inter-event time so long. `new_edge`
        marks edges that the fitted data do not have. The index is each event's position.
        A posterior's probabilities are averaged over its draws. `anomalies` is calibrated.
        """
        table = self._scores(events).drop(columns="surprise")
        return table.sort_values("p_early", kind="stable")

    def anomalies(self, events: EventData | None = None) -> pd.DataFrame:
        """Rank a graph's events that were unlikely or came too soon, with calibrated p-values.

        To the columns of `score` it adds two. `surprise` is minus the logarithm of the predicted
        intensity, which for a new edge includes the probability that the edge exists. `p_value` is
        the share of the latest 2,000 events, the fitted ones at first, that were as extreme in
        `surprise` or in `p_early`. So about 1% of ordinary events fall below 0.01, even where the
        model is wrong. For new events, `new_node` marks those whose source or destination never
        had that role in the fitted ones.
        """
        fitted = self._scores(None)
        if events is None:
            return calibrated(fitted, None)
        return calibrated(with_new_nodes(self._scores(events), fitted), fitted)

    def _scores(self, events: EventData | None) -> pd.DataFrame:
        model, _, sequences = self._align(events)
        draws = self._some_draws(_SCORED_DRAWS, sequences)
        _, fitted_edges = self.model._counting_processes(self._sequences)
        return score(model, draws, sequences, fitted_edges, events is None)

    def intensity(
        self,
        at: Any,
        *,
        events: Events | None = None,
        level: float = 0.95,
        num_draws: int = 100,
        **options: Any,
    ) -> pd.DataFrame:
        """Return each type's intensity just before the times `at`, with a pointwise band.

        The index is the time and the type, or on a graph the edge (`edges=`, as for
        `hp.intensity`). The columns are those of `influence`.
        """
        model, _, sequences = self._one_sequence(events, "events")
        draws = self._some_draws(check_count("num_draws", num_draws), sequences)
        return intensity_bands(model, draws, sequences, at, level, self._sampled, options)

    def baseline(
        self, at: Any = None, *, events: Events | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each type's baseline at the times `at`, by default 200 through the window.

        The index and the columns are those of `intensity`. Among several sequences, `events` says
        whose window and baseline it is; by default the first.
        """
        window = self._sequences.items[0] if events is None else events
        model, _, sequences = self._one_sequence(window, "events")
        draws = self._some_draws(_BASELINE_DRAWS, sequences)
        return baseline_bands(model, draws, sequences, at, level, self._sampled)

    def reproduction_number(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return R(t): the events that each event would cause, if conditions stayed as they are.

        It is the spectral radius of the branching matrix, times any modulation. The index is the
        time, and the columns are the `mean` and a pointwise band from `lower` to `upper`. An
        optimiser's estimate stands as the mean, and has no band.

        Args:
            at: The times; by default each bin of counts, or 200 through the first window. After
                the data's end, a smooth modulation's band widens as its forecast's does.

        >>> model = hp.Hawkes(modulation=hp.Piecewise([1000]))
        >>> params = {"baseline": 1, "branching": 0.8, "modulation": np.log(0.25), "decay": 2}
        >>> fit = hp.fit(model, hp.simulate(model, params, end=3000), method="mle")
        >>> fit.reproduction_number([500, 1500])["mean"].round(1).tolist()
        [0.8, 0.2]
        """
        check_level(level)
        events = self._sequences.items[0]
        times = usual_times(events) if at is None else model_times(at, events)
        numbers = self._reproduction(times, events)
        return reproduction_table(numbers, events.calendar(times), level, self._sampled)

    def predictive_check(
        self,
        events: EventData | None = None,
        *,
        num_samples: int = 200,
        seed: Seed = 0,
        num_sequences: int = 100,
        max_events: int | None = None,
    ) -> PredictiveCheck:
        """Simulate the fitted windows, or others, under draws of the parameters, and compare.

        For the fitted ones, the statistics join `idata` as the groups `posterior_predictive` and
        `observed_data`. Of more than `num_sequences` sequences, that many are picked evenly.
        """
        model, _, sequences = self._align(events)
        step = -(-len(sequences) // check_count("num_sequences", num_sequences))
        sequences = Sequences(sequences.items[::step], sequences.labels)
        draws = self._some_draws(check_count("num_samples", num_samples), sequences, repeat=True)
        check = predictive_check(model, draws, sequences, max_events, as_generator(seed))
        if events is None:
            self._further.update(predictive_groups(check))
            if "idata" in vars(self):
                add_groups(self.idata, self._further)
        return check

    @in_float64
    def attribution(
        self,
        events: EventData | None = None,
        *,
        num_parents: int = 3,
        num_draws: int = 100,
        seed: Seed = 0,
    ) -> Attribution:
        """Return each event's probability of being background, and its likeliest parents.

        It lists `num_parents` of them. The probabilities are averaged over `num_draws` of the
        posterior. Anything unobserved is drawn too, from `seed`, and then at most 25 are used.
        """
        model, params, sequences = self._align(events)
        count = check_count("num_draws", num_draws)
        most = check_count("num_parents", num_parents)
        capabilities = model._capabilities(sequences)
        if latent := capabilities.latent:
            if not capabilities.rounding and capabilities.analyses.causes is None:
                raise ValueError(
                    "The causes depend on latent jumps, which only the Gibbs sampler draws, and "
                    f"it cannot fit {model!r}. Give the events jumps=, or use MarkedHawkes()."
                )
            draws = self._some_draws(min(count, _LATENT_DRAWS), sequences, repeat=True)
            rounding = capabilities.rounding
            causes = (
                rounding.causes(as_key(seed))
                if rounding
                else latent_causes(model, latent, sequences, seed)
            )
            return attribution(causes, params, draws, sequences, most)
        if capabilities.analyses.causes is None:
            raise ValueError(
                f"In {type(model).__name__} the effects of events do not add up, so no event has "
                "one cause. Look at fit.influence(), or fit a linear model such as Hawkes."
            )
        draws = self._some_draws(count, sequences)
        return attribution(capabilities.analyses.causes(), params, draws, sequences, most)

    @cached_property
    def _branchings(self) -> np.ndarray:
        draws = self._some_draws(MOST_MATRICES, self._sequences)
        factors = self._latest_modulation(draws)[:, None, None]
        return factors * self._among_present(effects.branchings(self.model, draws))

    def total_effects(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return (I − branching)⁻¹: the events of each target that one source event leads to.

        That counts all generations, and the event itself. A posterior gives the `median`, `lower`
        and `upper`.
        """
        return effects.total_effects(self._branchings, self.labels, level, self._sampled)

    @property
    def spectral_radii(self) -> np.ndarray:
        """The spectral radius of up to 4,000 evenly spaced draws."""
        if self._capabilities.analyses.modulation:
            return self._latest_reproduction()
        return self._radii(MOST_MATRICES)

    @property
    def probability_stationary(self) -> float:
        """The posterior probability that the spectral radius is below 1."""
        if not self._sampled:
            raise ValueError(f"{self.method} gives no posterior. Fit again, and leave method out.")
        return float(np.mean(self.spectral_radii < 1))

    def for_sequence(self, events: Events) -> Self:
        """Return the fit of one sequence.

        From `PooledHawkes` it is a fit of `Hawkes`, with that sequence's own parameters.
        """
        sequence = self._one_sequence(events, "events").sequences.items[0]
        model = self.model
        is_fitted = events is self.events and not self._outcome.is_of_other_events
        result = dataclasses.replace(
            self._upgraded, states=None, weighted=None, is_of_other_events=not is_fitted
        )
        if hierarchy := self._capabilities.hierarchy:
            model, draws = hierarchy.for_sequence(self.draws, sequence)
            flats = [values.reshape(*values.shape[:2], -1) for values in draws.values()]
            recipe = dataclasses.replace(self._recipe, priors=ResolvedPriors())  # of other shapes
            result = dataclasses.replace(result, draws=np.concatenate(flats, axis=2), recipe=recipe)
        return dataclasses.replace(self, model=model, events=sequence, _outcome=result)

    def with_covariates(self, covariates: Any, *, end: Any = None) -> Self:
        """Return the same fit with newer rows of covariates, for later windows and forecasts."""
        if self._capabilities.analyses.with_covariates is None:
            raise ValueError(NO_COVARIATES)
        model = self._capabilities.analyses.with_covariates(covariates, end)
        return dataclasses.replace(self, model=model, _outcome=self._upgraded)
