"""`MarkedHawkes`: a Hawkes process whose events raise the intensities by random amounts."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import filtering
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import Latent, Scheme
from hawkes_ppl.models.hawkes import process
from hawkes_ppl.models.hawkes.mask import allowed_links, check_mask
from hawkes_ppl.models.hawkes.scales import (
    decay_limits,
    decay_prior,
    even_starts,
    exponential_influence,
    exponential_memory,
    mean_rates,
    rounding_notes,
)
from hawkes_ppl.models.hawkes.simulate import simulate
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.marked import gibbs, likelihood
from hawkes_ppl.models.marked.filter import run_filters
from hawkes_ppl.models.marked.likelihood import Data, Marks, stream_with_origins
from hawkes_ppl.models.marked.links import links_of
from hawkes_ppl.models.marked.process import causes_given, known_marks, pointwise_of
from hawkes_ppl.models.marked.simulate import dynamics_of, leftovers, simulate_paths
from hawkes_ppl.models.parameter_space import held_values
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.numerics.event_index import EventTable, build_index, table_capacity
from hawkes_ppl.numerics.sharding import first_only, shard_index


@dataclass(frozen=True, eq=False, repr=False)
class MarkedHawkes(Model):
    """The marked Hawkes process with dissimilar decays of Lim et al. (2016).

    The intensity of type m is

        baseline[m] + Σ_i initial_excitation[m, i]·exp(−decay[m, i]·(t − start))
                    + Σ jump[m]·exp(−decay[m, i]·(t − s))

    over the events of every type i at times s < t. An event's jumps are independent, with
    jump[m] ~ Gamma(jump_shape[m, i], jump_rate[m, i]). They are observed if the events have
    `jumps=`, and latent otherwise.

    Args:
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.

    >>> params = {"baseline": 1, "decay": 4, "jump_shape": 2, "jump_rate": 1}
    >>> hp.stationary_rate(MarkedHawkes(fixed={"initial_excitation": 0}), params).tolist()
    [2.0]
    """

    mask: Any = field(default=None, kw_only=True, compare=False)

    term_axis = "target"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "mask", check_mask(self.mask))

    def _allowed(self, sequences: Sequences) -> Bool[np.ndarray, "target source"]:
        return allowed_links(self.mask, len(sequences.labels))

    def _marks(self, sequences: Sequences) -> Marks:
        return likelihood.marks_of(sequences, self._allowed(sequences))

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        links = self._allowed(sequences)

        def pairs(if_absent: float, **details: Any) -> Parameter:
            forced = np.where(links, np.nan, if_absent)
            return Parameter(("target", "source"), links.shape, forced=forced, **details)

        return {
            "baseline": Parameter(("target",), links.shape[:1], "nonnegative"),
            # An absent link's decay and jump law have no effect, so any values will do.
            "decay": pairs(sequences.scales.mean, limits=decay_limits(sequences)),
            "jump_shape": pairs(1.0, limits=(1e-6, 1e8)),
            "jump_rate": pairs(1.0),
            "initial_excitation": pairs(0.0, support="nonnegative"),
        }

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        rates, marks = mean_rates(sequences), self._marks(sequences)
        priors = {
            "baseline": dist.Gamma(1.0, 1 / rates),
            "initial_excitation": dist.Gamma(1.0, np.outer(1 / rates, np.ones_like(rates))),
        }
        if marks.total is None:
            # Gamma priors as wide as these would put nearly all their weight on no excitation.
            decay = decay_prior(sequences)
            return priors | {
                "decay": decay,
                "jump_shape": dist.Gamma(2.0, 0.5),
                "jump_rate": dist.LogNormal(np.log(8 * len(rates)) - decay.loc, decay.scale + 1),
            }
        mean = _mean_jumps(marks, sequences)
        return priors | {
            "decay": dist.Gamma(1.0, 1 / (10 * len(rates) * mean)),
            "jump_shape": dist.Gamma(1.0, 0.02),
            "jump_rate": dist.Gamma(1.0, 0.02 * mean),
        }

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        marks, rates = self._marks(sequences), mean_rates(sequences)
        common = {
            "baseline": rates / 2,
            "jump_shape": 2.0,
            "initial_excitation": rates[:, None] / 9,
        }
        if marks.total is None or marks.log_total is None:
            jumps = [(s["decay"], rates[:, None] / rates.sum() / 2) for s in even_starts(sequences)]
            return [common | {"decay": d, "jump_rate": 2 / (share * d)} for d, share in jumps]
        if not np.isfinite(marks.log_total).all():
            raise ValueError(
                "Some jumps are 0, which a gamma law cannot give. If a link is absent, remove it "
                "with mask=; if small jumps were rounded to 0, give them a small positive value."
            )
        mean = _mean_jumps(marks, sequences)
        # A close approximation to the maximum-likelihood shape (Minka, 2002).
        gap = np.maximum(np.log(mean) - marks.log_total / np.maximum(marks.count, 1), 1e-8)
        shape = np.where(
            marks.count > 1, (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap), 2.0
        )
        common |= {"jump_shape": shape, "jump_rate": shape / mean}
        return [common | {"decay": mean * len(rates) * factor} for factor in (0.5, 2, 10, 100)]

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        if sequences.jumps is None:
            return ("gibbs", "nuts", "metropolis")
        return ("collapsed", "nuts", "imh", "gibbs", "metropolis", "mle", "adam")

    def _latents(self, sequences: Sequences) -> dict[str, tuple[int, ...]]:
        if sequences.jumps is not None:
            return {}
        rows = table_capacity(stream_with_origins(sequences))
        return {"standard_jumps": (len(sequences.labels), rows)}

    def _stream_to_fit(self, sequences: Sequences) -> EventTable:
        if sequences.jumps is None and not sequences.scored.all():
            raise ValueError(
                "With latent jumps, events that have a history can be scored but not fitted. "
                "Fit the history and the events as one window."
            )
        return stream_with_origins(sequences)

    def prepare(self, sequences: Sequences) -> Data:
        return Data(build_index(self._stream_to_fit(sequences)), self._marks(sequences))

    def _parts(self, sequences: Sequences, count: int) -> list[Data]:
        if sequences.jumps is None:
            raise ValueError("Latent jumps cannot be divided among devices. Leave shard out.")
        marks = self._marks(sequences)
        return [
            Data(index, first_only(marks, k)._replace(links=marks.links))
            for k, index in enumerate(shard_index(self._stream_to_fit(sequences), count))
        ]

    def log_likelihood(self, params: Params, data: Data) -> Float[Array, " target"]:
        return likelihood.log_likelihood(params, data)

    def _log_marks(self, params: Params, data: Data) -> Float[Array, " target"]:
        return likelihood.log_marks(params, data)

    def _derivatives(self, params: Params, data: Data) -> Derivatives:
        return likelihood.derivatives(params, data)

    def _by_link(self, sequences: Sequences) -> Links:
        return links_of(stream_with_origins(sequences), self._marks(sequences))

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        return gibbs.scheme(self._stream_to_fit(sequences), self._marks(sequences))

    def _particle_filter(
        self, params: Params, sequences: Sequences, keys: PRNGKeyArray, num_particles: int
    ) -> filtering.Filtered:
        return run_filters(params, self._allowed(sequences), sequences, keys, num_particles)

    def _given_jumps(
        self, params: Params, sequences: Sequences, what: str
    ) -> tuple[process.Process, EventTable]:
        own = likelihood.process_of(
            params, known_marks(sequences, self._allowed(sequences), what), np
        )
        return own, stream_with_origins(sequences)

    def _log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        marks = known_marks(sequences, self._allowed(sequences), "The likelihood in closed form")
        return pointwise_of(stream_with_origins(sequences), marks).log_likelihoods(draws)

    def _causes(self, sequences: Sequences) -> Causes:
        marks = known_marks(sequences, self._allowed(sequences), "An event's cause")
        return pointwise_of(stream_with_origins(sequences), marks).causes()

    def _causes_given(self, latent: Latent, sequences: Sequences) -> Causes:
        return causes_given(latent["log_jumps"], sequences, self._marks(sequences))

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        own, stream = self._given_jumps(params, Sequences(events), "The intensity")
        return process.intensity([own], stream, at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        own, stream = self._given_jumps(params, sequences, "The compensator")
        return process.compensator([own], stream)

    def memory(self, params: Params) -> float:
        return exponential_memory(self.branching(params), params["decay"])

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        return exponential_influence(self.branching(params), params["decay"], lags)

    def _parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        return process.parents(*self._given_jumps(params, Sequences(events), "A parent"), key)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        allowed = self._allowed(Sequences(window))
        dynamics = dynamics_of(params, allowed, leftovers([params], allowed, window)[0])
        return simulate(dynamics, window, rng, method, max_events, partial(self._parents, params))

    def _simulate_paths(
        self,
        draws: Params,
        window: Events,
        rng: np.random.Generator,
        max_events: int,
        **options: Any,
    ) -> Paths:
        return simulate_paths(draws, self._allowed(Sequences(window)), window, rng, max_events)

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        links = allowed_links(self.mask, params["baseline"].shape[-1])
        return links * params["jump_shape"] / (params["jump_rate"] * params["decay"])

    def _links(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        return self.branching(params), np.log(2) / params["decay"]

    def _cautions(self, sequences: Sequences) -> list[str]:
        if (
            sequences.jumps is not None
            or not np.isnan(held_values(self, sequences)["jump_shape"]).any()
        ):
            return []
        return [
            "The jumps are latent, so jump_shape is only weakly identified: its posterior, and "
            "that of jump_rate, lean on the priors. Their ratio, the mean jump, is well "
            "determined. Pass jumps= if you have them, or fix jump_shape."
        ]

    def _notes(self, params: Params, sequences: Sequences) -> list[str]:
        return rounding_notes(self.branching(params), params["decay"], sequences)


def _mean_jumps(marks: Marks, sequences: Sequences) -> Float[np.ndarray, "target source"]:
    """Each pair's mean observed jump, or the mean rate of events where there is none."""
    assert marks.total is not None
    return np.where(
        marks.total > 0, marks.total / np.maximum(marks.count, 1), sequences.scales.mean
    )
