"""The collapsed sampler: Metropolis-within-Gibbs by target and link, with the parents summed out.

| file | job |
|---|---|
| `posterior.py` | The posterior, as kernel sums that are kept between steps |
| `priors.py` | The priors of the flat vector, and its unconstrained coordinates |
| `proposals.py` | The proposal distributions |
| `link_blocks.py` | The blocks that change one link, or the rates, at the cost of one pass |
| `joint_blocks.py` | The blocks that change all of a target's links at once |
| `swaps.py` | One of those, in which two links change places |
| `adaptation.py` | Fitting the proposals to draws |
| `initial.py` | The first states and proposals, from the Laplace approximation |
| `warmup.py` | What changes after each window of the warm-up |
| `sampler.py` | The sweep |
| `method.py` | The method "collapsed" of `hp.fit` |
| `algorithm.py` | The BlackJAX algorithm |
"""
