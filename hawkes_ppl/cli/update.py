"""`hawkes-ppl update`."""

import argparse

import pandas as pd

import hawkes_ppl as hp
from hawkes_ppl.cli.fit import add_result_options, deliver
from hawkes_ppl.cli.options import Commands, add_data_options, check_output, passed_options
from hawkes_ppl.cli.saved import add_saved_fit, events_by_themselves, load_fit
from hawkes_ppl.events.parse import Spelling


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Add newer events to a saved fit, and save the result as a new file."
    parser = commands.add_parser("update", help=about, description=about)
    parser.set_defaults(run=run)
    add_saved_fit(parser)
    add_data_options(parser)
    parser.add_argument("--seed", metavar="N", type=int, default=0)
    output = parser.add_argument_group("output")
    about = "the updated fit; the old file stays as it is"
    output.add_argument("--out", metavar="NEW.nc", required=True, help=about)
    add_result_options(output)


def _common_end(arguments: argparse.Namespace) -> object:
    """Return the time of `--end`, as the reader takes it. A column of ends gives None."""
    if arguments.end is None or arguments.windows:
        return None
    spelling = passed_options(arguments, *Spelling._fields)
    try:
        end = hp.read_events(pd.DataFrame({"end": [arguments.end]}), time="end", **spelling)
    except ValueError:
        return None
    return end.calendar()[0]


def run(arguments: argparse.Namespace) -> None:
    """Read the events, update the fit, and save and print the result."""
    inputs = (arguments.file, arguments.covariates, arguments.gaps, arguments.windows)
    check_output(arguments.out, arguments.fit, *inputs)
    fit = load_fit(arguments)
    end = _common_end(arguments)
    try:
        events = events_by_themselves(fit, arguments)
    except ValueError as error:
        if "has no rows" not in str(error) and "is empty. Pass at least" not in str(error):
            raise
        if end is None:
            raise ValueError(
                f"{arguments.file} has no events. To add quiet time, pass --end."
            ) from None
        events = []
    if isinstance(events, hp.Events):  # whose own window has that end
        end = None
    later = fit.update(events, end=end, seed=arguments.seed, progress=arguments.progress)
    deliver(later._with_warnings_given(arguments.progress), arguments)
    if not later.complete:
        raise KeyboardInterrupt
