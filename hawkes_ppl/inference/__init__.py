"""Inference methods. Each runs its own loop, and uses a model only through its interface."""

from hawkes_ppl.inference.mcmc.gibbs import gibbs
from hawkes_ppl.inference.mcmc.imputation import ImputerState, imputer
from hawkes_ppl.inference.mcmc.network.collapsed.algorithm import collapsed
from hawkes_ppl.inference.mcmc.sweep import GibbsState

__all__ = ["GibbsState", "ImputerState", "collapsed", "gibbs", "imputer"]
