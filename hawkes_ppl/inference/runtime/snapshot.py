"""All that a run needs to go on, as plain arrays; and its file."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_ppl.files import FilePath, replacing

CHECKPOINT_VERSION = 1
DEFAULTS = 2  # the version of what a call leaves to the library, which a resumed run must keep


class Snapshot(NamedTuple):
    """A run after `step` steps. Its states are leaves of pytrees that the engine knows."""

    step: int
    states: list[np.ndarray]
    record: dict[str, np.ndarray]  # what it has found so far
    seconds: float = 0.0


def is_buffer(part: Any) -> bool:
    """Return whether a part of a state has a fixed capacity, which can be enlarged."""
    return hasattr(part, "enlarged")


def leaves_of(states: Any) -> list[np.ndarray]:
    """Return the leaves of some states as NumPy arrays."""
    return [np.asarray(leaf) for leaf in jax.tree.leaves(states)]


def restored(like: Any, leaves: list[np.ndarray]) -> Any:
    """Rebuild states from saved leaves, with the structure of `like` and buffers that fit them."""
    parts, tree = jax.tree.flatten(like, is_leaf=is_buffer)
    remaining, found = list(leaves), []
    for part in parts:
        count = len(jax.tree.leaves(part))
        own, remaining = remaining[:count], remaining[count:]
        while is_buffer(part) and sum(x.size for x in leaves_of(part)) < sum(x.size for x in own):
            part = part.enlarged()
        if [x.shape for x in own] != [x.shape for x in leaves_of(part)]:
            remaining = leaves
            break
        found.append(jax.tree.unflatten(jax.tree.structure(part), own))
    if remaining or len(found) < len(parts):
        raise ValueError(
            "The saved state of this run does not suit this version's sampler. Continue it with "
            "the version that made it, or start a new run."
        )
    return jax.tree.unflatten(tree, found)


def write(
    path: FilePath, snapshot: Snapshot, identity: dict[str, str], defaults: int = DEFAULTS
) -> None:
    """Write a snapshot atomically, as NumPy's .npz with no pickle."""
    header = {"checkpoint_version": CHECKPOINT_VERSION, "identity": identity, "defaults": defaults}
    header |= {"step": snapshot.step, "seconds": snapshot.seconds, "states": len(snapshot.states)}
    arrays: Any = {f"state/{k}": leaf for k, leaf in enumerate(snapshot.states)}
    arrays |= {f"record/{name}": values for name, values in snapshot.record.items()}
    with replacing(path, sole_writer=True) as new:
        np.savez(new, header=json.dumps(header), **arrays)


def content_of(path: FilePath) -> bytes:
    """Return a file's bytes, which are empty if there is no such file yet."""
    path = Path(path).expanduser()
    return path.read_bytes() if path.is_file() else b""


def _opened(content: bytes, path: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a checkpoint's header and arrays."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content)) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].item())
        version = header["checkpoint_version"]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is not a checkpoint of hawkes-ppl, or it is damaged. Name a new file, or "
            "delete this one to start again."
        ) from None
    if version > CHECKPOINT_VERSION:
        raise ValueError(f"{path} has the newer format {version}. Upgrade hawkes-ppl to resume it.")
    return header, arrays


def identity_in(content: bytes, path: FilePath) -> dict[str, str]:
    """Return what the run that wrote a checkpoint was given, and nothing for an empty file."""
    return _opened(content, path)[0]["identity"] if content else {}


def defaults_in(content: bytes, path: FilePath) -> int:
    """Return the version of the defaults under which a checkpoint's run began."""
    return int(_opened(content, path)[0].get("defaults", 1)) if content else DEFAULTS


def parse(content: bytes, path: FilePath, identity: dict[str, str]) -> Snapshot | None:
    """Return a checkpoint's snapshot, or None for an empty file. Refuse that of another run."""
    if not content:
        return None
    header, arrays = _opened(content, path)
    saved = header["identity"]
    if differing := [name for name in identity | saved if saved.get(name) != identity.get(name)]:
        raise ValueError(
            f"The checkpoint {path} is from another run: it differs in {', '.join(differing)}. "
            "Use the same as before, or name a new file."
        )
    states = [arrays[f"state/{k}"] for k in range(header["states"])]
    record = {n.removeprefix("record/"): x for n, x in arrays.items() if n.startswith("record/")}
    return Snapshot(header["step"], states, record, header["seconds"])
