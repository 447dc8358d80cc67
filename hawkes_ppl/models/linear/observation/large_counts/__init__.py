"""Approximations for tables of large counts, whose cost is in the bins and not in the events."""
