"""The observed and the missing events with their parents, and the likelihood of all that."""
