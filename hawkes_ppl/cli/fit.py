"""`hawkes-ppl fit`."""

import argparse
import json
from typing import Any

import numpy as np

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.results.file import check_writable

_MODELS = {"hawkes": hp.Hawkes, "marked": hp.MarkedHawkes}
_READING = ("time", "type", "jumps", "sequence", "start", "end", "unit", "time_format", "encoding")
_FITTING = ("method", "seed", "num_chains", "num_warmup", "num_samples", "num_steps", "progress")


def register(commands: Any) -> None:
    """Add the command and its options."""
    about = "Fit a model to the events in a CSV file."
    parser = commands.add_parser("fit", help=about, description=about)
    parser.set_defaults(run=run)
    parser.add_argument("file", metavar="FILE", help="a header, and a row for each event")

    data = parser.add_argument_group("data").add_argument
    data("--time", metavar="COL", required=True, help="the column of times: numbers or dates")
    data("--type", metavar="COL", help="the column of event types")
    data("--jumps", metavar="COL", nargs="+", help="observed jumps: a column for each type, sorted")
    data("--sequence", metavar="COL", help="a column that separates independent sequences")
    data("--start", metavar="X", help="the window's start (default: the first event)")
    data("--end", metavar="X", help="the window's end (default: the last event)")
    data("--unit", help="the unit of the rates, for dates (default: day)")
    data("--time-format", metavar="FORMAT", help="how dates are written, such as %%d/%%m/%%Y")
    data("--encoding", metavar="NAME", help="the file's encoding, such as cp1252")

    model = parser.add_argument_group("model").add_argument
    model("--model", default="hawkes", choices=_MODELS, help="(default: hawkes)")
    model("--decay", choices=["pair", "target", "shared"], help="a decay for each (default: pair)")

    method = parser.add_argument_group("method").add_argument
    method(
        "--method",
        metavar="NAME",
        help="nuts, gibbs, metropolis, mle, em or adam (default: the best)",
    )
    method("--seed", metavar="N", type=int, default=0)
    method("--num-chains", metavar="N", type=int)
    method("--num-warmup", metavar="N", type=int, help="warm-up draws of each chain")
    method("--num-samples", metavar="N", type=int, help="kept draws of each chain")
    method("--num-steps", metavar="N", type=int, help="steps of an optimiser")
    method("--target-accept", metavar="P", type=float, help="of nuts; higher diverges less")

    output = parser.add_argument_group("output").add_argument
    output("--out", metavar="FIT.nc", help="write the draws to a netCDF file that ArviZ opens")
    output("--json", action="store_true", help="print one JSON object in place of the table")
    output("--progress", action=argparse.BooleanOptionalAction, help="(default: in a terminal)")


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def run(arguments: argparse.Namespace) -> None:
    """Read, fit and print."""
    if arguments.out:
        check_writable(arguments.out, keep=arguments.file)
    for option, owner in (("decay", "hawkes"), ("jumps", "marked")):
        if getattr(arguments, option) and arguments.model != owner:
            raise ValueError(f"--{option} belongs to --model {owner}. Leave one of them out.")
    events = hp.read_events(arguments.file, **_given(arguments, *_READING))
    model = _MODELS[arguments.model](**_given(arguments, "decay"))
    fit = hp.fit(model, events, **_given(arguments, *_FITTING, "target_accept"))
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
        "standard_errors": {name: _finite(value) for name, value in fit.standard_errors.items()},
        "log_likelihood": _finite(score),
        "spectral_radius": fit.spectral_radius,
        "converged": fit.converged,
        "warnings": fit.warnings,
        "notes": fit.notes,
    }
    if hasattr(score, "standard_error"):
        result["log_likelihood_standard_error"] = _finite(score.standard_error)
    if "r_hat" in table:
        result["max_r_hat"] = _finite(table["r_hat"].max(skipna=False))
        result["min_ess_bulk"] = _finite(table["ess_bulk"].min(skipna=False))
        result["divergences"] = int(np.sum(fit.sample_stats.get("diverging", 0)))
    return result
