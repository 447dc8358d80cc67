"""Random events in random ordinary layouts give the same events or an error, and never others."""

import gzip
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from tests.events.test_formats import GEOJSON, QUAKEML
from tests.events.test_other_rows import workbook

REMARKS = [
    "3 spikes",
    "5 5",
    "4 3 3",
    "time of day, in s",
    "Number of events: 3",
    'a "b',
    "1,2,3",
    "",
]
TITLES = ["spikes", "Export of the log", "Report, May", "Run 7"]


def random_file(seed):
    """Return some text, the options that read it, and its times and labels."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size = rng.integers(1, 12)
    separator = pick(",", ";", "\t", "|", " ")
    times = np.sort(rng.integers(1, pick(30, 999, 10**6), size)) + pick(0, 0.25)
    labels = [
        pick(*names) for names in [pick(["a", "b"], [1, 2], [101, 102], ["up", "down"])] * size
    ]
    mark = pick(".", ",") if separator == ";" else "."
    columns = {"time": [f"{x:.10g}".replace(".", mark) for x in times], "kind": labels}
    columns["size"] = rng.integers(1, 999, size)
    names = list(rng.permutation(list(columns)[: rng.integers(1, 4)]))
    quoted = pick(*[""] * 3, '"')
    has_header = pick(True, False)
    between = separator + pick("", "", " ") * (separator != "\t")
    rows = [names] * has_header + [[columns[name][k] for name in names] for k in range(size)]
    lines = [between.join(f"{quoted}{cell}{quoted}" for cell in row) for row in rows]
    if has_header and size > 2 and pick(True, False, False):
        lines.insert(2, lines[0])
    for _ in range(pick(0, 0, 1, 3)):
        remark = pick("#", "%", "//") + pick(" ", " ", "") + pick(*REMARKS)
        lines.insert(rng.integers(len(lines) + 1), pick(remark, remark, ""))
    # Among cells that spaces separate, the last title could be nothing but an event.
    lines = [pick(*TITLES[: -1 if separator == " " else None])] * pick(0, 0, 1) + lines
    if size > 2 and pick(True, *[False] * 19):  # a footer with no sign, which is refused
        totals = ["Total", *["9"] * (len(names) - 1)]
        lines.append(pick(f"{size} events", between.join(totals)))
    by_name = has_header and pick(True, True, False)
    options = {"time": "time" if by_name else names.index("time")}
    if typed := "kind" in names and pick(True, False):
        options["type"] = "kind" if by_name else names.index("kind")
    end = pick("\n", "\r\n")
    return end.join(lines) + pick("", end), options, times.tolist(), labels if typed else [0] * size


@pytest.mark.parametrize("count", [500, pytest.param(20_000, marks=pytest.mark.long)])
def test_the_result_is_the_same_events_or_an_error(count):
    refused = 0
    for seed in range(count):
        text, options, times, labels = random_file(seed)
        try:
            found = hp.read_events(io.StringIO(text), **options).to_frame()
        except (ValueError, hp.FitWarning):
            refused += not re.search(r"^Total|^\d+ events", text, re.MULTILINE)
            continue
        assert (found["time"].tolist(), found["type"].tolist()) == (times, labels), (text, options)
    assert refused < count / 10


def samples():
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=4), "kind": list("abab")})
    texts = [
        GEOJSON,
        QUAKEML,
        table.to_csv(),
        table.astype(str).to_json(orient="records", lines=True),
    ]
    packed = [gzip.compress(texts[2].encode()), workbook(["time"], [1], [2]).getvalue()]
    return [*map(str.encode, texts), *packed, table.to_parquet()]


@pytest.mark.parametrize("count", [200, pytest.param(10_000, marks=pytest.mark.long)])
def test_mutated_bytes_give_events_or_a_short_error(count):
    others, marks = samples(), list(b'\n\r\0 ,;"#%-.:[]{}<>\\9e\xff')
    for seed in range(count):
        rng = np.random.default_rng(seed)
        (text, options, *_) = random_file(seed)
        content = bytearray(text.encode() if seed % 2 else others[seed // 2 % len(others)])
        for _ in range(rng.integers(1, 5)):
            at = rng.integers(len(content) + 1)
            content[at : at + rng.integers(3)] = rng.choice(marks, rng.integers(3)).tolist()
        with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
            try:
                found = hp.read_events(
                    io.BytesIO(content), **options if seed % 2 else {"time": "time"}
                )
            except ValueError as error:
                found = error
        if isinstance(found, ValueError):
            # The package's own errors end in a remedy; those of a library's insides do not.
            assert type(found).__module__.split(".")[0] in ("builtins", "hawkes_ppl"), (seed, found)
            assert len(str(found)) <= 500
            assert str(found).endswith("."), (seed, found)
        else:
            assert np.isfinite(found.times).all()
