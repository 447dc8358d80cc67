"""`DiscreteHawkes`: negative-binomial counts in bins, as for the cases of an epidemic."""
