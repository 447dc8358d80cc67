"""All that the warm-up adapts. Any values give an exact sampler."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    Gaussian,
    LearnedKernels,
    LogLogistic,
    ModePairs,
)
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY
from hawkes_ppl.numerics.indices import take

NO_PARTNER = -2  # in the place of a source

_ARCHIVED_DRAWS = 48
_ARCHIVED_LINKS = 5


class CellTuning(NamedTuple):
    """What the `RateProposal` of each cell of the baseline takes from the warm-up."""

    start: Float[ArrayLike, "target cell"]
    wide: LogLogistic

    def at(self, targets: Int[Array, " target"]) -> "CellTuning":
        """Select some targets."""
        wide = LogLogistic(*(take(values, targets) for values in self.wide))
        return CellTuning(take(self.start, targets), wide)


class Archive(NamedTuple):
    """Some of the warm-up's draws of each target's hardest links.

    Attributes:
        source: Of those links, the hardest first. It is empty where there are no more.
        location: The kernel's coordinates, and then the log of the expected count.
        scale: Of the logistic distribution that blurs each draw.
        slope: Of the log of the baseline, in these links' expected count.
    """

    source: Int[ArrayLike, "target link"]
    is_present: Bool[ArrayLike, "target draw link"]
    location: Float[ArrayLike, "target draw link parameter+1"]
    scale: Float[ArrayLike, "target draw link parameter+1"]
    slope: Float[ArrayLike, " target"]

    @classmethod
    def empty(cls, num_targets: int, num_sources: int, num_parameters: int) -> "Archive":
        """Return an archive with no link."""
        shape = (num_targets, _ARCHIVED_DRAWS, int(np.clip(num_sources, 2, _ARCHIVED_LINKS)))
        return cls(
            source=np.full((num_targets, shape[2]), EMPTY, np.int32),
            is_present=np.ones(shape, bool),
            location=np.zeros((*shape, num_parameters + 1)),
            scale=np.ones((*shape, num_parameters + 1)),
            slope=np.zeros(num_targets),
        )


class LinkTuning(NamedTuple):
    """That of the moves of single links and rates.

    Each target has rows for the links that are likeliest to be present. Its last row serves all
    the others, and has learned nothing.

    Attributes:
        probability: That a sweep makes these moves.
        repeats: Of these moves in one sweep, so that a hard target costs only its own group.
        visits: The number of those repeats that include a link, so that they skip the easy ones.
        swap: The probability that a repeat proposes a swap or a jump.
        birth, death: The probabilities of proposing those.
        birth_start: Where Newton's step begins for a link that is born.
        starts: Where it begins for each learned component of the kernel; 0 where unknown.
        partners: The sources of the links that may make up for a link: empty for the baseline,
            or `NO_PARTNER`.
        walk: The probability that a kernel makes a random walk.
        wide_share: The weight of the wide part in a branching ratio's proposal.
        forms: See `LinkPrior`.
    """

    probability: Float[ArrayLike, ""]
    repeats: Int[ArrayLike, " group"]
    visits: Int[ArrayLike, "target source"]
    swap: Float[ArrayLike, " group"]
    birth: Float[ArrayLike, "target source"]
    death: Float[ArrayLike, "target source"]
    birth_start: Float[ArrayLike, "target source"]
    row: Int[ArrayLike, "target source"]
    kernels: LearnedKernels
    starts: Float[ArrayLike, "target row component"]
    partners: Int[ArrayLike, "target row choice"]
    walk: Float[ArrayLike, ""]
    wide_share: Float[ArrayLike, ""]
    cells: CellTuning
    archive: Archive
    forms: Float[ArrayLike, "2 flat+1"] | None


class SharedKernelTuning(NamedTuple):
    """That of the move of a kernel that links share."""

    kernels: LearnedKernels
    regression: Float[ArrayLike, "target source parameter"]  # of each log branching ratio on it
    walk: Float[ArrayLike, ""]


class JointTuning(NamedTuple):
    """That of the moves of all of a target's links at once. A move that is not used has None."""

    laplace_probability: Float[ArrayLike, ""]
    laplace: Gaussian | None
    modes: ModePairs
    shared: SharedKernelTuning | None


class Tuning(NamedTuple):
    """That of the whole sampler."""

    sweeps: Int[ArrayLike, ""]  # for each draw
    other_repeats: Int[ArrayLike, ""]  # of the further parameters' blocks, in a sweep
    joint: JointTuning
    links: LinkTuning
