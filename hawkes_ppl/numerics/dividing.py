"""Layouts for several devices: by sequence, or by target."""

import heapq

import jax
import numpy as np
from jaxtyping import Int

from hawkes_ppl.numerics.layout import Layout, Stream, Targets, lay_out, runs_of
from hawkes_ppl.numerics.padding import pad

_UNEVEN = 1.2  # the most that a part's events may be of their mean, in a division by sequence


def _owners(stream: Stream, count: int) -> Int[np.ndarray, " sequences"]:
    """The longest sequences first, each to the part that has the fewest events so far."""
    sizes = np.bincount(stream.sequence, minlength=len(stream.starts))
    owners, loads = np.zeros(len(sizes), int), [(0, part) for part in range(count)]
    for sequence in np.argsort(-sizes, kind="stable"):
        load, part = loads[0]
        owners[sequence] = part
        heapq.heapreplace(loads, (load + sizes[sequence], part))
    return owners


def divide_by_sequence(stream: Stream, count: int) -> list[Stream]:
    """Streams with the same room, in which the others' sequences are empty and have no length."""
    owners = _owners(stream, count)
    room = int(np.bincount(owners[stream.sequence], minlength=1).max())

    def part(index: int) -> Stream:
        own, cells = owners == index, stream.cells
        kept = own[stream.sequence]
        if cells is not None:
            spans = cells.spans._replace(length=cells.spans.length * own[cells.spans.sequence])
            cells = cells._replace(of_event=cells.of_event[kept], spans=spans)
        names = ("times", "types", "sequence", "scored", "weights")
        columns = jax.tree.map(lambda x: x[kept], {name: getattr(stream, name) for name in names})
        ends = np.where(own, stream.ends, stream.starts)
        return stream._replace(**columns, ends=ends, room=room, cells=cells)

    return [part(index) for index in range(count)]


def with_one_horizon(layouts: list[Layout]) -> list[Layout]:
    """So that all parts make a kernel up of the same exponentials."""
    horizon = max(layout.horizon for layout in layouts)
    return [layout._replace(horizon=horizon) for layout in layouts]


def _by_target(layout: Layout, count: int) -> list[Layout]:
    """Equal runs of blocks. A busy target spans several parts, the first of which pays for it."""
    blocks: Targets = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), layout.targets)
    real = blocks.event[:, 0] >= 0
    each = max(-(-int(real.sum()) // count), 1)
    chunks = -(-each // layout.targets.type.shape[1])
    width = -(-each // chunks)
    payer = np.searchsorted(blocks.type[real], np.arange(len(layout.observed))) // each

    def part(index: int) -> Layout:
        own = jax.tree.map(lambda x: x[index * each : (index + 1) * each], blocks)
        padded = jax.tree.map(lambda x: pad(x, chunks * width), own)
        padded = padded._replace(event=pad(own.event, chunks * width, -1))
        targets = jax.tree.map(lambda x: x.reshape(chunks, width, *x.shape[1:]), padded)
        runs = runs_of(targets, 1.0 * (np.minimum(payer, count - 1) == index))
        return layout._replace(targets=targets, runs=runs)

    return [part(index) for index in range(count)]


def divide(stream: Stream, count: int) -> list[Layout]:
    """By sequence where those share the events out evenly, since the tables then divide too."""
    loads = np.bincount(_owners(stream, count)[stream.sequence], minlength=count)
    if loads.max() <= _UNEVEN * loads.mean():
        return with_one_horizon([lay_out(part) for part in divide_by_sequence(stream, count)])
    return _by_target(lay_out(stream), count)
