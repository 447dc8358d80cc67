"""`DiscreteHawkes` at given parameters follows its definition, and refuses bad input."""

import dataclasses

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hawkes_ppl as hp
from hawkes_ppl.models import Sequences
from hawkes_ppl.models.discrete import delays, noise
from tests.oracles.discrete import MONDAY, SERIAL, WEEKDAYS, as_events, epidemic, log_probabilities
from tests.zoo import fit_at

DAYS = 30
SHORT = [0.2, 0.5, 0.3]
NEIGHBOURS = np.array([[0, 1, 2], [1, 0, 1], [2, 1, 0]])
POPULATION = np.array([1.0, 2.0, 0.5])
DATES = pd.date_range(MONDAY, periods=DAYS + 10)
RAIN = pd.DataFrame({"rain": np.sin(np.arange(len(DATES)))}, DATES)
COMMON = {
    "baseline": np.array([2.0, 0.5, 1.0]),
    "coefficients": 0.4,
    "modulation": np.log(0.6),
    "overdispersion": 0.3,
    "overdispersion_power": 1.6,
    "weekday_share": WEEKDAYS / 7,
    "earlier": np.array([3.0, 9.0, 1.0]),
}
BY_REGION = {"within": [0.9, 0.7, 1.1], "from_neighbours": [0.1, 0.2, 0.3], "from_elsewhere": 0.05}
MATRIX = np.array([[0.9, 0.1, 0.05], [0.2, 0.7, 0.2], [0.05, 0.3, 1.1]])
PLAIN = hp.DiscreteHawkes(SHORT, modulation=None, weekdays=False)
ONE = {"baseline": 5.0, "branching": 0.7, "overdispersion": 0.1}


def full_model(serial=SHORT, **more):
    lockdown = hp.Piecewise([DATES[12]])
    baseline = hp.LogLinear(RAIN, centre=0)
    return hp.DiscreteHawkes(
        serial, modulation=lockdown, baseline=baseline, population=POPULATION, **more
    )


def some_counts(with_gaps=False):
    counts = np.random.default_rng(0).negative_binomial(2, 0.15, (DAYS, 3)).astype(float)
    if with_gaps:
        counts[[0, 9, 10], 1] = counts[20] = np.nan
    return counts


def by_definition(counts, serial=SHORT, shares=1.0):
    baseline = np.outer(np.exp(0.4 * RAIN["rain"]), COMMON["baseline"] * POPULATION)
    branching = np.multiply.outer(np.where(np.arange(DAYS) < 12, 1, 0.6), MATRIX)
    reported = np.isfinite(counts) * np.reshape(shares, (-1, 1))
    return log_probabilities(
        counts, serial, baseline, branching, 0.3, 1.6, COMMON["earlier"], WEEKDAYS, reported
    )


