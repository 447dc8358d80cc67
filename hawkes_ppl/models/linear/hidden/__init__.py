"""The Gibbs sweep that also moves the missing events, and the links of hidden types."""
