"""`impute`: draws of the events that were not observed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hawkes_ppl.errors import check_count, warn
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.labels import label_index
from hawkes_ppl.inference.mcmc.diagnostics import diagnose
from hawkes_ppl.inference.mcmc.driver import Draw
from hawkes_ppl.inference.mcmc.imputation import imputer_of, run_imputer
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.precision import Seed, in_float64

_LEAST_ESS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Imputation:
    """The result of `hp.impute`. Draws stand chain after chain.

    Attributes:
        labels: The types, the hidden ones last.
        method: The sampler that was used.
    """

    labels: tuple[Any, ...]
    method: str
    _observed: EventData = field(kw_only=True)
    _draws: Draw = field(kw_only=True)

    @property
    def counts(self) -> Int[np.ndarray, "draw type"]:
        """The number of missing events of each type, in all windows together."""
        return np.array(self._draws.flat).reshape(-1, len(self.labels))

    @property
    def weights(self) -> Float[np.ndarray, " draw"]:
        """The draws' weights, which add up to 1, and are equal except under "importance"."""
        logs = np.ravel(self._draws.stats.get("log_weight", np.zeros(self._draws.flat.shape[:2])))
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    @property
    def chain_seconds(self) -> float:
        """The seconds of warm-up and sampling, without compilation."""
        return float(self._draws.stats["seconds"])

    def _diagnostics(self) -> dict[str, float]:
        totals = np.sum(self._draws.flat, axis=2, keepdims=True, dtype=float)
        if "log_weight" in self._draws.stats or not np.ptp(totals):
            return {"ess_bulk": 1 / np.square(self.weights).sum(), "r_hat": 1.0}
        return {name: float(value[0]) for name, value in diagnose(np.asarray(totals)).items()}

    @property
    def ess(self) -> float:
        """The effective number of draws: of the weights, or of the total count along the chains."""
        return float(self._diagnostics()["ess_bulk"])

    def summary(self) -> pd.DataFrame:
        """Summarise the posterior of each type's number of missing events."""
        counts = self.counts
        weights = self.weights
        mean = weights @ counts
        low, high = np.quantile(counts, [0.025, 0.975], 0, method="inverted_cdf", weights=weights)
        sd = np.sqrt(weights @ (counts - mean) ** 2)
        columns = {"mean": mean, "sd": sd, "2.5%": low, "97.5%": high}
        return pd.DataFrame(columns, label_index(self.labels, "type"))

    def events(self, draw: int) -> EventData:
        """Return one draw's missing events, in the form in which the observed ones came."""
        return self._events_of(draw, complete=False)

    def completed(self, draw: int) -> EventData:
        """Return one draw's missing events and the observed ones, without gaps or history."""
        return self._events_of(draw, complete=True)

    def _events_of(self, draw: int, complete: bool) -> EventData:
        if self._draws.position is None:
            raise ValueError("Only the counts were kept. Impute again with keep_events=True.")
        time, kind, sequence = (
            column.reshape(-1, column.shape[2])[draw] for column in self._draws.position
        )
        sequences = Sequences(self._observed)
        items = []
        for index, (events, whole) in enumerate(zip(sequences, sequences.wholes, strict=True)):
            in_sequence = (sequence == index) & (kind > 0)
            seen = slice(None if complete else 0)
            times = np.clip(whole.start + time[in_sequence], events.start, events.end)
            times = np.append(events.times[seen], times)
            types = np.append(events.types[seen], kind[in_sequence] - 1)
            order = np.argsort(times, kind="stable")
            blank = Events(
                [], labels=self.labels, start=events.start, end=events.end, name=events.name
            )
            columns = {"times": times[order], "types": types[order]}
            items.append(blank._replace(**columns, _clock=events._clock))
        return items[0] if isinstance(self._observed, Events) else items

    def __repr__(self) -> str:
        head = f"{self.method}: {len(self.weights):,} draws, worth {self.ess:,.0f}"
        return f"{head}\n\n{self.summary().round(2).to_string(max_rows=40)}"


def _check(result: Imputation) -> None:
    stats = result._draws.stats
    orphaned = "orphans" in stats and np.all(np.asarray(stats["orphans"])[:, -1] > 0)
    if orphaned or np.all(np.isneginf(stats.get("log_weight", 0))):
        raise ValueError(
            "Some observed event has no intensity in any draw. Give its type a positive baseline, "
            "or a link from a type that can come before it; or draw more."
        )
    diagnostics = result._diagnostics()
    count = len(result.weights)
    ess = diagnostics["ess_bulk"]
    r_hat = diagnostics["r_hat"]
    mixed = ess >= _LEAST_ESS and r_hat < 1.05
    if "log_weight" in stats and ess < min(_LEAST_ESS, count / 10):
        warn(
            f"The importance weights have collapsed: {count:,} draws are worth only "
            f"{ess:.1f}. Use method='gibbs'."
        )
    elif "log_weight" not in stats and not mixed:
        warn(
            f"The chains mix slowly: the total count has {ess:.0f} effective draws "
            f"and an R-hat of {r_hat:.2f}. Raise num_samples or thin."
        )


@in_float64
def impute(
    model: Model,
    params: Params,
    events: EventData,
    *,
    method: str = "gibbs",
    num_samples: int = 2000,
    seed: Seed = 0,
    num_chains: int = 1,
    num_warmup: int = 500,
    thin: int = 1,
    kappa: float | None = None,
    keep_events: bool = True,
    progress: bool | None = None,
) -> Imputation:
    """Draw the events in the gaps, and those of hidden types, given all the observed ones.

    Args:
        method: "gibbs" redraws whole clusters at once. "mcmc" is the sampler of Shelton et al.,
            which moves one event at a time. "importance" weights forward simulations, and suits
            only small problems.
        num_samples, num_warmup: For each chain.
        thin: Multiplies the work between two draws of "gibbs" or "mcmc".
        kappa: For "mcmc", the rate of virtual events beside real ones; 1 by default.
        keep_events: False keeps only the counts, which saves memory in a long run.

    Warns:
        FitWarning: If the weights collapse, or the chains mix too slowly for their length.

    >>> params = {"baseline": 2.0, "branching": 0.0, "decay": 1.0}
    >>> draws = impute(hp.Hawkes(), params, hp.Events([0, 1, 9], gaps=[(2, 7)]))
    >>> round(float(draws.weights @ draws.counts[:, 0]))
    10
    """
    check_model(model)
    sequences = Sequences(events)
    lengths = {"num_chains": num_chains, "num_samples": num_samples, "thin": thin}
    lengths = {name: check_count(name, value) for name, value in lengths.items()}
    lengths["num_warmup"] = check_count("num_warmup", num_warmup, least=0)
    imputer = imputer_of(model, params, sequences, method, kappa)
    labels = model.axis_labels(sequences)["type"]
    draws = run_imputer(
        imputer, sequences, len(labels), seed, **lengths, keep=keep_events, progress=progress
    )
    kept = events if isinstance(events, Events) else list(events)
    result = Imputation(labels, method, _observed=kept, _draws=draws)
    _check(result)
    return result
