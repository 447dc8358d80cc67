"""Which methods fit ETAS, and what they can use of it."""

from hawkes_ppl.errors import listing
from hawkes_ppl.events.sequences import Sequences
from hawkes_ppl.models.capabilities.engines import EM, ForEngines
from hawkes_ppl.models.etas import likelihood
from hawkes_ppl.models.etas.em import em_step
from hawkes_ppl.models.etas.parts.background_rate import BackgroundRate
from hawkes_ppl.models.space.pairs import PAIRS_PER_EVENT

_MOST_FOR_IMH = 4  # entries of the baseline, up to which imh is the default
_MOST_FOR_MIXTURE = 30  # and up to which its proposal can be adapted
_NEED_CONSTANT_MU = {
    "gibbs": "its sweep draws one constant mu",
    "metropolis": "its sweep draws one constant mu",
    "em": "its M-step updates one constant mu",
}


def methods(rate: BackgroundRate, space: bool, sequences: Sequences) -> tuple[str, ...]:
    """Return the methods, the best first."""
    if rate.varies:
        is_small = rate.num_entries(sequences) <= _MOST_FOR_IMH
        samplers = ("imh", "nuts") if is_small else ("nuts", "imh")
        return (*samplers, "mle", "adam")
    optimisers = ("mle", "adam") if space else ("mle", "em", "adam")
    return ("imh", "nuts", "gibbs", "metropolis", *optimisers)


def refusals(rate: BackgroundRate, usable: tuple[str, ...]) -> dict[str, str]:
    """Return why the methods that need a constant mu cannot fit the model, if they cannot."""
    if not rate.varies:
        return {}
    remedy = f"Use one of {listing(usable)}, or leave baseline out."
    return {
        method: f"{method} cannot fit ETAS with a baseline that varies: {reason}. {remedy}"
        for method, reason in _NEED_CONSTANT_MU.items()
    }


def capabilities(rate: BackgroundRate, usable: tuple[str, ...], sequences: Sequences) -> ForEngines:
    """Return the derivatives, the EM step and the options that suit the model."""
    # Among a baseline's many entries, 500 draws may leave an R-hat above its limit.
    few_draws = {} if rate.varies else {"num_samples": 500}
    can_adapt = rate.num_entries(sequences) <= _MOST_FOR_MIXTURE
    return ForEngines(
        derivatives=likelihood.derivatives_of,
        em=None if rate.varies else EM(em_step),
        options={
            "imh": {"num_components": 5 if can_adapt else 0},
            "nuts": few_draws | {"target_accept": 0.95},
        },
        refusals=refusals(rate, usable),
    )


def bytes_per_event(method: str | None, space: bool, pairs_per_event: int | None) -> float:
    """Estimate the memory of one event's arrays, and of a pass over them."""
    total = 700.0
    if space:
        total += 20.0 * (pairs_per_event or PAIRS_PER_EVENT) + 5000
    if method == "gibbs":
        total += 2000
    return total
