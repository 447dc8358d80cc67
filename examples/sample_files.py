"""Write the files that the manual's guides read. They are simulated, so the truth is known.

python examples/sample_files.py
"""

import numpy as np
import pandas as pd

import hawkes_ppl as hp


def trades() -> None:
    """One session, busiest at the open and the close, with times to the microsecond."""
    hours = np.linspace(0, 6.5, 79)
    rate = 0.05 + 0.15 * ((hours[:-1] - 3.5) / 3.5) ** 2
    model = hp.Hawkes(baseline=hp.Piecewise(3600 * hours[1:-1]))
    params = {"baseline": [rate, rate], "branching": [[0.4, 0.1], [0.1, 0.4]], "decay": 2.0}
    events = hp.simulate(model, params, end=6.5 * 3600, labels=["buy", "sell"])
    times = pd.Timestamp("2024-03-04 09:30") + pd.to_timedelta(events.times, "s").floor("us")
    table = pd.DataFrame({"time": times, "side": events.to_frame()["type"]})
    table.to_csv("trades.csv", index=False)


def cases() -> None:
    """Two years of daily counts. A case causes 0.6 others, after 4 days on average."""
    events = hp.simulate(hp.Hawkes(), {"baseline": 0.8, "branching": 0.6, "decay": 0.25}, end=730)
    days = pd.date_range("2023-01-01", periods=730, name="date")
    counts = np.bincount(events.times.astype(int), minlength=730)
    pd.Series(counts, days, name="cases").to_csv("cases.csv")


def spikes() -> None:
    """Five neurons for 200 seconds, with the links a → b, b → c and d → c."""
    branching = np.zeros((5, 5))
    branching[[1, 2, 2], [0, 1, 3]] = 0.5, 0.3, 0.2
    events = hp.simulate(
        hp.Hawkes(), {"baseline": 3, "branching": branching, "decay": 100}, end=200
    )
    columns = {name: pd.Series(events.times[events.types == k]) for k, name in enumerate("abcde")}
    pd.DataFrame(columns).to_csv("spikes.csv", index=False, float_format="%.5f")


def logins() -> None:
    """Two months in which 20 users log in to their own few of 12 hosts, and one intrusion."""
    rng = np.random.default_rng(0)
    parts = []
    params = {"branching": 0.4, "decay": 100.0}
    for user in range(20):
        for host in {user % 3, *rng.choice(np.arange(3, 11), 2)} | ({11} if user < 2 else set()):
            own = params | {"baseline": rng.lognormal(-0.5, 0.5)}
            times = hp.simulate(hp.Hawkes(), own, end=60, seed=100 * user + int(host)).times
            parts.append(pd.DataFrame({"time": times, "user": f"u{user}", "host": f"h{host}"}))
    parts.append(pd.DataFrame({"time": [55.13], "user": "u17", "host": "h11"}))
    table = pd.concat(parts).sort_values("time")
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["time"], "D").dt.floor("s")
    table.to_csv("logins.csv", index=False)
    table[table["time"] < "2024-02-20"].to_csv("old.csv", index=False)
    table[table["time"] >= "2024-02-20"].to_csv("new.csv", index=False)


def reshares() -> None:
    """Sixty posts, each watched for an hour. A share causes 0.85 others, after 10 minutes."""
    params = {"baseline": 0, "branching": 0.85, "decay": 0.1}
    post = hp.Events([0.0], start=-1)
    parts = []
    for number in range(60):
        later = hp.simulate(hp.Hawkes(), params, history=post, end=60, seed=number).times
        parts.append(pd.DataFrame({"post": f"p{number:02}", "minutes": [0, *later]}))
    pd.concat(parts).to_csv("reshares.csv", index=False, float_format="%.3f")


def write_all() -> None:
    """Write the files into the current folder."""
    for write in (trades, cases, spikes, logins, reshares):
        write()


if __name__ == "__main__":
    write_all()
