"""The background rate: constant, or constant within each cell of time."""
