"""All that the warm-up adapts. Any values give an exact sampler."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    Gaussian,
    LearnedKernels,
    LogLogistic,
    ModePairs,
)
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.indices import take

NO_PARTNER = -2  # in the place of a source

_ARCHIVED_DRAWS = 48
_ARCHIVED_LINKS = 5


class CellTuning(NamedTuple):
    """What the `RateProposal` of each cell of the baseline takes from the warm-up."""

    start: Float[EitherArray, "target cell"]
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

    source: Int[EitherArray, "target link"]
    is_present: Bool[EitherArray, "target draw link"]
    location: Float[EitherArray, "target draw link parameter+1"]
    scale: Float[EitherArray, "target draw link parameter+1"]
    slope: Float[EitherArray, " target"]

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

    probability: Float[EitherArray, ""]
    repeats: Int[EitherArray, " group"]
    visits: Int[EitherArray, "target source"]
    swap: Float[EitherArray, " group"]
    birth: Float[EitherArray, "target source"]
    death: Float[EitherArray, "target source"]
    birth_start: Float[EitherArray, "target source"]
    row: Int[EitherArray, "target source"]
    kernels: LearnedKernels
    starts: Float[EitherArray, "target row component"]
    partners: Int[EitherArray, "target row choice"]
    walk: Float[EitherArray, ""]
    wide_share: Float[EitherArray, ""]
    cells: CellTuning
    archive: Archive
    forms: Float[EitherArray, "2 flat+1"] | None


class SharedKernelTuning(NamedTuple):
    """That of the move of a kernel that links share."""

    kernels: LearnedKernels
    regression: Float[EitherArray, "target source parameter"]  # of each log branching ratio on it
    walk: Float[EitherArray, ""]


class JointTuning(NamedTuple):
    """That of the moves of all of a target's links at once. A move that is not used has None."""

    laplace_probability: Float[EitherArray, ""]
    laplace: Gaussian | None
    modes: ModePairs
    shared: SharedKernelTuning | None


class Tuning(NamedTuple):
    """That of the whole sampler."""

    sweeps: Int[EitherArray, ""]  # for each draw
    other_repeats: Int[EitherArray, ""]  # of the further parameters' blocks, in a sweep
    joint: JointTuning
    links: LinkTuning
