"""A user's values and priors, checked against a model and its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import numpyro.distributions as dist

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Sequences
from hawkes_ppl.models.parameters import (
    Params,
    check_names,
    check_prior,
    check_value,
    overlay,
)
from hawkes_ppl.models.spike_and_slab import DENSITY

if TYPE_CHECKING:
    from hawkes_ppl.models.base import Model


def check_gaps(model: "Model", sequences: Sequences) -> None:
    """Refuse gaps, unless the model handles them."""
    if not model._handles_gaps and sequences.has_gaps:
        raise ValueError(
            f"These events have gaps, which {type(model).__name__} would take for stretches "
            "with no events. Use hp.Hawkes with method='gibbs' or 'mcem', or pass the "
            "stretches between the gaps as a list of sequences."
        )


def held_values(model: "Model", sequences: Sequences) -> dict[str, np.ndarray]:
    """Each parameter's fixed or forced entries, with NaN for the free ones."""
    check_gaps(model, sequences)
    declared, fixed = model.parameters(sequences), model.fixed or {}
    check_names(fixed, declared, "fixed")
    check_names(model.priors or {}, declared, "priors")
    return {
        name: overlay(
            check_value(fixed.get(name, np.nan), parameter, f"fixed[{name!r}]", gaps=True),
            np.asarray(parameter.forced),
        )
        for name, parameter in declared.items()
    }


def resolve_priors(model: "Model", sequences: Sequences) -> dict[str, dist.Distribution]:
    """The user's priors, checked, and the defaults for the rest."""
    declared, given = model.parameters(sequences), model.priors or {}
    check_names(given, declared, "priors")
    checked = {
        name: check_prior(prior, declared[name], f"priors[{name!r}]")
        for name, prior in given.items()
    }
    return model.default_priors(sequences) | checked


def resolve_params(model: "Model", params: Params, sequences: Sequences) -> Params:
    """A user's parameters, checked, at their full shapes, and with the held entries."""
    declared = model.parameters(sequences)
    check_names(params, declared, "params")
    resolved = {}
    for name, held in held_values(model, sequences).items():
        if name == DENSITY and model._sparse and name not in params and not is_whole(held):
            params = {**params, name: 0.5}  # it enters only the prior, so any value will do
        if name not in params and not is_whole(held):
            raise ValueError(f"params lacks {name!r}. The model needs {listing(declared)}.")
        value = check_value(params.get(name, held), declared[name], name)
        fixed = ~np.isnan(held) & np.isnan(declared[name].forced)
        if isinstance(value, np.ndarray) and not np.allclose(value[fixed], held[fixed], atol=0):
            raise ValueError(
                f"params gives {name} another value than the model's fixed= does. "
                "Leave it out of one of them."
            )
        resolved[name] = overlay(value, held)
    return resolved


def is_whole(held: Any) -> bool:
    """Whether every entry is held."""
    return held is not None and not np.any(np.asarray(held) != np.asarray(held))
