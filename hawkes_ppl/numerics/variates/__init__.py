"""Random variates, and samplers of one-dimensional densities."""
