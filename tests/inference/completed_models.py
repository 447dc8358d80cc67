"""Calls whose models the second release completed from the data otherwise than today's does.

Commit b7c432c ran this file to write the checkpoints of the same names in `checkpoint-1`, and it
must never be run over those.
"""

import sys
from pathlib import Path

import numpy as np

import hawkes_ppl as hp
from tests.inference.first_release import TIMES, TYPES

CHAIN = {"method": "nuts", "num_chains": 1, "num_warmup": 10, "num_samples": 4}
EXCESS = -np.log((np.arange(80) * 29 % 81 + 1) / 82) / 2.3
MAGNITUDES = 3 + np.where(np.arange(80) % 5, EXCESS.round(1), EXCESS.round(2))
CALLS = {
    # That release fixed all four decays at the value of the absent link's.
    "masked-ties": (
        hp.Hawkes(mask=[[0, 1], [1, 1]], tied={"decay": True}),
        hp.Events(TIMES[:40], TYPES[:40] % 2),
        CHAIN,
    ),
    # That release took the step to be 0.01, though four magnitudes in five have one decimal.
    "mixed-precision": (hp.ETAS(), hp.Events(TIMES[:80], magnitudes=MAGNITUDES), CHAIN),
}

if __name__ == "__main__":
    for name, (model, events, options) in CALLS.items():
        hp.fit(model, events, checkpoint=Path(sys.argv[1], name), **options)
