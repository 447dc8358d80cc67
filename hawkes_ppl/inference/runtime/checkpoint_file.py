"""A checkpoint's file: NumPy's .npz with no pickle. `docs/saved-fits.md` has its layout."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hawkes_ppl.files import FilePath, replacing
from hawkes_ppl.inference.recipe import Recipe
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import SavedState, Snapshot

CHECKPOINT_VERSION = 2


class Checkpoint(NamedTuple):
    """A run's state, with what tells that run from any other.

    Attributes:
        digests: Of the data, the model, the priors and `init`.
    """

    recipe: Recipe
    digests: dict[str, str]
    snapshot: Snapshot


class Archive(NamedTuple):
    """What a file of any version holds."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def under(self, folder: str) -> dict[str, np.ndarray]:
        """Return the arrays whose names begin with a folder's, by the rest of their names."""
        prefix = f"{folder}/"
        names = [name for name in self.arrays if name.startswith(prefix)]
        return {name.removeprefix(prefix): self.arrays[name] for name in names}


def write(path: FilePath, checkpoint: Checkpoint) -> None:
    """Write a checkpoint atomically."""
    snapshot = checkpoint.snapshot
    header = {
        "checkpoint_version": CHECKPOINT_VERSION,
        "recipe": checkpoint.recipe.to_json(),
        "digests": checkpoint.digests,
        "step": snapshot.step,
        "seconds": snapshot.seconds,
    }
    arrays: dict[str, Any] = {
        f"tuning/{name}": leaf for name, leaf in snapshot.state.tuning.items()
    }
    arrays |= {f"record/{name}": values for name, values in snapshot.record.items()}
    if snapshot.state.positions is not None:
        arrays["positions"] = snapshot.state.positions
    with replacing(path, sole_writer=True) as new:
        np.savez(new, header=json.dumps(header), **arrays)


def read(path: FilePath, placement: Placement) -> Archive | None:
    """Read the file that the first process sees, or return None if there is none yet."""
    file = Path(path).expanduser()
    content = file.read_bytes() if placement.is_coordinator and file.is_file() else b""
    first, *_ = placement.exchange({"content": np.frombuffer(content, np.uint8)})
    if not first["content"].size:
        return None
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(first["content"].tobytes())) as opened:
            arrays = dict(opened)
        header = json.loads(arrays["header"].item())
        version = header["checkpoint_version"]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is not a checkpoint of hawkes-ppl, or it is damaged. Name a new file, or "
            "delete this one to start again."
        ) from None
    if version > CHECKPOINT_VERSION:
        raise ValueError(f"{path} has the newer format {version}. Upgrade hawkes-ppl to resume it.")
    return Archive(header, arrays)


def parse(archive: Archive) -> Checkpoint:
    """Return the checkpoint in a file of this version."""
    header = archive.header
    state = SavedState(archive.arrays.get("positions"), archive.under("tuning"))
    snapshot = Snapshot(header["step"], state, archive.under("record"), header["seconds"])
    return Checkpoint(Recipe.from_json(header["recipe"]), header["digests"], snapshot)
