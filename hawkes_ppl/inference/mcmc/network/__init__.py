"""The samplers and moves that know the linear model: its baselines, links and kernels."""
