"""`hawkes-ppl forecast`."""

import argparse
import json

import pandas as pd

import hawkes_ppl as hp
from hawkes_ppl.cli.options import (
    Commands,
    add_data_options,
    check_output,
    number_or_text,
    passed_options,
    write_table,
)
from hawkes_ppl.cli.saved import add_fit_options, load_fit, newer_events
from hawkes_ppl.errors import check_level, listing
from hawkes_ppl.events import EventData, Sequences

_PATHS = ("bins", "num_samples", "max_events", "seed")


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Forecast the events that follow those of a saved fit."
    parser = commands.add_parser("forecast", help=about, description=about)
    parser.set_defaults(run=run)
    add_fit_options(parser)
    add = parser.add_argument
    about = "a number in the fit's unit, or as 7D or 12h"
    until = parser.add_mutually_exclusive_group(required=True).add_argument
    until("--horizon", metavar="X", type=number_or_text, help=about)
    until("--final-size", action="store_true", help="of each cascade, from a fit with --cascade")
    about = "how many, or how wide, as 1h (default: 20, or the data's own)"
    add("--bins", metavar="X", type=number_or_text, help=about)
    which = parser.add_mutually_exclusive_group().add_argument
    which("--name", help="among several sequences, the one to continue")
    which("--each", action="store_true", default=None, help="continue each of several sequences")
    add("--level", metavar="P", type=float, default=0.9, help="of the intervals (default: 0.9)")
    add("--num-samples", metavar="N", type=int, help="paths (default: 1000)")
    add("--max-events", metavar="N", type=int, help="where a path is stopped")
    add("--seed", metavar="N", type=int, default=0)
    add("--out", metavar="TABLE.csv", help="write the counts by type and bin")
    add("--csep", metavar="FILE.csv", help="write ETAS's catalogues, as pyCSEP reads them")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add_data_options(parser, "--history", "newer events, to continue from")


def _rows(table: pd.DataFrame) -> list[dict[str, object]]:
    return json.loads(table.reset_index().to_json(orient="records", date_format="iso"))


def _print_table(table: pd.DataFrame, name: str, arguments: argparse.Namespace) -> None:
    if arguments.json:
        print(json.dumps({"level": arguments.level, name: _rows(table)}))
    else:
        print(table.to_string(max_rows=40))


def _final_sizes(fit: "hp.Fit", newer: EventData | None, arguments: argparse.Namespace) -> None:
    misplaced = passed_options(arguments, "bins", "name", "each", "csep")
    if misplaced:
        raise ValueError(f"--{next(iter(misplaced))} belongs to --horizon. Leave it out.")
    table = fit.final_size(
        newer, **passed_options(arguments, "level", "num_samples", "max_events", "seed")
    )
    _print_table(table, "cascades", arguments)
    if arguments.out:
        write_table(table.reset_index(), arguments.out)


def _each_sequence(fit: "hp.Fit", newer: EventData | None, arguments: argparse.Namespace) -> None:
    if arguments.csep:
        raise ValueError("--csep writes one sequence's catalogues. Pick it with --name.")
    forecasts = fit.forecasts(
        arguments.horizon, history=newer, **passed_options(arguments, *_PATHS)
    )
    level = arguments.level
    summaries = {
        name: forecast.summary(level=level).assign(start=forecast.bin_edges[0])
        for name, forecast in forecasts.items()
    }
    _print_table(pd.concat(summaries, names=["sequence"]), "sequences", arguments)
    if arguments.out:
        by_time = {name: forecast.by_time(level=level) for name, forecast in forecasts.items()}
        write_table(pd.concat(by_time, names=["sequence"]).reset_index(), arguments.out)


def run(arguments: argparse.Namespace) -> None:
    """Forecast, and print the counts over the whole horizon."""
    check_output(arguments.out, arguments.file, arguments.fit, arguments.covariates)
    check_output(arguments.csep, arguments.file, arguments.fit)
    check_level(arguments.level)
    fit = load_fit(arguments)
    if arguments.csep and not getattr(fit.model, "space", False):
        raise ValueError("--csep needs a fit with --model etas --space. Leave it out.")
    newer = newer_events(fit, arguments)
    if arguments.final_size:
        return _final_sizes(fit, newer, arguments)
    if arguments.each:
        return _each_sequence(fit, newer, arguments)
    sequences = Sequences(fit.events if newer is None else newer)
    named = dict(zip(map(str, sequences.names), sequences, strict=True))
    if arguments.name not in named and (len(named) > 1 or arguments.name):
        raise ValueError(
            f"Pick the sequence to continue with --name, from {listing(named)}. Or pass --each."
        )
    options = passed_options(arguments, *_PATHS)
    history = named.get(arguments.name, sequences.items[0])
    forecast = fit.forecast(arguments.horizon, history=history, **options)
    table = forecast.summary(level=arguments.level)
    if arguments.json:
        rows = _rows(table)
        start, end = forecast.bin_edges[[0, -1]].tolist()
        result = {
            "start": start,
            "end": end,
            "num_samples": len(forecast.binned),
            "exploded": int(forecast.exploded.sum()),
        }
        if isinstance(forecast, hp.CatalogueForecast):
            by_magnitude = forecast.by_magnitude(level=arguments.level).reset_index()
            result["magnitudes"] = by_magnitude.to_dict("records")
        print(json.dumps(result | {"level": arguments.level, "types": rows}, default=str))
    else:
        print(forecast._shown(arguments.level))
    if arguments.out:
        write_table(forecast.by_time(level=arguments.level).reset_index(), arguments.out)
    if arguments.csep:
        assert isinstance(forecast, hp.CatalogueForecast)  # the model has locations
        forecast.to_csep(arguments.csep)
