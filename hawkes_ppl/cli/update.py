"""`hawkes-ppl update`."""

import argparse

from hawkes_ppl.cli.fit import add_result_options, deliver
from hawkes_ppl.cli.options import Commands, add_data_options, check_output
from hawkes_ppl.cli.saved import add_saved_fit, events_by_themselves, load_fit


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


def run(arguments: argparse.Namespace) -> None:
    """Read the events, update the fit, and save and print the result."""
    inputs = (arguments.file, arguments.covariates, arguments.gaps, arguments.windows)
    check_output(arguments.out, arguments.fit, *inputs)
    fit = load_fit(arguments)
    events = events_by_themselves(fit, arguments)
    later = fit.update(events, seed=arguments.seed, progress=arguments.progress)
    deliver(later._with_warnings_given(arguments.progress), arguments)
    if not later.complete:
        raise KeyboardInterrupt
