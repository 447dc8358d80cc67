"""`hawkes-ppl backtest`."""

import argparse
import json

import hawkes_ppl as hp
from hawkes_ppl.cli.fit import FITTING, add_method_options
from hawkes_ppl.cli.models import add_model_options, build_model
from hawkes_ppl.cli.options import (
    READING,
    Commands,
    add_data_options,
    add_progress_option,
    check_output,
    input_files,
    number_or_text,
    passed_options,
    read,
    write_table,
)

_FORECASTING = ("horizon", "bins", "level", "num_paths", "refit", "progress")


def register(commands: Commands) -> None:
    """Add the command and its options."""
    about = "Forecast from rolling origins, and score the forecasts against what happened."
    parser = commands.add_parser("backtest", help=about, description=about)
    parser.set_defaults(run=run)
    add_data_options(parser)

    forecasts = parser.add_argument_group("forecasts")
    add = forecasts.add_argument
    about = "a number in the events' unit, or as 7D or 12h"
    add("--horizon", metavar="X", type=number_or_text, required=True, help=about)
    either = forecasts.add_mutually_exclusive_group().add_argument
    about = "how many, spread over the data's second half (default: 10)"
    either("--origins", metavar="N", type=int, help=about)
    about = "the origins' own times"
    either("--at", dest="origins", metavar="X", nargs="+", help=about)
    about = "how many, or how wide, as 1h (default: 1, or the data's own)"
    add("--bins", metavar="X", type=number_or_text, help=about)
    add("--level", metavar="P", type=float, help="of the intervals (default: 0.9)")
    add("--num-paths", metavar="N", type=int, help="of each forecast (default: 1000)")
    add("--refit", action="store_true", help="fit anew at every origin, in place of updating")

    add_model_options(parser)
    add_method_options(parser)

    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--out", metavar="TABLE.csv", help="write the scores by origin, horizon and type")
    add("--report", metavar="PAGE.html", help="write the scores and the plots as a page")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add_progress_option(output)


def run(arguments: argparse.Namespace) -> None:
    """Read the events, make the backtest and print its mean scores."""
    inputs = input_files(arguments)
    check_output(arguments.out, *inputs)
    check_output(arguments.report, *inputs)
    model = build_model(arguments)
    events = read(arguments.file, **passed_options(arguments, *READING))
    options = passed_options(arguments, "origins", *_FORECASTING, *FITTING)
    result = hp.backtest(model, events, **options)
    if arguments.json:
        scores = json.loads(result.summary().to_json(orient="index"))
        print(json.dumps({"level": result.level, "scores": scores, "warnings": result.warnings}))
    else:
        print(result._shown())
    if arguments.out:
        write_table(result.scores, arguments.out)
    if arguments.report:
        result.report(arguments.report)
