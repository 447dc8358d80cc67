"""Models, from the command's options."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import hawkes_ppl as hp
from hawkes_ppl.cli.discrete import ONLY_DISCRETE, add_discrete_options, discrete
from hawkes_ppl.cli.options import covariates_of, flag_of, passed_options, regions_of
from hawkes_ppl.cli.shapes import (
    BASELINE,
    MODULATION,
    add_modulation_options,
    take_baseline,
    take_modulation,
)


class _Kernel(NamedTuple):
    class_name: str
    options: tuple[str, ...]


_STATES = ("state", "state_bins", "initial_state")
_KERNELS = ("exponential", "power-law", "gamma", "lognormal", "weibull")
_KERNELS_WITH_OPTIONS = {
    "sum-of-exponentials": _Kernel("SumOfExponentials", ("components", "decays")),
    "nonparametric": _Kernel("Nonparametric", ("support", "bin_width")),
}
_OF_KERNELS = tuple(name for kernel in _KERNELS_WITH_OPTIONS.values() for name in kernel.options)


class _Family(NamedTuple):
    build: Callable[..., "hp.models.Model"]
    structure: tuple[str, ...] = ()  # the options that it is built from
    columns: tuple[str, ...] = ()  # the options for data that not every model has


def _named(family: str, **structure: Any) -> "hp.models.Model":
    """Build a model from its class's name, so that --help imports no model."""
    return getattr(hp, family)(**structure)


def _switching(
    support: float | None = None, shape: list[list[float]] | None = None, **structure: Any
) -> "hp.SwitchingHawkes":
    if (support is None) != (shape is None):
        raise ValueError("A basis needs both --support and --shape. Give both, or neither.")
    return hp.SwitchingHawkes(
        None if support is None else hp.BetaBasis(support, shape), **structure
    )


def _kernel(name: str | None, **options: Any) -> Any:
    """Build the kernel that has options of its own, and refuse them for any other."""
    passed = {option: value for option, value in options.items() if value is not None}
    if not name:
        is_sum = "components" in passed or "decays" in passed
        name = "sum-of-exponentials" if is_sum else "exponential"
    for owner, kernel in _KERNELS_WITH_OPTIONS.items():
        for option in kernel.options:
            if option in passed and owner != name:
                raise ValueError(
                    f"{flag_of(option)} belongs to --kernel {owner}. Leave one of them out."
                )
    if name == "sum-of-exponentials" and not passed:
        passed = {"components": 2}
    if not passed:
        return name
    return getattr(hp, _KERNELS_WITH_OPTIONS[name].class_name)(**passed)


def _linear(family: str, **structure: Any) -> "hp.models.Model":
    take_modulation(structure)
    if take_baseline(structure):
        structure["fixed"] = {"baseline": 0}
        if family == "MarkedHawkes":
            structure["fixed"]["initial_excitation"] = 0
    kernel_options = {name: structure.pop(name, None) for name in _OF_KERNELS}
    kernel_name = structure.pop("kernel", None)
    if kernel_name or any(value is not None for value in kernel_options.values()):
        structure["kernel"] = _kernel(kernel_name, **kernel_options)
    return _named(family, **structure)


def _etas(region: Any = None, score_from: str | None = None, **structure: Any) -> "hp.ETAS":
    if region is not None and len(region) != 4:
        if len(region) % 2 or len(region) < 6:
            raise ValueError("--region takes WEST EAST SOUTH NORTH, or X Y for each vertex.")
        region = list(zip(region[::2], region[1::2], strict=True))
    fixed = {"mu": 0} if take_baseline(structure) else None
    return hp.ETAS(region=region, start=score_from, fixed=fixed, **structure)


