"""Related sequences, each with parameters of its own under a common prior."""