@pytest.mark.usefixtures("float64")
def test_the_noise_is_scipys_negative_binomial_and_tends_to_the_poisson():
    counts, mean = (x.ravel() for x in np.meshgrid([0, 1, 2, 7, 300, 1e6], [1e-3, 0.7, 40, 1e6]))

    def log_probability(size):
        odds = noise.log_odds(counts, mean, size) + noise.log_constant(counts)
        return noise.log_of_none(mean, size) + odds

    for size in (1e-4, 0.3, 5.0, 1e4):
        logs = log_probability(size)
        expected = stats.nbinom.logpmf(counts, size, size / (size + mean))
        assert_allclose(logs, expected, rtol=1e-8, atol=1e-8)
    logs = log_probability(1e20)
    assert_allclose(logs, stats.poisson.logpmf(counts, mean), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("with_gaps", [False, True])
@pytest.mark.parametrize("links", ["pairs", "regions"])
def test_the_likelihood_is_that_of_the_definition(links, with_gaps):
    counts = some_counts(with_gaps)
    model = full_model(neighbours=NEIGHBOURS) if links == "regions" else full_model()
    params = COMMON | (BY_REGION if links == "regions" else {"branching": MATRIX})
    expected = by_definition(counts)
    events = as_events(counts)
    assert hp.log_likelihood(model, params, events) == pytest.approx(expected.sum(), rel=1e-10)
    _, later = events.split(at=DATES[11])
    assert hp.log_likelihood(model, params, later) == pytest.approx(expected[11:].sum(), rel=1e-10)
    twice = hp.log_likelihood(model, params, [events, events])
    assert twice == pytest.approx(2 * expected.sum(), rel=1e-10)
    assert hp.spectral_radius(model, params) == pytest.approx(max(abs(np.linalg.eigvals(MATRIX))))


def test_late_reports_and_a_learned_interval_are_those_of_the_definition():
    counts = some_counts(with_gaps=True)
    model = full_model(None, reporting_delay=[0.3, 0.4, 0.2, 0.1])
    params = COMMON | {"branching": MATRIX, "serial_mean": 4.0, "serial_shape": 2.5}
    serial = stats.gamma(2.5, scale=4.0 / 2.5).pdf(np.arange(1, 29))
    expected = by_definition(counts, serial / serial.sum(), [1] * (DAYS - 3) + [0.9, 0.7, 0.3])
    assert hp.log_likelihood(model, params, as_events(counts)) == pytest.approx(expected.sum())


def test_a_table_that_was_made_later_is_more_complete():
    events = as_events(some_counts()[:, 0])
    late = dataclasses.replace(PLAIN, reporting_delay=[0.5, 0.5], reported_until="2022-01-01")
    assert hp.log_likelihood(late, ONE, events) == hp.log_likelihood(PLAIN, ONE, events)


def test_the_unit_of_time_changes_no_probability():
    table = pd.DataFrame({"date": DATES[:DAYS], "cases": some_counts()[:, 0]})
    values = []
    for unit, length in (("day", 1), ("hour", 24)):
        model = hp.DiscreteHawkes(stats.gamma(3, scale=length), modulation=None)
        events = hp.read_events(table, time="date", count="cases", unit=unit)
        params = ONE | {
            "baseline": 5 / length,
            "weekday_share": WEEKDAYS / 7,
            "earlier": 9 / length,
        }
        values.append(hp.log_likelihood(model, params, events))
    assert values[0] == pytest.approx(values[1])


@pytest.mark.usefixtures("float64")
def test_the_hessian_is_that_of_finite_differences():
    model = full_model(tied={"branching": NEIGHBOURS}, reporting_delay=[0.5, 0.5])
    tied = np.array([0.8, 0.2, 0.05])[NEIGHBOURS]
    problem = fit_at(model, COMMON | {"branching": tied}, as_events(some_counts(True)))._problem
    flat = problem.layout.flatten(COMMON | {"branching": tied})
    step = 1e-3 * flat * np.random.default_rng(0).standard_normal(len(flat))
    low, here, high = (problem.terms(problem.from_raw(flat + k * step))[0] for k in (-1, 0, 1))
    _, (gradient,), (hessian,) = problem.likelihood.derivatives(flat, problem.free, problem.data)
    assert gradient @ step == pytest.approx((high - low) / 2, rel=1e-4)
    assert step @ hessian @ step == pytest.approx(high + low - 2 * here, rel=1e-4)


def test_a_distribution_is_spread_over_the_bins_as_a_uniform_time_spreads_it():
    interval = stats.gamma(2.63, scale=1.79)
    expected = [
        integrate.quad(lambda x, k=k: interval.pdf(x) * max(1 - abs(x - k), 0), k - 1, k + 1)[0]
        for k in range(12)
    ]
    assert_allclose(delays.delay_probabilities(interval, 1.0)[:12], expected, atol=3e-4)
    serial = delays.serial_probabilities(interval, 1.0)
    assert_allclose(serial[:11], [sum(expected[:2]), *expected[2:]], atol=3e-4)


@pytest.mark.slow
def test_simulated_counts_have_uniform_residuals_under_the_definition():
    model = hp.DiscreteHawkes(SHORT, modulation=None, neighbours=NEIGHBOURS, population=POPULATION)
    params = {name: x for name, x in COMMON.items() if name not in ("coefficients", "modulation")}
    params |= {name: 0.5 * np.array(ratios) for name, ratios in BY_REGION.items()}
    end = pd.Timestamp(MONDAY) + pd.Timedelta("3000D")
    events = hp.simulate(model, params, start=MONDAY, end=end)
    residuals = fit_at(model, params, events).residuals()
    assert len(residuals.rescaled) == 9000
    assert residuals.ks_p_value > 0.001
    assert residuals.independence_p_value > 0.001
    assert fit_at(model, params | {"overdispersion": 0.6}, events).residuals().ks_p_value < 1e-6


@pytest.mark.slow
def test_a_forecast_has_the_mean_of_the_renewal_equation_and_the_variance_of_the_noise():
    counts = some_counts()[:, 0]
    fit = fit_at(PLAIN, ONE, as_events(counts))
    paths = fit.forecast(6, num_samples=20_000).binned[..., 0]
    means = list(counts)
    for _ in range(6):
        means.append(5 + 0.7 * np.dot(SHORT, means[:-4:-1]))
    assert np.all(abs(paths.mean(axis=0) - means[-6:]) < 4 * paths.std(axis=0) / 20_000**0.5)
    assert paths[:, 0].var() == pytest.approx(means[-6] + 0.1 * means[-6] ** 2, rel=0.05)
    assert_allclose(fit.intensity([30.5])["estimate"], means[-6])
    by_three = fit.forecast(6, num_samples=20_000, bins=2).binned[..., 0]
    assert_allclose(by_three, paths.reshape(-1, 2, 3).sum(axis=2))
    half = fit.forecast(0.5, num_samples=20_000, bins=1).counts
    assert half.mean() == pytest.approx(means[-6] / 2, rel=0.02)


def test_the_nowcast_is_the_posterior_of_a_thinned_negative_binomial():
    model = hp.DiscreteHawkes([1], modulation=None, weekdays=False, reporting_delay=[0.4, 0.6])
    fit = fit_at(model, ONE, as_events([10, 30, 50, 9]))
    whole = np.arange(400)
    weights = stats.nbinom.pmf(whole, 10, 10 / (10 + 40)) * stats.binom.pmf(9, whole, 0.4)
    exact = stats.rv_discrete(values=(whole, weights / weights.sum()))
    (row,) = fit.nowcast(num_samples=40_000).itertuples()
    assert (row.Index, row.reported, row.share_reported) == (pd.Timestamp("2021-03-04"), 9, 0.4)
    assert row.mean == pytest.approx(exact.mean(), abs=4 * exact.std() / 200)
    assert_allclose([row.lower, row.upper], exact.ppf([0.05, 0.95]), atol=1)


def test_an_event_is_attributed_in_proportion_to_the_parts_of_its_bins_mean():
    attribution = fit_at(PLAIN, ONE, as_events([2, 0, 1, 3])).attribution(num_parents=2)
    mean = 5 + 0.7 * (0.2 * 1 + 0.3 * 2)
    assert_allclose(attribution.background, [1, 1, 5 / (5 + 0.7 * 0.5 * 2), *[5 / mean] * 3])
    assert attribution.parents[-1].tolist() == [1, 2]
    assert_allclose(attribution.probabilities[-1], np.array([0.3, 0.2]) * 0.7 / mean)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_as_a_numpyro_model_it_has_the_likelihood_at_its_sites():
    events = as_events(some_counts())
    model = hp.DiscreteHawkes(SHORT)
    trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(events)
    bound = model._bind(Sequences(events))
    params = {
        name: np.asarray(trace[name]["value"]) for name in bound.parameters(Sequences(events))
    }
    factor = jax.device_get(trace["events"]["fn"].log_factor)
    assert factor == pytest.approx(hp.log_likelihood(bound, params, events))


def set_aside(counts, **arguments):
    model = hp.DiscreteHawkes(SERIAL, **arguments)._bind(Sequences(as_events(counts)))
    return [(time - pd.Timestamp(MONDAY)).days for _, time, _ in model.set_aside or ()]


def test_a_backlog_and_the_silence_before_it_are_set_aside():
    counts = epidemic(np.ones(60), seed=0)
    counts[30:33] = 0, 0, 15 * counts[32]
    assert set_aside(counts) == [30, 31, 32]
    assert set_aside(counts, set_aside=False) == []


def test_the_catch_up_after_a_holiday_is_set_aside_even_in_the_last_bin():
    counts = epidemic(np.ones(58), seed=0, first=300) * np.resize([3, 1, 1, 1, 1, 0, 0], 58)
    counts[-2:] = 0, counts[-2:].sum()
    assert set_aside(counts) == [56, 57]


def messages(counts):
    sequences = Sequences(as_events(counts))
    return hp.DiscreteHawkes(SERIAL)._bind(sequences)._messages({}, sequences)


def test_last_counts_that_look_incomplete_draw_a_warning_and_whole_ones_seldom_do():
    whole = [epidemic(np.full(60, 1.1), seed, first=300, size=100) for seed in range(20)]
    late = [np.rint(counts * np.r_[np.ones(57), 0.8, 0.5, 0.3]) for counts in whole]
    assert all("reporting_delay=" in messages(counts).warnings[0] for counts in late)
    assert sum(bool(messages(counts).warnings) for counts in whole) <= 1


def test_a_weekday_that_is_always_empty_draws_a_note():
    counts = epidemic(np.ones(60), seed=0)
    assert not messages(counts).notes
    counts[6::7] = np.nan
    assert "write 0 in those cells" in messages(counts).notes[0]


def test_numbered_weeks_are_read_by_their_format():
    table = pd.DataFrame({"week": ["2020-W52", "2020-W53", "2021-W01"], "cases": [3, 1, 2]})
    events = hp.read_events(table, time="week", count="cases", time_format="%G-W%V")
    mondays = pd.date_range("2020-12-21", periods=3, freq="7D")
    assert events.calendar().tolist() == mondays.repeat([3, 1, 2]).tolist()


@pytest.mark.parametrize(
    "counts",
    [
        epidemic(np.ones(200), seed=0, weekdays=np.array([3, 1, 1, 1, 1, 1e-9, 1e-9])),
        epidemic(np.r_[np.full(30, 5.0), np.full(60, 0.1)], seed=0),
        np.random.default_rng(0).negative_binomial(0.5, 0.005, 1000),
        np.r_[np.zeros(50), 1, 4, 60, 150, 70, 8, np.zeros(50)],
    ],
    ids=["closed at weekends", "explosive", "very noisy", "one short outbreak"],
)
def test_the_course_of_an_epidemic_is_not_set_aside(counts):
    assert set_aside(counts) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"serial_interval": [0.2, 0.3]}, "add up to 0.5, and not to 1"),
        ({"serial_interval": [20, 50, 30]}, "counts or percentages"),
        ({"serial_interval": 4.7}, "probabilities of 1, 2, ... bins"),
        ({"serial_interval": stats.gamma}, "with its parameters"),
        ({"serial_interval": [0.5, np.nan]}, "probabilities of 1, 2, ... bins"),
        ({"serial_interval": stats.expon(scale=0.3)}, "too short for these bins"),
        ({"serial_interval": stats.expon(scale=1e4)}, "events' unit of time"),
        ({"reporting_delay": [0, 1]}, "none is reported so soon"),
        ({"modulation": "smooth"}, "modulation must be hp.Smooth"),
        ({"population": [1, 2]}, "each of the 3 types"),
        ({"population": {"r0": 1, "r1": 2}}, "no entry for 'r2'"),
        ({"neighbours": NEIGHBOURS / 3}, "Adjacent regions have 1"),
        ({"neighbours": NEIGHBOURS, "mask": NEIGHBOURS < 2}, "Choose one"),
        ({"bin_length": 7}, "bins of length 1"),
        ({"kernel": "gamma"}, "serial_interval"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hp.fit(hp.DiscreteHawkes(**arguments), as_events(some_counts()))


def test_exact_times_and_partial_bins_are_refused():
    with pytest.raises(ValueError, match="give single events a resolution="):
        hp.fit(hp.DiscreteHawkes(), hp.Events([0.3, 1.7, 2.2]))
    with pytest.raises(ValueError, match="inside a bin"):
        hp.fit(hp.DiscreteHawkes(), hp.Events([0, 1, 1, 2], resolution=1, end=5.5))
