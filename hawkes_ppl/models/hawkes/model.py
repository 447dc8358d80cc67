"""`Hawkes`: the linear, multitype Hawkes process."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.blocks import Scheme
from hawkes_ppl.models.hawkes import em, gibbs, likelihood, process, search
from hawkes_ppl.models.hawkes.dynamics import Dynamics
from hawkes_ppl.models.hawkes.likelihood import Rates, rates_of
from hawkes_ppl.models.hawkes.links import allowed_links, check_mask
from hawkes_ppl.models.hawkes.scales import (
    decay_limits,
    even_starts,
    exponential_influence,
    exponential_memory,
    linear_priors,
    rounding_notes,
)
from hawkes_ppl.models.hawkes.simulate import simulate
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.protocol import Derivatives, Model
from hawkes_ppl.numerics.layout import Layout, lay_out

_DECAY_DIMS = {"pair": ("target", "source"), "target": ("target",), "shared": ()}


@dataclass(frozen=True, eq=False, repr=False)
class Hawkes(Model):
    """Events that raise the rate of later events.

    The intensity of type m is

        baseline[m] + Σ branching[m, i]·decay[m, i]·exp(−decay[m, i]·(t − s))

    over the events of every type i at times s < t. So `branching[m, i]` is the expected number of
    type-m events that one type-i event causes directly.

    Args:
        kernel: The shape of the excitation.
        decay: Learn one for each "pair" of types, one for each "target", or one "shared" by all.
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.

    >>> Hawkes(decay="shared", fixed={"decay": 2.0})
    Hawkes(decay='shared', fixed={'decay': 2.0})
    """

    kernel: Literal["exponential"] = "exponential"
    decay: Literal["pair", "target", "shared"] = "pair"
    mask: Any = field(default=None, kw_only=True, compare=False)

    term_axis = "target"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, ["exponential"])
        if not isinstance(self.decay, str):
            raise ValueError(
                f"decay={self.decay!r} must say how decays are shared: 'pair', 'target' or "
                "'shared'. To give the decay a value, pass fixed={'decay': ...}."
            )
        check_choice("decay", self.decay, _DECAY_DIMS)
        object.__setattr__(self, "mask", check_mask(self.mask))

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        size, scales = len(sequences.labels), sequences.scales
        links, dims = allowed_links(self.mask, size), _DECAY_DIMS[self.decay]
        return {
            "baseline": Parameter(("target",), (size,), "nonnegative"),
            "branching": Parameter(
                ("target", "source"), links.shape, "nonnegative", forced=np.where(links, np.nan, 0)
            ),
            "decay": Parameter(
                dims,
                (size,) * len(dims),
                limits=decay_limits(sequences),
                # An absent link's decay has no effect, so any value will do.
                forced=np.where(links, np.nan, scales.mean) if self.decay == "pair" else np.nan,
            ),
        }

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        return linear_priors(sequences)

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        return even_starts(sequences)

    def restarts(self, params: Params, data: Layout, sequences: Sequences) -> list[Params]:
        movable = np.isnan(self.held(sequences)["decay"])
        if movable.size != len(sequences.labels) ** 2 or not movable.any():
            return []
        rates = rates_of(params)
        moved = search.moved_links(
            rates, data, sequences.scales, movable.reshape(rates.decay.shape)
        )
        return [_params(rates, params) for rates in moved]

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return ("nuts", "gibbs", "metropolis", "mle", "em", "adam")

    def prepare(self, sequences: Sequences) -> Layout:
        return lay_out(process.stream_of(sequences))

    def log_likelihood(self, params: Params, data: Layout) -> Float[Array, " target"]:
        return likelihood.log_likelihood(rates_of(params), data)

    def derivatives(self, params: Params, data: Layout) -> Derivatives:
        value, gradient, hessian = likelihood.expand(rates_of(params), data, 2)
        assert gradient is not None
        assert hessian is not None
        return Derivatives(value, jnp.column_stack(gradient), hessian)

    def em_step(
        self, params: Params, data: Layout, free: Params, priors: Any
    ) -> tuple[Params, Array]:
        rates, value = em.em_step(rates_of(params), data)
        return _params(rates, params), value

    def gibbs_scheme(self, sequences: Sequences) -> Scheme:
        return Scheme(gibbs.BLOCKS, gibbs.prepare(process.stream_of(sequences)))

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return process.intensity(_process(params), process.stream_of(Sequences(events)), at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.compensator(_process(params), process.stream_of(sequences))

    def memory(self, params: Params) -> float:
        return exponential_memory(params["branching"], rates_of(params).decay)

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        shared = [1] * (2 - len(_DECAY_DIMS[self.decay]))
        decay = params["decay"].reshape(*params["decay"].shape, *shared)
        return exponential_influence(params["branching"], decay, lags)

    def parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        return process.parents(_process(params), process.stream_of(Sequences(events)), key)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        own, past = _process(params), process.stream_of(Sequences(window))
        dynamics = Dynamics(*own, process.excitation_at_start(own, past))
        return simulate(dynamics, window, rng, method, max_events, partial(self.parents, params))

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        return params["branching"]

    def notes(self, params: Params, sequences: Sequences) -> list[str]:
        return rounding_notes(params["branching"], rates_of(params).decay, sequences)


def _params(rates: Rates, like: Params) -> Params:
    return rates._asdict() | {"decay": rates.decay.reshape(like["decay"].shape)}


def _process(params: Params) -> process.Process:
    decay = np.asarray(rates_of(params).decay)
    return process.Process(params["baseline"], params["branching"] * decay, decay)
