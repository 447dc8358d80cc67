"""The state-switching nonlinear Hawkes process."""
