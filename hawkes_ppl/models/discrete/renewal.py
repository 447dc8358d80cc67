"""The renewal equation: each bin's mean given the earlier counts, and the likelihood.

    mean[t] = weekday[t]·(immigrants[t] + modulation[t]·branching @ infectious[t])

    infectious[t] = Σ_lag serial[lag]·count[t − lag] / Σ_lag serial[lag]·weekday[t − lag]
                    + earlier·width[t]·P(lag > age[t])

The division takes the weekly pattern of reporting out of the past counts. Where cases are
unreported, their expectation given all earlier reports stands in for them.

The functions take NumPy's arrays or JAX's, and parameters with leading axes of draws.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hawkes_ppl.models.discrete import noise
from hawkes_ppl.models.discrete.delays import learned_probabilities
from hawkes_ppl.models.discrete.noise import ByCell
from hawkes_ppl.models.discrete.regions import passed_on
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray

WEEK = 7


class Setting(NamedTuple):
    """What holds for all bins."""

    lags: Float[EitherArray, " lag"]  # in the events' unit
    serial: Float[EitherArray, " lag"] | None  # None where it is learned
    population: Float[EitherArray, " type"]
    adjacency: Float[EitherArray, "target source"] | None

    def serial_under(self, params: Params, xp: ModuleType) -> Float[EitherArray, "... lag"]:
        """Return the probability of each lag."""
        return learned_probabilities(params, self.lags, xp) if self.serial is None else self.serial


class Calendar(NamedTuple):
    """Where some bins lie in time."""

    widths: Float[EitherArray, " rows"]
    age: Int[EitherArray, " rows"]  # the earlier bins in its sequence, up to the number of lags
    weekday: Int[EitherArray, " rows"] | None


class Rates(NamedTuple):
    """All that decides some bins' means, but for the earlier counts."""

    immigrants: Float[EitherArray, "... rows type"]
    modulation: Float[EitherArray, "... rows 1"]
    weekday: Float[EitherArray, "... rows 1"]
    past_weekday: Float[EitherArray, "... rows 1"]  # its mean over the serial interval
    from_earlier: Float[
        EitherArray, "... rows type"
    ]  # the infectious cases from before the first bin

    def at(self, rows: Int[EitherArray, " some"] | slice) -> "Rates":
        """Return those of some rows."""
        return Rates._make(values[..., rows, :] for values in self)


def rates_of(
    params: Params,
    setting: Setting,
    calendar: Calendar,
    season: Float[EitherArray, "... rows"],
    modulation: Float[EitherArray, "... rows"],
    xp: ModuleType,
) -> Rates:
    """Return the rates, given the factors on the baseline and on the branching in each bin."""
    serial = setting.serial_under(params, xp)
    widths = calendar.widths[:, None]
    if calendar.weekday is None:
        weekday = xp.ones_like(widths)
        past_weekday = weekday
    else:
        factors = WEEK * params["weekday_share"]
        days_before = (np.arange(WEEK)[:, None] - np.arange(1, serial.shape[-1] + 1)) % WEEK
        mean_factors = xp.sum(factors[..., days_before] * serial[..., None, :], axis=-1)
        weekday = factors[..., calendar.weekday, None]
        past_weekday = xp.maximum(mean_factors, noise.LEAST_MEAN)[..., calendar.weekday, None]
    is_longer = np.arange(serial.shape[-1])[:, None] >= np.arange(serial.shape[-1] + 1)
    unspent = (serial @ is_longer.astype(serial.dtype))[..., calendar.age, None]
    baseline = (params["baseline"] * setting.population)[..., None, :]
    return Rates(
        immigrants=baseline * season[..., None] * widths,
        modulation=modulation[..., None],
        weekday=weekday,
        past_weekday=past_weekday,
        from_earlier=params["earlier"][..., None, :] * unspent * widths,
    )


