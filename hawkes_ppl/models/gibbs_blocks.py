"""How a model describes its samplers and its mean field: the mathematics, and no loop.

A block's functions take `(params, latent, data)`, and return one value for each entry of its
parameter. The entries must be independent given everything else. The engine adds the prior, and
chooses the way to draw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.models.parameters import Params

Latent = dict[str, Any]
Entrywise = Callable[[Params, Latent, Any], Array]


@dataclass(frozen=True)
class LatentBlock:
    """An exact draw of latent variables, which returns the entries of `latent` that it updates.

    With `log_density`, the block draws the continuous array `latent[variable]`, and a general
    kernel can take its place. It `reports` the named entries among the sampler's statistics. One
    named "overflow" makes the driver enlarge the buffers in `latent`, and replay.
    """

    name: str
    draw: Callable[[PRNGKeyArray, Params, Latent, Any], Latent]
    variable: str | None = None
    log_density: Entrywise | None = None
    reports: tuple[str, ...] = ()


@dataclass(frozen=True)
class ConjugateBlock:
    """The parameter `name`, whose likelihood is x^count·exp(−exposure·x).

    If it is `penalised`, the L1 penalty of Monte Carlo EM applies to it.
    """

    name: str
    statistics: Callable[[Params, Latent, Any], tuple[Array, Array]]
    penalised: bool = False


@dataclass(frozen=True)
class SpikeAndSlabBlock(ConjugateBlock):
    """A conjugate block whose entries are above 0 only with the probability named `density`."""

    density: str = ""


@dataclass(frozen=True)
class ScalingBlock:
    """Positive parameters that move together, each by a power of one factor.

    Attributes:
        log_likelihood: Up to terms that the move leaves alone.
        information: About minus the log-likelihood's second derivative in the factor's logarithm,
            which sets the step size. It must not change under the move.
        powers: By default the block moves just the parameter `name`.
        concave: Whether the log-likelihood is concave in that one parameter.
        collapses: The latent block whose variables are integrated out. It must come later, and
            no block in between may use them.
        extra: Whether the block only speeds up a sampler that is complete without it.
    """

    name: str
    log_likelihood: Entrywise
    information: Entrywise
    powers: tuple[tuple[str, int], ...] = ()
    concave: bool = False
    collapses: str | None = None
    extra: bool = False


@dataclass(frozen=True)
class MoveBlock:
    """Parameters that move together by any one-dimensional group of transformations.

    The engine draws a shift for each of the block's entries (Liu and Sabatti, 2000). It adds the
    priors of what changes, in the logarithms of parameters that are not real.

    Attributes:
        move: Maps `params, shift, data` to the parameters that change. Shifts must add up.
        axes: For each of those parameters, the axes that run over the block's entries.
        free: Maps the parameters' masks of free entries to the entries that the block moves.
        log_likelihood: It includes the move's log Jacobian in those coordinates.
        information: About minus the log-likelihood's second derivative in the shift, which sets
            the step size. It must not change under the move.
    """

    name: str
    move: Callable[[Params, Array, Any], Params]
    axes: tuple[tuple[str, tuple[int, ...]], ...]
    free: Callable[[Params], Any]
    log_likelihood: Entrywise
    information: Entrywise


@dataclass(frozen=True)
class GaussianBlock:
    """Real parameters as independent vectors x, of likelihood exp(shift·x − xᵀ·precision·x/2).

    Attributes:
        pack, unpack: Rearrange the parameters into vectors along the last axis, and back.
        statistics: The precision and the shift.
        leading: A further log-likelihood for each vector, which depends on its first entry alone.
    """

    name: str
    pack: Callable[[Params], Array]
    unpack: Callable[[Array], Params]
    statistics: Callable[[Params, Latent, Any], tuple[Array, Array]]
    leading: Entrywise


@dataclass(frozen=True)
class DirichletBlock:
    """The rows of probabilities `name`, whose likelihood is Π x^count."""

    name: str
    counts: Entrywise


@dataclass(frozen=True)
class JointBlock:
    """A model's own exact move of the parameters `names` together with latent variables.

    Attributes:
        update: Maps `key, params, latent, data, free, log_prior` to the parameters and the latent
            variables that change, and its statistics. `log_prior` maps a name and values to each
            entry's log-density, which is −∞ outside the support.
    """

    name: str
    names: tuple[str, ...]
    update: Callable[..., tuple[Params, Latent, dict[str, Array]]]


Block = (
    LatentBlock
    | ConjugateBlock
    | ScalingBlock
    | MoveBlock
    | GaussianBlock
    | DirichletBlock
    | JointBlock
)


def _nothing(params: Params, data: Any) -> Latent:
    return {}


class Scheme(NamedTuple):
    """A sweep's blocks in order, their data, and the latent variables kept between sweeps."""

    blocks: tuple[Block, ...]
    data: Any
    init: Callable[[Params, Any], Latent] = _nothing


