"""What a model tells the checks of a fit, and its reader."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hawkes_ppl.events import Events
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.timeline import Steps


class Background(NamedTuple):
    """What the checks for false excitation need to know of the events that no event causes.

    Attributes:
        remedies: Returns what a user can fit instead: by the `Cause` of a rival explanation, and
            for a "season", "growth", doubtful "links" and "residuals" that fail.
        rates: Maps parameters, with any leading axes, and a sequence to the baseline through it.
        varies: Whether that differs with time, or between sequences.
        running: Whether the model allows for events before the windows.
        inhibits: Whether events may also lower the intensity.
        unobserved: Marks, by parameter, the entries for times that lie outside all windows.
    """

    remedies: Callable[[], Mapping[str, str]] = dict
    rates: Callable[[Params, Events], Steps] | None = None
    varies: bool = False
    running: bool = False
    inhibits: bool = False
    unobserved: Callable[[], Params] = dict


class Messages(NamedTuple):
    """What a model tells the reader of a fit."""

    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    remedy: str = "simplify the model"


class ForChecks(NamedTuple):
    """What `results/diagnosis/` needs to know of a model.

    Attributes:
        background: What the checks for false excitation need.
        kernel_advice: Says which kernel to try, if the one fitted misses something.
        excites: Whether the strength of some excitation is estimated.
        learned_priors: The parameters whose default priors a fit has chosen from the data.
        initial_state: The parameters of the state at the start, which only the first events inform.
        nuisance: The parameters that may follow their priors, with no harm to the others.
        undetermined: By the name of a positive scalar, what to say if it follows its prior.
    """

    background: Background | None = None
    kernel_advice: Callable[[Params], list[str]] | None = None
    excites: bool = True
    learned_priors: tuple[str, ...] = ()
    initial_state: tuple[str, ...] = ()
    nuisance: tuple[str, ...] = ()
    undetermined: Mapping[str, str] = {}
