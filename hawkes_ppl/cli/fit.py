"""`hawkes-ppl fit`."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import hawkes_ppl as hp
from hawkes_ppl.cli.machine import add_machine_options, joined
from hawkes_ppl.cli.models import add_model_options, build_model
from hawkes_ppl.cli.options import (
    READING,
    Commands,
    add_data_options,
    add_progress_option,
    check_output,
    input_files,
    passed_options,
    read,
)

_LENGTHS = ("num_chains", "num_warmup", "num_samples", "num_steps")
_MACHINE = ("devices", "shard", "distributed", "precision")
FITTING = ("method", "seed", *_LENGTHS, "target_accept", "penalty", "sweep", "intervals")


def _penalty(text: str) -> float | str:
    try:
        return text if text == "held-out" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number, or held-out") from None


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Fit a model to the events in a file."
    parser = commands.add_parser("fit", help=about, description=about)
    parser.set_defaults(run=run)
    add_data_options(parser)
    add_model_options(parser)
    add_method_options(parser)
    add_machine_options(parser)

    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--out", metavar="FIT.nc", help="save the fit, for hp.load, ArviZ and the other commands")
    add("--checkpoint", metavar="FILE", help="keep the run's state; the same command resumes it")
    add_result_options(output)


def add_method_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `FITTING`."""
    method = parser.add_argument_group("method").add_argument
    about = "such as collapsed, nuts, gibbs, augmented, binned, mle or mcem (default: the best)"
    method("--method", metavar="NAME", help=about)
    method("--seed", metavar="N", type=int, default=0)
    method("--num-chains", metavar="N", type=int)
    method("--num-warmup", metavar="N", type=int, help="warm-up draws of each chain")
    method("--num-samples", metavar="N", type=int, help="kept draws of each chain")
    method("--num-steps", metavar="N", type=int, help="steps of an optimiser")
    about = "L1 penalty of mle or mcem on the branching matrix; held-out lets mle choose it"
    method("--penalty", metavar="X", type=_penalty, help=about)
    method("--target-accept", metavar="P", type=float, help="of nuts; higher diverges less")
    method("--sweep", choices=["collapsed", "plain"], help="of gibbs; plain is the papers'")
    method(
        "--intervals", choices=["laplace", "mean-field"], help="of vi; the second is the paper's"
    )


def add_result_options(group: argparse._ArgumentGroup) -> None:
    """Add the options that say how a fit is printed."""
    add = group.add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--diagnose", action="store_true", help="print all the checks too, as --json does")
    add_progress_option(group)


def run(arguments: argparse.Namespace) -> None:
    """Read the events, fit the model and print the result."""
    with joined(arguments) as is_coordinator:
        _fit(arguments, is_coordinator)


def _fit(arguments: argparse.Namespace, is_coordinator: bool) -> None:
    if is_coordinator:
        inputs = input_files(arguments)
        check_output(arguments.out, *inputs)
        check_output(arguments.checkpoint, *inputs)
    out = arguments.out
    checkpoint = arguments.checkpoint
    if out and checkpoint and Path(out).resolve() == Path(checkpoint).resolve():
        raise ValueError("--out and --checkpoint name the same file. Give each its own.")
    model = build_model(arguments)
    events = read(arguments.file, **passed_options(arguments, *READING))
    options = passed_options(arguments, *FITTING, *_MACHINE, "progress", "checkpoint")
    fit = hp.fit(model, events, **options)
    if is_coordinator:
        deliver(fit, arguments)
    if not fit.complete:
        raise KeyboardInterrupt


def deliver(fit: "hp.Fit", arguments: argparse.Namespace) -> None:
    """Save a fit to any `--out`, and print it."""
    try:
        if arguments.out:
            fit.save(arguments.out)
    finally:  # neither a full disk nor a closed pipe may cost both forms of the result
        as_json = arguments.json
        print(json.dumps(_as_json(fit), allow_nan=False, default=str) if as_json else _text(fit))
    if arguments.diagnose and not as_json:
        # The fit's own warnings and notes stand above.
        diagnosis = fit.diagnose()
        said = {*fit.warnings, *fit._printout.further_warnings, *fit.notes}
        unsaid = [finding for finding in diagnosis if finding.message not in said]
        print(f"\n{diagnosis._shown(unsaid)}")


def _text(fit: "hp.Fit") -> str:
    """Return the fit's text, in which a count stands for the warnings that are printed already."""
    from hawkes_ppl.results.display import as_text

    count = {"warnings": f"{len(fit.warnings)}, on standard error"} if fit.warnings else {}
    return as_text(
        fit._printout.judged_facts | count,
        fit._printout.table,
        fit._printout.further_warnings,
        fit.notes,
    )


def _finite(values: Any) -> Any:
    """Convert values to nested lists, with null for what JSON cannot hold."""
    return np.where(np.isfinite(values), np.asarray(values, object), None).tolist()  # type: ignore[call-overload]


def _as_json(fit: "hp.Fit") -> dict[str, Any]:
    sequences = fit._sequences
    table = fit.summary()
    score = fit.log_likelihood()
    result = {
        "model": repr(fit.model),
        "method": fit.method,
        "num_events": sequences.num_events,
        "num_sequences": len(sequences),
        "labels": list(fit.labels),
        "unit": sequences.unit,
        "params": {name: _finite(value) for name, value in fit.params.items()},
        "log_likelihood": _finite(score),
        "spectral_radius": fit.spectral_radius and _finite(fit.spectral_radius),
        "converged": fit.converged,
        "complete": fit.complete,
        "warnings": fit.warnings,
        "notes": fit.notes,
    }
    if fit.complete:
        diagnosis = fit.diagnose()
        findings = diagnosis.to_frame().to_dict("records")
        result["diagnosis"] = {
            "ok": diagnosis.ok,
            "verdict": diagnosis.verdict,
            "findings": findings,
        }
    if fit.method in ("mle", "mcem"):
        result["penalty"] = fit.penalty
    if sequences.state_labels:
        result["state_labels"] = list(sequences.state_labels)
    if fit._has_link_probabilities:
        result["link_probabilities"] = fit.link_probabilities.tolist()
    if not fit._capabilities.invariants and table.columns.isin(["se", "sd"]).any():
        result["standard_errors"] = {
            name: _finite(errors) for name, errors in fit.standard_errors.items()
        }
    if hasattr(score, "standard_error"):
        result["log_likelihood_standard_error"] = _finite(score.standard_error)
    if "r_hat" in table:
        result["max_r_hat"] = _finite(table["r_hat"].max(skipna=False))
        result["min_ess_bulk"] = _finite(table["ess_bulk"].min(skipna=False))
        result["divergences"] = int(np.sum(fit.sample_stats.get("diverging", 0)))
    return result