_ETAS = (
    "min_magnitude",
    "max_magnitude",
    "magnitude_step",
    "completeness",
    "space",
    "region",
    "background",
    "pairs_per_event",
    "score_from",
)
_KERNEL = ("kernel", *_OF_KERNELS, "latency")
_LINEAR = (*_KERNEL, "decay", *BASELINE, "links", "shrinkage")
_MODELS = {
    "hawkes": _Family(
        partial(_linear, "Hawkes"),
        (*_LINEAR, *MODULATION, "hidden", "productivity", "equilibrium"),
        ("gaps",),
    ),
    "discrete": _Family(
        discrete, (*BASELINE, *MODULATION, "links", "shrinkage", *ONLY_DISCRETE), ("gaps",)
    ),
    "etas": _Family(_etas, (*_ETAS, *BASELINE)),
    "pooled": _Family(
        partial(_linear, "PooledHawkes"), (*_LINEAR, "productivity", "own_branching", "equilibrium")
    ),
    "marked": _Family(
        partial(_linear, "MarkedHawkes"),
        (*_KERNEL, *BASELINE, "equilibrium", "pooled", "shrinkage"),
        ("jumps",),
    ),
    "graph": _Family(
        partial(_named, "GraphHawkes"),
        ("main", "pair", "rank", "edge_start", "directed", "bipartite", "self_loops"),
        ("source", "destination"),
    ),
    "switching": _Family(_switching, ("support", "shape", "resolution"), _STATES),
    "state-dependent": _Family(
        partial(_linear, "StateDependentHawkes"), (*_LINEAR, "productivity", "pooled"), _STATES
    ),
}


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for the model's family and its structure."""
    model = parser.add_argument_group("model").add_argument
    model("--model", choices=_MODELS, help="(default: by the columns; else hawkes)")
    model("--kernel", choices=[*_KERNELS, *_KERNELS_WITH_OPTIONS], help="(default: exponential)")
    model("--components", metavar="N", type=int, help="of a sum of exponentials (default: 2)")
    model("--decays", metavar="X", type=float, nargs="+", help="of that sum, if they are known")
    model("--bin-width", metavar="X", type=float, help="for even knots of a nonparametric kernel")
    model("--latency", metavar="X", type=float, help="a known time before the kernel starts")
    model("--hidden", metavar="N", type=int, help="further types that are never observed")
    model("--decay", choices=["pair", "target", "shared"], help="a kernel for each (default: pair)")
    about = "sparse finds the links (default: dense); for discrete, pairs or regions"
    model("--links", choices=["dense", "sparse", "pairs", "regions"], help=about)
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    model("--smooth", **switch, help="a baseline that follows a trend; it adds to --period")
    model("--cascade", **switch, help="no baseline: each sequence descends from its first event")
    model("--equilibrium", **switch, help="the process was running before each window began")
    about = "let a network's links learn from each other (the default), or not"
    model("--shrinkage", action=argparse.BooleanOptionalAction, help=about)
    model("--period", metavar="X", help="of the baseline: hour, day, week, year, or a number")
    model("--pieces", metavar="N", type=int, help="of that period, or else of the whole window")
    model("--breaks", metavar="X", nargs="+", help="the times at which the baseline changes")
    model("--covariates", metavar="FILE", help="of the baseline: a column of times, then numbers")
    model("--pooled", **switch, help="baselines by sequence, for jumps or states")
    model("--own-branching", **switch, help="for each pooled sequence")
    model("--productivity", choices=["exponential", "power"], help="of children in the magnitude")
    model("--min-magnitude", metavar="M", type=float, help="of ETAS (default: the smallest)")
    model("--max-magnitude", metavar="M", type=float, help="(default: none)")
    model("--magnitude-step", metavar="X", type=float, help="of rounding (default: from the data)")
    model("--completeness", choices=["constant", "varying"], help="varying: after large events")
    model("--score-from", metavar="X", help="the time up to which events only excite")
    model("--space", **switch, help="model the locations too")
    model("--region", metavar="X", type=float, nargs="+", help="WEST EAST SOUTH NORTH, or vertices")
    model("--background", choices=["learned", "uniform"], help="in space (default: learned)")
    model("--pairs-per-event", metavar="N", type=int, help="of a large catalogue in space")
    memories = ["none", "poisson", "markov", "hawkes"]
    model("--main", choices=memories, help="a graph's main effects (default: hawkes)")
    model("--pair", choices=memories, help="its interactions (default: markov)")
    model("--rank", metavar="N", type=int, help="of the interactions (default: 5)")
    model("--edge-start", choices=["adjacency", "zero", "first-event"], help="(default: adjacency)")
    for flag in ("--directed", "--bipartite", "--self-loops"):
        model(flag, action=argparse.BooleanOptionalAction)
    about = "of a switching basis or a nonparametric kernel (default: from the data)"
    model("--support", metavar="X", type=float, help=about)
    about = "one function of that basis; repeat it for each"
    model("--shape", nargs=3, type=float, action="append", metavar=("A", "B", "SHIFT"), help=about)
    model("--resolution", metavar="N", type=int, help="multiplies the quadrature nodes")
    add_modulation_options(parser)
    add_discrete_options(parser)


def build_model(arguments: argparse.Namespace) -> "hp.models.Model":
    """Build the named model, or else the first that has a use for the columns."""
    implied = (
        name for name, family in _MODELS.items() if passed_options(arguments, *family.columns)
    )
    has_magnitudes = passed_options(arguments, "magnitude") and not passed_options(
        arguments, "productivity"
    )
    named = arguments.model or (passed_options(arguments, *ONLY_DISCRETE) and "discrete")
    family = _MODELS[named or next(implied, "etas" if has_magnitudes else "hawkes")]
    for owner, other_family in _MODELS.items():
        for option in passed_options(arguments, *other_family.structure, *other_family.columns):
            if option not in (*family.structure, *family.columns):
                raise ValueError(
                    f"{flag_of(option)} belongs to --model {owner}. Leave one of them out."
                )
    structure = passed_options(arguments, *family.structure)
    structure = {name: None if value == "none" else value for name, value in structure.items()}
    for option in structure.keys() & {"covariates", "modulation_covariates"}:
        structure[option] = covariates_of(arguments, option)
    if "regions" in structure:
        structure["regions"] = regions_of(arguments)
    return family.build(**structure)
