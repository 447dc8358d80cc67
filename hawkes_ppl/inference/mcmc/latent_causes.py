"""The causes of events where something is unobserved, which is then drawn given the parameters."""

from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.mcmc.driver import rerun_on_overflow
from hawkes_ppl.models import LatentBlock, Model, Params
from hawkes_ppl.models.capabilities.structure import LatentData
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.gibbs_blocks import Latent
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_key

_FIRST_SWEEPS = 300  # at the first parameters
_SWEEPS = 50  # after each change of them


@persistent_jit(static_argnums=0)
def _settle(
    blocks: tuple[LatentBlock, ...],
    key: PRNGKeyArray,
    params: Params,
    latent: Latent,
    data: Any,
    sweeps: int,
) -> tuple[Latent, dict[str, Array]]:
    def run(chosen: tuple[LatentBlock, ...], turn: int | Array, latent: Latent) -> Latent:
        updated = latent
        keys = jax.random.split(jax.random.fold_in(key, turn), len(chosen))
        for block_key, block in zip(keys, chosen, strict=True):
            updated = updated | block.draw(block_key, params, updated, data)
        return {name: updated[name] for name in latent}

    # The first block comes last too: between two sweeps only part of what is missing is kept.
    latent = lax.fori_loop(0, sweeps, partial(run, blocks), latent)
    latent = run(blocks[:1], sweeps, latent)
    flags = [getattr(part, "overflow", False) for part in latent.values()]
    return latent, {"overflow": jnp.array(flags)}


def latent_causes(model: Model, capability: LatentData, sequences: Sequences, seed: Seed) -> Causes:
    """Return causes that burn in the model's latent blocks anew for each set of parameters."""
    wholes = Sequences(sequences.wholes, sequences.labels)
    scheme = model.gibbs_scheme(wholes)
    turns = count()
    last = dict[str, Any]()
    blocks = tuple(block for block in scheme.blocks if isinstance(block, LatentBlock))
    data = jax.device_put(scheme.data)

    def causes_at(params: Params) -> Causes:
        if last.get("params") is not params:
            key = jax.random.fold_in(as_key(seed), next(turns))
            sweeps = _SWEEPS if last else _FIRST_SWEEPS
            start = last["latent"] if last else scheme.init(params, data)
            latent, _ = rerun_on_overflow(
                lambda current: _settle(blocks, key, params, current, data, sweeps), start
            )
            last.update(params=params, latent=latent, causes=capability.causes(latent))  # type: ignore[misc]
        return last["causes"]

    return Causes(
        [(sequences.types, kind) for kind in np.unique(sequences.types)],
        lambda params: causes_at(params).rates(params),
        lambda params, child, parent: causes_at(params).excitation(params, child, parent),
    )
