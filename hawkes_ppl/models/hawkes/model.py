"""`Hawkes`: the linear, multitype Hawkes process."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.hawkes import em, likelihood, process, search
from hawkes_ppl.models.hawkes.likelihood import Rates
from hawkes_ppl.models.hawkes.simulate import simulate_clusters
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
                limits=(scales.slowest / 100, scales.fastest * 100),
                # An absent link's decay has no effect, so any value will do.
                forced=np.where(links, np.nan, scales.mean) if self.decay == "pair" else np.nan,
            ),
        }

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        size, scales = len(sequences.labels), sequences.scales
        slow = np.log(scales.mean / (20 * size))
        fast = np.log(max(scales.fast, 20 * scales.mean))
        return {
            "baseline": dist.Gamma(1.0, 1 / mean_rates(sequences)),
            "branching": dist.Gamma(1.0, np.where(np.eye(size), 1.0, size - 1.0)),
            "decay": dist.LogNormal((slow + fast) / 2, (fast - slow) / 3),
        }

    def starts(self, sequences: Sequences) -> list[Params]:
        rates, scales = mean_rates(sequences), sequences.scales
        # Half of each type's events are background, and the rest come evenly from all events.
        branching = np.outer(rates / (2 * rates.sum()), sequences.counts > 0)
        return [
            {"baseline": rates / 2, "branching": branching, "decay": decay}
            for decay in search.decay_grid(10 * scales.slowest, scales.fast, 8.0)
        ]

    def restarts(self, params: Params, data: Layout, sequences: Sequences) -> list[Params]:
        movable = np.isnan(self.held(sequences)["decay"])
        if movable.size != len(sequences.labels) ** 2 or not movable.any():
            return []
        rates = _rates(params)
        moved = search.moved_links(
            rates, data, sequences.scales, movable.reshape(rates.decay.shape)
        )
        return [_params(rates, params) for rates in moved]

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return ("nuts", "mle", "em", "adam")

    def prepare(self, sequences: Sequences) -> Layout:
        return lay_out(process.stream_of(sequences))

    def log_likelihood(self, params: Params, data: Layout) -> Float[Array, " target"]:
        return likelihood.log_likelihood(_rates(params), data)

    def derivatives(self, params: Params, data: Layout) -> Derivatives:
        value, gradient, hessian = likelihood.expand(_rates(params), data, 2)
        assert gradient is not None
        assert hessian is not None
        return Derivatives(value, jnp.column_stack(gradient), hessian)

    def em_step(self, params: Params, data: Layout, free: Params) -> tuple[Params, Array]:
        rates, value = em.em_step(_rates(params), data)
        return _params(rates, params), value

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return process.intensity(_process(params), events, at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        return process.compensator(_process(params), sequences)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        check_choice("method", method or "cluster", ["cluster"])
        return simulate_clusters(_process(params), window, rng, max_events)

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        return params["branching"]

    def notes(self, params: Params, sequences: Sequences) -> list[str]:
        return rounding_notes(params["branching"], _rates(params).decay, sequences)


def _rates(params: Params) -> Rates:
    decay = params["decay"]
    decay = decay.reshape(decay.shape + (1,) * (2 - decay.ndim))
    return Rates(params["baseline"], params["branching"], decay)


def _params(rates: Rates, like: Params) -> Params:
    return rates._asdict() | {"decay": rates.decay.reshape(like["decay"].shape)}


def _process(params: Params) -> process.Process:
    decay = np.asarray(_rates(params).decay)
    return process.Process(params["baseline"], params["branching"] * decay, decay)


def mean_rates(sequences: Sequences) -> Float[np.ndarray, " type"]:
    """Each type's events in a unit of time, as if every type had occurred at least once."""
    return np.maximum(sequences.counts, 1) / (sequences.duration or 1.0)


def check_mask(mask: Any) -> Bool[np.ndarray, "target source"] | None:
    """A user's mask as a square, read-only array of booleans."""
    if mask is None:
        return None
    values = np.array(mask)
    if values.ndim != 2 or len(values) != len(values.T) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            "mask must be a square [target, source] matrix: True where a link may exist, and "
            "False where it is absent."
        )
    links = values.astype(bool)
    links.flags.writeable = False
    return links


def allowed_links(mask: np.ndarray | None, size: int) -> Bool[np.ndarray, "target source"]:
    """The mask for `size` types."""
    if mask is not None and len(mask) != size:
        raise ValueError(
            f"mask has the shape {mask.shape}, but there are {size} types. Give it a row and a "
            "column for each, in the order of events.labels."
        )
    return np.ones((size, size), bool) if mask is None else mask


def rounding_notes(branching: np.ndarray, decay: Any, sequences: Sequences) -> list[str]:
    """A note where times are rounded coarsely beside the fastest link that matters."""
    step = 1 / sequences.scales.fastest
    fastest = np.max(decay * (branching > 0.01))
    ties = np.count_nonzero(sequences.waits == 0)
    if ties <= len(sequences.waits) / 100 or fastest * step < 0.1:
        return []
    return [
        f"{ties:,} events share their time with an earlier one, and times look rounded to "
        f"{step:.3g}, which is coarse beside the fitted time scale 1/decay = {1 / fastest:.3g}. "
        "Ties do not excite each other, so faster excitation is missed. Use finer times if you can."
    ]
