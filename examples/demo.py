"""From a CSV file to a checked posterior. The file is simulated, so the truth is known."""

from pathlib import Path

import numpy as np

import hawkes_ppl as hp

truth = {
    "baseline": [4.0, 2.0],
    "branching": [[0.45, 0.15], [0.25, 0.35]],
    "decay": [[30.0, 12.0], [20.0, 60.0]],
}
folder = Path("build/demo")
folder.mkdir(parents=True, exist_ok=True)
orders = hp.simulate(
    hp.Hawkes(), truth, start="2024-01-01", end="2025-01-01", labels=["buy", "sell"], seed=0
)
orders.to_frame()[["time", "type"]].to_csv(folder / "orders.csv", index=False)

events = hp.read_events(folder / "orders.csv", time="time", type="type")
train, test = events.split(0.8)
fit = hp.fit(hp.Hawkes(), train, seed=0)
fit.save(folder / "fit.nc")

print(fit, end="\n\n")
table = fit.summary()
values = np.concatenate([np.ravel(value) for value in truth.values()])
inside = (table["2.5%"] <= values) & (values <= table["97.5%"])
print(f"{inside.sum()} of {len(inside)} true values lie inside their 95% intervals.")
print(f"Held out: log-likelihood {fit.log_likelihood(test):.1f}, {fit.residuals(test)}")
print(f"\n{fit.forecast('7D', history=test)}\n")
fit.report(folder / "report.html", held_out=test, horizon="30D")
print(f"The data and the draws are in {folder}/. Open {folder / 'report.html'} for the report.")
