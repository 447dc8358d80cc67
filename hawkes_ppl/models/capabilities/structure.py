"""What sets some models apart, and concerns engines and analyses alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import Imputer, Latent
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.particle_filters import Filtered

Data = Any  # whatever pytree of arrays a model's `prepare` makes
Arrays = dict[str, np.ndarray]


class LatentData(NamedTuple):
    """Something unobserved, which keeps the likelihood from having a closed form.

    Attributes:
        particle_filter: Maps `params, keys, num_particles` to a run of a filter for each key.
        causes: Returns the events' causes under the latent variables of one Gibbs sweep.
        imputer: Maps `params, method, kappa` to a sampler of the unobserved events.
        shapes: The shapes of standard normal variables that NUTS can sample. They reach the traced
            methods among the parameters. Without them, those methods give an approximation, which
            serves only to start a sampler.
    """

    particle_filter: Callable[[Params, PRNGKeyArray, int], Filtered]
    causes: Callable[[Latent], Causes] | None
    imputer: Callable[[Params, str, Any], Imputer] | None = None
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()


class Hierarchy(NamedTuple):
    """Parameters that differ between sequences, and whose prior depends on other parameters.

    Attributes:
        names: Those parameters. Gradient samplers move non-centred values in their place.
        centre: Maps `raw, free, data` to all the parameters, and a term of the log prior density.
            It is traced.
        match: Names other sequences after the fitted ones that they are or continue.
        for_sequence: Returns the model of one sequence alone, and its parameters.
    """

    names: tuple[str, ...]
    centre: Callable[[Params, Params, Data], tuple[Params, Array]]
    match: Callable[[Sequences], Sequences]
    for_sequence: Callable[[Params, Events], tuple[Any, Params]]


class Mixture(NamedTuple):
    """A kernel whose components can swap their places.

    Attributes:
        names: The parameters whose last axis runs over the components. The first orders them.
        survival: Maps parameters, with any leading axes, and a lag to each kernel's survival
            function there. The data determine that even where they do not determine the components.
    """

    names: tuple[str, ...]
    survival: Callable[[Params, float], np.ndarray]


class EdgeModel(ABC):
    """A model whose events lie on the edges of a graph, and which can take in new nodes."""

    @abstractmethod
    def _edge_scores(self, draws: Params, sequences: Sequences) -> Iterator[tuple[Any, Any]]:
        """Yield, by draw, each event's intensity on its edge, and its integral since the start."""

    @abstractmethod
    def _edge_probabilities(self, sequences: Sequences, known: Any) -> np.ndarray:
        """Return, for each event, the probability beforehand that its edge is active at all."""

    @abstractmethod
    def _active_edges(self, events: Events) -> list[tuple[Hashable, Hashable]]:
        """Return the edges on which the event after these can lie."""

    @abstractmethod
    def _with_new_nodes(self, params: Params, sequences: Sequences, labels: Labels) -> Params:
        """Return the parameters with values for nodes without events, and for further labels."""
