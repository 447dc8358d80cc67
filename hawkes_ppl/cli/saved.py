"""A saved fit, and events that come after it."""

import argparse
from typing import Any

import hawkes_ppl as hp
from hawkes_ppl.cli.options import READING, covariates_of, flag_of, passed_options, read
from hawkes_ppl.events import EventData, Sequences


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the fit's file, and the options that newer events need."""
    add = parser.add_argument
    add("fit", metavar="FIT.nc", help="written by `fit --out`")
    add("--independent", action="store_true", help="the events do not continue the fitted ones")
    add("--covariates", metavar="FILE", help="newer rows of the baseline's covariates")


def load_fit(arguments: argparse.Namespace) -> "hp.Fit":
    """Load the fit, with any newer covariates."""
    fit = hp.load(arguments.fit)
    return fit.with_covariates(covariates_of(arguments)) if arguments.covariates else fit


def newer_events(fit: "hp.Fit", arguments: argparse.Namespace) -> EventData | None:
    """Read the events of the file, if one was named: after the fitted ones, or by themselves."""
    options = passed_options(arguments, *READING)
    if arguments.file is None:
        if options and not arguments.covariates:
            flag = flag_of(next(iter(options)))
            raise ValueError(
                f"{flag} says how to read a file of events. Name one, or leave it out."
            )
        return None
    trained = fit.events if isinstance(fit.events, hp.Events) else fit.events[0]
    if not {"time", "type_per"} & set(options) and trained.magnitudes is None:
        raise ValueError(f"Name the column of times in {arguments.file} with --time.")
    if arguments.independent or trained is not fit.events:
        options.setdefault("unit", trained.unit)
        # A column of digits is read as numbers, which the fit may know as text, or the reverse.
        known: dict[str, Any] = {str(label): label for label in fit.labels}
        items = [
            item._replace(labels=tuple(known.get(str(label), label) for label in item.labels))
            for item in Sequences(read(arguments.file, **options))
        ]
        return items if "sequence" in options else items[0]
    try:
        return read(arguments.file, history=trained, **options)
    except ValueError as error:
        end = trained.calendar(trained.end)[0]
        if "before start" not in str(error) and "history" not in str(error):
            raise
        raise ValueError(
            f"The log must continue the fitted one, which ends at {end}. "
            "To use it by itself, pass --independent."
        ) from None
