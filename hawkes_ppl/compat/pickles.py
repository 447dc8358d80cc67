"""Stand-ins for modules that have moved, so that the pickles of a released version still load."""

import importlib
import sys
from types import ModuleType
from typing import Any

# Each old module, with the new modules of its classes and their new names.
_MOVED: dict[str, dict[str, str]] = {
    "inference.chains": {"Draw": "inference.mcmc.driver:Draw"},
    "models.blocks": {"Imputed": "models.gibbs_blocks:Imputed"},
    "models.hawkes.baselines": {
        name: f"models:{name}" for name in ("Piecewise", "Periodic", "LogLinear")
    },
    "models.hawkes.model": {"Hawkes": "models:Hawkes"},
    "models.hawkes.pooled.model": {"PooledHawkes": "models:PooledHawkes"},
    "models.marked.model": {"MarkedHawkes": "models:MarkedHawkes"},
    "models.state_dependent.model": {"StateDependentHawkes": "models:StateDependentHawkes"},
    "results.result": {"Fit": "fitting:Fit"},
} | {f"models.{name}": {} for name in ("hawkes", "hawkes.pooled", "marked", "state_dependent")}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        new = _MOVED[self.__name__.removeprefix("hawkes_ppl.")].get(name)
        if not new:
            raise AttributeError(name)
        module, attribute = new.split(":")
        return getattr(importlib.import_module(f"hawkes_ppl.{module}"), attribute)


sys.modules.update({f"hawkes_ppl.{old}": _Moved(f"hawkes_ppl.{old}") for old in _MOVED})
