"""The linear Hawkes process with an exponential kernel."""
