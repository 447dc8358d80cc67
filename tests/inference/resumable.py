"""A fit that a test can kill. Arguments: method, path, output, draws."""

import sys
import warnings

import numpy as np

import hawkes_ppl as hp
from hawkes_ppl.inference.mcmc import driver
from hawkes_ppl.inference.runtime import checkpoint

if __name__ == "__main__":
    method, path, output, count = sys.argv[1:]
    # It writes without pause, so that many a kill lands in the middle of a write.
    checkpoint._LEAST_SECONDS = checkpoint._SPARING = driver._CHUNK_SECONDS = 0
    events = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 2}, end=100)
    lengths = {"num_chains": 2, "num_warmup": int(count), "num_samples": int(count)}
    warnings.simplefilter("ignore")
    fit = hp.fit(hp.Hawkes(), events, method=method, checkpoint=path, **lengths)
    np.savez(output, complete=fit.complete, **fit.draws, **fit.sample_stats)
