"""Sections 5.1 to 5.3 of Sanna Passino and Heard, "Mutually exciting point process graphs"."""

import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import hawkes_ppl as hp

sys.path.insert(0, str(Path(__file__).parents[1]))
import catalogue

MEMORIES = (None, "poisson", "markov", "hawkes")
PAIRS = [(None, 1), *product(MEMORIES[1:], (1, 5, 10))]
# Table 1, times 10⁴: a row for each of PAIRS, with training and test for each main effect.
# 0 stands for no figure: two were not legible in the text that was used.
TABLE_1 = {
    "first-event": """0 0 4530 4133 3678 3484 4443 3586
        4252 4221 3946 4179 3434 3574 4255 3560   3490 3851 3498 3953 3165 3677 3491 3613
        3339 3763 3347 3688 3112 3470 3376 3575   1662 2029 1491 1945 1305 1777 1702 1874
        916 1875 910 1684 885 1628 916 1746       885 1743 885 1848 885 1696 885 1743
        2640 2755 2825 2887 2538 2637 2599 2871   2304 2904 2284 2760 2271 2774 2420 2981
        2461 2923 2521 2865 2413 3091 2498 3129""",
    "zero": """0 0 7678 7983 7456 7360 7058 6046
        7039 7926 6627 7753 6543 7148 7059 0   5623 7059 5646 7206 5748 7008 7060 6053
        5354 6853 5332 6739 5725 6952 7060 6059   3135 3324 3004 3326 3262 3240 2027 1999
        760 1664 825 1584 855 1782 495 924        775 1649 793 1546 816 1606 402 971
        2871 2486 2333 2449 2485 2379 1749 1991   1939 2167 1885 2246 2010 2137 1467 1994
        2029 2395 2158 2470 2207 2339 1606 1943""",
    "adjacency": """0 0 5590 5941 4112 3667 4593 2758
        5158 6038 4812 5864 3742 3602 4197 0   4269 5516 4309 5641 3553 3598 3938 2803
        4035 5413 4084 5565 3430 3537 3659 2810   1950 2115 1600 2017 1504 1422 1309 1445
        709 1222 746 1008 696 917 152 848         619 1029 627 1079 634 836 213 800
        1870 2084 1816 2049 1783 1747 1719 1879   1377 1805 1374 1840 1391 1642 1553 2154
        1556 2023 1588 2046 1546 1863 1640 2082""",
}

SMALL = {
    "main effects": (
        hp.GraphHawkes("hawkes", None, edge_start="zero", self_loops=True),
        {"source_baseline": [0.01, 0.05], "source_jump": [0.2, 0.15], "source_decay": [1, 1]}
        | {"destination_baseline": [0.07, 0.03], "destination_jump": [0.1, 0.25]}
        | {"destination_decay": [1, 1]},
    ),
    "interaction": (
        hp.GraphHawkes(None, "hawkes", 1, "zero", self_loops=True),
        {"pair_source_baseline": [[0.1], [0.5]], "pair_destination_baseline": [[0.1], [0.3]]}
        | {"pair_source_jump": [[0.6], [0.4]], "pair_destination_jump": [[0.5], [0.25]]}
        | {"pair_source_decay": [[1], [1]], "pair_destination_decay": [[1], [1]]},
    ),
}


def draw(rng: np.random.Generator, ranges: dict[str, Any]) -> dict[str, np.ndarray]:
    """Uniform parameters from (low, high, shape). The range of a decay is that of its excess."""
    params = {name: rng.uniform(*bounds) for name, bounds in ranges.items()}
    decays = [name for name in params if name.endswith("decay")]
    return params | {name: params[name] + params[name.replace("decay", "jump")] for name in decays}


def identified(params: dict[str, Any]) -> dict[str, float]:
    """What the data can determine on a graph of two nodes."""
    values = {name: np.ravel(value) for name, value in params.items()}
    found = {}
    for i, j in product(range(2), repeat=2):
        if "source_baseline" in values:
            both = values["source_baseline"][i] + values["destination_baseline"][j]
            found[f"baseline {i + 1}→{j + 1}"] = both
            continue
        for part in ("baseline", "jump", "decay"):
            both = values[f"pair_source_{part}"][i] * values[f"pair_destination_{part}"][j]
            found[f"{part} {i + 1}→{j + 1}"] = both
    own = [name for name in values if "pair" not in name and "baseline" not in name]
    return found | {f"{name} {k + 1}": values[name][k] for name in own for k in range(2)}


