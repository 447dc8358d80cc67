"""Engines. Each owns a loop, and reaches a model only through the protocol."""
