"""The draws of one window of the warm-up, in a form whose size follows the present links."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.state import SlotDraws, Trace
from hawkes_ppl.inference.packed_draws import Draws

_MOST_DRAWS = 600  # of all chains, to learn from


class Window(NamedTuple):
    """The slots, whose kernels are raw values, and all other entries.

    Attributes:
        entries: The flat positions of the `values`, in rising order.
    """

    links: SlotDraws
    values: Float[np.ndarray, "*draws entry"]
    entries: Int[np.ndarray, " entry"]

    @classmethod
    def of(cls, posterior: LinkPosterior, draws: Draws, trace: Trace) -> "Window":
        """Unpack what the driver has recorded."""
        is_of_links = np.zeros(posterior.priors.nowhere + 1, bool)
        is_of_links[posterior.places.branching] = True
        is_of_links[posterior.places.kernel] = True
        entries = np.flatnonzero(~is_of_links[:-1])
        return cls(SlotDraws.of_trace(trace), draws[..., entries], entries)

    def at(self, index: Int[np.ndarray, "*entries"]) -> Float[np.ndarray, "*draws entries"]:
        """Return the draws of some entries that belong to no link."""
        return self.values[..., np.searchsorted(self.entries, index)]

    @property
    def thinning(self) -> int:
        """The step between the draws that `pooled` keeps."""
        return -(-self.values[..., 0].size // _MOST_DRAWS)

    def pooled(self) -> "Window":
        """Join the chains, one after another, and thin them if they are long."""
        step = self.thinning
        links, values = jax.tree.map(
            lambda x: x[:, ::step].reshape(-1, *x.shape[2:]), (self.links, self.values)
        )
        return Window(links, values, self.entries)

    def from_donors(
        self, donor: Int[np.ndarray, "chain target"], owner: Int[np.ndarray, " flat"]
    ) -> "Window":
        """Give each target of each chain the draws that it has in another chain."""
        target = np.arange(donor.shape[1])
        links = jax.tree.map(lambda x: np.moveaxis(x[donor, :, target], 1, 2), self.links)
        values = np.take_along_axis(self.values, donor[:, None, owner[self.entries]], axis=0)
        return Window(links, values, self.entries)

    def raw(self, posterior: LinkPosterior) -> Float[np.ndarray, "draw flat"]:
        """Return the raw values of pooled draws, with usual kernels for absent links."""
        places = posterior.places
        slots = self.links.slots
        raws = np.zeros((len(self.values), posterior.priors.nowhere + 1))
        raws[:, self.entries] = self.values
        raws[:, places.kernel] = posterior.usual_kernels(np)
        draw, target, slot = np.nonzero(slots.is_filled)
        source = slots.source[draw, target, slot]
        kernel_at = np.broadcast_to(
            places.kernel, (*places.branching.shape, places.kernel.shape[2])
        )
        raws[draw, places.branching[target, source]] = slots.branching[draw, target, slot]
        raws[draw[:, None], kernel_at[target, source]] = slots.kernel[draw, target, slot]
        return np.where(posterior.priors.is_free, raws, posterior.priors.fixed)[:, :-1]
