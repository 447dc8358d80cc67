"""What a model can offer to the engines and analyses, beyond its likelihood.

A model returns a `Capabilities` record for one data set, with None for whatever it lacks. A traced
function in it belongs to the model's static structure, so that similar fits share a compilation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.random import Generator

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.events.region import Region
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import CollapsedSweep, Imputer, Latent, MeanField, Scheme
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.particle_filters import Filtered
from hawkes_ppl.models.paths import BinnedPaths
from hawkes_ppl.models.timeline import Steps

Data = Any  # whatever pytree of arrays a model's `prepare` makes
NO_COVARIATES = "This fit has no covariates. Fit with baseline=hp.LogLinear(table)."
Arrays = dict[str, np.ndarray]


class Derivatives(NamedTuple):
    """Each term of the log-likelihood, with its derivatives in the parameters that it uses.

    Those are its own rows of the parameters, flattened in their order, and then the shared ones.
    """

    value: Float[Array, " terms"]
    gradient: Float[Array, "terms size"]
    hessian: Float[Array, "terms size size"]

    def padded(self, count: int) -> "Derivatives":
        """Append zeros for further parameters, which the terms do not depend on."""
        none = (0, 0)
        more = (0, count)
        gradient = jnp.pad(self.gradient, [none, more])
        hessian = self.hessian
        return Derivatives(self.value, gradient, jnp.pad(hessian, [none, more, more]))


class EM(NamedTuple):
    """An expectation-maximisation step in closed form.

    Attributes:
        step: Maps `params, data, free, priors` to the next parameters, and the objective's terms
            at the given ones. It is traced, and its priors are None unless it `finds_mode`.
        finds_mode: Whether it maximises the posterior density, and not the likelihood.
    """

    step: Callable[[Params, Data, Params, Any], tuple[Params, Array]]
    finds_mode: bool = False


class Design(NamedTuple):
    """What each coefficient adds to the intensity at each target's events, and to its integral."""

    rows: list[Float[np.ndarray, "events size"]]
    exposure: Float[np.ndarray, " size"]


class LinearIntensity(NamedTuple):
    """An intensity that is linear in a few coefficients, so that NUTS can move under a surrogate.

    Attributes:
        coefficients: Maps the parameters to them, [target, size]. It is traced.
        design: Builds the design from the prepared data.
    """

    coefficients: Callable[[Params], Array]
    design: Callable[[Data], Design]


class Surrogate(NamedTuple):
    """A cheap approximation of the likelihood near some parameters, under which NUTS can move.

    Attributes:
        terms: Maps the parameters, and what `build` gave, to the terms. It is traced.
        build: Takes those parameters and the prepared data.
        shifts: Takes what `terms` does, and gives what NUTS adds to some parameters' unconstrained
            values. It must not depend on those parameters, so that the Jacobian is 1.
    """

    terms: Callable[[Params, Any], Array]
    build: Callable[[Params, Data], Any]
    shifts: Callable[[Params, Any], Params]


class Mixture(NamedTuple):
    """A kernel whose components can swap their places.

    Attributes:
        names: The parameters whose last axis runs over the components. The first orders them.
        survival: Maps parameters, with any leading axes, and a lag to each kernel's survival
            function there. The data determine that even where they do not determine the components.
    """

    names: tuple[str, ...]
    survival: Callable[[Params, float], np.ndarray]


class Seismicity(NamedTuple):
    """What maps and catalogue forecasts need of a model of earthquakes.

    Attributes:
        background: Maps locations in the region to the background's density there.
    """

    min_magnitude: float
    region: Region | None
    background: Callable[[np.ndarray], np.ndarray]


class AugmentationSteps(Protocol):
    """The traced steps of a sampler of latent times. The object is static."""

    def augment(self, key: PRNGKeyArray, params: Params, latent: Any, data: Data) -> Any:
        """Draw auxiliary variables, and return them with the latent ones."""

    def log_likelihood(self, params: Params, given: Any, data: Data) -> Float[Array, " target"]:
        """Return the log-likelihood given those. It has a gradient."""

    def update(self, key: PRNGKeyArray, params: Params, given: Any, data: Data) -> Any:
        """Move the latent variables, and return them as the next methods take them."""

    def regraft(self, key: PRNGKeyArray, params: Params, forest: Any, data: Data, turn: Any) -> Any:
        """Move whole clusters: half of them in an even `turn`, and the others in an odd one."""

    def crossings(self, links: Bool[Array, "target source"], forest: Any, data: Data) -> Array:
        """Count the children of some links that a change of time scale leaves in place."""

    def log_joint(self, params: Params, forest: Any, data: Data) -> Float[Array, ""]:
        """Return their log-density."""

    def rescale(self, shift: Float[Array, "target source"], forest: Any, data: Data) -> Any:
        """Return them with each link faster by exp(shift), and the log Jacobian. Shifts add up."""

    def keep(self, forest: Any, data: Data) -> tuple[Any, Any]:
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
    count_paths: Callable[[Params, Events, np.ndarray, Generator, int], BinnedPaths] | None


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


class Background(NamedTuple):
    """What the checks for false excitation need to know of the events that no event causes.

    Attributes:
        remedies: Returns what a user can fit instead: by the `Cause` of a rival explanation, and
            for a "season", doubtful "links" and "residuals" that fail.
        rates: Maps parameters, with any leading axes, and a sequence to the baseline through it.
        varies: Whether that differs with time, or between sequences.
        running: Whether the model allows for events before the windows.
        inhibits: Whether events may also lower the intensity.
        unobserved: Marks, by parameter, the entries for times that lie outside all windows.
    """

    remedies: Callable[[], Mapping[str, str]] = dict
    rates: Callable[[Params, Events], Steps] | None = None
    varies: bool = False
    running: bool = False
    inhibits: bool = False
    unobserved: Callable[[], Params] = dict


