"""`hawkes-ppl score`."""

import argparse
import sys

from hawkes_ppl.cli.options import Commands, add_data_options, check_output, write_table
from hawkes_ppl.cli.saved import add_fit_options, load_fit, newer_events
from hawkes_ppl.errors import check_count


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Rank the events of a new log by how surprising they are under a fitted graph."
    parser = commands.add_parser("score", help=about, description=about)
    parser.set_defaults(run=run)
    add_fit_options(parser)
    add_data_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--top", metavar="N", type=int, help="only the N most surprising events")
    add("--anomalies", action="store_true", help="rank by the calibrated p-value of the surprise")
    add("--out", metavar="TABLE.csv", help="(default: standard output)")


def run(arguments: argparse.Namespace) -> None:
    """Read the events, rank them and write the table."""
    check_output(arguments.out, arguments.file, arguments.fit)
    top = None if arguments.top is None else check_count("--top", arguments.top)
    fit = load_fit(arguments)
    events = newer_events(fit, arguments)
    table = fit.anomalies(events) if arguments.anomalies else fit.score(events)
    write_table(table[:top], arguments.out)
    print(f"hawkes-ppl: {fit.residuals(events)}", file=sys.stderr)
