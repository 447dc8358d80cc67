"""What a fit found: its estimates, its ArviZ form and its file; `compare` and `impute`."""
