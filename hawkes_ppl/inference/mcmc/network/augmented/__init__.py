"""The method "augmented": Hamiltonian Monte Carlo, given what has no gradient.

That is the true times of rounded events, and which links are present. Moves of their own draw them.
"""
