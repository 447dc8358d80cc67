"""What is fixed about a posterior's links: where their parameters stand, and what may move."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.mixtures import exchangeable
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.links import BRANCHING, DENSITY, KernelSums, Links
from hawkes_ppl.models.parameters import normal_form
from hawkes_ppl.models.raw_values import Odds
from hawkes_ppl.numerics.arrays import EitherArray


class ParameterIndices(NamedTuple):
    """Where the intensity's parameters stand in the flat vector.

    Attributes:
        branching: A model without that parameter has the index that stands for none.
        is_self: Which links lead from a type to itself.
        is_needed: Which links may be present. The others are fixed at 0.
    """

    baseline: Int[EitherArray, "target cell"]
    coefficients: Int[EitherArray, "target covariate"]  # or None
    branching: Int[EitherArray, "target source"]
    kernel: Int[EitherArray, "#target #source parameter"]
    is_self: Bool[EitherArray, "target source"]
    is_needed: Bool[EitherArray, "target source"]

    @classmethod
    def of(cls, problem: Problem, links: Links) -> "ParameterIndices":
        """Look up the parameters that a model's `Links` name."""
        size = len(problem.free)
        places = problem.layout.unflatten(np.arange(size, dtype=np.int32))
        num_targets = len(places["baseline"])
        branching = np.full((num_targets, links.num_sources), size, np.int32)
        is_self = np.eye(num_targets, dtype=bool)
        if BRANCHING in places:
            branching = links.as_matrix(places[BRANCHING])
            is_self = links.as_matrix(np.broadcast_to(is_self, places[BRANCHING].shape))
        kernel = [links.as_matrix(scalar) for scalar in links.kernel_params(places).values()]
        return cls(
            baseline=places["baseline"].reshape(num_targets, -1),
            coefficients=places.get("coefficients"),
            branching=branching,
            kernel=np.stack(kernel, axis=-1),
            is_self=is_self,
            is_needed=np.append(problem.fixed, 1)[branching] != 0,
        )


class StaticConfig(NamedTuple):
    """What a compilation depends on, beside the arrays' shapes.

    Attributes:
        kernel_names: The parameter that each of a kernel's scalars belongs to.
        scalar_names: The scalars' own names.
        own_kernels: Whether some link has a free kernel of its own.
        shared_kernels: Whether some free kernel serves several links.
        coupled: Whether some free kernel serves several targets.
        fixed_rates: Whether some part of the intensity has no free factor.
        has_spike: Whether links come and go.
        has_density: Whether their density is the model's parameter, and no hyperparameter.
        absent_kernels: The kernel's parameters that are free where a link may be absent.
        odds: The ranges of a kernel's scalars that are `Odds`.
        increasing: The range by which a mixture's components are kept in order, if any.
    """

    kernel_sums: KernelSums
    num_sources: int
    kernel_names: tuple[str, ...]
    scalar_names: tuple[str, ...]
    free_baseline: bool
    free_branching: bool
    own_kernels: bool
    shared_kernels: bool
    coupled: bool
    fixed_rates: bool
    has_spike: bool
    has_density: bool
    absent_kernels: tuple[str, ...]
    odds: tuple[tuple[int, int], ...]
    increasing: tuple[int, int] | None

    @classmethod
    def of(cls, problem: Problem, links: Links, places: ParameterIndices) -> "StaticConfig":
        """Describe a problem."""
        is_free = np.append(problem.free, False)
        fixed = np.append(problem.fixed, 1)
        by_name = problem.layout.unflatten(np.arange(len(problem.free)))
        kernel_names = tuple(
            next(
                name
                for name, at in by_name.items()
                if at.size and at.flat[0] <= index <= at.flat[-1]
            )
            for index in places.kernel[0, 0]
        )

        def range_of(name: str) -> tuple[int, int]:
            first = kernel_names.index(name)
            return first, first + kernel_names.count(name)

        free_kernels = is_free[places.kernel]
        rows, columns, _ = np.shape(places.kernel)
        coupled = bool(free_kernels.any()) and rows < len(places.baseline)
        shared = coupled or (bool(free_kernels.any()) and columns < links.num_sources)
        may_be_absent = ~places.is_needed | (is_free[places.branching] & problem.has_spike)
        of_absent = (free_kernels & may_be_absent[..., None]).any(axis=(0, 1)) & (not shared)
        pooled = problem.shrinkage.kernels if problem.shrinkage else {}
        ordered = [name for name in exchangeable(problem)[:1] if name not in pooled]
        return cls(
            kernel_sums=links.kernel_sums,
            num_sources=links.num_sources,
            kernel_names=kernel_names,
            scalar_names=tuple(name.replace(" ", "_") for name in links.kernel_params(by_name)),
            free_baseline=bool(is_free[places.baseline].any()),
            free_branching=bool(is_free[places.branching].any()),
            own_kernels=bool(free_kernels.any()) and not shared,
            shared_kernels=shared,
            coupled=coupled,
            fixed_rates=any(np.any(fixed[at] > 0) for at in (places.baseline, places.branching)),
            has_spike=problem.has_spike,
            has_density=DENSITY in problem.parameters,
            absent_kernels=tuple(dict.fromkeys(np.array(kernel_names)[of_absent].tolist())),
            odds=tuple(range_of(odds.name) for odds in problem.layout.those(Odds)),
            increasing=range_of(ordered[0]) if ordered else None,
        )

    @property
    def intensity_names(self) -> tuple[str, ...]:
        """The parameters that a chain holds in its slots, its baseline and its coefficients."""
        return "baseline", "coefficients", BRANCHING, *dict.fromkeys(self.kernel_names)


def owners_of(problem: Problem) -> Int[np.ndarray, " flat"]:
    """Return each entry's target, or 0 for one that all targets share."""
    owners = {}
    for name, parameter in problem.parameters.items():
        axes = [k for k, dim in enumerate(parameter.dims) if dim in ("target", "type")]
        owners[name] = np.indices(parameter.shape, sparse=True)[axes[0]] if axes else 0
    return problem.layout.flatten(owners).astype(np.int32)


class Metric(NamedTuple):
    """A precision of each target's log-baseline and coefficients, in its generalised eigenvectors.

    Along each vector the prior's precision is 1, and the events' information is the value. A fixed
    entry is 0 in all vectors.
    """

    vectors: Float[EitherArray, "target size size"]
    values: Float[EitherArray, "target size"]

    @classmethod
    def of(cls, problem: Problem, links: Links, places: ParameterIndices) -> "Metric | None":
        """Take the information from a Poisson regression of each cell's count."""
        if links.covariates is None or not problem.free[places.coefficients].any():
            return None
        targets = links.targets
        assert targets.cell is not None
        counts = np.zeros((len(places.baseline), len(links.covariates)))
        np.add.at(counts, (targets.target[:, None], targets.cell), targets.real)
        columns = np.column_stack([np.ones(len(links.covariates)), links.covariates])
        normal = normal_form(problem.priors["coefficients"])
        _, scale = normal or (0, problem.parameters["coefficients"].scale)
        scales = np.broadcast_to(np.asarray(scale, float), np.shape(places.coefficients))
        scales = np.column_stack([np.ones(len(scales)), scales])
        scales *= problem.free[np.hstack([places.baseline, places.coefficients])]
        information = np.stack([(columns.T * by_cell) @ columns for by_cell in counts])
        values, vectors = np.linalg.eigh(scales[:, :, None] * information * scales[:, None])
        return cls(scales[:, :, None] * vectors, np.maximum(values, 0))
