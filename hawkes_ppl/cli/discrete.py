"""`DiscreteHawkes`, from the command's options."""

import argparse
from typing import Any

import pandas as pd

import hawkes_ppl as hp
from hawkes_ppl.cli.shapes import take_baseline, take_modulation
from hawkes_ppl.errors import listing

ONLY_DISCRETE = (
    "serial_interval",
    "serial_gamma",
    "reporting_delay",
    "reported_until",
    "regions",
    "population",
    "weekdays",
    "set_aside",
    "bin_length",
)


def add_discrete_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `ONLY_DISCRETE`."""
    group = parser.add_argument_group("counts, as of an epidemic (--model discrete)")
    either = group.add_mutually_exclusive_group().add_argument
    about = "the probabilities of lags of 1, 2, ... bins (default: learned)"
    either("--serial-interval", metavar="P", type=float, nargs="+", help=about)
    about = "a gamma serial interval, in the unit of time"
    either("--serial-gamma", metavar=("MEAN", "SD"), type=float, nargs=2, help=about)
    add = group.add_argument
    about = "the probabilities of a report 0, 1, ... bins late"
    add("--reporting-delay", metavar="P", type=float, nargs="+", help=about)
    add("--reported-until", metavar="X", help="when the table was made (default: its end)")
    about = "a row for each region: its name, and a column for each in which neighbours have 1"
    add("--regions", metavar="FILE", help=about)
    add("--population", metavar="COL", help="the column of that file that has the populations")
    switch = argparse.BooleanOptionalAction
    add("--weekdays", action=switch, help="a weekly pattern of reports (default: for daily counts)")
    add("--set-aside", action=switch, help="take backlogs as unknown counts (the default), or not")
    add("--bin-length", metavar="X", type=float, help="of a simulation (default: 1)")


def _gamma(mean: float, deviation: float) -> Any:
    from scipy import stats

    if not (mean > 0 and deviation > 0):
        raise ValueError("--serial-gamma takes a mean and a standard deviation, both above 0.")
    return stats.gamma((mean / deviation) ** 2, scale=deviation**2 / mean)


def _of_regions(regions: pd.DataFrame | None, population: str | None) -> dict[str, Any]:
    """Return the populations if their column is named, and the neighbours if the table has any."""
    if regions is None:
        if population is not None:
            raise ValueError("--population names a column of --regions. Give that file too.")
        return {}
    if population is not None and population not in regions:
        raise ValueError(f"--regions has no column {population!r}. It has {listing(regions)}.")
    arguments: dict[str, Any] = {}
    if population is not None:
        arguments["population"] = regions[population]
    if population is None or regions.shape[1] > len(regions):
        arguments["neighbours"] = regions
    return arguments


def discrete(
    serial_gamma: list[float] | None = None,
    regions: pd.DataFrame | None = None,
    population: str | None = None,
    **structure: Any,
) -> "hp.DiscreteHawkes":
    """Build the model."""
    if take_baseline(structure):
        structure["fixed"] = {"baseline": 0}
    take_modulation(structure)
    if serial_gamma is not None:
        structure["serial_interval"] = _gamma(*serial_gamma)
    return hp.DiscreteHawkes(**structure, **_of_regions(regions, population))
