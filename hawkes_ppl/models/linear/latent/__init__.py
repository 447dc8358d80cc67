"""Events that were not observed, in gaps or of hidden types, and the samplers that draw them."""
