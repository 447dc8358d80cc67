"""`hawkes-ppl predict`."""

import argparse

from hawkes_ppl.cli.options import Commands, add_data_options, check_output, write_table
from hawkes_ppl.cli.saved import add_fit_options, load_fit, newer_events


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Predict the wait and the type of each event in a file, from the events before it."
    parser = commands.add_parser("predict", help=about, description=about)
    parser.set_defaults(run=run)
    add_fit_options(parser)
    add_data_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--level", metavar="P", type=float, default=0.9, help="of the intervals (default: 0.9)")
    add("--seed", metavar="N", type=int, default=0)
    add("--out", metavar="TABLE.csv", help="(default: standard output)")


def run(arguments: argparse.Namespace) -> None:
    """Read the events, and write a row for each."""
    check_output(arguments.out, arguments.file, arguments.fit, arguments.covariates)
    fit = load_fit(arguments)
    events = newer_events(fit, arguments)
    write_table(fit._predicted(events, arguments.level, None, arguments.seed), arguments.out)
