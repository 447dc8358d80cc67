"""Markov chain Monte Carlo: the samplers, and the driver that runs their chains."""
