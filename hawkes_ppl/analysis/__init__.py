"""What a model says about data, at given parameters."""
