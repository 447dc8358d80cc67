"""Engines. Each owns a loop, and reaches a model only through the protocol."""

from hawkes_ppl.inference.mcmc.collapsed.algorithm import collapsed
from hawkes_ppl.inference.mcmc.gibbs import gibbs
from hawkes_ppl.inference.mcmc.imputation import ImputerState, imputer
from hawkes_ppl.inference.mcmc.sweep import GibbsState

__all__ = ["GibbsState", "ImputerState", "collapsed", "gibbs", "imputer"]
