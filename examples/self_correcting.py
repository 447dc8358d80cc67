"""A model of one's own: the self-correcting process of Isham and Westcott (1979)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import hawkes_ppl as hp
from hawkes_ppl.models import Model, Parameter, Params, Sequences


def counts_before(events: hp.Events, at: np.ndarray, side: Any = "left") -> np.ndarray:
    """[at, type]: the events strictly before each time or, from the right, up to it."""
    each = [events.times[events.types == kind] for kind in range(len(events.labels))]
    return np.column_stack([times.searchsorted(at, side) for times in each])


def stretches(whole: hp.Events, start: float) -> dict[str, np.ndarray]:
    """From `start` to each later event in turn, and to the end, with the counts on the way."""
    knots = np.r_[start, np.maximum(whole.times, start), whole.end]
    ages = knots[1:, None] - whole.start
    counts = counts_before(whole, knots[:-1], "right")
    return {"age": ages, "length": np.diff(knots)[:, None], "count": counts}


def log_rate(params: Params, age: Any, count: Any, xp: Any = jnp) -> Any:
    return xp.log(params["rate"]) + params["strength"] * (params["rate"] * age - count)


def integrals(params: Params, parts: dict[str, Any], xp: Any = jnp) -> Any:
    growth = params["strength"] * params["rate"]
    at_end = xp.exp(log_rate(params, parts["age"], parts["count"], xp))
    return at_end * -xp.expm1(-growth * parts["length"]) / growth


@dataclass(frozen=True, eq=False, repr=False)
class SelfCorrecting(Model):
    """Each type keeps to a schedule: its intensity is rate·exp(strength·(rate·age − count))."""

    term_axis = "target"  # each type's likelihood has its own parameters, so Newton can split

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        each = Parameter(("target",), (len(sequences.labels),), "positive")
        return {"rate": each, "strength": each}

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        rates = np.maximum(sequences.counts, 1) / sequences.duration
        return {"rate": dist.LogNormal(np.log(rates), 1.0), "strength": dist.LogNormal(-2.0, 1.5)}

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        return [{"rate": np.maximum(sequences.counts, 1) / sequences.duration, "strength": 0.01}]

    def prepare(self, sequences: Sequences) -> dict[str, np.ndarray]:
        parts = []
        for events, whole in zip(sequences, sequences.wholes, strict=True):
            own = {"event_age": events.times[:, None] - whole.start}
            own["event_count"] = counts_before(whole, events.times)
            own["is_own"] = events.types[:, None] == np.arange(len(events.labels))
            parts.append(own | stretches(whole, events.start))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def log_likelihood(self, params: Params, data: dict[str, Any]) -> Any:
        logs = log_rate(params, data["event_age"], data["event_count"])
        return jnp.where(data["is_own"], logs, 0).sum(axis=0) - integrals(params, data).sum(axis=0)

    def intensity(self, params: Params, events: hp.Events, at: np.ndarray) -> np.ndarray:
        return np.exp(log_rate(params, at[:, None] - events.start, counts_before(events, at), np))

    def compensator(self, params: Params, sequences: Sequences) -> np.ndarray:
        each = [integrals(params, stretches(e, e.start), np)[:-1].cumsum(axis=0) for e in sequences]
        return np.concatenate(each)[np.arange(len(sequences.types)), sequences.types]

    def simulate(
        self, params: Params, window: hp.Events, rng: Any, method: Any, max_events: int
    ) -> hp.Events:
        past = Sequences(window)
        times = []
        types = []
        time = window.start
        counts = np.bincount(past.types, minlength=len(window.labels))
        growth = params["strength"] * params["rate"]
        while len(times) <= max_events:  # each type inverts its compensator, and the first wins
            now = log_rate(params, time - past.origins[0], counts, np)
            waits = np.logaddexp(0, np.log(growth * rng.exponential(size=len(now))) - now) / growth
            if (time := time + waits.min()) > window.end:
                return window.filled(times, types)
            times.append(time)
            types.append(waits.argmin())
            counts[types[-1]] += 1
        raise hp.TooManyEventsError(f"The simulation passed max_events={max_events:,}.")