class Capabilities(NamedTuple):
    """What one model can do with one data set.

    Attributes:
        derivatives: The gradient and Hessian, where faster than automatic ones. It is traced.
        restarts: Maps `params, data, penalty, least_gain` to points from which an optimiser may
            improve by that much on the local maximum `params`. The data may come as `Shards`.
        dirichlet_counts: The counts of each "simplex" parameter whose likelihood is Π x^count.
        gibbs: The Gibbs scheme, with initial latent variables that suit the given start, if any.
        collapsed_sweep: What "gibbs" adds to that scheme, unless a user asks for the plain one.
        links: The intensity link by link, for the collapsed sampler.
        shards: Splits the data into that many shards, whose likelihoods and derivatives add up.
        invariants: Where the parameters are not identifiable, it maps draws [chain, draw, ...] to
            named quantities that are. Neither a Hessian nor a mean of draws is then of use.
        aligned: Maps such draws to ones without label switching, whose means are of use.
        pooled: Parameters whose entries along the first axis share a log-normal prior, which "svi"
            learns unless the user gives one.
        skewed: Whether the draws' means may fit badly together, so that a fit takes the medians.
        ridge: A positive parameter whose draws, if they are skewed, lie on a curved ridge with
            the others. The means are then off that ridge, so such a fit takes the medians too.
        spike_and_slab: Whether `branching` has that prior, so that absent links are exactly 0.
        causes: The parts of each event's intensity that earlier events account for.
        sample_parents: Draws each event's parent among the events, or −1.
        link_summary: Each link's branching ratio and median lag, both [*state, target, source].
        derived: Maps parameters, with any leading axes, to further quantities for the summary. Each
            comes with the name of a parameter that has its axes.
        kernel_advice: Says which kernel to try, if the one fitted misses something.
        plug_in: Maps `params, data` to the model with a part that it estimates from them, and the
            data under that. A fit alternates it with maximising, and then takes the part as known.
        background: What the checks for false excitation need.
        excites: Whether the strength of some excitation is estimated.
        learned_priors: The parameters whose default priors a fit has chosen from the data.
        initial_state: The parameters of the state at the start, which only the first events inform.
        varying_baseline: Whether the background rate varies with time.
        with_covariates: Maps `covariates, end` to the model with those newer rows.
        options: By method, options that suit the model better than the method's own defaults.
        refusals: For methods that the model does not list, why not and what works.
    """

    derivatives: Callable[[Params, Data], Derivatives] | None = None
    restarts: Callable[[Params, Data, float, float], list[Params]] | None = None
    em: EM | None = None
    mean_field: MeanField | None = None
    dirichlet_counts: Callable[[], Arrays] = dict
    gibbs: Callable[[Params | None], Scheme] | None = None
    collapsed_sweep: CollapsedSweep | None = None
    links: Callable[[], Links] | None = None
    shards: Callable[[int], list[Data]] | None = None
    latent: LatentData | None = None
    rounding: Rounding | None = None
    hierarchy: Hierarchy | None = None
    linear_intensity: LinearIntensity | None = None
    surrogate: Surrogate | None = None
    invariants: Callable[[Params], Arrays] | None = None
    aligned: Callable[[Params], Params] | None = None
    pooled: tuple[str, ...] = ()
    skewed: bool = False
    ridge: str | None = None
    spike_and_slab: bool = False
    causes: Callable[[], Causes] | None = None
    sample_parents: Callable[[Params, PRNGKeyArray], np.ndarray] | None = None
    link_summary: Callable[[Params], tuple[np.ndarray, np.ndarray]] | None = None
    derived: Callable[[Params], dict[str, tuple[str, np.ndarray]]] | None = None
    mixture: Mixture | None = None
    kernel_advice: Callable[[Params], list[str]] | None = None
    plug_in: Callable[[Params, Data], tuple[Any, Data]] | None = None
    seismicity: Callable[[], Seismicity] | None = None
    background: Background | None = None
    excites: bool = True
    learned_priors: tuple[str, ...] = ()
    initial_state: tuple[str, ...] = ()
    varying_baseline: bool = False
    with_covariates: Callable[[Any, Any], Any] | None = None
    options: Mapping[str, dict[str, Any]] = {}
    refusals: Mapping[str, str] = {}


class Messages(NamedTuple):
    """What a model tells the reader of a fit."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    remedy: str = "simplify the model"  # for chains that disagree


class EdgeModel(ABC):
    """A model whose events lie on the edges of a graph, and which can take in new nodes."""

    @abstractmethod
    def _edge_scores(self, draws: Params, sequences: Sequences) -> Iterator[tuple[Any, Any]]:
        """Yield, by draw, each event's intensity on its edge, and its integral since the start."""

    @abstractmethod
    def _edge_probabilities(self, sequences: Sequences, known: Any) -> np.ndarray:
        """Return, for each event, the probability beforehand that its edge is active at all."""

    @abstractmethod
    def _with_new_nodes(self, params: Params, sequences: Sequences, labels: Labels) -> Params:
        """Return the parameters with values for nodes without events, and for further labels."""
