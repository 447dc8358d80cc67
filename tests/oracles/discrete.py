"""The model of counts from its definition, one bin at a time, and epidemics from that."""

import numpy as np
import pandas as pd
from scipy import stats

import hawkes_ppl as hp

SERIAL = np.diff(stats.gamma(2.5, scale=2.0).cdf(np.r_[0, np.arange(1.5, 18)]))
SERIAL /= SERIAL.sum()
WEEKDAYS = np.array([0.8, 1.1, 1.2, 1.15, 1.1, 0.95, 0.7])
MONDAY = "2021-03-01"


def as_events(counts, start=MONDAY, freq="1D", names=None):
    counts = np.reshape(counts, (len(counts), -1))
    names = names or [f"r{k}" for k in range(counts.shape[1])]
    table = pd.DataFrame(counts, columns=names)
    table["date"] = pd.date_range(start, periods=len(counts), freq=freq)
    return hp.read_events(table, time="date", count=names if len(names) > 1 else names[0])


def log_probabilities(
    counts, serial, baseline, branching, overdispersion, power, earlier, weekdays, reported
):
    """Of each count. `baseline` and `branching` are by bin, and a gap has `reported` 0."""
    whole = np.zeros(counts.shape)
    logs = np.zeros(counts.shape)
    for t, count in enumerate(np.nan_to_num(counts)):
        lags = list(enumerate(serial, 1))
        past = sum(p * whole[t - lag] for lag, p in lags if lag <= t)
        past = past / sum(p * weekdays[(t - lag) % 7] for lag, p in lags)
        past = past + earlier * sum(p for lag, p in lags if lag > t)
        mean = weekdays[t % 7] * (baseline[t] + branching[t] @ past)
        size = mean**2 / (overdispersion * mean**power)
        logs[t] = stats.nbinom.logpmf(count, size, size / (size + reported[t] * mean))
        rate = stats.gamma(size + count, scale=1 / (size / mean + reported[t]))
        whole[t] = count + (1 - reported[t]) * rate.mean()
    return logs


def epidemic(numbers, seed, first=100.0, size=30.0, weekdays=WEEKDAYS, noise=0.0):
    """Cases under some R(t). With `noise`, their reports have errors that no later case follows."""
    rng = np.random.default_rng(seed)
    cases = [first] * len(SERIAL)
    reports = []
    for t, number in enumerate(numbers):
        mean = number * (SERIAL @ cases[: -len(SERIAL) - 1 : -1])
        factor = weekdays[t % 7]
        count = rng.poisson(factor * mean * rng.gamma(size) / size)
        cases.append(count / factor)
        reports.append(rng.poisson(count * rng.lognormal(0, noise)) if noise else count)
    return np.array(reports, float)


def step_and_wave(num_days=120):
    """A lockdown after a month, and then a wave."""
    days = np.arange(num_days)
    return np.where(days < 30, 1.5, 0.75 + 0.55 * np.exp(-(((days - 80) / 15) ** 2)))
