"""`hawkes-ppl reproduction` and `hawkes-ppl nowcast`."""

import argparse

from hawkes_ppl.cli.options import Commands, check_output, passed_options, write_table
from hawkes_ppl.cli.saved import add_saved_fit, load_fit


def _add_command(
    commands: Commands, name: str, about: str, level: float
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=about, description=about)
    add_saved_fit(parser)
    add = parser.add_argument
    add("--level", metavar="P", type=float, help=f"of the intervals (default: {level})")
    add("--out", metavar="TABLE.csv", help="(default: standard output)")
    return parser


def register(commands: Commands) -> None:
    """Add the commands and their options."""
    about = "Write a saved fit's reproduction number through time, as CSV."
    parser = _add_command(commands, "reproduction", about, 0.95)
    parser.set_defaults(run=reproduction)
    parser.add_argument("--at", metavar="X", nargs="+", help="the times (default: each bin)")

    about = "Estimate the whole counts of the bins that are not all reported, as CSV."
    parser = _add_command(commands, "nowcast", about, 0.9)
    parser.set_defaults(run=nowcast)
    parser.add_argument("--num-samples", metavar="N", type=int, help="(default: 1000)")
    parser.add_argument("--seed", metavar="N", type=int, default=0)


def reproduction(arguments: argparse.Namespace) -> None:
    """Write the table of `Fit.reproduction_number`."""
    check_output(arguments.out, arguments.fit, arguments.covariates)
    table = load_fit(arguments).reproduction_number(**passed_options(arguments, "at", "level"))
    write_table(table.reset_index(), arguments.out)


def nowcast(arguments: argparse.Namespace) -> None:
    """Write the table of `Fit.nowcast`."""
    check_output(arguments.out, arguments.fit, arguments.covariates)
    table = load_fit(arguments).nowcast(**passed_options(arguments, "level", "num_samples", "seed"))
    write_table(table.reset_index(), arguments.out)
