"""`hawkes-ppl report`."""

import argparse
import sys
from pathlib import Path

from hawkes_ppl.cli.options import Commands, add_data_options, check_output, number_or_text
from hawkes_ppl.cli.saved import add_fit_options, load_fit, newer_events


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Write a saved fit as one HTML page, with its checks, plots and a forecast."
    parser = commands.add_parser("report", help=about, description=about)
    parser.set_defaults(run=run)
    add_fit_options(parser)
    add = parser.add_argument
    add("--out", metavar="PAGE.html", help="(default: the fit's name, with .html)")
    add("--horizon", metavar="X", type=number_or_text, help="(default: a tenth of the window)")
    about = "select a sparse fit's links at this rate (default: by a probability over one half)"
    add("--false-discovery-rate", metavar="P", type=float, help=about)
    add("--seed", metavar="N", type=int, default=0)
    add_data_options(parser, "--held-out", "later events, to evaluate and test too")


def run(arguments: argparse.Namespace) -> None:
    """Write the page."""
    path = arguments.out or str(Path(arguments.fit).with_suffix(".html"))
    check_output(path, arguments.file, arguments.fit, arguments.covariates)
    fit = load_fit(arguments)
    fit.report(
        path,
        held_out=newer_events(fit, arguments),
        horizon=arguments.horizon,
        seed=arguments.seed,
        false_discovery_rate=arguments.false_discovery_rate,
    )
    print(f"hawkes-ppl: wrote {path}", file=sys.stderr)
