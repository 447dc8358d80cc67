"""The background's map, learned from what earlier events leave unexplained."""

import jax.numpy as jnp
import numpy as np

from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.data import Builder, Catalogue
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.space import background
from hawkes_ppl.models.space.background import Components

_LEAST_IMMIGRANTS = 1e-9  # in all windows, in place of a rate that is estimated at 0


def learn_background(
    builder: Builder, params: Params, data: Catalogue
) -> tuple[Components, Catalogue]:
    """Return the components of the density f that some parameters give, and the data with it.

    With N = ∫ μ(t) dt, an event's intensity μ(t)·f + triggered is N·f + triggered·N/μ(t), times a
    factor that does not depend on f. For a constant μ, N/μ is the windows' length.
    """
    region = builder.parts.region
    assert region is not None
    duration = builder.sequences.duration
    _, triggered = likelihood.rates(params, data)
    scored = np.asarray(data.scored)
    if (cells := builder.cells()) is None:
        expected = float(params["mu"]) * duration
        expected_over_rate = duration
    else:
        rates = np.maximum(cells.rates(params, np), _LEAST_IMMIGRANTS / duration)
        expected = float(cells.durations.sum(axis=0) @ rates)
        expected_over_rate = expected / rates[cells.of_row[scored]]
    learned = background.learn(
        region,
        builder.locations[builder.scored],
        expected=expected,
        triggered=np.asarray(triggered)[scored] * expected_over_rate,
    )
    return learned.components, data._replace(background=jnp.asarray(builder.background(learned)))
