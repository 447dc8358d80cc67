"""The log-likelihood of a linear process, and the backends that compute it."""
