"""Windows that are cut from a running process."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import hawkes_ppl as hp
from tests import parts, traps
from tests.zoo import LINEAR, fit_at

MODEL = hp.Hawkes(equilibrium=True)
TIMES = np.array([0.2, 0.5, 0.6, 2.0, 4.5])


def by_integration(times, end, baseline, branching, decay):
    """Integrate the likelihood over the gamma distribution of the initial excitation."""
    mean = branching * baseline / (1 - branching)
    shape = 2 * baseline / decay
    lags = times[:, None] - times
    own = baseline + np.sum((lags > 0) * branching * decay * np.exp(-decay * abs(lags)), axis=1)
    spent = baseline * end + branching * np.sum(1 - np.exp(-decay * (end - times)))

    def given(x):
        rates = own + x * np.exp(-decay * times)
        more = x * (1 - np.exp(-decay * end)) / decay
        return rates.prod() * np.exp(-spent - more) * stats.gamma.pdf(x, shape, scale=mean / shape)

    return np.log(integrate.quad(given, 0, np.inf, epsabs=0)[0])


def test_the_likelihood_integrates_the_initial_excitation_out():
    events = [hp.Events(TIMES, start=0, end=6), hp.Events([], start=5, end=8)]
    expected = by_integration(TIMES, 6, **traps.RUNNING) + by_integration(
        TIMES[:0], 3, **traps.RUNNING
    )
    assert hp.log_likelihood(MODEL, traps.RUNNING, events) == pytest.approx(expected, rel=1e-6)
    assert hp.log_likelihood(MODEL, traps.RUNNING | {"branching": 1.2}, events) == -np.inf


def test_the_intensity_and_the_compensator_give_that_likelihood():
    events = hp.Events(TIMES, start=0, end=TIMES[-1])
    rates = hp.intensity(MODEL, traps.RUNNING, events, TIMES)
    found = np.log(rates).sum() - fit_at(MODEL, traps.RUNNING, events).residuals().rescaled.sum()
    assert found == pytest.approx(by_integration(TIMES, TIMES[-1], **traps.RUNNING), abs=1e-4)


def test_windows_start_at_the_stationary_rate():
    rates = hp.stationary_rate(hp.Hawkes(), LINEAR)
    events = hp.Events([], start=0, end=0.5, labels=[0, 1])
    assert_allclose(hp.intensity(MODEL, LINEAR, events, 0)[0], rates)
    counts = fit_at(MODEL, LINEAR, events).predictive_check(num_samples=2000).replicated["count"]
    assert np.all(abs(counts.mean(axis=0) - rates / 2) < 4 * stats.sem(counts))
    sizes = [len(hp.simulate(MODEL, LINEAR, end=0.5, seed=k)) for k in range(300)]
    assert abs(np.mean(sizes) - rates.sum() / 2) < 4 * stats.sem(sizes)


@pytest.mark.parametrize(
    "method",
    [pytest.param("mle", marks=pytest.mark.slow), pytest.param(None, marks=pytest.mark.long)],
)
def test_the_baseline_of_a_running_process_is_recovered(method):
    table = hp.fit(MODEL, traps.cut_from_a_run(), method=method).summary()
    assert np.all(abs(table.iloc[:, 0] - list(traps.RUNNING.values())) < 2.5 * table.iloc[:, 1])
    assert table.iloc[0, 1] < 0.025


STEPS = {"baseline": [[0.4, 1.5]], "branching": 0.6, "decay": 0.9}
IN_STEPS = hp.Hawkes(equilibrium=True, baseline=hp.Piecewise([10.0]))


def in_piece(piece):
    return STEPS | {"baseline": STEPS["baseline"][0][piece]}


def test_each_window_has_the_past_of_the_baseline_at_its_start():
    events = [hp.Events(TIMES + start, start=start, end=start + 6) for start in (0, 20)]
    expected = sum(by_integration(TIMES, 6, **in_piece(piece)) for piece in (0, 1))
    assert hp.log_likelihood(IN_STEPS, STEPS, events) == pytest.approx(expected, rel=1e-6)
    rescaled = fit_at(IN_STEPS, STEPS, events).residuals().rescaled
    alone = [fit_at(MODEL, in_piece(k), events[k]).residuals().rescaled for k in (0, 1)]
    assert_allclose(rescaled, np.concatenate(alone))


def test_a_step_within_the_window_leaves_the_past_as_it_was():
    """After the last event, a higher baseline adds only its integral."""
    events = hp.Events(TIMES, start=0, end=12)
    expected = by_integration(TIMES, 12, **in_piece(0)) - 2 * (1.5 - 0.4)
    assert hp.log_likelihood(IN_STEPS, STEPS, events) == pytest.approx(expected, rel=1e-6)


def test_a_simulation_holds_the_baseline_before_the_window():
    """The covariate has no earlier rows, and the rate starts at baseline/(1 − branching)."""
    rain = pd.DataFrame({"rain": [1.0, 0.0, 0.0]}, [0.0, 0.5, 1.0])
    model = hp.Hawkes(equilibrium=True, baseline=hp.LogLinear(rain, centre=0))
    params = {"baseline": 2.0, "coefficients": 0.7, "branching": 0.6, "decay": 0.9}
    rate = 2 * np.exp(0.7) / (1 - 0.6)
    window = hp.Events([], start=0, end=0.5, labels=[0])
    assert_allclose(hp.intensity(model, params, window, 0), rate)
    counts = fit_at(model, params, window).predictive_check(num_samples=2000).replicated["count"]
    assert abs(counts.mean() - rate / 2) < 4 * stats.sem(counts.ravel())
    sizes = [len(hp.simulate(model, params, end=0.5, seed=k)) for k in range(300)]
    assert abs(np.mean(sizes) - rate / 2) < 4 * stats.sem(sizes)


@pytest.mark.long
def test_the_default_fit_recovers_a_running_process_whose_baseline_varies():
    starts = np.tile([0.0, 20.0], 150)
    events = [
        hp.simulate(IN_STEPS, STEPS, start=x, end=x + 8, seed=k) for k, x in enumerate(starts)
    ]
    fit = hp.fit(IN_STEPS, events)
    table = fit.summary()
    assert fit.converged
    assert np.all(abs(table["mean"] - [0.4, 1.5, 0.6, 0.9]) < 3 * table["sd"])


PAIRS = [case for case in parts.RUNNING if "baseline" not in case]  # which are tested above


class Past:
    """The unobserved past of one sequence under a pair of parts, by adaptive quadrature."""

    def __init__(self, case, params, row):
        self.params = params
        self.latency = parts.LATENCY * ("latency" in case)
        dispersion = 1.0
        if "jumps" in case:
            branching = params["jump_shape"] / params["jump_rate"] / parts.height(params)
            dispersion = 1 + 1 / params["jump_shape"]
        else:
            branching = params["branching"]
        if "productivity" in case:
            factors = np.exp(params["alpha"] * parts.SIZES)
            dispersion = (parts.ODDS @ factors**2) / (parts.ODDS @ factors) ** 2
        baseline = params["baseline"] * (params["baseline_factor"][row] if "pooled" in case else 1)
        self.rates = np.linalg.solve(np.eye(2) - branching, baseline)
        self.flows = branching * self.rates
        mean_log, _ = integrate.quad_vec(
            lambda x: x * np.exp(x) * self.kernel(np.exp(x))[0], -60, 60, points=[-3, 0, 3]
        )
        lag = np.exp(mean_log + np.euler_gamma)  # 1/decay, under the exponential kernel
        lag = (self.latency + lag) ** 2 / (2 * self.latency + lag)
        self.shape = 2 * baseline.sum() * np.average(lag / dispersion, weights=self.flows)

    def kernel(self, lag):
        return parts.kernel(self.params, np.full((2, 2), lag))

    def added(self, age):
        _, mass = self.kernel(max(age - self.latency, 0))
        return np.sum(self.flows * (1 - mass), axis=1)

    def children(self, low, high):
        kinks = [self.latency, *parts.KNOTS]
        total, _ = integrate.quad_vec(self.added, low, high, points=kinks)
        return total.sum()


def running_log_likelihood(case, params, events, row):
    """The product over the events is a polynomial in the factor, whose moments are known."""
    past = Past(case, params, row)
    at = np.append(events.times, events.end)
    rates, integrals = parts.by_definition(case, params, events, at, row)
    polynomial = np.ones(1)
    for time, kind, rate in zip(events.times, events.types, rates, strict=False):
        polynomial = np.convolve(polynomial, [rate[kind], past.added(time)[kind]])
    shapes = past.shape + np.arange(len(polynomial))
    log_moments = special.gammaln(shapes) - shapes * np.log(
        past.shape + past.children(0, events.end)
    )
    log_moments += past.shape * np.log(past.shape) - special.gammaln(past.shape)
    return special.logsumexp(log_moments, b=polynomial) - integrals[-1].sum()


def first_events(case):
    """Parameters, and sequences that end at their last events: few enough for an exact rule."""
    params, sequences = next(parts.draws(case, 12))
    return params, [events.split(at=events.times[:12][-1] + 1e-9)[0] for events in sequences]


@pytest.mark.long
@pytest.mark.parametrize("case", PAIRS)
def test_each_pair_has_the_likelihood_of_the_definition_with_the_past_integrated_out(case):
    params, sequences = first_events(case)
    expected = [running_log_likelihood(case, params, x, row) for row, x in enumerate(sequences)]
    fit = fit_at(parts.MODELS[case], params, sequences)
    quadrature = 1e-5 * ("kernel" in case)  # of the typical lag, with steps of ¼ in its logarithm
    assert fit.log_likelihood() == pytest.approx(sum(expected), rel=1e-8, abs=quadrature)
    with pytest.warns(hp.FitWarning, match="the fitted events"):
        held_out = hp.compare({"truth": fit}, sequences).loc["truth", "log_likelihood"]
    assert held_out == pytest.approx(sum(expected), rel=1e-8, abs=quadrature)

    # The intensity is the density of one more event, given those before it.
    last = sequences[-1]
    row = len(sequences) - 1
    before, _ = last.split(at=last.times[1] - 1e-9)
    after, _ = last.split(at=last.times[1] + 1e-9)
    log_rate = running_log_likelihood(case, params, after, row)
    log_rate -= running_log_likelihood(case, params, before, row)
    rates = hp.intensity(fit.model, params, last, last.times)[range(len(last)), last.types]
    assert np.log(rates[1]) == pytest.approx(log_rate, abs=1e-4)
    factor = params["baseline_factor"][row] if "pooled" in case else 1
    baselines = (params["baseline"] * factor)[last.types]
    assert_allclose(fit.attribution(last).background, baselines / rates, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("case", PAIRS)
def test_each_pair_starts_at_the_stationary_rate_and_has_uniform_residuals(case):
    params, sequences = next(parts.draws(case, 400))
    fit = fit_at(parts.MODELS[case], params, sequences)
    assert fit.residuals().ks_p_value > 0.001
    rng = np.random.default_rng(0)
    window = parts.window(case, 1, name=sequences[0].name)
    runs = [fit.model.simulate(params, window, rng, None, 10_000) for _ in range(600)]
    counts = np.array([np.bincount(events.types, minlength=2) for events in runs])
    assert np.all(abs(counts.mean(axis=0) - Past(case, params, 0).rates) < 4 * stats.sem(counts))


HEAVY = {"baseline": 1.0, "branching": 0.7, "scale": 0.1, "exponent": 1.2}
HEAVY_MODEL = hp.Hawkes("power-law", equilibrium=True)


def test_a_tail_that_outlasts_the_burn_in_still_gives_the_stationary_rate():
    """Over a third of the children come later than the burn-in is long."""
    sizes = [len(hp.simulate(HEAVY_MODEL, HEAVY, end=2, seed=k)) for k in range(300)]
    assert abs(np.mean(sizes) - 2 / (1 - 0.7)) < 4 * stats.sem(sizes)


def test_a_forecast_has_the_mean_children_of_the_unrecorded_past():
    history = hp.Events([], start=0, end=3, labels=[0])
    waits = fit_at(HEAVY_MODEL, HEAVY, history).forecast(1.0, num_samples=2000).waits
    survival, _ = integrate.quad(lambda age: (1 + age / 0.1) ** -0.2, 3, 3.5)
    silence = np.exp(-0.5 - 0.7 / (1 - 0.7) * survival)
    assert stats.binomtest(int(np.sum(waits > 0.5)), 2000, silence).pvalue > 0.001


@pytest.mark.parametrize(
    ("model", "events"),
    [
        (hp.Hawkes(equilibrium=True, hidden=1), hp.Events(TIMES)),
        (MODEL, hp.Events(TIMES, resolution=0.1)),
        (hp.MarkedHawkes(equilibrium=True), hp.Events(TIMES)),
    ],
)
def test_other_parts_are_refused(model, events):
    with pytest.raises(ValueError, match="With equilibrium=True you can use: piecewise"):
        hp.fit(model, events)


def test_factors_on_the_branching_are_refused():
    with pytest.raises(ValueError, match="some sequences explode"):
        hp.PooledHawkes(own_branching=True, equilibrium=True)
