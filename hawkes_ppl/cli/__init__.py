"""The command-line tool `hawkes-ppl`."""

import argparse
import functools
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from hawkes_ppl import __version__
from hawkes_ppl.cli import (
    backtest,
    epidemics,
    fit,
    forecast,
    predict,
    report,
    score,
    simulate,
    update,
)
from hawkes_ppl.progress import logging_progress, progress_bar

_BAD_INPUT = 2
_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def _report(kind: str, message: object) -> None:
    print(f"hawkes-ppl: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag would break an abbreviation

    def error(self, message: str) -> NoReturn:
        _report("error", f"{message}. See {self.prog} --help.")
        raise SystemExit(_BAD_INPUT)


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of all the commands."""
    parser = _Parser(prog="hawkes-ppl", description="Fit Hawkes processes to event files.")
    parser.add_argument("--version", action="version", version=f"hawkes-ppl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (fit, update, report, forecast, epidemics, predict, backtest, simulate, score):
        command.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not cost a finished fit
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warn_once = functools.cache(functools.partial(_report, "warning"))
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        try:
            with (
                progress_bar(None, arguments.command, getattr(arguments, "progress", None)),
                logging_progress(functools.partial(_report, "working")),
            ):
                arguments.run(arguments)
        except (ValueError, OSError) as error:
            _report("error", error)
            return _BAD_INPUT
        except MemoryError:
            _report("error", "The memory ran out. Use fewer events, types or draws.")
            return _BAD_INPUT
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return _INTERRUPTED
    return 0
