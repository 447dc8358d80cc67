"""The linear Hawkes process whose kernels depend on a state."""
