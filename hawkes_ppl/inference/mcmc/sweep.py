"""A Gibbs sweep: a model's blocks, each with the update that its prior and the user call for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from hawkes_ppl.errors import check_choice
from hawkes_ppl.inference.mcmc import gaussian_updates, updates
from hawkes_ppl.inference.mcmc.driver import Draw, Sampler
from hawkes_ppl.inference.mcmc.updates import Conditioning, KernelFactory, powers_of
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    DirichletBlock,
    GaussianBlock,
    JointBlock,
    Latent,
    LatentBlock,
    MoveBlock,
    ScalingBlock,
    Scheme,
    SpikeAndSlabBlock,
)
from hawkes_ppl.models.layout import Layout
from hawkes_ppl.models.parameters import Params, gamma_form, normal_form
from hawkes_ppl.models.raw_values import RawValues
from hawkes_ppl.numerics.compilation.persistent import persistent_jit

GibbsInfo = dict[str, dict[str, Array]]


class GibbsState(NamedTuple):
    """The parameters, and the latent variables kept between sweeps, whose layout may change."""

    position: Params
    latent: Latent


class _Step(NamedTuple):
    block: Any
    update: Callable[..., Any] | None  # None for a latent block's own draw
    factory: KernelFactory | None = None


def _choose_update(
    block: Any, problem: Problem, replaced: bool, metropolis: bool
) -> Callable[..., Any] | None:
    priors = problem.priors
    if isinstance(block, LatentBlock):
        return updates.latent_kernel if replaced else None
    if isinstance(block, JointBlock):
        return block.update
    if isinstance(block, DirichletBlock):
        return updates.dirichlet
    if isinstance(block, SpikeAndSlabBlock):
        if gamma_form(priors[block.name]) is None:
            raise ValueError(
                f"With missing events, the slab priors[{block.name!r}] must be a gamma "
                f"distribution, not {type(priors[block.name]).__name__}."
            )
        return updates.spike_and_slab
    if isinstance(block, GaussianBlock):
        free = problem.layout.unflatten(problem.free)
        normal = all(normal_form(priors[name]) for name in block.unpack(block.pack(free)))
        if replaced:
            return gaussian_updates.kernel
        return gaussian_updates.normal if normal else gaussian_updates.entry_by_entry
    if replaced:
        return updates.kernel
    gamma_prior = gamma_form(priors[block.name]) if block.name in priors else None
    if isinstance(block, ConjugateBlock) and gamma_prior is not None:
        return updates.conjugate
    if metropolis:
        return updates.metropolis
    # A gamma density is log-concave only from shape 1 upward.
    if gamma_prior is not None and isinstance(block, ScalingBlock) and block.concave:
        shape, _ = gamma_prior
        if np.all(np.asarray(shape) >= 1):
            return updates.ars
    return updates.slice_step


def _check_replacements(kernels: Any, blocks: tuple[Block, ...]) -> None:
    if not isinstance(kernels, Mapping):
        raise TypeError(f"blocks must be a dict from block names to kernels, not {kernels!r}.")
    named = {block.name: block for block in blocks if block.name}
    for name, factory in kernels.items():
        check_choice("block", name, named)
        if not callable(factory):
            raise TypeError(
                f"blocks[{name!r}] must build a BlackJAX algorithm from a log-density, as "
                "functools.partial(blackjax.nuts, step_size=..., inverse_mass_matrix=...) does."
            )
        block = named[name]
        if isinstance(block, DirichletBlock | JointBlock | SpikeAndSlabBlock):
            raise ValueError(
                f"The block {name!r} is drawn exactly, so no kernel can improve on it."
            )
        if isinstance(block, LatentBlock) and block.log_density is None:
            raise ValueError(
                f"The block {name!r} is discrete or has no density, so no kernel can replace it."
            )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweep(Sampler):
    """A sampler for the chain driver."""

    layout: Layout = field(metadata={"static": True})
    steps: tuple[_Step, ...] = field(metadata={"static": True})
    init_latent: Callable[[Params, Any], Latent] = field(metadata={"static": True})
    floors: tuple[tuple[str, float], ...] = field(metadata={"static": True})
    data: Any
    priors: dict[str, dist.Distribution]
    scales: Params
    moving: dict[str, tuple[Array, Array]]  # each block's free entries: a mask, and positions
    repeats: int = field(default=1, metadata={"static": True})  # sweeps for each draw

    @classmethod
    def of(
        cls,
        problem: Problem,
        kernels: Mapping[str, KernelFactory] | None,
        metropolis: bool = False,
        start: Params | None = None,
        scheme: Scheme | None = None,
    ) -> "Sweep":
        """Build the sweep for a problem, without the blocks that have nothing free to move.

        By default the blocks are those of the model's Gibbs sampler.
        """
        scheme = scheme or problem.gibbs_scheme(start)
        kernels = kernels or {}
        _check_replacements(kernels, scheme.blocks)
        free = problem.layout.unflatten(problem.free)
        steps = []
        moving = dict[str, Any]()
        for block in scheme.blocks:
            factory = kernels.get(block.name)
            step = _Step(block, _choose_update(block, problem, bool(factory), metropolis), factory)
            if isinstance(block, LatentBlock):
                steps.append(step)
                continue
            if isinstance(block, JointBlock):
                steps.append(step)
                moving[block.name] = ({name: free[name] for name in block.names}, None)
                continue
            if isinstance(block, GaussianBlock):
                mask = np.asarray(block.pack(free))
            elif isinstance(block, MoveBlock):
                mask = np.asarray(block.free(free))
            else:
                mask = np.logical_and.reduce([free[name] for name in powers_of(block)])
            # A kernel starts from the old latent values, so they cannot be integrated out.
            unsound = getattr(block, "collapses", None) in kernels
            skipped = unsound or (metropolis and getattr(block, "extra", False))
            if factory and (skipped or not mask.any()):
                raise ValueError(
                    f"The block {block.name!r} has nothing to move here. Leave it out."
                )
            if mask.any() and not skipped:
                steps.append(step)
                moving[block.name] = (np.asarray(mask), np.flatnonzero(mask))
        scales = {
            name: np.full(parameter.shape, parameter.scale)
            for name, parameter in problem.parameters.items()
            if parameter.support == "real"
        }
        return cls(
            layout=problem.layout,
            steps=tuple(steps),
            init_latent=scheme.init,
            floors=tuple((name, parameter.floor) for name, parameter in problem.parameters.items()),
            data=jax.device_put(scheme.data),
            priors=jax.device_put(problem.priors),
            scales=jax.device_put(scales),
            moving=jax.device_put(moving),
        )

    @property
    def _transforms(self) -> list[RawValues]:
        return [transform for transform in self.layout.transforms if transform.in_gibbs]

    def _to_raw(self, params: Params) -> Params:
        for transform in self._transforms[::-1]:
            params = params | transform.to_raw(params, {}, jnp)
        return params

    @persistent_jit
    def init(self, params: Params) -> GibbsState:
        """Return the state at some parameters."""
        position = {name: jnp.asarray(value, float) for name, value in params.items()}
        return GibbsState(position, self.init_latent(self._to_raw(position), self.data))

    def sweep(self, key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        """Update every block once, in order."""
        params = self._to_raw(state.position)
        latent = state.latent
        info = {}
        keys = jax.random.split(key, len(self.steps))
        for block_key, step in zip(keys, self.steps, strict=True):
            block = step.block
            if step.update is None:
                latent = latent | block.draw(block_key, params, latent, self.data)
                if block.reports:
                    info[block.name] = {name: latent[name] for name in block.reports}
                continue
            moving: Any = self.moving.get(block.name, (None, None))
            free, free_indices = moving
            conditioning = Conditioning(
                params=params,
                latent=latent,
                data=self.data,
                priors=self.priors,
                scales=self.scales,
                floors=dict(self.floors),
                free=free,
                free_indices=free_indices,
            )
            if isinstance(block, JointBlock):
                log_prior = partial(updates.log_prior, conditioning)
                changed, drawn, info[block.name] = step.update(
                    block_key, params, latent, self.data, free, log_prior
                )
                params = params | changed
                latent = latent | drawn
                continue
            update = partial(step.update, step.factory) if step.factory else step.update
            changed, info[block.name] = update(block_key, block, conditioning)
            if isinstance(block, LatentBlock):
                latent = latent | changed
            else:
                params = params | changed
        for transform in self._transforms:
            params = params | transform.from_raw(params, {}, jnp)
        return GibbsState(params, {name: latent[name] for name in state.latent}), info

    def flat_parameters(self, state: GibbsState) -> Float[Array, " flat"]:
        """Return the parameters that a chain stands at."""
        return self.layout.flatten(state.position, jnp)

    def step(
        self, key: PRNGKeyArray, state: GibbsState, adapting: Array
    ) -> tuple[GibbsState, Draw]:
        if self.repeats == 1:
            state, info = self.sweep(key, state)
        else:  # an overflow stays flagged, so the last sweep's statistics serve
            keys = jax.random.split(key, self.repeats)
            state, info = jax.lax.scan(lambda now, key: self.sweep(key, now), state, keys)
            info = jax.tree.map(lambda values: values[-1], info)
        stats = {f"{block}_{name}": value for block in info for name, value in info[block].items()}
        if flags := [
            report["is_divergent"] for report in info.values() if "is_divergent" in report
        ]:
            stats["diverging"] = jnp.any(jnp.stack(flags))
        return state, Draw(self.flat_parameters(state), stats)
