"""The public linear models. Each is a choice of parts, and its fields are those of a saved fit."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.random import Generator

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.capabilities.record import Capabilities
from hawkes_ppl.models.capabilities.structure import Hierarchy
from hawkes_ppl.models.linear.baselines.base import Baseline
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.marks.gamma_jumps.part import OBSERVED_JUMPS, GammaJumps
from hawkes_ppl.models.linear.marks.productive_states import ProductiveStates
from hawkes_ppl.models.linear.marks.productivity import Productivity, as_productivity
from hawkes_ppl.models.linear.marks.states import STATES, States
from hawkes_ppl.models.linear.model import LinearHawkes
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.pooling.partial import POOLING, PartialPooling
from hawkes_ppl.models.linear.pooling.pooled_equilibrium import PooledEquilibrium
from hawkes_ppl.models.parameters import Params

KernelName = Literal["exponential", "power-law", "gamma", "lognormal", "weibull", "nonparametric"]
Sharing = Literal["pair", "target", "shared"]
LinkPrior = Literal["dense", "sparse"]
Keys = tuple[Hashable, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Hawkes(LinearHawkes):
    """Events that raise the rate of later events.

    The intensity of type m is

        baseline[m] + Σ branching[m, i]·kernel[m, i](t − s)

    over the events of every type i at times s < t. A kernel is a density, so `branching[m, i]` is
    the expected number of type-m events that one type-i event causes directly.

    Args:
        kernel: "exponential" is decay·exp(−decay·s), and "power-law" is
            (exponent − 1)/scale·(1 + s/scale)^−exponent. "gamma", "lognormal" and "weibull" have a
            delay before their peak, and "nonparametric" assumes no shape. It may also be a
            `SumOfExponentials`, a `Nonparametric` or a `hp.models.Kernel` of your own.
        latency: A known time after each event before its kernel starts.
        productivity: Let an event's magnitude scale its number of children: "exponential" by
            exp(alpha·magnitude), and "power" by magnitude^alpha. It may be a `Productivity`.
        decay: Learn a kernel for each "pair" of types, one for each "target", or one "shared".
        baseline: `Smooth`, `Piecewise`, `Periodic` or `LogLinear`, for one that varies with time.
        modulation: Any of those, as a factor on all excitation at the time of the child. The
            parameter `modulation` has its logarithm's coefficients, and `branching` is the ratio
            where it is 1. See `fit.reproduction_number()`.
        equilibrium: Whether the process was already running, and stationary, when each window
            began. By default it starts there, with no earlier events.
        hidden: The number of further types that are never observed. They come last on every axis.
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        links: "sparse" is a spike-and-slab prior. Each link is present with the probability
            `link_density`, and its branching ratio then has the prior `priors["branching"]`. An
            absent link's branching ratio is exactly 0.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free. With
            `{"baseline": 0}` each sequence is a cascade, whose first event is taken as given.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.

    >>> Hawkes(decay="shared", fixed={"decay": 2.0})
    Hawkes(decay='shared', fixed={'decay': 2.0})
    """

    kernel: KernelName | Kernel = "exponential"
    decay: Sharing = "pair"
    baseline: Baseline | None = field(default=None, kw_only=True, compare=False)
    hidden: int = field(default=0, kw_only=True)
    mask: Any = field(default=None, kw_only=True, compare=False)
    links: LinkPrior = field(default="dense", kw_only=True)
    latency: float = field(default=0.0, kw_only=True)
    productivity: Any = field(default=None, kw_only=True)
    equilibrium: bool = field(default=False, kw_only=True)
    modulation: Baseline | None = field(default=None, kw_only=True, compare=False)

    term_axis = "target"

    def _build_parts(self) -> Parts:
        parts = Parts.of(**self._keywords())
        object.__setattr__(self, "hidden", int(self.hidden))
        return parts


class _Poolable(LinearHawkes):
    """A preset whose sequences may have factors of their own."""

    def _alone(self) -> LinearHawkes:
        """Return the model of one sequence, with no factors."""
        return type(self)(**self._keywords())

    def _for_sequence(
        self, params: Params, events: Events, rng: Generator | None = None
    ) -> tuple[LinearHawkes, Params]:
        if not self._parts.pooling.names:
            return self, params
        return self._alone(), self._parts.pooling.for_sequence(params, events, rng)

    def _capabilities(self, sequences: Sequences) -> Capabilities:
        capabilities = super()._capabilities(sequences)
        pooling = self._parts.pooling
        if not isinstance(pooling, PartialPooling):
            return capabilities
        centre = self._static()._parts.pooling.centre  # type: ignore[attr-defined]
        hierarchy = Hierarchy(pooling.names, centre, pooling.match, self._for_sequence)
        return capabilities._replace(hierarchy=hierarchy)


def _with_factors(parts: Parts, shared: tuple[str, ...], keys: Keys | None) -> Parts:
    """Return the parts, with factors by sequence on the `shared` parameters."""
    pooling = PooledEquilibrium if parts.pooling.running else PartialPooling
    return parts._replace(pooling=pooling(shared, keys))


def _with_pooled_baselines(parts: Parts, pooled: bool, keys: Keys | None) -> Parts:
    """Return the parts, with factors on the sequences' baselines if they are `pooled`."""
    check_choice("pooled", pooled, [True, False])
    return _with_factors(parts, ("baseline",), keys) if pooled else parts


