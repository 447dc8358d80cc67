"""Baselines and modulations, from the command's options."""

import argparse
from typing import Any

import pandas as pd

import hawkes_ppl as hp

BASELINE = ("period", "pieces", "breaks", "covariates", "smooth", "cascade")
_WAYS = ("period", "pieces", "breaks", "covariates")
MODULATION = ("modulation", *(f"modulation_{way}" for way in _WAYS))


def _shape(
    period: str | None,
    pieces: int | None,
    breaks: list[str] | None,
    covariates: pd.DataFrame | None,
    smooth: bool,
    conflict: str,
) -> "hp.Smooth | hp.Periodic | hp.Piecewise | hp.LogLinear | None":
    """Build the shape that varies, or return None. `conflict` is the error for several ways."""
    ways = (period or pieces, breaks, covariates, None if period else smooth or None)
    if sum(way is not None for way in ways) > 1:
        raise ValueError(conflict)
    season = None
    if period is not None:
        season = hp.Periodic(period if period.isalpha() else float(period), pieces)
    elif covariates is not None:
        return hp.LogLinear(covariates)
    elif breaks is not None or pieces is not None:
        return hp.Piecewise(breaks or pieces)
    return hp.Smooth(season=season) if smooth else season


def take_baseline(structure: dict[str, Any]) -> bool:
    """Replace the baseline's options by the baseline, if any. Return whether it is a cascade's."""
    period, pieces, breaks, covariates, smooth, cascade = (structure.pop(x, None) for x in BASELINE)
    conflict = (
        "A baseline varies in one way. Give --period, --pieces, --breaks or --covariates; only "
        "--period goes with --smooth."
    )
    if (baseline := _shape(period, pieces, breaks, covariates, bool(smooth), conflict)) is not None:
        if cascade:
            raise ValueError("A cascade has no baseline. Leave the baseline's options out.")
        structure["baseline"] = baseline
    return bool(cascade)


def take_modulation(structure: dict[str, Any]) -> None:
    """Replace the modulation's options by the modulation, if there are any."""
    if not structure.keys() & MODULATION:
        return
    smooth, period, pieces, breaks, covariates = (structure.pop(name, None) for name in MODULATION)
    conflict = (
        "A modulation varies in one way. Give --modulation-period, -pieces, -breaks or "
        "-covariates; only the period goes with --modulation smooth."
    )
    structure["modulation"] = _shape(period, pieces, breaks, covariates, bool(smooth), conflict)


def add_modulation_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of `MODULATION`."""
    add = parser.add_argument_group("a branching ratio that varies").add_argument
    add("--modulation", choices=["smooth", "none"], help="(default: none; for discrete, smooth)")
    add("--modulation-period", metavar="X", help="hour, day, week, year, or a number")
    add("--modulation-pieces", metavar="N", type=int, help="of that period, or of the whole window")
    add("--modulation-breaks", metavar="X", nargs="+", help="the times at which it changes")
    add("--modulation-covariates", metavar="FILE", help="a column of times, then numbers")
