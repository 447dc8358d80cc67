"""`hawkes-ppl simulate`."""

import argparse
import json
from pathlib import Path
from typing import Any

import hawkes_ppl as hp
from hawkes_ppl.cli.models import add_model_options, build_model
from hawkes_ppl.cli.options import (
    Commands,
    check_output,
    input_files,
    number_or_text,
    passed_options,
    write_table,
)


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Simulate events from a saved fit, or from parameters of your own, as CSV."
    parser = commands.add_parser("simulate", help=about, description=about)
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("fit", metavar="FIT.nc", nargs="?", help="written by `fit --out`")
    add("--params", metavar="JSON", help="in place of a fit: an object by name, or a file with one")
    add("--start", metavar="X", help="(default: the fitted window's, or 0)")
    add("--end", metavar="X", help="(default: the fitted window's)")
    add("--num-events", metavar="N", type=int, help="stop at this event")
    add("--horizon", metavar="X", type=number_or_text, help="continue the fitted events this far")
    add("--labels", metavar="NAME", nargs="+", help="of the types (default: 0, 1, ...)")
    add("--unit", help="of the rates, where --start and --end are dates (default: day)")
    add("--max-events", metavar="N", type=int, help="more are an error (default: 20 million)")
    add("--seed", metavar="N", type=int, default=0)
    add("--out", metavar="EVENTS.csv", help="(default: standard output)")
    add_model_options(parser)


def _params(text: str) -> dict[str, Any]:
    """Read parameters from JSON text or a file, which may be what `fit --json` printed."""
    try:
        parsed = json.loads(text if text.lstrip().startswith("{") else Path(text).read_bytes())
    except json.JSONDecodeError as error:
        raise ValueError(
            f"--params is not JSON ({error}). Write it as "
            """'{"baseline": 1, "branching": 0.5, "decay": 2}'."""
        ) from None
    if not isinstance(parsed, dict):
        raise ValueError("--params must be a JSON object, with an entry for each parameter.")
    return parsed.get("params", parsed)


def _from_fit(arguments: argparse.Namespace, **options: Any) -> hp.Events:
    from hawkes_ppl.analysis.forecast import length_of

    if repr(build_model(arguments)) != "Hawkes()" or passed_options(arguments, "labels", "unit"):
        raise ValueError("A fit has its own model, labels and unit. Leave those options out.")
    fit = hp.load(arguments.fit)
    fitted = fit._sequences.items[0]
    if fitted.destinations is not None:
        options |= fit.model._simulation_options(fitted)
    if arguments.horizon is not None:
        if passed_options(arguments, "start", "end") or len(fit._sequences) > 1:
            raise ValueError(
                "--horizon continues one fitted sequence. Otherwise give --start and --end."
            )
        if fit._problem.latents:
            raise ValueError(
                "The fitted events' jumps are latent. To continue them, use `forecast`."
            )
        end = fitted.end + length_of(arguments.horizon, fitted)
        return hp.simulate(fit.model, fit.params, history=fitted, end=end, **options)
    ends = {"start": fitted.start}
    if not arguments.num_events:
        ends["end"] = fitted.end
    ends |= {
        name: fitted._clock.number(time, name)
        for name, time in passed_options(arguments, "start", "end").items()
    }
    if fit.model._is_cascade and fitted.history is not None:
        if passed_options(arguments, "start"):
            raise ValueError("A cascade starts at its first event. Leave --start out.")
        return hp.simulate(
            fit.model, fit.params, history=fitted.history, end=ends.get("end"), **options
        )
    options |= {name: fitted.calendar(value)[0] for name, value in ends.items()}
    options |= {"labels": fitted.labels, "unit": fitted.unit}
    _, num_states = fit.model._sizes({})
    if num_states and fitted.state_labels:
        options["state_labels"] = fitted.state_labels
        options["initial_state"] = fitted.state_labels[fitted.initial_state or 0]
    return hp.simulate(fit.model, fit.params, **options)


def run(arguments: argparse.Namespace) -> None:
    """Simulate events, and write them as CSV."""
    check_output(arguments.out, arguments.fit, arguments.params, *input_files(arguments))
    options = passed_options(arguments, "seed", "max_events", "num_events")
    if (arguments.fit is None) == (arguments.params is None):
        raise ValueError("Simulate either from a saved fit or from --params. Give one of them.")
    if arguments.fit is not None:
        events = _from_fit(arguments, **options)
    elif arguments.horizon is not None:
        raise ValueError("--horizon continues the events of a fit. With --params, pass --end.")
    elif not passed_options(arguments, "end", "num_events"):
        raise ValueError(
            "A simulation from --params needs to know when to stop. Pass --end or --num-events."
        )
    else:
        options |= passed_options(arguments, "start", "end", "labels", "unit")
        events = hp.simulate(build_model(arguments), _params(arguments.params), **options)
    write_table(events.to_frame(), arguments.out)