def quartiles(values: Any) -> str:
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{middle:.3g} ({low:.3g} to {high:.3g})"


def section_5_1(count: int, starts: int, names: list[str]) -> None:
    for name in names:
        steps = 2000 if name == "main effects" else 600  # its small baselines start far too high
        settings = {"em": {}, "adam": {"learning_rate": 0.05, "num_steps": steps}}
        (model, truth) = SMALL[name]
        gaps = []
        ranges = {key: (0.1, 1, np.shape(value)) for key, value in truth.items()}
        found: dict[str, list[dict[str, float]]] = {method: [] for method in settings}
        for seed in catalogue.replications(count, name):
            events = hp.simulate(model, truth, num_events=3000, seed=seed)
            rng = np.random.default_rng(seed)
            inits = [draw(rng, ranges) for _ in range(starts)]
            heights = []
            for method, options in settings.items():
                fits = [
                    hp.fit(model, events, method=method, init=init, progress=False, **options)
                    for init in inits
                ]
                best = max(fits, key=hp.Fit.log_likelihood)
                found[method].append(identified(best.params) | {"KS": best.residuals().ks})
                heights.append(best.log_likelihood())
            gaps.append(abs(heights[0] - heights[1]))
        table = {"true": pd.Series(identified(truth)).map("{:.3g}".format)}
        table |= {
            f"`{method}`": pd.DataFrame(rows).apply(quartiles) for method, rows in found.items()
        }
        title = f"Section 5.1, {name}: median (quartiles) of {count} graphs"
        catalogue.show(title, pd.DataFrame(table, table["`em`"].index).fillna(""))
        print(f"\nThe maxima differ by a median of {np.median(gaps):.2g}, at most {max(gaps):.2g}.")


def figure_4(count: int, sizes: list[int]) -> None:
    (model, truth) = SMALL["main effects"]
    rows = {}
    for size, method in product(sizes, ("em", "adam")):
        fits = [
            hp.fit(
                model,
                hp.simulate(model, truth, num_events=size, seed=seed),
                method=method,
                num_steps=600,
                progress=False,
            )
            for seed in catalogue.replications(count, f"{size} events")
        ]
        rows[f"{size} events, `{method}`"] = {
            "source_decay (true 1)": quartiles([fit.params["source_decay"] for fit in fits]),
            "KS": quartiles([fit.residuals().ks for fit in fits]),
        }
    catalogue.show(f"Figure 4, {count} graphs", pd.DataFrame.from_dict(rows, orient="index"))


def section_5_2(count: int, steps: int, cases: int) -> None:
    def ranges(size: int, rank: int, main: bool) -> dict[str, Any]:
        own = {"baseline": (1e-5, 1e-4), "jump": (1e-2, 1e-1), "decay": (1e-2, 1e-1)}
        pair = {"baseline": (1e-5, 1e-1), "jump": (1e-2, 1), "decay": (1e-2, 1)}
        both = list(product(("source", "destination"), own))
        found = {f"pair_{role}_{part}": (*pair[part], (size, rank)) for role, part in both}
        return found | {f"{role}_{part}": (*own[part], size) for role, part in both if main}

    studies = [
        (hp.GraphHawkes("hawkes", "hawkes", 1), 10, 2500, 0.1),
        (hp.GraphHawkes(None, "markov", 5), 20, 10_000, 1e-3),
    ]
    rows = {}
    for model, size, num_events, rate in studies[:cases]:
        scores = []
        for seed in catalogue.replications(count, f"{size} nodes"):
            rng = np.random.default_rng(seed)
            edges = np.argwhere(
                (rng.random((size, size)) < 0.25) & ~np.eye(size, dtype=bool)
            ).tolist()
            truth, init = (draw(rng, ranges(size, model.rank, bool(model.main))) for _ in range(2))
            for params in (truth, init) if model.main else ():
                params |= {"pair_source_decay": 1.0, "pair_destination_decay": 1.0}
            events = hp.simulate(model, truth, edges=edges, num_events=num_events, seed=seed)
            fit = hp.fit(
                model,
                events,
                method="adam",
                init=init,
                learning_rate=rate,
                num_steps=steps,
                progress=False,
            )
            default = hp.fit(model, events, method="adam", num_steps=steps, progress=False)
            scores.append([fit.residuals().ks, default.residuals().ks])
        paper, ours = (quartiles(column) for column in np.transpose(scores))
        rows[f"{size} nodes, {num_events:,} events"] = {
            "paper's start and rate": paper,
            "default start and rate": ours,
        }
    title = f"Section 5.2: KS, median (quartiles) of {count} graphs, {steps} steps"
    catalogue.show(title, pd.DataFrame.from_dict(rows, orient="index"))


