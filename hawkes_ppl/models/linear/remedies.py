"""What a user of a linear model can try where a check fails, among what the model takes."""

from typing import Any

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.linear.baselines.periodic import Periodic
from hawkes_ppl.models.linear.baselines.smooth import Smooth
from hawkes_ppl.models.linear.compatibility import combine
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SumOfExponentials
from hawkes_ppl.models.linear.observation.large_counts.binned import on_one_grid
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.pooling.partial import POOLING
from hawkes_ppl.models.suggestions import can_fit, either, usable


def kernels_named(*names: str) -> dict[str, dict[str, Any]]:
    """Return suggestions of some kernels, by their texts."""
    return {f"kernel={name!r}": {"kernel": name} for name in names}


LONGER_KERNELS = {"kernel=hp.SumOfExponentials(2)": {"kernel": SumOfExponentials(2)}}
LONGER_KERNELS |= kernels_named("power-law")

_MODULATION = {"modulation=hp.Smooth()": {"modulation": Smooth()}}
_IF_BRANCHING_CHANGES = (
    "If the branching ratio may change, as an epidemic's does, pass modulation=hp.Smooth() (on the "
    "command line, --modulation smooth)."
)


def remedies(model: Model, parts: Parts, sequences: Sequences) -> dict[str, str]:
    """Return the `remedies` of the capability `Background`."""
    texts = {}
    others = usable(model, sequences, LONGER_KERNELS)
    if can_fit(model, sequences, baseline=Smooth()):
        texts["time"] = parts.baseline._with_trend()
        if not isinstance(parts.baseline, Smooth):
            others.append("baseline=hp.Smooth()")
    if not parts.modulation.varies and usable(model, sequences, _MODULATION):
        others += _MODULATION
        texts["time"] = f"{texts.get('time', '')} {_IF_BRANCHING_CHANGES}".strip()
        texts["growth"] = _IF_BRANCHING_CHANGES
    if can_fit(model, sequences, baseline=Periodic(1.0)):
        texts["season"] = (
            "Fit it with baseline=hp.Periodic({0}) (on the command line, --period {1})."
        )
        texts["time since the start"] = (
            "Fit it with hp.Periodic as the baseline, and the time between two windows' starts as "
            "its period."
        )
    if others:
        texts["residuals"] = f"Try {either(others)}, and rank the fits with hp.compare."
    if sequences._is_rounded and on_one_grid(sequences):
        noisy = "For counts with noise of their own, such as reported cases, use hp.DiscreteHawkes."
        for cause in ("growth", "residuals"):
            texts[cause] = f"{texts.get(cause, '')} {noisy}".strip()
    if usable(model, sequences, {"": {"pooled": True}}):
        texts["sequence"] = (
            "Fit it with pooled=True (on the command line, --pooled), or each sequence by itself."
        )
    elif all(combine(POOLING, part) for part in parts.supports(sequences)):
        texts["sequence"] = (
            "Fit hp.PooledHawkes (on the command line, --model pooled), or each sequence by itself."
        )
    if usable(model, sequences, {"": {"links": "sparse"}}):
        texts["links"] = "To find which links exist, fit links='sparse'."
    earlier = []
    if usable(model, sequences, {"": {"equilibrium": True}}):
        earlier.append("fit with equilibrium=True (on the command line, --equilibrium)")
    if sequences._is_rounded:  # with which a history cannot be fitted
        earlier.append("join each window to the one before it")
    else:
        earlier.append("pass the events before each window as its history=")
    texts["earlier events"] = f"To allow for them, {either(earlier)}."
    return texts
