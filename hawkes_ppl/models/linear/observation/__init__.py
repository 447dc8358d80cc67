"""Events that were not observed exactly: in gaps, of hidden types, or at rounded times.

`part` and `interval_censored` say what was observed, and what a model offers in that case. They
rest on `samplers`, which are made of `moves`, which act on the `complete_data`. `reference` has
published samplers to compare with, and `large_counts` has approximations whose cost is in the bins.
"""