class NonCentring(Protocol):
    """Latent variables as a function of the parameters and of standardised values.

    A gradient step that keeps those values moves the latent variables with the parameters. The
    object is static, and its methods are traced.
    """

    def prepare(self, params: Params, data: Any) -> Any:
        """Return the likelihood's data with what the function needs, for typical parameters."""

    def coordinates(
        self, values: Params, free: Params, data: Any, inverse: bool
    ) -> tuple[Params, Array]:
        """Map coordinates of even scale to unconstrained parameters, with the log Jacobian."""

    def standardise(self, params: Params, latent: Latent, data: Any) -> Any:
        """Return the prepared data with the standardised values."""

    def log_density(self, params: Params, data: Any) -> Array:
        """Return the log-density of the events and the standardised values."""

    def restore(self, params: Params, latent: Latent, data: Any) -> Latent:
        """Return the latent variables that the standardised values stand for."""


class CollapsedSweep(NamedTuple):
    """A sweep that also moves the parameters with some latent variables summed out.

    Attributes:
        then: What follows the blocks: the collapsed sampler's sweep over the "links", or a
            "gradient" step on the likelihood. The blocks must draw anew whatever it sums out.
        non_centring: For latent variables that the gradient step keeps.
        scheme: Maps a start to the blocks, where they are not those of the plain sweep.
        repeats: The sweeps for each draw.
        scheme_with_spike: The same, with blocks that make each link present or absent. They read
            its prior probability from `link_density`, which may be an array. Only a sweep that
            has them can run under a `Shrinkage`.
    """

    then: Literal["links", "gradient"] | None = None
    non_centring: NonCentring | None = None
    scheme: Callable[[Params | None], Scheme] | None = None
    repeats: int = 1
    scheme_with_spike: Callable[[Params | None], Scheme] | None = None


class MeanField(NamedTuple):
    """A factorised approximation to the posterior, with updates in closed form.

    The factors are any pytree of real arrays of order 1, in which the engine may extrapolate.
    Each function takes its first argument, and then `data, fixed, priors`.

    Attributes:
        start: Maps parameters to factors.
        step: Returns the next factors, and the ELBO's terms at the given ones.
        sample: Takes a NumPy generator and a count too, and returns the means and that many draws.
    """

    start: Callable[..., Any]
    step: Callable[..., tuple[Any, Array]]
    sample: Callable[..., tuple[Params, Params]]


class Imputed(NamedTuple):
    """A buffer of missing events, in no order."""

    time: Float[Any, " capacity"]  # since the sequence, with its history, began
    type: Int[Any, " capacity"]  # −1 for an empty slot
    sequence: Int[Any, " capacity"]


class Imputer(NamedTuple):
    """A sampler of missing events at given parameters.

    Attributes:
        step: Maps `key, state, *arguments` to the next state, an `Imputed`, and statistics by name.
        init: Maps a NumPy generator to a state, which has the method `enlarged`.
        thin: Steps between two draws; 0 if the draws are independent.
    """

    step: Callable[..., tuple[Any, ...]]
    arguments: tuple[Any, ...]
    init: Callable[[Any], Any]
    thin: int = 1
