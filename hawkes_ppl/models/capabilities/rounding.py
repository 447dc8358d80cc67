"""What a model offers where the times are known only to intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.capabilities.counts import CountPaths
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.parameters import Params


class LinkTerms(NamedTuple):
    """The parts of the augmented likelihood, in which the baselines and the links are linear."""

    target: Int[Array, " rows"]
    scored: Bool[Array, " rows"]
    baseline: Float[Array, " rows"]
    by_source: Float[Array, "source rows"]
    expected_immigrants: Float[Array, " target"]
    expected_children: Float[Array, "target source"]


class AugmentationSteps(Protocol):
    """The traced steps of a sampler of latent times. The object is static."""

    def augment(self, key: PRNGKeyArray, params: Params, latent: Any, data: Data) -> Any:
        """Draw auxiliary variables, and return them with the latent ones."""

    def log_likelihood(self, params: Params, augmented: Any, data: Data) -> Float[Array, " target"]:
        """Return the log-likelihood given what `augment` returned. It has a gradient."""

    def link_terms(self, params: Params, augmented: Any, data: Data) -> LinkTerms:
        """Return that likelihood's parts."""

    def update(self, key: PRNGKeyArray, params: Params, augmented: Any, data: Data) -> Any:
        """Move the latent variables, and return them as the next methods take them."""

    def move_clusters(
        self, key: PRNGKeyArray, params: Params, forest: Any, data: Data, turn: Any
    ) -> Any:
        """Move whole clusters: half of them in an even `turn`, and the others in an odd one."""

    def count_offspring_across_bins(
        self, links: Bool[Array, "target source"], forest: Any, data: Data
    ) -> Array:
        """Count the children of some links that a change of time scale leaves in place."""

    def log_joint(self, params: Params, forest: Any, data: Data) -> Float[Array, ""]:
        """Return the log-density of the latent times and parents."""

    def rescale(self, shift: Float[Array, "target source"], forest: Any, data: Data) -> Any:
        """Return the latent variables with each link faster by exp(shift), and the log Jacobian.

        Shifts add up.
        """

    def to_state(self, forest: Any, data: Data) -> tuple[Any, Any]:
        """Return what is kept between sweeps, and whether a buffer has overflowed."""


class Augmentation(NamedTuple):
    """What a sampler needs where the times are known only to intervals.

    Attributes:
        init: Maps a NumPy generator to latent variables to start from.
        jittered: The events at random times in their intervals, whose fit serves as a start.
        time_scale: Maps a decay to typical parameters of the kernel.
    """

    steps: AugmentationSteps
    data: Data
    init: Callable[[np.random.Generator], Any]
    jittered: Sequences
    time_scale: Callable[[float], Params]


class Rounding(NamedTuple):
    """What a model offers for rounded times.

    Attributes:
        complete: Maps `params, key` to the sequences with a draw of the exact times, and of any
            missing events. Each call goes on from the last.
        causes: Maps a key to the events' causes, under a new such draw for each set of parameters.
        binned: Returns a traced approximation of the counts' log-likelihood, and its data.
        bin_residuals: For large counts, it maps parameters to unit exponential residuals,
            [bin, type], which are NaN for a bin that is not scored.
        count_paths: For large counts, it maps `draws, window, edges, rng, max_events` to the counts
            in the window that follows, at a cost that does not grow with their size.
    """

    augmentation: Callable[[], Augmentation]
    complete: Callable[[Params, PRNGKeyArray], Sequences]
    causes: Callable[[PRNGKeyArray], Causes]
    binned: Callable[[], tuple[Callable[[Params, Data], Array], Data]]
    bin_residuals: Callable[[Params], np.ndarray] | None
    count_paths: CountPaths | None
