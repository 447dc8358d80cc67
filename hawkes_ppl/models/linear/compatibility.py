"""Which parts work together, and which methods can fit them.

`python -m hawkes_ppl.models.linear.compatibility` prints the table in docs/methods.md.
"""

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import Any

from hawkes_ppl.models.linear.baselines.base import StepBaseline
from hawkes_ppl.models.linear.baselines.log_linear import LogLinear
from hawkes_ppl.models.linear.kernels import as_kernel
from hawkes_ppl.models.linear.kernels.base import OTHER_KERNEL
from hawkes_ppl.models.linear.kernels.nonparametric import SPLINES
from hawkes_ppl.models.linear.kernels.power_law import PowerLaw
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SUM
from hawkes_ppl.models.linear.link_priors import SPARSE
from hawkes_ppl.models.linear.marks.gamma_jumps.part import LATENT_JUMPS, OBSERVED_JUMPS
from hawkes_ppl.models.linear.marks.productivity import PRODUCTIVITY
from hawkes_ppl.models.linear.marks.states import STATES
from hawkes_ppl.models.linear.modulation import MODULATED
from hawkes_ppl.models.linear.observation.part import HIDDEN_AND_ROUNDED, MISSING, ROUNDED
from hawkes_ppl.models.linear.part import METHODS, Support
from hawkes_ppl.models.linear.parts import LATENCY
from hawkes_ppl.models.linear.pooling.equilibrium import EQUILIBRIUM
from hawkes_ppl.models.linear.pooling.partial import POOLING
from hawkes_ppl.models.tied import GENERAL

TIED = Support(
    "tied=",
    "ties",
    GENERAL,
    reason=", since it moves each entry by itself",
    needs="Missing events are drawn by Gibbs sampling, whose conditionals are those of separate "
    "entries",
)
SUPPORTS: Any = (
    StepBaseline._support,
    LogLinear._support,
    PowerLaw._support,
    SUM,
    OTHER_KERNEL,
    SPLINES,
    LATENCY,
    MODULATED,
    STATES,
    PRODUCTIVITY,
    OBSERVED_JUMPS,
    LATENT_JUMPS,
    POOLING,
    EQUILIBRIUM,
    SPARSE,
    MISSING,
    ROUNDED,
    TIED,
)
# With rounded times the engines are others, and they take every part but these.
_NOT_ROUNDED = {"binned": (SPARSE, PRODUCTIVITY), "mcem": (SPARSE,)}


def common_methods(parts: Sequence[Support]) -> tuple[str, ...]:
    """Return the methods that can fit all the parts, in the order of the most restrictive."""
    if HIDDEN_AND_ROUNDED in parts or ({MISSING, SPARSE} <= {*parts} and ROUNDED not in parts):
        # Only the Gibbs sweep for missing events also draws the links and the times.
        others = [part for part in parts if part not in (SPARSE, ROUNDED)]
        return ("gibbs",) if all("gibbs" in part.methods for part in others) else ()
    if ROUNDED in parts:
        return tuple(
            method for method in ROUNDED.methods if not {*parts} & {*_NOT_ROUNDED.get(method, ())}
        )
    general_only = any(_only_general(first, second) for first, second in permutations(parts, 2))
    possible = GENERAL if general_only else METHODS
    if SPARSE in parts:
        # "augmented" switches the links, and needs of the other parts only a gradient.
        needed = {"collapsed": "collapsed", "augmented": "nuts"}
        others = [part for part in parts if part is not SPARSE]
        return tuple(
            method
            for method in SPARSE.methods
            if needed[method] in possible
            if all(needed[method] in part.methods for part in others)
        )
    order = min((METHODS, *(part.methods for part in parts)), key=len)
    return tuple(
        name for name in order if name in possible and all(name in part.methods for part in parts)
    )


def needs_nuts_for_latent_jumps(parts: Sequence[Support]) -> bool:
    """Return whether there are latent jumps that no Gibbs sweep can draw."""
    return LATENT_JUMPS in parts and "gibbs" not in common_methods(parts)


