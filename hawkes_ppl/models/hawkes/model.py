"""`Hawkes`: the linear, multitype Hawkes process."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.errors import check_choice, check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import spike_and_slab
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities import Derivatives
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.filtering import Filtered
from hawkes_ppl.models.gibbs_blocks import Imputer, Latent, Scheme
from hawkes_ppl.models.hawkes import em, gibbs, mixture, process, search, varying
from hawkes_ppl.models.hawkes.baselines import Baseline
from hawkes_ppl.models.hawkes.broods import brood_of
from hawkes_ppl.models.hawkes.clusters import Brood, grow, grow_paths
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.kernels import KERNELS, Kernel
from hawkes_ppl.models.hawkes.likelihood import rates_of
from hawkes_ppl.models.hawkes.links import links_of
from hawkes_ppl.models.hawkes.mask import allowed_links, check_mask
from hawkes_ppl.models.hawkes.missing import gibbs as joint
from hawkes_ppl.models.hawkes.missing import hidden, imputers, start
from hawkes_ppl.models.hawkes.missing.filter import run_filters
from hawkes_ppl.models.hawkes.missing.scene import Law, completed, scene_of, with_hidden
from hawkes_ppl.models.hawkes.pointwise import Pointwise
from hawkes_ppl.models.hawkes.scales import (
    even_starts,
    exponential_memory,
    linear_priors,
    rounding_notes,
)
from hawkes_ppl.models.hawkes.simulate import simulate
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameter_space import held_values
from hawkes_ppl.models.parameters import Parameter, Params, overlay, stack
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.sharding import shard_index

_DECAY_DIMS = {"pair": ("target", "source"), "target": ("target",), "shared": ()}
_SCOUTS = 64  # particles, to choose among the starts where events are missing


@dataclass(frozen=True, eq=False, repr=False)
class Hawkes(Model):
    """Events that raise the rate of later events.

    The intensity of type m is

        baseline[m] + Σ branching[m, i]·kernel[m, i](t − s)

    over the events of every type i at times s < t. A kernel is a density, so `branching[m, i]` is
    the expected number of type-m events that one type-i event causes directly.

    Args:
        kernel: "exponential" is decay·exp(−decay·s), and "power-law" is
            (exponent − 1)/scale·(1 + s/scale)^−exponent.
        decay: Learn a kernel for each "pair" of types, one for each "target", or one "shared".
        baseline: `Piecewise`, `Periodic` or `LogLinear`, for a baseline that varies with time.
        hidden: The number of further types that are never observed. They come last on every axis.
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        links: "sparse" is a spike-and-slab prior. Each link is present with the probability
            `link_density`, and its branching then has the prior `priors["branching"]`. An absent
            link's branching is exactly 0.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.

    >>> Hawkes(decay="shared", fixed={"decay": 2.0})
    Hawkes(decay='shared', fixed={'decay': 2.0})
    """

    kernel: Literal["exponential", "power-law"] = "exponential"
    decay: Literal["pair", "target", "shared"] = "pair"
    baseline: Baseline | None = field(default=None, kw_only=True, compare=False)
    hidden: int = field(default=0, kw_only=True)
    mask: Any = field(default=None, kw_only=True, compare=False)
    links: Literal["dense", "sparse"] = field(default="dense", kw_only=True)

    term_axis = "target"
    _handles_gaps = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        if not isinstance(self.decay, str):
            raise ValueError(
                f"decay={self.decay!r} must say how decays are shared: 'pair', 'target' or "
                "'shared'. To give the decay a value, pass fixed={'decay': ...}."
            )
        check_choice("decay", self.decay, _DECAY_DIMS)
        check_choice("links", self.links, ["dense", "sparse"])
        object.__setattr__(self, "hidden", check_count("hidden", self.hidden, least=0))
        object.__setattr__(self, "mask", check_mask(self.mask))
        if self._sparse:
            spike_and_slab.check_density(self.priors or {}, self.fixed or {})
        if not isinstance(self.baseline, Baseline | None):
            raise TypeError(
                "baseline must be hp.Piecewise, hp.Periodic or hp.LogLinear, not "
                f"{self.baseline!r}. To give the baseline a value, pass fixed={{'baseline': ...}}."
            )

    def _bind(self, sequences: Sequences) -> Model:
        if self.baseline is None:
            return self
        settled = self.baseline._bind(sequences)
        varying.check_lengths(settled, sequences)
        return self if settled is self.baseline else replace(self, baseline=settled)

    @property
    def _kernel(self) -> Kernel:
        return KERNELS[self.kernel]

    @property
    def _symmetric(self) -> bool:  # type: ignore[override]
        """Hidden types can swap their roles."""
        return self.hidden > 1

    @property
    def _sparse(self) -> bool:  # type: ignore[override]
        return self.links == "sparse"

    def _allowed(self, sequences: Sequences) -> Bool[np.ndarray, "target source"]:
        return allowed_links(self.mask, len(sequences.labels) + self.hidden)

    def _sizes(self, shapes: Any) -> tuple[int, int]:
        return max(super()._sizes(shapes)[0] - self.hidden, 1), 0

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        own = {} if self.baseline is None else {self.baseline._axis: self.baseline._labels()}
        return super().axis_labels(with_hidden(sequences, self.hidden)) | own

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        links, dims, kernel = self._allowed(sequences), _DECAY_DIMS[self.decay], self._kernel
        parameters = varying.parameters(self.baseline, len(links)) | {
            "branching": Parameter(
                ("target", "source"), links.shape, "nonnegative", forced=np.where(links, np.nan, 0)
            ),
        }
        for name, details in kernel.details(sequences).items():
            # An absent link's kernel has no effect, so any one will do.
            idle = kernel.like(sequences.scales.mean)[name]
            forced = np.where(links, np.nan, idle) if self.decay == "pair" else np.nan
            parameters[name] = Parameter(dims, links.shape[: len(dims)], forced=forced, **details)
        return parameters | (spike_and_slab.PARAMETERS if self._sparse else {})

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        wide = with_hidden(sequences, self.hidden)
        priors = linear_priors(wide)
        own = varying.priors(self.baseline, priors["baseline"])
        own["branching"] = hidden.calm(priors["branching"], wide)
        own |= spike_and_slab.default_priors(len(wide.counts)) if self._sparse else {}
        return own | self._kernel.priors(sequences)

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        wide = with_hidden(sequences, self.hidden)
        starts = [each | self._kernel.like(each.pop("decay")) for each in even_starts(wide)]
        if not self._has_missing(sequences):
            starts = [each | varying.start(self.baseline, each["baseline"]) for each in starts]
            starts = [each | {spike_and_slab.DENSITY: 0.5} for each in starts]
            return starts if self.kernel == "exponential" else starts[::-2]
        held, shared = held_values(self, sequences), hidden.woken(starts[0], wide, rng)
        starts = [each | {"branching": shared} for each in starts]
        starts = [{n: overlay(np.full(x.shape, s[n]), x) for n, x in held.items()} for s in starts]
        keys = jax.random.key(0)[None]
        scores = [self._particle_filter(each, sequences, keys, _SCOUTS)[0][0] for each in starts]
        return [starts[int(np.argmax(scores))]]

    def _restarts(
        self,
        params: Params,
        data: EventIndex,
        sequences: Sequences,
        penalty: float = 0.0,
        least_gain: float = 1e-4,
    ) -> list[Params]:
        if self.kernel != "exponential":
            return []
        movable, rates = (
            np.isnan(held_values(self, sequences)["decay"]),
            rates_of(self._in_cells(params)),
        )
        if movable.size != len(sequences.labels) ** 2 or not movable.any():
            return []
        moved = search.moved_links(
            rates, data, sequences.scales, movable.reshape(rates.decay.shape), penalty, least_gain
        )
        return [
            params | {"branching": each.branching, "decay": each.decay.reshape(movable.shape)}
            for each in moved
        ]

    def _in_cells(self, params: Params) -> Params:
        """With the baseline's value in each of its cells."""
        design = None if self.baseline is None else self.baseline._design()
        return params | {"baseline": varying.rates(params, design, np)}

    def _has_missing(self, sequences: Sequences) -> bool:
        missing = self.hidden > 0 or sequences.has_gaps
        if missing and self.baseline is not None:
            raise ValueError(
                "With gaps or hidden types the baseline must be constant. Leave baseline= out, or "
                "pass the stretches between the gaps as a list of sequences."
            )
        return missing

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        if self._sparse and self._has_missing(sequences):
            raise ValueError(
                "links='sparse' needs complete data. With gaps or hidden types use links='dense', "
                "and method='mcem' with penalty= for a sparse estimate."
            )
        if self._sparse:
            return ("collapsed",)
        if self._has_missing(sequences):
            return ("gibbs", "mcem", "metropolis")
        if self.baseline is not None and self.baseline._design() is not None:
            return ("collapsed", "nuts", "imh", "mle", "adam")
        if self.baseline is not None and self.kernel != "exponential":
            return ("collapsed", "nuts", "imh", "mle", "em", "adam")
        return ("collapsed", "nuts", "imh", "gibbs", "metropolis", "mle", "em", "adam", "mcem")

    def _stream(self, sequences: Sequences, what: str) -> EventTable:
        if self._has_missing(sequences):
            raise ValueError(
                f"{what} depends on the events that were not observed. Fit with method='gibbs' or "
                "'mcem', or draw them with hp.impute, and pass its .completed(draw) to a model "
                "without hidden=."
            )
        cells = None if self.baseline is None else varying.cells_of(self.baseline, sequences)
        return process.stream_of(sequences)._replace(cells=cells)

    def _fingerprint(self, sequences: Sequences) -> Any:
        return None if self.baseline is None else varying.cells_of(self.baseline, sequences)

    def _memory_bytes(self, sequences: Sequences, method: str | None) -> float:
        if self.kernel != "exponential" or self._has_missing(sequences):
            return super()._memory_bytes(sequences, method)
        events, types = len(sequences.times), len(sequences.labels)
        lanes = 1 if self.decay == "shared" else types
        # A sweep holds all the targets' tables. Beyond some size the likelihood holds just one.
        sweeps = method in ("gibbs", "metropolis", "mcem")
        each = 170.0 + sweeps * (250 + 20 * lanes) + 500 * (types >= 64 and lanes == 1)
        return events * each + min(25.0 * events * types, 0.8e9)

    def _linear(self, params: Params, index: EventIndex) -> mixture.Linear:
        baseline = varying.rates(params, index.covariates)
        return mixture.linear_of(self._kernel, params)._replace(baseline=baseline)

    def _pointwise(self, sequences: Sequences, what: str) -> Pointwise:
        def linear(params: Params) -> mixture.Linear:
            return mixture.linear_of(self._kernel, self._in_cells(params))

        return Pointwise(self._kernel, self._stream(sequences, what), linear)

    def prepare(self, sequences: Sequences) -> EventIndex:
        stream = self._stream(sequences, "The likelihood in closed form")
        return mixture.prepare(
            self._kernel, stream, self.decay == "shared" or stream.num_types == 1
        )

    def _parts(self, sequences: Sequences, count: int) -> list[EventIndex]:
        return shard_index(self._stream(sequences, "The likelihood in closed form"), count)

    def log_likelihood(self, params: Params, data: EventIndex) -> Float[Array, " target"]:
        return mixture.log_likelihood(self._kernel)(self._linear(params, data), data)

    def _log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        return self._pointwise(sequences, "The likelihood in closed form").log_likelihoods(draws)

    def _causes(self, sequences: Sequences) -> Causes:
        return self._pointwise(sequences, "An event's cause").causes()

    def _causes_given(self, latent: Latent, sequences: Sequences) -> Causes:
        stream, real = completed(with_hidden(sequences, self.hidden), latent["missing"])
        return Pointwise(self._kernel, stream, partial(mixture.linear_of, self._kernel)).causes(
            real
        )

    def _derivatives(self, params: Params, data: EventIndex) -> Derivatives:
        value, gradient, hessian = mixture.expand(self._kernel, self._linear(params, data), data, 2)
        if data.targets.cell is not None:
            found = varying.derivatives(params, data.covariates, value, gradient, hessian)
        else:
            found = Derivatives(value, jnp.column_stack(jax.tree.leaves(gradient)), hessian)
        return found.padded(1) if self._sparse else found

    def _by_link(self, sequences: Sequences) -> Links:
        stream = self._stream(sequences, "The likelihood in closed form")
        links = links_of(self._kernel, stream, self.decay == "shared")
        if not self._sparse:
            return links
        free = np.isnan(held_values(self, sequences)["branching"])
        return links._replace(others=spike_and_slab.scheme(free))

    def _em_step(
        self, params: Params, data: EventIndex, free: Params, priors: Any
    ) -> tuple[Params, Array]:
        return em.em_step(self._kernel, params, data, free)

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        return self._scheme_from(None, sequences)

    def _scheme_from(self, params: Params | None, sequences: Sequences) -> Scheme:
        missing = self._has_missing(sequences)
        if "gibbs" not in self.methods(sequences):
            raise ValueError(f"{self!r} has no branching Gibbs sampler. Use 'collapsed'.")
        if self.kernel == "exponential" and not missing:
            return Scheme(gibbs.BLOCKS, gibbs.prepare(self._stream(sequences, "A sweep")))
        if missing and any(events.history is not None for events in sequences):
            raise ValueError(
                "With gaps or hidden types, events that have a history can be scored but not "
                "fitted. Fit the history and the events as one window."
            )
        wide = with_hidden(sequences, self.hidden)
        scene = scene_of(wide, self._allowed(sequences), sequences._room)
        # With no events of its own at first, a type that is never seen would lose all its effects.
        law = Law.of(self._kernel, params) if params and wide.unseen.any() else None
        least = max(sequences._capacity, sequences._room)
        return joint.scheme(
            self._kernel, scene, start.buffer_at_mean_rates(scene, wide, least, law)
        )

    def _imputer(self, params: Params, sequences: Sequences, method: str, kappa: Any) -> Imputer:
        if not self._has_missing(sequences):
            raise ValueError("Nothing is missing. Give the events gaps=, or the model hidden=.")
        scene = scene_of(with_hidden(sequences, self.hidden), params["branching"] > 0)
        return imputers.imputer(
            Law.of(self._kernel, params), scene, method, kappa, sequences._capacity
        )

    def _particle_filter(
        self, params: Params, sequences: Sequences, keys: PRNGKeyArray, num_particles: int
    ) -> Filtered:
        terms = mixture.terms(self._kernel, params, 1 / sequences.scales.slowest)
        wide, law = with_hidden(sequences, self.hidden), Law.of(self._kernel, params)
        # On the host an explosion shows in a moment.
        start.descendants(law, scene_of(wide, params["branching"] > 0), np.random.default_rng(0))
        return run_filters(terms, wide, keys, num_particles)

    def _identified(self, params: Params, sequences: Sequences) -> dict[str, np.ndarray]:
        return hidden.identified(params, sequences.labels, self._kernel.names)

    def _excitation(self, params: Params, horizon: float) -> list[process.Process]:
        """The processes that add up to this one, less any baseline that varies."""
        if self.baseline is not None:
            params = params | {"baseline": np.zeros(len(params["baseline"]))}
        return mixture.processes(self._kernel, params, horizon)

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        stream = self._stream(Sequences(events), "The intensity")
        horizon = at.max(initial=events.end) - events.start
        rates = process.intensity(self._excitation(params, horizon), stream, at)
        if self.baseline is None or not len(at):
            return rates
        own = varying.profile(self.baseline, params, events, at.min(), at.max())
        return rates + own.rates[:, own.locate(at)].T

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        terms = self._excitation(params, 1 / sequences.scales.slowest)
        spent = process.compensator(terms, self._stream(sequences, "The compensator"))
        return spent + (varying.integrals(self.baseline, params, sequences) if self.baseline else 0)

    def _at_once(self, params: Params) -> np.ndarray:
        """The kernels at the lag 0, which is the decay of an exponential one."""
        return np.exp(self._kernel.log_density(mixture.shape_of(self._kernel, params), 0.0, np))

    def memory(self, params: Params) -> float:
        return exponential_memory(params["branching"], self._at_once(params))

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        axes = (..., *[None] * (3 - len(_DECAY_DIMS[self.decay])))
        shape = {name: params[name][axes] for name in self._kernel.names}
        return params["branching"][..., None] * np.exp(self._kernel.log_density(shape, lags, np))

    def _parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        sequences = Sequences(events)
        stream = self._stream(sequences, "A parent")
        if self.kernel == "exponential":
            return process.parents(_process(self._in_cells(params)), stream, key)
        if self.baseline is not None:
            raise ValueError("Under this kernel and baseline, use fit.attribution() for parents.")
        scene = scene_of(sequences, params["branching"] > 0)
        return imputers.observed_parents(key, Law.of(self._kernel, params), scene)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        past, wide = Sequences(window), self._widened(window)
        if not self._has_missing(past) and self.kernel == "exponential" and self.baseline is None:
            own = _process(params)
            dynamics = Dynamics(*own, process.excitation_at_start(own, process.stream_of(past)))
            draw_parents = partial(self._parents, params)
            return simulate(dynamics, window, rng, method, max_events, draw_parents)
        if self.hidden and window.history is None:
            whole = Hawkes(self.kernel, self.decay).simulate(params, wide, rng, method, max_events)
        else:
            check_choice(f"method for {self!r}", method or "cluster", ["cluster"])
            whole = grow(self._brood(stack([params]), window, rng), wide, rng, max_events)
        return hidden.without_hidden(whole, window) if self.hidden else whole

    def _widened(self, window: Events) -> Events:
        return window._replace(labels=self.axis_labels(Sequences(window))["type"])

    def _brood(self, draws: Params, window: Events, rng: np.random.Generator) -> Brood:
        past = None if window.history is None else Sequences(window.history)
        unseen = with_hidden(past, self.hidden) if past and self._has_missing(past) else None
        return brood_of(self._kernel, self.baseline, draws, window, unseen, rng)

    def _simulate_paths(
        self,
        draws: Params,
        window: Events,
        rng: np.random.Generator,
        max_events: int,
        **options: Any,
    ) -> Paths:
        paths = grow_paths(self._brood(draws, window, rng), window, rng, max_events)
        return paths.where(paths.types < len(window.labels)) if self.hidden else paths

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        return params["branching"]

    def _links(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        halves = self._kernel.lag(mixture.shape_of(self._kernel, params), -np.log(2), np)
        return params["branching"], np.broadcast_to(halves, params["branching"].shape)

    def _simpler(self, sequences: Sequences) -> str:
        if self.decay == "pair" and len(sequences.labels) > 1:
            return "pass decay='shared': the data say little about the kernel of a weak link"
        return super()._simpler(sequences)

    def _notes(self, params: Params, sequences: Sequences) -> list[str]:
        weak = (
            "Hidden types are only weakly identified: few events with strong effects look much "
            "like many with weak ones. Judge them by held-out scores."
        )
        rounding = rounding_notes(params["branching"], self._at_once(params), sequences)
        return rounding + [weak] * (self.hidden > 0)


def _process(params: Params) -> process.Process:
    decay = np.asarray(rates_of(params).decay)
    return process.Process(params["baseline"], params["branching"] * decay, decay)