def means(params: Params, setting: Setting, rates: Rates, past: ByCell, xp: ModuleType) -> ByCell:
    """Return the means, where `past` is Σ_lag serial[lag]·count[t − lag]."""
    infectious = past / rates.past_weekday + rates.from_earlier
    caused = rates.modulation * passed_on(params, infectious, setting.adjacency, xp)
    return xp.maximum(rates.weekday * (rates.immigrants + caused), noise.LEAST_MEAN)


class Incomplete(NamedTuple):
    """The rows in which some cases are unreported."""

    rows: Int[EitherArray, " incomplete"]
    lag: Int[
        EitherArray, "rows incomplete"
    ]  # from each to every row; 0 if that is beyond its reach


class Positive(NamedTuple):
    """The scored counts above 0, whose probabilities cost most. Padding has the count 0."""

    cells: Int[EitherArray, " positive"]  # in the flattened table
    counts: Float[EitherArray, " positive"]


class CountData(NamedTuple):
    """A `Table`, padded, with what the likelihood needs of each row.

    Attributes:
        lagged: The earlier counts. Under a known serial interval they are summed already.
        log_constant: The part of the log-likelihood that has no parameter.
    """

    setting: Setting
    calendar: Calendar
    counts: Float[EitherArray, "rows type"]
    reported: Float[EitherArray, "rows type"]
    scored: Bool[EitherArray, "rows type"]
    lagged: Float[EitherArray, "rows type *lag"]
    baseline_columns: Float[EitherArray, "rows covariate"]
    modulation_columns: Float[EitherArray, "rows term"]
    positive: Positive
    incomplete: Incomplete | None
    log_constant: Float[EitherArray, ""]


class Prediction(NamedTuple):
    """Each bin's mean, and what it is made of."""

    rates: Rates
    mean: Float[EitherArray, "rows type"]


def _from_unreported(params: Params, data: CountData, rates: Rates, past: ByCell) -> ByCell:
    """Return what the expected unreported cases add to `past`. Each depends on those before."""
    assert data.incomplete is not None
    rows = data.incomplete.rows
    weights = jnp.append(0, data.setting.serial_under(params, jnp))[data.incomplete.lag]

    def add_row(unreported: Array, number: Array) -> tuple[EitherArray, None]:
        row = rows[number][None]
        all_past = past[row] + weights[row] @ unreported
        mean = means(params, data.setting, rates.at(row), all_past, jnp)
        size = noise.size_at(params, mean)
        expected = noise.expected_unreported(data.counts[row], data.reported[row], mean, size)
        return unreported.at[number].set(jnp.minimum(expected[0], noise.MOST_MEAN)), None

    unreported, _ = lax.scan(add_row, jnp.zeros_like(past[rows]), jnp.arange(len(rows)))
    return weights @ unreported


def predict(params: Params, data: CountData) -> Prediction:
    """Return each bin's mean given the reports of the earlier ones. It is traced."""
    nothing = jnp.zeros(0)
    season = jnp.exp(data.baseline_columns @ params.get("coefficients", nothing))
    modulation = jnp.exp(data.modulation_columns @ params.get("modulation", nothing))
    rates = rates_of(params, data.setting, data.calendar, season, modulation, jnp)
    past = data.lagged
    if data.setting.serial is None:
        past = past @ data.setting.serial_under(params, jnp)
    if data.incomplete is not None:
        past += _from_unreported(params, data, rates, past)
    return Prediction(rates, means(params, data.setting, rates, past, jnp))


def log_likelihood(params: Params, data: CountData) -> Float[EitherArray, ""]:
    """Return Σ log NegativeBinomial(count; reported·mean, size) over the scored cells."""
    mean = predict(params, data).mean
    reported_mean = mean * jnp.where(data.scored, data.reported, 1)
    size = noise.size_at(params, mean)
    of_none = jnp.sum(jnp.where(data.scored, noise.log_of_none(reported_mean, size), 0))
    cells = data.positive.cells
    odds = noise.log_odds(data.positive.counts, reported_mean.ravel()[cells], size.ravel()[cells])
    return of_none + odds.sum() + data.log_constant