@dataclass(frozen=True, eq=False, repr=False)
class PooledHawkes(_Poolable):
    """`Hawkes` for many related sequences, such as patients or trading days.

    The sequence s has the baseline `baseline[m]·baseline_factor[s, m]`. The factors are log-normal
    with the median 1, and their logarithms have the standard deviation `baseline_spread[m]`,
    which is learned. So a short sequence is shrunk toward the others, and a long one hardly is.

    Args:
        kernel, decay, baseline, mask, links, latency, productivity: As for `Hawkes`.
        equilibrium: As for `Hawkes`, without `own_branching`.
        own_branching: Whether the branching matrix has factors too: `branching_factor[s, m, i]`,
            with one `branching_spread`.
        sequences: What tells the sequences apart. A fit fills it in: with their names, where they
            have any.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.

    >>> params = {"baseline": 1, "branching": 0, "decay": 1, "baseline_spread": 0.5}
    >>> params["baseline_factor"] = [[1.0], [3.0]]
    >>> hp.log_likelihood(PooledHawkes(), params, [hp.Events([], start=0, end=n) for n in (1, 2)])
    -7.0
    """

    kernel: KernelName | Kernel = "exponential"
    decay: Sharing = "pair"
    own_branching: bool = field(default=False, kw_only=True)
    baseline: Baseline | None = field(default=None, kw_only=True, compare=False)
    mask: Any = field(default=None, kw_only=True, compare=False)
    sequences: Keys | None = field(default=None, kw_only=True, compare=False, repr=False)
    links: LinkPrior = field(default="dense", kw_only=True)
    latency: float = field(default=0.0, kw_only=True)
    productivity: Any = field(default=None, kw_only=True)
    equilibrium: bool = field(default=False, kw_only=True)

    term_axis = None
    _support = POOLING

    def _build_parts(self) -> Parts:
        check_choice("own_branching", self.own_branching, [True, False])
        shared = ("baseline", "branching") if self.own_branching else ("baseline",)
        return _with_factors(Parts.of(**self._keywords()), shared, self.sequences)

    def _alone(self) -> Hawkes:
        return Hawkes(**self._keywords())