def needs_nuts_for_observed_jumps(parts: Sequence[Support]) -> bool:
    """Return whether there are observed jumps beside a part that leaves them to NUTS."""
    return OBSERVED_JUMPS in parts and common_methods(parts)[0] == "nuts"


def _only_general(part: Support, other: Support) -> bool:
    return other.name in part.only_general_with or other.role in part.only_general_with


def _obstacle(part: Support, other: Support) -> str | None:
    reasons = dict(part.obstacles)
    return reasons.get(other.name) or reasons.get(other.role)


def _excludes(part: Support, other: Support) -> bool:
    if _obstacle(part, other):
        return True
    return other.name in part.excludes or other.role in part.excludes


def excluded(first: Support, second: Support) -> bool:
    """Return whether two parts make no model together."""
    return first.role == second.role or _excludes(first, second) or _excludes(second, first)


def _why_not(first: Support, second: Support) -> str:
    if obstacle := _obstacle(first, second) or _obstacle(second, first):
        return obstacle
    pairs = ((first, second), (second, first))
    excluding = [part for part, partner in pairs if _excludes(part, partner)]
    return next(part.needs for part in (*excluding, first, second) if part.needs)


def refusal_of(first: Support, second: Support) -> ValueError:
    """Return the error for two parts that do not combine, with the reason and what does."""
    return ValueError(
        f"No model has both {first.name} and {second.name}. {_why_not(first, second)}. "
        f"{_what_works(first)} {_what_works(second)}"
    )


def combine(first: Support, second: Support) -> bool:
    """Return whether two parts make a model that some method can fit."""
    return not excluded(first, second) and bool(common_methods([first, second]))


def _what_works(part: Support) -> str:
    others = "; ".join(partner.name for partner in SUPPORTS if combine(part, partner))
    return f"With {part.name} you can use: {others}. {part.advice}".strip()


def part_of_keyword(keyword: str, value: Any) -> Support | None:
    """Return the part that a keyword of `Hawkes` asks for, unless that is the default one."""
    if keyword == "kernel":
        return as_kernel(value)._support
    if keyword == "links":
        return SPARSE if value == "sparse" else None
    parts = {
        "hidden": MISSING,
        "latency": LATENCY,
        "modulation": MODULATED,
        "productivity": PRODUCTIVITY,
        "equilibrium": EQUILIBRIUM,
    }
    return parts.get(keyword) if value else None


def check_parts(parts: Sequence[Support], *, to_fit: bool) -> None:
    """Refuse parts that make no model together, or none that can be fitted."""
    for first, second in combinations(parts, 2):
        if excluded(first, second) or (to_fit and not combine(first, second)):
            raise refusal_of(first, second)


def refusals(parts: Sequence[Support]) -> dict[str, str]:
    """Return, for each method that cannot fit the parts, why not and what can."""
    use = f"Use method={' or '.join(map(repr, common_methods(parts)))}."
    of_pairs = {
        method: f"{method} cannot fit {first.name} together with {second.name}. {use}"
        for first, second in permutations(parts, 2)
        if _only_general(first, second)
        for method in METHODS
        if method not in GENERAL
    }
    return of_pairs | {
        method: f"{method} cannot fit {part.name}{part.reason}. {use} {part.advice}".strip()
        for part in parts
        for method in (*METHODS, *ROUNDED.methods)
        if (method not in part.methods and method in METHODS)
        or part in _NOT_ROUNDED.get(method, ())
    }


def _can_be_asked_with(first: Support, second: Support) -> bool:
    """Return whether a call can ask for both, as it cannot for two kernels."""
    return first.role != second.role


def table() -> str:
    """Return a Markdown table of each part's methods, and of the parts that it is refused with."""
    lines = ["| part | methods, the default first | not with |", "|---|---|---|"]
    for part in SUPPORTS:
        refused = [
            partner.name
            for partner in SUPPORTS
            if _can_be_asked_with(part, partner) and not combine(part, partner)
        ]
        methods = ", ".join(f"`{name}`" for name in part.methods)
        lines.append(f"| {part.name} | {methods} | {'; '.join(refused)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
