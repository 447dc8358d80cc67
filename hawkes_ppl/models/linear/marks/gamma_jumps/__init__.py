"""Gamma-distributed jumps in the intensity (Lim et al., 2016), observed or latent."""