@dataclass(frozen=True, eq=False, repr=False)
class MarkedHawkes(_Poolable):
    """The Hawkes process with random jump sizes of Lim et al. (2016).

    It takes no magnitudes. For those, use `ETAS` or `Hawkes(productivity=...)`.

    The intensity of type m is

        baseline[m] + Σ_i initial_excitation[m, i]·exp(−decay[m, i]·(t − start))
                    + Σ jump[m]·exp(−decay[m, i]·(t − s))

    over the events of every type i at times s < t. An event's jumps are independent, with
    jump[m] ~ Gamma(jump_shape[m, i], jump_rate[m, i]). They are observed if the events have
    `jumps=`, and latent otherwise.

    Under the power law or a sum of exponentials, a jump is still the step in the intensity, and
    adds jump·kernel(t − s)/kernel(0). Any other kernel need not start with a step. There a jump
    adds jump·kernel(t − s), so it is the event's expected number of children.

    Args:
        mask: `[target, source]`: True where a link may exist, False where it is known to be absent.
        baseline, latency: As for `Hawkes`.
        kernel: As for `Hawkes`. Latent jumps need the exponential, a sum of them or the power law.
        equilibrium: As for `Hawkes`, with observed jumps. `initial_excitation` is then 0.
        pooled: Whether each sequence has factors on its baselines, as in `PooledHawkes`.
        sequences: As for `PooledHawkes`.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.

    >>> params = {"baseline": 1, "decay": 4, "jump_shape": 2, "jump_rate": 1}
    >>> hp.stationary_rate(MarkedHawkes(fixed={"initial_excitation": 0}), params).tolist()
    [2.0]
    """

    mask: Any = field(default=None, kw_only=True, compare=False)
    baseline: Baseline | None = field(default=None, kw_only=True, compare=False)
    kernel: KernelName | Kernel = field(default="exponential", kw_only=True)
    latency: float = field(default=0.0, kw_only=True)
    equilibrium: bool = field(default=False, kw_only=True)
    pooled: bool = field(default=False, kw_only=True)
    sequences: Keys | None = field(default=None, kw_only=True, compare=False, repr=False)

    term_axis = "target"
    _support = OBSERVED_JUMPS

    def _build_parts(self) -> Parts:
        parts = Parts.of(**self._keywords())
        may_be_latent = parts.evaluator.has_recursion and not self.equilibrium
        marks = GammaJumps(parts.links, parts.kernel, parts.latency, may_be_latent)
        return _with_pooled_baselines(parts._replace(marks=marks), self.pooled, self.sequences)


@dataclass(frozen=True, eq=False, repr=False)
class StateDependentHawkes(_Poolable):
    """The state-dependent Hawkes process of Morariu-Patrichi and Pakkanen.

    The intensity of type m is

        baseline[m] + Σ branching[k, m, i]·kernel[k, m, i](t − s)

    over the events of every type i at times s < t, where k is the state just after that event.
    An event of type m moves the state from k to l with the probability `transition[m, k, l]`.

    Args:
        kernel, baseline, mask, latency: As for `Hawkes`. The paper has the exponential kernel. The
            mask holds in all states.
        decay: With "pair", each link has a kernel of its own in each state. A kernel for each
            "target", or one "shared", holds in all states.
        links: As for `Hawkes`. A sparse link is present or absent in each state by itself.
        productivity: As for `Hawkes`. All states share `alpha` and the magnitudes' distribution.
        pooled: Whether each sequence has factors on its baselines, as in `PooledHawkes`.
        sequences: As for `PooledHawkes`.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to fix parameters at. NaN in an array leaves that entry free.
        tied: By parameter name, an array of labels in which equal labels mark equal entries, or
            True for all entries.
    """

    kernel: KernelName | Kernel = "exponential"
    baseline: Baseline | None = field(default=None, kw_only=True, compare=False)
    mask: Any = field(default=None, kw_only=True, compare=False)
    decay: Sharing = field(default="pair", kw_only=True)
    links: LinkPrior = field(default="dense", kw_only=True)
    latency: float = field(default=0.0, kw_only=True)
    productivity: Productivity | str | None = field(default=None, kw_only=True)
    pooled: bool = field(default=False, kw_only=True)
    sequences: Keys | None = field(default=None, kw_only=True, compare=False, repr=False)

    _support = STATES

    def _build_parts(self) -> Parts:
        marks = States()
        if self.productivity is not None:
            marks = ProductiveStates(as_productivity(self.productivity))
        parts = Parts.of(**self._keywords())._replace(marks=marks)
        return _with_pooled_baselines(parts, self.pooled, self.sequences)
