"""Public data sets, as `Events`. Each is downloaded once, checked, and kept in a cache.

`credit(name)` says whom to cite. Three environment variables steer the download:
`HAWKES_PPL_DATA` names a folder that already holds the published files, `HAWKES_PPL_CACHE` the
cache, and `HAWKES_PPL_MIRROR` an address that serves the files by name.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.datasets.download import fetch
from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events, read_events

__all__ = [
    "chicago",
    "credit",
    "earthquakes",
    "enron",
    "italy",
    "measles",
    "measles_districts",
    "order_book",
]

_ENRON_NO_DATE = 315_522_000  # the Unix time, on 31 December 1979, of a mail with no true date

_ZHOU = "Published by Zhou, Kong, Zhang, Feng and Zhu (MIT licence), from "
_SURVEILLANCE = "Published by Meyer, Held and Höhle in the R package surveillance (GPL-2)."
_CREDITS = {
    "earthquakes": _ZHOU + "the Southern California Earthquake Data Center.",
    "order_book": _ZHOU + "LOBSTER.",
    "enron": "Priebe, Conroy, Marchette and Park (2005), through igraphdata (CC BY-SA 4.0).",
    "chicago": "Published by Shelton, Qin and Shetty (GPL-2), from the ICPSR's Chicago homicides.",
    "italy": "Published by the authors of the R package EpiNow2 (MIT licence).",
    "measles": _SURVEILLANCE,
    "measles_districts": _SURVEILLANCE,
}


def credit(name: str) -> str:
    """Return who made and published a data set, by the name of its function."""
    check_choice("data set", name, _CREDITS)
    return _CREDITS[name]


def _from_r(file: str) -> Any:
    """Return the one object in a file of R, which has the file's name."""
    import rdata

    path = fetch(file)
    with warnings.catch_warnings(action="ignore"):  # it has no readers for the packages' classes
        return rdata.read_rda(path)[path.stem]


def earthquakes() -> Events:
    """Load 2,568 earthquakes around Landers, California, from 1976 to 2020, in days.

    They have magnitudes from 3 upward, and longitudes and latitudes. The state is 1 after an
    earthquake of magnitude 4 or more, and 0 after a smaller one.
    Published by Zhou et al., from the Southern California Earthquake Data Center.
    """
    parts = [pd.read_csv(fetch(f"earthquake_{part}.csv")) for part in ("training", "test")]
    table = pd.concat(parts)
    magnitudes = table["amplitude"]
    return Events(
        table["date_time"],
        states=(magnitudes >= 4).astype(np.int64),
        name="earthquakes",
        magnitudes=magnitudes,
        locations=table[["longitude", "latitude"]],
    )


def order_book() -> list[Events]:
    """Load two sequences of orders for Intel's stock, of types 1 and 2, in milliseconds.

    The states 0 to 2 are classes of the book's rising volume imbalance.
    They are the training and the test part of Zhou et al., from LOBSTER.
    """

    def read(part: str) -> Events:
        table = np.loadtxt(fetch(f"INTC_{part}.csv"), delimiter=",", skiprows=1)
        times = table[:, 3]
        types = table[:, 4].astype(int)
        states = table[:, 6].astype(int)
        return Events(
            times,
            types,
            states=states,
            state_labels=range(3),
            name=part,
            start=0,
            end=np.ceil(times.max()),
            unit="ms",
        )

    return [read("training"), read("test")]


def enron() -> Events:
    """Load 34,427 e-mails among the nodes 0 to 183, in Unix seconds.

    Repeated rows, self-loops and mails with no true date are left out. The usual training part is
    `split(at=1_007_164_800)[0]`. From Priebe, Conroy, Marchette and Park (2005).
    """
    graph = _from_r("enron.rda")
    # igraph keeps a graph as a list: the edges' ends are third and fourth, the attributes ninth.
    edge_attributes = graph[8][3]
    stamps = pd.to_datetime(np.asarray(edge_attributes["Time"], str)).as_unit("s").asi8
    table = pd.DataFrame({"time": stamps, "source": graph[2], "destination": graph[3]})
    table = table.astype(np.int64).drop_duplicates()
    table = table.query(f"source != destination and time > {_ENRON_NO_DATE}")
    table = table.sort_values(list(table))
    return Events(
        table["time"],
        sources=table["source"],
        destinations=table["destination"],
        labels=range(184),
        unit="second",
        name="enron",
    )


def chicago(*, resolution: Any = None) -> Events:
    """Load 2,195 homicides in whole days, by community area (0 to 76).

    With `resolution=1` the times are marked as rounded to their days.
    Published by Shelton, Qin and Shetty, from the ICPSR.
    """
    path = fetch("icpsr.txt")
    end = float(np.loadtxt(path, max_rows=1))
    areas, days = np.loadtxt(path, skiprows=1).T
    if resolution:  # the window holds the last day whole
        end = max(end, days.max() + 1)
    return Events(
        days,
        areas.astype(int),
        labels=range(77),
        name="chicago",
        start=0,
        end=end,
        unit="day",
        resolution=resolution,
    )


def italy() -> Events:
    """Load Italy's daily confirmed cases of COVID-19, for 130 days from 22 February 2020.

    From the R package EpiNow2.
    """
    published = _from_r("example_confirmed.rda")
    days = pd.to_datetime(published["date"].to_numpy(np.int64), unit="D")
    table = pd.DataFrame({"date": days, "cases": published["confirm"].to_numpy(np.int64)})
    return read_events(table, time="date", count="cases")._replace(name="italy")


def _district_names(published: Any) -> list[str]:
    return [f"d{code}" for code in published.observed["dim_1"].to_numpy()]


def measles() -> Events:
    """Load the weekly cases of measles in 17 districts of Weser-Ems, Germany, in 2001 and 2002.

    The published weeks have numbers, for which the Mondays from 1 January 2001 stand here. From
    the R package surveillance, by Meyer, Held and Höhle.
    """
    published = _from_r("measlesWeserEms.RData")
    names = _district_names(published)
    table = pd.DataFrame(published.observed.to_numpy().astype(np.int64), columns=names)
    table["week"] = pd.date_range("2001-01-01", periods=len(table), freq="7D")
    return read_events(table, time="week", count=names)._replace(name="measles")


def measles_districts() -> pd.DataFrame:
    """Load a row for each district of `measles`: its `population_share`, and a column for each.

    Those hold the fewest borders between two districts, which is 1 for neighbours.
    """
    published = _from_r("measlesWeserEms.RData")
    names = _district_names(published)
    borders = published.neighbourhood.to_numpy().astype(np.int64)
    table = pd.DataFrame(borders, pd.Index(names, name="district"), names)
    table.insert(0, "population_share", published.populationFrac.to_numpy()[0])
    return table
