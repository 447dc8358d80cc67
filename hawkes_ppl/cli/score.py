"""`hawkes-ppl score`."""

import argparse
import sys
from typing import Any

import hawkes_ppl as hp
from hawkes_ppl.cli.options import READING, add_data_options, given
from hawkes_ppl.errors import check_count
from hawkes_ppl.events import Sequences
from hawkes_ppl.results.file import check_writable


def register(commands: Any) -> None:
    """Add the command and its options."""
    about = "Rank the events of a new log by how surprising they are under a fitted graph."
    parser = commands.add_parser("score", help=about, description=about)
    parser.set_defaults(run=run)
    parser.add_argument("fit", metavar="FIT.nc", help="written by `fit --model graph --out`")
    add_data_options(parser)
    add = parser.add_argument_group("output").add_argument
    add("--no-history", action="store_true", help="the log does not continue the fitted one")
    add("--top", metavar="N", type=int, help="only the N most surprising events")
    add("--out", metavar="TABLE.csv", help="(default: standard output)")


def run(arguments: argparse.Namespace) -> None:
    """Read, score and write."""
    for source in (arguments.file, arguments.fit) if arguments.out else ():
        check_writable(arguments.out, keep=source)
    top = None if arguments.top is None else check_count("--top", arguments.top)
    fit, options = hp.load(arguments.fit), given(arguments, *READING)
    trained = fit.events if isinstance(fit.events, hp.Events) else fit.events[0]
    if arguments.no_history or trained is not fit.events:
        options.setdefault("unit", trained.unit)
        # A column of digits is read as numbers, which the fit may know as text, or the reverse.
        known = {str(label): label for label in fit.labels}
        events: Any = [
            item._replace(labels=tuple(known.get(str(label), label) for label in item.labels))
            for item in Sequences(hp.read_events(arguments.file, **options))
        ]
    else:
        try:
            events = hp.read_events(arguments.file, history=trained, **options)
        except ValueError as error:
            if "before start" not in str(error) and "history" not in str(error):
                raise
            end = trained.calendar(trained.end)[0]
            raise ValueError(
                f"The log must continue the fitted one, which ends at {end}. "
                "To score it by itself, pass --no-history."
            ) from None
    fit.score(events)[:top].to_csv(arguments.out or sys.stdout, index=False)
    print(f"hawkes-ppl: {fit.residuals(events)}", file=sys.stderr)
