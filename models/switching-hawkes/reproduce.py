"""Tables 3 and 4 and the scaling study of Zhou et al., "Nonlinear Hawkes Processes in
Time-Varying System"."""

import sys
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import hawkes_ppl as hp

sys.path.insert(0, str(Path(__file__).parents[1]))
import catalogue

UNIT = dict.fromkeys(["weights", "base_activation"], dist.Normal(0.0, 1.0))
SIMULATED = hp.SwitchingHawkes(hp.BetaBasis(6, [(50, 50, -2), (50, 50, 0)]), priors=UNIT)
_FIRST = np.array([[[1, 0.5], [-0.5, -0.25]], [[-0.25, -0.5], [0.5, 1]]])
TRUTH = {
    "max_rate": np.array([2.0, 2.0]),
    "base_activation": np.array([[1.0, 1.0], [0.0, 0.0]]),
    "weights": np.stack([_FIRST, _FIRST[..., ::-1]]),
    "transition": np.array([[[0.99, 0.01], [0.01, 0.99]]] * 2),
}
# The paper's Gibbs and mean-field estimates.
TABLE_3 = {
    ("max_rate", 0): ("1.955 (0.053)", "1.937 (0.029)"),
    ("max_rate", 1): ("2.111 (0.043)", "2.138 (0.030)"),
    ("base_activation", 0, 0): ("1.109 (0.325)", "0.978 (0.178)"),
    ("base_activation", 0, 1): ("0.752 (0.352)", "0.694 (0.186)"),
    ("base_activation", 1, 0): ("0.060 (0.177)", "0.065 (0.097)"),
    ("base_activation", 1, 1): ("-0.032 (0.181)", "-0.133 (0.088)"),
    ("transition", 0, 0, 1): ("0.019", "0.019"),
    ("transition", 0, 1, 0): ("0.009", "0.009"),
    ("transition", 1, 0, 1): ("0.009", "0.009"),
    ("transition", 1, 1, 0): ("0.009", "0.009"),
}
TABLE_4 = {
    "neural Hawkes (quoted)": (-2.764, 0.676),
    "transformer Hawkes (quoted)": (-3.446, -2.796),
    "one state, `em`": (-4.892, -3.647),
    "`StateDependentHawkes`, `mle`": (-2.662, 1.227),
    "`SwitchingHawkes`, `vi`, the paper's iterations": (-2.602, 1.391),
}
ITERATIONS = {"earthquakes": 200, "order book": 1000}
BASES = {
    "earthquakes": hp.BetaBasis(10, [(1, 100, 0), *((50, 50, shift) for shift in range(-5, 6))]),
    "order book": hp.BetaBasis(1, [(50, 50, shift) for shift in (-0.5, -0.4, -0.3)]),
}


def table_3(quick: bool, figures: Path) -> None:
    events = hp.simulate(SIMULATED, TRUTH, end=100 if quick else 2000, seed=0)
    short = {"num_chains": 1, "num_warmup": 10, "num_samples": 50} if quick else {}
    papers = {"gibbs": {"sweep": "plain"}, "vi": {"intervals": "mean-field"}}
    fits = {
        name: hp.fit(SIMULATED, events, method=name, **own, **short) for name, own in papers.items()
    }
    rows = {}
    for (name, *places), published in TABLE_3.items():
        at = tuple(places)
        row = rows[f"{name}{places}"] = {"true": f"{TRUTH[name][at]:g}"}
        for (method, fit), paper in zip(fits.items(), published, strict=True):
            row[f"paper {method}"] = paper
            row[f"`{method}`"] = f"{fit.params[name][at]:.3f} ({fit.standard_errors[name][at]:.3f})"
    catalogue.show(f"Table 3, on {len(events):,} events", pd.DataFrame(rows).T)
    plot_influences(fits, figures)


def defaults(quick: bool, figures: Path) -> None:
    """What the calls with no option give, beside the paper's algorithms and the linear model."""
    if quick:
        return
    events = hp.simulate(SIMULATED, TRUTH, end=2000, seed=0)
    exact = hp.fit(SIMULATED, events, method="gibbs").summary()["sd"]
    rows = {}
    for intervals in ("laplace", "mean-field"):
        ratios = hp.fit(SIMULATED, events, method="vi", intervals=intervals).summary()["sd"] / exact
        ratios = ratios[~ratios.index.str.startswith("transition")]
        rows[f"`{intervals}`"] = ratios.agg(["min", "median", "max"]).map("{:.2f}".format)
    catalogue.show("Standard deviations of `vi`, over those of `gibbs`", pd.DataFrame(rows).T)
    data = {"earthquakes": earthquakes(False), "order book": hp.datasets.order_book()}
    rows = {}
    for name, (train, test) in data.items():
        fit = hp.fit(hp.SwitchingHawkes(), train)
        rows[name] = {
            "functions": len(fit.model.basis),
            "test score": f"{fit.log_likelihood(test) / len(test):.3f}",
            "converged": fit.converged,
            "seconds": f"{fit.seconds:.0f}",
        }
    catalogue.show("`SwitchingHawkes()` with no option", pd.DataFrame(rows).T)


