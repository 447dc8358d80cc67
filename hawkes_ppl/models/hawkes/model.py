"""`Hawkes`: the linear, multitype Hawkes process."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hawkes_ppl.errors import check_choice, check_count
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.blocks import Imputer, Scheme
from hawkes_ppl.models.hawkes import em, gibbs, mixture, process, search
from hawkes_ppl.models.hawkes.clusters import simulate_with_kernel
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.kernels import KERNELS, Kernel
from hawkes_ppl.models.hawkes.likelihood import rates_of
from hawkes_ppl.models.hawkes.links import allowed_links, check_mask
from hawkes_ppl.models.hawkes.missing import gibbs as joint
from hawkes_ppl.models.hawkes.missing import hidden, imputers, start
from hawkes_ppl.models.hawkes.missing.filter import run_filters
from hawkes_ppl.models.hawkes.missing.scene import Law, scene_of, with_hidden
from hawkes_ppl.models.hawkes.scales import (
    even_starts,
    exponential_memory,
    linear_priors,
    rounding_notes,
)
from hawkes_ppl.models.hawkes.simulate import simulate
from hawkes_ppl.models.parameters import Parameter, Params, overlay
from hawkes_ppl.models.protocol import Derivatives, Model
from hawkes_ppl.numerics.layout import Layout, Stream, lay_out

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
        hidden: The number of further types that are never observed. They come last on every axis.
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.

    >>> Hawkes(decay="shared", fixed={"decay": 2.0})
    Hawkes(decay='shared', fixed={'decay': 2.0})
    """

    kernel: Literal["exponential", "power-law"] = "exponential"
    decay: Literal["pair", "target", "shared"] = "pair"
    hidden: int = field(default=0, kw_only=True)
    mask: Any = field(default=None, kw_only=True, compare=False)

    term_axis = "target"
    handles_gaps = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        if not isinstance(self.decay, str):
            raise ValueError(
                f"decay={self.decay!r} must say how decays are shared: 'pair', 'target' or "
                "'shared'. To give the decay a value, pass fixed={'decay': ...}."
            )
        check_choice("decay", self.decay, _DECAY_DIMS)
        object.__setattr__(self, "hidden", check_count("hidden", self.hidden, least=0))
        object.__setattr__(self, "mask", check_mask(self.mask))

    @property
    def _kernel(self) -> Kernel:
        return KERNELS[self.kernel]

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        """Hidden types can swap their roles."""
        return self.hidden > 1

    def _links(self, sequences: Sequences) -> Bool[np.ndarray, "target source"]:
        return allowed_links(self.mask, len(sequences.labels) + self.hidden)

    def sizes(self, shapes: Any) -> tuple[int, int]:
        return max(super().sizes(shapes)[0] - self.hidden, 1), 0

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        return super().axis_labels(with_hidden(sequences, self.hidden))

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        links, dims, kernel = self._links(sequences), _DECAY_DIMS[self.decay], self._kernel
        parameters = {
            "baseline": Parameter(("target",), (len(links),), "nonnegative"),
            "branching": Parameter(
                ("target", "source"), links.shape, "nonnegative", forced=np.where(links, np.nan, 0)
            ),
        }
        for name, details in kernel.details(sequences).items():
            # An absent link's kernel has no effect, so any one will do.
            idle = kernel.like(sequences.scales.mean)[name]
            forced = np.where(links, np.nan, idle) if self.decay == "pair" else np.nan
            parameters[name] = Parameter(dims, links.shape[: len(dims)], forced=forced, **details)
        return parameters

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        wide = with_hidden(sequences, self.hidden)
        priors = linear_priors(wide)
        linear = {
            "baseline": priors["baseline"],
            "branching": hidden.calm(priors["branching"], wide),
        }
        return linear | self._kernel.priors(sequences)

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        wide = with_hidden(sequences, self.hidden)
        starts = [each | self._kernel.like(each.pop("decay")) for each in even_starts(wide)]
        if not self.has_missing(sequences):
            return starts if self.kernel == "exponential" else starts[::-2]
        held, shared = self.held(sequences), hidden.woken(starts[0], wide, rng)["branching"]
        starts = [each | {"branching": shared} for each in starts]
        starts = [{n: overlay(np.full(x.shape, s[n]), x) for n, x in held.items()} for s in starts]
        keys = jax.random.key(0)[None]
        scores = [self.particle_filter(each, sequences, keys, _SCOUTS)[0][0] for each in starts]
        return [starts[int(np.argmax(scores))]]

    def restarts(self, params: Params, data: Layout, sequences: Sequences) -> list[Params]:
        if self.kernel != "exponential":
            return []
        movable, rates = np.isnan(self.held(sequences)["decay"]), rates_of(params)
        if movable.size != len(sequences.labels) ** 2 or not movable.any():
            return []
        moved = search.moved_links(
            rates, data, sequences.scales, movable.reshape(rates.decay.shape)
        )
        return [each._asdict() | {"decay": each.decay.reshape(movable.shape)} for each in moved]

    def has_missing(self, sequences: Sequences) -> bool:
        return self.hidden > 0 or sequences.has_gaps

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        if self.has_missing(sequences):
            return ("gibbs", "mcem", "metropolis")
        return ("nuts", "gibbs", "metropolis", "mle", "em", "adam", "mcem")

    def _stream(self, sequences: Sequences, what: str) -> Stream:
        if self.has_missing(sequences):
            raise ValueError(
                f"{what} depends on the events that were not observed. Fit with method='gibbs' or "
                "'mcem', or draw them with hp.impute, and pass its .completed(draw) to a model "
                "without hidden=."
            )
        return process.stream_of(sequences)

    def prepare(self, sequences: Sequences) -> Layout:
        return lay_out(self._stream(sequences, "The likelihood in closed form"))

    def log_likelihood(self, params: Params, data: Layout) -> Float[Array, " target"]:
        return mixture.log_likelihood(self._kernel)(mixture.linear_of(self._kernel, params), data)

    def derivatives(self, params: Params, data: Layout) -> Derivatives:
        linear = mixture.linear_of(self._kernel, params)
        value, gradient, hessian = mixture.expand(self._kernel, linear, data, 2)
        return Derivatives(value, jnp.column_stack(jax.tree.leaves(gradient)), hessian)

    def em_step(
        self, params: Params, data: Layout, free: Params, priors: Any
    ) -> tuple[Params, Array]:
        return em.em_step(self._kernel, params, data, free)

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        missing = self.has_missing(sequences)
        if self.kernel == "exponential" and not missing:
            return Scheme(gibbs.BLOCKS, gibbs.prepare(process.stream_of(sequences)))
        if missing and any(events.history is not None for events in sequences):
            raise ValueError(
                "With gaps or hidden types, events that have a history can be scored but not "
                "fitted. Fit the history and the events as one window."
            )
        wide = with_hidden(sequences, self.hidden)
        scene = scene_of(wide, self._links(sequences), sequences.room)
        return joint.scheme(
            self._kernel,
            scene,
            start.buffer_at_mean_rates(scene, wide, max(sequences.capacity, sequences.room)),
        )

    def imputer(self, params: Params, sequences: Sequences, method: str, kappa: Any) -> Imputer:
        if not self.has_missing(sequences):
            raise ValueError("Nothing is missing. Give the events gaps=, or the model hidden=.")
        scene = scene_of(with_hidden(sequences, self.hidden), params["branching"] > 0)
        return imputers.imputer(
            Law.of(self._kernel, params), scene, method, kappa, sequences.capacity
        )

    def particle_filter(
        self, params: Params, sequences: Sequences, keys: PRNGKeyArray, num_particles: int
    ) -> tuple[np.ndarray, np.ndarray]:
        terms = mixture.terms(self._kernel, params, 1 / sequences.scales.slowest)
        wide, law = with_hidden(sequences, self.hidden), Law.of(self._kernel, params)
        # On the host an explosion shows in a moment.
        start.descendants(law, scene_of(wide, params["branching"] > 0), np.random.default_rng(0))
        return run_filters(terms, wide, keys, num_particles)

    def identified(self, params: Params, sequences: Sequences) -> dict[str, np.ndarray]:
        return hidden.identified(params, sequences.labels, self._kernel.names)

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        stream = self._stream(Sequences(events), "The intensity")
        horizon = at.max(initial=events.end) - events.start
        return process.intensity(mixture.processes(self._kernel, params, horizon), stream, at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        terms = mixture.processes(self._kernel, params, 1 / sequences.scales.slowest)
        return process.compensator(terms, self._stream(sequences, "The compensator"))

    def _at_once(self, params: Params) -> np.ndarray:
        """The kernels at the lag 0, which is the decay of an exponential one."""
        return np.exp(self._kernel.log_density(mixture.shape_of(self._kernel, params), 0.0, np))

    def memory(self, params: Params) -> float:
        return exponential_memory(params["branching"], self._at_once(params))

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        axes = (..., *[None] * (3 - len(_DECAY_DIMS[self.decay])))
        shape = {name: params[name][axes] for name in self._kernel.names}
        return params["branching"][..., None] * np.exp(self._kernel.log_density(shape, lags, np))

    def parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        sequences = Sequences(events)
        stream = self._stream(sequences, "A parent")
        if self.kernel == "exponential":
            return process.parents(_process(params), stream, key)
        scene = scene_of(sequences, params["branching"] > 0)
        return imputers.observed_parents(key, Law.of(self._kernel, params), scene)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        if window.history is not None:
            self._stream(Sequences(window), "What follows this history")
        if self.hidden:
            wide = window._replace(labels=self.axis_labels(Sequences(window))["type"])
            complete = Hawkes(self.kernel, self.decay).simulate(
                params, wide, rng, method, max_events
            )
            return hidden.without_hidden(complete, window)
        if self.kernel != "exponential":
            check_choice(f"method for the {self.kernel} kernel", method or "cluster", ["cluster"])
            return simulate_with_kernel(self._kernel, params, window, rng, max_events)
        own, past = _process(params), process.stream_of(Sequences(window))
        dynamics = Dynamics(*own, process.excitation_at_start(own, past))
        return simulate(dynamics, window, rng, method, max_events, partial(self.parents, params))

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        return params["branching"]

    def notes(self, params: Params, sequences: Sequences) -> list[str]:
        weak = (
            "Hidden types are only weakly identified: few events with strong effects look much "
            "like many with weak ones. Judge them by held-out scores."
        )
        rounding = rounding_notes(params["branching"], self._at_once(params), sequences)
        return rounding + [weak] * (self.hidden > 0)


def _process(params: Params) -> process.Process:
    decay = np.asarray(rates_of(params).decay)
    return process.Process(params["baseline"], params["branching"] * decay, decay)
