"""Which parts work together, and which methods can fit them.

`python -m hawkes_ppl.models.linear.compatibility` prints the table in docs/methods.md.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from hawkes_ppl.models.linear.baselines.base import StepBaseline
from hawkes_ppl.models.linear.baselines.log_linear import LogLinear
from hawkes_ppl.models.linear.kernels.base import OTHER_KERNEL
from hawkes_ppl.models.linear.kernels.nonparametric import SPLINES
from hawkes_ppl.models.linear.kernels.power_law import PowerLaw
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SUM
from hawkes_ppl.models.linear.link_priors import SPARSE
from hawkes_ppl.models.linear.marks.gamma_jumps.part import LATENT_JUMPS, OBSERVED_JUMPS
from hawkes_ppl.models.linear.marks.productivity import PRODUCTIVITY
from hawkes_ppl.models.linear.marks.states import STATES
from hawkes_ppl.models.linear.observation.part import HIDDEN_AND_ROUNDED, MISSING, ROUNDED
from hawkes_ppl.models.linear.part import METHODS, Support
from hawkes_ppl.models.linear.parts import LATENCY
from hawkes_ppl.models.linear.pooling.equilibrium import EQUILIBRIUM
from hawkes_ppl.models.linear.pooling.partial import POOLING

SUPPORTS: Any = (
    StepBaseline._support,
    LogLinear._support,
    PowerLaw._support,
    SUM,
    OTHER_KERNEL,
    SPLINES,
    LATENCY,
    STATES,
    PRODUCTIVITY,
    OBSERVED_JUMPS,
    LATENT_JUMPS,
    POOLING,
    EQUILIBRIUM,
    SPARSE,
    MISSING,
    ROUNDED,
)
# With rounded times the engines are others, and they take every part but these.
_NOT_ROUNDED = {"binned": (SPARSE, PRODUCTIVITY), "mcem": (SPARSE,)}


def common_methods(parts: Sequence[Support]) -> tuple[str, ...]:
    """Return the methods that can fit all the parts, in the order of the most restrictive."""
    if HIDDEN_AND_ROUNDED in parts or ({MISSING, SPARSE} <= {*parts} and ROUNDED not in parts):
        # Only the Gibbs sweep for missing events also draws the links and the times.
        others = (x for x in parts if x not in (SPARSE, ROUNDED))
        return ("gibbs",) * all("gibbs" in part.methods for part in others)
    if ROUNDED in parts:
        return tuple(x for x in ROUNDED.methods if not {*parts} & {*_NOT_ROUNDED.get(x, ())})
    order = min((METHODS, *(part.methods for part in parts)), key=len)
    return tuple(name for name in order if all(name in part.methods for part in parts))


def excluded(one: Support, other: Support) -> bool:
    """Return whether two parts make no model together."""
    return one.role == other.role or any(
        {*x[:2]} & {*y.excludes} for x, y in ((one, other), (other, one))
    )


def combine(one: Support, other: Support) -> bool:
    """Return whether two parts make a model that some method can fit."""
    return not excluded(one, other) and bool(common_methods([one, other]))


def _what_works(part: Support) -> str:
    others = "; ".join(x.name for x in SUPPORTS if combine(part, x)) or "only the defaults"
    return f"With {part.name} you can use: {others}. {part.advice}".strip()


def check_parts(parts: Sequence[Support], *, to_fit: bool) -> None:
    """Refuse parts that make no model together, or none that can be fitted."""
    for one, other in combinations(parts, 2):
        if excluded(one, other) or (to_fit and not combine(one, other)):
            each = map(_what_works, (one, other))
            raise ValueError(f"No model has both {one.name} and {other.name}. {' '.join(each)}")


def refusals(parts: Sequence[Support]) -> dict[str, str]:
    """Return, for each method that cannot fit the parts, why not and what can."""
    use = f"Use method={' or '.join(map(repr, common_methods(parts)))}."
    return {
        method: f"{method} cannot fit {part.name}{part.reason}. {use} {part.advice}".strip()
        for part in parts
        for method in (*METHODS, *ROUNDED.methods)
        if (method not in part.methods and method in METHODS)
        or part in _NOT_ROUNDED.get(method, ())
    }


def table() -> str:
    """Return a Markdown table of each part's methods, and of the parts that it is refused with."""
    lines = ["| part | methods, the default first | not with |", "|---|---|---|"]
    for part in SUPPORTS:
        refused = [x.name for x in SUPPORTS if x.role != part.role and not combine(part, x)]
        refused = [name for name in refused if name != EQUILIBRIUM.name]  # whose own row says so
        refused = refused if any(combine(part, x) for x in SUPPORTS) else ["any other part"]
        methods = ", ".join(f"`{name}`" for name in part.methods)
        lines.append(f"| {part.name} | {methods} | {'; '.join(refused)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