def plot_influences(fits: dict[str, hp.Fit], folder: Path) -> None:
    lags = np.linspace(0.01, 4.5, 150)
    truth = TRUTH["weights"] @ SIMULATED.basis(lags).T
    figure, axes = plt.subplots(
        2, 4, figsize=(11, 4.6), sharex=True, sharey=True, layout="constrained"
    )
    bands = {method: fit.influence(lags) for method, fit in fits.items()}
    for (state, target, source), ax in zip(np.ndindex(2, 2, 2), axes.flat, strict=True):
        for (method, table), colour in zip(bands.items(), ("#56b4e9", "#d55e00"), strict=True):
            band = table.loc[state, target, source]
            ax.fill_between(lags, band["lower"], band["upper"], color=colour, lw=0, label=method)
        ax.plot(lags, truth[state, target, source], "k", lw=1, label="truth")
        ax.set_title(f"state {state}: source {source} → target {target}", fontsize=10)
    axes[0, 1].legend(title="95% bands", frameon=False)
    figure.supxlabel("lag")
    figure.supylabel("change in the activation")
    catalogue.save(figure, folder / "influence.png")


def earthquakes(look_ahead: bool) -> list[hp.Events]:
    """The first 2,100 and the rest, each from its first event to the next whole day."""
    quakes = hp.datasets.earthquakes()
    parts = []
    for rows in (slice(2100), slice(2100, None)):
        times = quakes.times[rows] - quakes.times[rows][0]
        states = quakes.states[rows]
        after = np.append(states[1:], states[-1]) if look_ahead else states
        window = {"start": 0, "end": np.ceil(times[-1]), "initial_state": states[0]}
        parts.append(hp.Events(times, states=after, **window))
    return parts


def table_4(quick: bool, figures: Path) -> None:
    data = {"earthquakes": earthquakes(False), "order book": hp.datasets.order_book()}
    table = pd.DataFrame(TABLE_4, [f"{name}: paper" for name in data]).T.astype(str)

    def score(model: Any, method: str, train: hp.Events, test: hp.Events, steps: Any = None) -> str:
        fit = hp.fit(model, train, method=method, num_steps=steps)
        if steps:
            print(f"Transitions: {fit.params['transition'].round(3).tolist()}")
        return f"{fit.log_likelihood(test) / len(test):.3f}" + "*" * (not fit.converged)

    for name, parts in list(data.items())[quick:]:
        model = hp.SwitchingHawkes(BASES[name], priors=UNIT)
        names = list(TABLE_4)
        stateless = [hp.Events(e.times, e.types, start=e.start, end=e.end) for e in parts]
        found = {names[4]: score(model, "vi", *parts, 3 if quick else ITERATIONS[name])}
        if not quick:
            found[names[2]] = score(model, "em", *stateless)
            found[names[3]] = score(hp.StateDependentHawkes(), "mle", *parts)
            found["the same, until the ELBO stops"] = score(model, "vi", *parts)
        if name == "earthquakes":
            found["states that look ahead"] = score(model, "vi", *earthquakes(True), 200)
        for row, value in found.items():
            table.loc[row, f"{name}: here"] = value
    title = "Table 4: test log-likelihood per event (* marks a fit that had not converged)"
    catalogue.show(
        title, table.sort_index(axis=1, key=lambda c: c.str[0], kind="stable").fillna("")
    )


def scaling(quick: bool, figures: Path) -> None:
    """Seconds for 200 iterations on about 2,000 events, once compiled."""
    rng = np.random.default_rng(0)
    rows = {}
    sizes = [(m, 2, 2) for m in (2, 5, 10, 20)] + [(2, b, 2) for b in (5, 10, 20)]
    sizes += [(2, 2, k) for k in (5, 10, 20)] + [(20, 6, 10)]
    for types, functions, states in sizes[:1] if quick else sizes:
        shapes = [(50, 50, shift) for shift in np.linspace(-2, 2, functions)]
        model = hp.SwitchingHawkes(hp.BetaBasis(6, shapes), priors=UNIT)
        params = {"max_rate": 4 / types, "base_activation": 0.0, "transition": 1 / states}
        params["weights"] = rng.normal(0, 0.3 / functions**0.5, (states, types, types, functions))
        events = hp.simulate(model, params, end=100 if quick else 1000)
        options = {"method": "vi", "num_samples": 25, "tolerance": 0}
        hp.fit(model, events, num_steps=1, **options)
        fit = hp.fit(model, events, num_steps=200, **options)
        rows[f"{types}, {functions}, {states}"] = {
            "events": f"{len(events):,}",
            "iterations": len(fit.trace) - 1,
            "seconds": f"{fit.seconds:.2f}",
            "paper": "33.24" if states == 10 and types == 20 else "",
        }
    table = pd.DataFrame(rows).T.rename_axis("types, functions, states")
    catalogue.show("Appendix C.1: the time of mean-field inference", table)


if __name__ == "__main__":
    parts = {"table-3": table_3, "table-4": table_4, "scaling": scaling, "defaults": defaults}
    arguments = catalogue.arguments(__doc__, parts)
    for part in arguments.only:
        short = arguments.quick or part != "table-3"
        with warnings.catch_warnings(
            action="ignore" if short else "always", category=hp.FitWarning
        ):
            parts[part](arguments.quick, arguments.figures)
