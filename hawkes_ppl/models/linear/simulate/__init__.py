"""Exact simulators of a linear process."""
