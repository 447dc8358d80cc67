"""`hawkes-ppl fit`."""

import argparse
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import hawkes_ppl as hp
from hawkes_ppl.cli.options import READING, add_data_options, given
from hawkes_ppl.events import Sequences
from hawkes_ppl.results.file import check_writable

_STATES = ("state", "state_bins", "initial_state")


class _Family(NamedTuple):
    build: Callable[..., hp.models.Model]
    structure: tuple[str, ...] = ()  # the options that it is built from
    columns: tuple[str, ...] = ()  # the options for data that not every model has


def _switching(support: float | None = None, shape: Any = None, **more: Any) -> hp.SwitchingHawkes:
    if (support is None) != (shape is None):
        raise ValueError("A basis needs both --support and --shape. Give both, or neither.")
    return hp.SwitchingHawkes(None if support is None else hp.BetaBasis(support, shape), **more)


_MODELS = {
    "hawkes": _Family(hp.Hawkes, ("kernel", "decay", "hidden"), ("gaps",)),
    "marked": _Family(hp.MarkedHawkes, columns=("jumps",)),
    "graph": _Family(
        hp.GraphHawkes,
        ("main", "pair", "rank", "edge_start", "directed", "bipartite", "self_loops"),
        ("source", "destination"),
    ),
    "switching": _Family(_switching, ("support", "shape", "resolution"), _STATES),
    "state-dependent": _Family(hp.StateDependentHawkes, columns=_STATES),
}
_FITTING = ("method", "seed", "num_chains", "num_warmup", "num_samples", "num_steps", "progress")


def register(commands: Any) -> None:
    """Add the command and its options."""
    about = "Fit a model to the events in a CSV file."
    parser = commands.add_parser("fit", help=about, description=about)
    parser.set_defaults(run=run)
    add_data_options(parser)

    model = parser.add_argument_group("model").add_argument
    model("--model", choices=_MODELS, help="(default: by the columns; else hawkes)")
    model("--kernel", choices=["exponential", "power-law"], help="(default: exponential)")
    model("--hidden", metavar="N", type=int, help="further types that are never observed")
    model("--decay", choices=["pair", "target", "shared"], help="a kernel for each (default: pair)")
    memories = ["none", "poisson", "markov", "hawkes"]
    model("--main", choices=memories, help="a graph's main effects (default: hawkes)")
    model("--pair", choices=memories, help="its interactions (default: markov)")
    model("--rank", metavar="N", type=int, help="of the interactions (default: 5)")
    model("--edge-start", choices=["adjacency", "zero", "first-event"], help="(default: adjacency)")
    for flag in ("--directed", "--bipartite", "--self-loops"):
        model(flag, action=argparse.BooleanOptionalAction)
    model(
        "--support", metavar="X", type=float, help="of a switching basis (default: from the data)"
    )
    row = {"nargs": 3, "type": float, "action": "append", "metavar": ("A", "B", "SHIFT")}
    model("--shape", **row, help="one function of that basis; repeat it for each")
    model("--resolution", metavar="N", type=int, help="multiplies the quadrature nodes")

    method = parser.add_argument_group("method").add_argument
    method(
        "--method",
        metavar="NAME",
        help="nuts, gibbs, metropolis, vi, mle, em, adam or mcem (default: the best)",
    )
    method("--seed", metavar="N", type=int, default=0)
    method("--num-chains", metavar="N", type=int)
    method("--num-warmup", metavar="N", type=int, help="warm-up draws of each chain")
    method("--num-samples", metavar="N", type=int, help="kept draws of each chain")
    method("--num-steps", metavar="N", type=int, help="steps of an optimiser")
    method("--penalty", metavar="X", type=float, help="of mcem, on the sum of the branching")
    method("--target-accept", metavar="P", type=float, help="of nuts; higher diverges less")

    output = parser.add_argument_group("output").add_argument
    output("--out", metavar="FIT.nc", help="save the fit, for hp.load, ArviZ and `score`")
    output("--json", action="store_true", help="print one JSON object in place of the table")
    output("--progress", action=argparse.BooleanOptionalAction, help="(default: in a terminal)")


def _model(arguments: argparse.Namespace) -> hp.models.Model:
    """The named model, or else the first that has a use for the columns."""
    implied = (name for name, family in _MODELS.items() if given(arguments, *family.columns))
    family = _MODELS[arguments.model or next(implied, "hawkes")]
    for owner, other in _MODELS.items():
        for option in given(arguments, *other.structure, *other.columns):
            if option not in (*family.structure, *family.columns):
                flag = "--" + option.replace("_", "-")
                raise ValueError(f"{flag} belongs to --model {owner}. Leave one of them out.")
    structure = given(arguments, *family.structure)
    return family.build(**{k: None if v == "none" else v for k, v in structure.items()})


def run(arguments: argparse.Namespace) -> None:
    """Read, fit and print."""
    if arguments.out:
        for source in (arguments.file, arguments.gaps):
            check_writable(arguments.out, keep=source)
    model = _model(arguments)
    events = hp.read_events(arguments.file, **given(arguments, *READING))
    fit = hp.fit(model, events, **given(arguments, *_FITTING, "target_accept", "penalty"))
    print(json.dumps(_as_json(fit), allow_nan=False) if arguments.json else fit)
    if arguments.out:
        fit.save(arguments.out)


def _finite(values: Any) -> Any:
    """Nested lists, with null for what JSON cannot hold."""
    return np.where(np.isfinite(values), np.asarray(values, object), None).tolist()  # type: ignore[call-overload]


def _as_json(fit: hp.Fit) -> dict[str, Any]:
    sequences, table, score = Sequences(fit.events), fit.summary(), fit.log_likelihood()
    result = {
        "model": repr(fit.model),
        "method": fit.method,
        "num_events": sequences.num_events,
        "num_sequences": len(sequences),
        "labels": list(fit.labels),
        "unit": sequences.unit,
        "params": {name: _finite(value) for name, value in fit.params.items()},
        "log_likelihood": _finite(score),
        "spectral_radius": fit.spectral_radius,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "notes": fit.notes,
    }
    if sequences.state_labels:
        result["state_labels"] = list(sequences.state_labels)
    if not fit.model.symmetric and table.columns.isin(["se", "sd"]).any():
        result["standard_errors"] = {name: _finite(x) for name, x in fit.standard_errors.items()}
    if hasattr(score, "standard_error"):
        result["log_likelihood_standard_error"] = _finite(score.standard_error)
    if "r_hat" in table:
        result["max_r_hat"] = _finite(table["r_hat"].max(skipna=False))
        result["min_ess_bulk"] = _finite(table["ess_bulk"].min(skipna=False))
        result["divergences"] = int(np.sum(fit.sample_stats.get("diverging", 0)))
    return result
