"""Which links may exist, and the prior on which of them do."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, Bool, Float

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.gibbs_blocks import Block, Latent, ScalingBlock
from hawkes_ppl.models.linear.default_priors import slab_prior
from hawkes_ppl.models.linear.part import LinearData, Part, Priors, Support
from hawkes_ppl.models.links import DENSITY
from hawkes_ppl.models.parameters import Parameter, Params, support_of

Mask = Bool[np.ndarray, "target source"]


def check_mask(mask: Any) -> Mask | None:
    """Check a user's mask, and return it as a square, read-only array of booleans."""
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


@dataclass(frozen=True)
class DenseLinks(Part):
    """Every link that the mask allows is present.

    Attributes:
        blocks: The Gibbs blocks of the prior's own parameters.
        optional: Values for those parameters where a user leaves them out.
    """

    mask: Mask | None = field(default=None, compare=False)

    spike_and_slab: ClassVar[bool] = False
    blocks: ClassVar[tuple[Block, ...]] = ()
    optional: ClassVar[Params] = {}

    def check(self, priors: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
        """Refuse priors and fixed values that this prior on the links cannot take."""

    def allowed(self, size: int) -> Mask:
        """Return the mask for `size` types."""
        if self.mask is not None and len(self.mask) != size:
            raise ValueError(
                f"mask has the shape {self.mask.shape}, but there are {size} types. Give it a row "
                "and a column for each, in the order of events.labels."
            )
        return np.ones((size, size), bool) if self.mask is None else self.mask

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, ""] | float:
        """Return the log-probability of which links are present."""
        return 0.0


def _num_present(params: Params, latent: Latent, data: LinearData) -> Float[Array, ""]:
    return jnp.sum(data.free_links & (params["branching"] > 0), dtype=params[DENSITY].dtype)


def _log_probability(params: Params, latent: Latent, data: LinearData) -> Float[Array, ""]:
    """Return the density's log-likelihood, present·log density + absent·log(1 − density)."""
    present = _num_present(params, latent, data)
    density = params[DENSITY]
    return xlogy(present, density) + xlog1py(data.free_links.sum() - present, -density)


SPARSE = Support(
    "links='sparse'",
    "links",
    ("collapsed", "augmented"),
    ("observed jumps", "latent jumps"),
    needs="The spike is at a branching ratio of 0, and a link with gamma jumps has none that can "
    "be 0",
    reason=", whose links are present or absent",
    advice="For a sparse point estimate use links='dense' and penalty=: with method='mle' and "
    "penalty='held-out', or with method='mcem' if events are missing.",
)


@dataclass(frozen=True)
class SparseLinks(DenseLinks):
    """The spike-and-slab prior: each link is present with the probability `link_density`.

    A present link's branching ratio has the prior `priors["branching"]`, the slab, and an absent
    link's is exactly 0, the spike. A link that `mask=` or `fixed=` determines is no draw from
    this prior, so it says nothing about the density.
    """

    spike_and_slab = True
    blocks = (ScalingBlock(DENSITY, _log_probability, _num_present),)
    optional = {DENSITY: 0.5}  # noqa: RUF012

    def check(self, priors: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
        prior = priors.get(DENSITY)
        value = np.asarray(fixed.get(DENSITY, 0.5))
        if isinstance(prior, dist.Distribution):
            _, highest = support_of(prior)
            if np.any(highest > 1):
                raise ValueError(
                    f"priors[{DENSITY!r}] gives weight to values above 1, but it is a probability. "
                    "Use a distribution such as Beta."
                )
        if value.dtype.kind in "iuf" and np.any((value <= 0) | (value >= 1)):
            raise ValueError(
                f"fixed[{DENSITY!r}] is a probability, and must lie between 0 and 1, not {value}. "
                "For all links use links='dense', and for none use fixed={'branching': 0}."
            )

    def support(self, sequences: Sequences) -> Support:
        return SPARSE

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        return declared | {DENSITY: Parameter((), ())}

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        return priors | {"branching": slab_prior(sequences), DENSITY: dist.Beta(1.0, 1.0)}

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        return [start | self.optional for start in starts]

    def log_probability(self, params: Params, data: LinearData) -> Float[Array, ""] | float:
        return _log_probability(params, {}, data)


LINK_PRIORS = {"dense": DenseLinks, "sparse": SparseLinks}
