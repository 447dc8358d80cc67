"""`RegressionBaseline`: a baseline whose logarithm is linear in some columns."""

import functools
from abc import abstractmethod
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from hawkes_ppl.events import Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.gibbs_blocks import Block, ConjugateBlock, Latent, MoveBlock
from hawkes_ppl.models.linear.baselines.base import Baseline, cell_rates
from hawkes_ppl.models.linear.default_priors import baseline_prior
from hawkes_ppl.models.linear.part import METHODS, Priors, Support
from hawkes_ppl.models.parameters import Parameter, Params


class RegressionBaseline(Baseline):
    """The rate `baseline[target]·exp(coefficients[target] · covariates)` in each cell."""

    _support = Support(
        "log-linear or smooth baseline",
        "baseline",
        tuple(method for method in METHODS if method != "em"),
    )

    @abstractmethod
    def _labels(self) -> Labels:
        """Return the names of the covariates."""

    @abstractmethod
    def _covariates(self) -> Float[np.ndarray, "cell covariate"]:
        """Return their values in each cell."""

    def _num_cells(self) -> int:
        return len(self._covariates())

    def _rates_in(self, params: Params, cell: Int[np.ndarray, " cells"]) -> np.ndarray:
        return cell_rates(params, self._covariates()[cell], np)

    def _axis_labels(self) -> dict[str, Labels]:
        return {"covariate": self._labels()}

    def _parameters(self, size: int) -> dict[str, Parameter]:
        values = self._covariates()
        bound = 700 / (np.abs(values).max() * values.shape[1] or 1)  # so that exp stays finite
        scale = 1 / _spread(values, np)
        shape = (size, values.shape[1])
        coefficients = Parameter(
            ("target", "covariate"), shape, "real", limits=(-bound, bound), scale=scale
        )
        return {"baseline": Parameter(("target",), (size,)), "coefficients": coefficients}

    def _default_priors(self, sequences: Sequences) -> Priors:
        coefficients = dist.Normal(0.0, 1.5 / _spread(self._covariates(), np))
        return {"baseline": baseline_prior(sequences), "coefficients": coefficients}

    def _initial_values(self, rates: Float[np.ndarray, " target"]) -> Params:
        return {"baseline": rates, "coefficients": 0.0}

    def _gibbs_blocks(self) -> tuple[Block, ...]:
        coefficients = map(_coefficient_block, range(len(self._labels())))
        return ConjugateBlock("baseline", _baseline_statistics), *coefficients


def _spread(covariates: Any, xp: ModuleType = jnp) -> Float[Any, " covariate"]:
    std = xp.std(covariates, axis=0)
    return xp.where(std > 0, std, 1.0)


def _baseline_statistics(params: Params, latent: Latent, data: Any) -> tuple[Array, Array]:
    """Return the statistics of Gamma(a + immigrants, b + Σ duration·exp(predictor))."""
    durations, covariates = data.cells
    immigrants = latent["immigrants"].sum(axis=1)
    return immigrants, jnp.exp(params["coefficients"] @ covariates.T) @ durations


def _log_likelihood(params: Params, latent: Latent, data: Any) -> Float[Array, " target"]:
    """Return the log-likelihood of the Poisson regression of the cells' immigrants."""
    durations, covariates = data.cells
    predictor = params["coefficients"] @ covariates.T
    expected = params["baseline"] * (jnp.exp(predictor) @ durations)
    return jnp.sum(latent["immigrants"] * predictor, axis=1) - expected


@functools.cache
def _coefficient_block(column: int) -> MoveBlock:
    """Return the block that shifts a coefficient, scaled by its covariate's standard deviation."""

    def move(params: Params, shift: Array, data: Any) -> Params:
        _, covariates = data.cells
        step = shift / _spread(covariates)[column]
        return {"coefficients": params["coefficients"].at[:, column].add(step)}

    def information(params: Params, latent: Latent, data: Any) -> Array:
        _, covariates = data.cells
        return latent["immigrants"] @ jnp.square(covariates / _spread(covariates))[:, column]

    def free(masks: Params) -> Any:
        return masks["coefficients"][:, column]

    axes = (("coefficients", (0,)),)
    return MoveBlock(f"coefficients_{column}", move, axes, free, _log_likelihood, information)