def table_1(starts: list[str], steps: int, quick: bool) -> None:
    train, test = hp.datasets.enron().split(at=1_007_164_800)
    for start in starts:
        published = np.array(TABLE_1[start].split(), float).reshape(10, 4, 2) / 1e4
        rows = {}
        for (row, (pair, rank)), (column, main) in product(enumerate(PAIRS), enumerate(MEMORIES)):
            if not (main or pair) or (quick and (main, pair, rank) != ("hawkes", "markov", 5)):
                continue
            fit = hp.fit(
                hp.GraphHawkes(main, pair, rank, start),
                train,
                method="adam",
                num_steps=steps,
                progress=False,
            )
            theirs = " / ".join(
                f"{score:.4f}" if score else "?" for score in published[row, column]
            )
            cell = f"{fit.residuals().ks:.3f} / {fit.residuals(test).ks:.3f} ({theirs})"
            rows.setdefault(f"{pair} {rank}" if pair else "absent", {})[main or "absent"] = cell
            jax.clear_caches()  # each cell is a program of its own
        table = (
            pd.DataFrame.from_dict(rows, orient="index").fillna("").rename_axis("pair, rank ╲ main")
        )
        table = table.loc[list(rows), [name for name in ("absent", *MEMORIES[1:]) if name in table]]
        catalogue.show(
            f'Table 1, `edge_start="{start}"`: training / test (paper), {steps} steps', table
        )


def baselines(most_nodes: int) -> None:
    """Each node's outgoing mails by themselves, excited by nothing, by its inbox, or by itself."""
    train = hp.datasets.enron().split(at=1_007_164_800)[0]
    masks = {"Poisson": [0, 0], "excited by received mails": [0, 1], "Hawkes": [1, 0]}
    published = dict(zip(masks, ("0.4088", "0.2806", "0.2499"), strict=True))
    rows = train.to_frame()
    columns = {}
    for title, distinct in (
        ("a mail to several is one event", True),
        ("each recipient is one", False),
    ):
        p_values: dict[str, list[np.ndarray]] = {name: [] for name in masks}
        for node in np.unique(train.sources)[:most_nodes]:
            own = rows[(rows["source"] == node) | (rows["destination"] == node)]
            own = own.assign(received=own["source"] != node)[["time", "received"]]
            own = own.drop_duplicates() if distinct else own
            window = {"start": train.start, "end": train.end, "labels": [False, True]}
            events = hp.Events(own["time"], own["received"], **window)
            for name, mask in masks.items():
                fit = hp.fit(hp.Hawkes(mask=[mask, [0, 0]]), events, method="mle", progress=False)
                p_values[name].append(fit.residuals().p_values[events.types == 0])
        tests = {name: stats.kstest(np.concatenate(p), "uniform") for name, p in p_values.items()}
        columns[title] = {name: f"{test.statistic:.4f}" for name, test in tests.items()}
    catalogue.show(
        "Node-level baselines: training KS", pd.DataFrame(columns | {"paper": published})
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hp.FitWarning)  # the studies fix the number of steps
    given = catalogue.arguments(__doc__, ["5.1", "figure-4", "5.2", "table-1", "baselines"])
    full = {
        "5.1": lambda: section_5_1(100, 5, list(SMALL)),
        "figure-4": lambda: figure_4(100, [250, 500, 1000, 2000]),
        "5.2": lambda: section_5_2(100, 500, 2),
        "table-1": lambda: table_1(list(TABLE_1), 500, False),
        "baselines": lambda: baselines(184),
    }
    quick = {
        "5.1": lambda: section_5_1(1, 1, ["main effects"]),
        "figure-4": lambda: figure_4(1, [3000]),
        "5.2": lambda: section_5_2(1, 20, 1),
        "table-1": lambda: table_1(["adjacency"], 20, True),
        "baselines": lambda: baselines(1),
    }
    for name in given.only:
        (quick if given.quick else full)[name]()
