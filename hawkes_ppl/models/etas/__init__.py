"""The epidemic-type aftershock sequence model of Ogata (1988, 1998)."""
