"""Engines. Each owns a loop, and reaches a model only through the protocol."""

from hawkes_ppl.inference.by_link.algorithm import collapsed
from hawkes_ppl.inference.imputing import ImputerState, imputer
from hawkes_ppl.inference.sweep import GibbsState
from hawkes_ppl.inference.within_gibbs import gibbs

__all__ = ["GibbsState", "ImputerState", "collapsed", "gibbs", "imputer"]
