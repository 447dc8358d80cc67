"""All that the warm-up adapts. Any values give an exact sampler."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.proposals import (
    Gaussian,
    LearnedKernels,
    LogLogistic,
    ModePairs,
)
from hawkes_ppl.numerics.indices import take


class CellTuning(NamedTuple):
    """What the `RateProposal` of each cell of the baseline takes from the warm-up."""

    start: Float[ArrayLike, "target cell"]
    wide: LogLogistic

    def at(self, targets: Int[Array, " target"]) -> "CellTuning":
        """Select some targets."""
        wide = LogLogistic(*(take(values, targets) for values in self.wide))
        return CellTuning(take(self.start, targets), wide)


class LinkTuning(NamedTuple):
    """That of the moves of single links and rates.

    Each target has rows for the links that are likeliest to be present. Its last row serves all
    the others, and has learned nothing.

    Attributes:
        probability: That a sweep makes these moves.
        repeats: Of these moves in one sweep, so that a hard target costs only its own group.
        swap: The probability that a repeat proposes a swap.
        birth, death: The probabilities of proposing those.
        birth_start: Where Newton's step begins for a link that is born.
        starts: Where it begins for each learned component of the kernel; 0 where unknown.
        partners: The sources of the links that may make up for a link; empty for the baseline.
        walk: The probability that a kernel makes a random walk.
        wide_share: The weight of the wide part in a branching ratio's proposal.
        forms: See `LinkPrior`.
    """

    probability: Float[ArrayLike, ""]
    repeats: Int[ArrayLike, " group"]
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
    joint: JointTuning
    links: LinkTuning
