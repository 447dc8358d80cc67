"""Draws and Metropolis-Hastings moves of the missing events, the parents, times and links."""
