"""Whole samplers made of the moves: sweeps for a fit, imputers, and a particle filter."""
