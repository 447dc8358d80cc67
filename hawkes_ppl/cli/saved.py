"""A saved fit, and events that come after it."""

import argparse

import hawkes_ppl as hp
from hawkes_ppl.cli.options import READING, covariates_of, flag_of, passed_options, read
from hawkes_ppl.events import EventData, Sequences
from hawkes_ppl.events.labels import Labels


def add_saved_fit(parser: argparse.ArgumentParser) -> None:
    """Add the fit's file, and that of any newer covariates."""
    add = parser.add_argument
    add("fit", metavar="FIT.nc", help="written by `fit --out`")
    add("--covariates", metavar="FILE", help="newer rows of the covariates")


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add those, and the option that `newer_events` reads."""
    add_saved_fit(parser)
    about = "the events do not continue the fitted ones"
    parser.add_argument("--independent", action="store_true", help=about)


def load_fit(arguments: argparse.Namespace) -> "hp.Fit":
    """Load the fit, with any newer covariates."""
    fit = hp.load(arguments.fit)
    return fit.with_covariates(covariates_of(arguments)) if arguments.covariates else fit


def _check_has_time(fitted: "hp.Events", arguments: argparse.Namespace) -> None:
    if not passed_options(arguments, "time", "type_per") and fitted.magnitudes is None:
        raise ValueError(f"Name the column of times in {arguments.file} with --time.")


def events_by_themselves(fit: "hp.Fit", arguments: argparse.Namespace) -> EventData:
    """Read the events of the file with no history, in the fit's unit and under its labels."""
    fitted = Sequences(fit.events)
    _check_has_time(fitted.items[0], arguments)
    options = {"unit": fitted.unit} | passed_options(arguments, *READING)

    # A column of digits is read as numbers, which the fit may know as text, or the reverse.
    def as_known(labels: Labels, known: Labels) -> Labels:
        by_text = {str(label): label for label in known}
        return tuple(by_text.get(str(label), label) for label in labels)

    try:
        in_file = read(arguments.file, **options)
    except ValueError as error:
        grid = fitted.items[0]._grid
        if grid is None or "the length of a bin" not in str(error):
            raise
        in_file = read(arguments.file, time_resolution=grid.spelled, **options)
    names = tuple(events.name for events in fitted)
    items = [
        events._replace(
            labels=as_known(events.labels, fit.labels),
            state_labels=as_known(events.state_labels, fitted.state_labels),
            name=as_known((events.name,), names)[0],
        )
        for events in Sequences(in_file)
    ]
    return items if "sequence" in options else items[0]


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
    trained = fit.events
    if arguments.independent:
        return events_by_themselves(fit, arguments)
    if not isinstance(trained, hp.Events):
        return fit._after_fitted(events_by_themselves(fit, arguments))
    _check_has_time(trained, arguments)
    try:
        return read(arguments.file, history=trained, **options)
    except ValueError as error:
        if "before start" not in str(error) and "history" not in str(error):
            raise
    later = fit._after_fitted(events_by_themselves(fit, arguments), may_repeat=True)
    if isinstance(later, hp.Events) and later.history is not None:
        return later
    raise ValueError(
        f"The log must continue the fitted one, which ends at {trained.calendar(trained.end)[0]}. "
        "To use it by itself, pass --independent."
    )
