"""The parts that ETAS joins. Each declares its parameters, their priors and their starts."""
