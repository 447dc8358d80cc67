"""Kernels of any shape follow their definitions, and are learned from data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from examples.log_logistic import LogLogistic
from hawkes_ppl.cli import main
from hawkes_ppl.models.linear.kernels.functions import at_lags
from hawkes_ppl.numerics.incomplete_gamma import gamma_cdf
from hawkes_ppl.numerics.lag_quadrature import Queries, lag_rule
from tests import parts
from tests.zoo import fit_at

KNOTS = (0.1, 0.3, 0.7, 1.5, 3.0, 6.0)
LINKS = {"baseline": np.array([0.5, 0.3]), "branching": np.array([[0.4, 0.1], [0.3, 0.2]])}
SUM = {"decay": np.array([0.5, 8.0]), "weights": np.array([0.4, 0.6])}
SPLINES = {"weights": np.array([1, 0, 2, 9, 6, 2]) / 20}


def of_scipy(frozen):
    return lambda lag: (frozen.pdf(lag), frozen.cdf(lag))


KERNELS = {
    "sum": (hp.SumOfExponentials(2), SUM, lambda lag: parts.kernel(SUM, lag)),
    "given decays": (
        hp.SumOfExponentials(decays=SUM["decay"]),
        {"weights": SUM["weights"]},
        lambda lag: parts.kernel(SUM, lag),
    ),
    "gamma": ("gamma", {"shape": 8.0, "scale": 0.25}, of_scipy(stats.gamma(8, scale=0.25))),
    "lognormal": (
        "lognormal",
        {"mu": 0.3, "sigma": 1.2},
        of_scipy(stats.lognorm(1.2, scale=np.exp(0.3))),
    ),
    "weibull": ("weibull", {"shape": 0.7, "scale": 2.0}, of_scipy(stats.weibull_min(0.7, scale=2))),
    "own": (LogLogistic(), {"median": 1.5, "shape": 3.0}, of_scipy(stats.fisk(3, scale=1.5))),
    "splines": (
        hp.Nonparametric(knots=KNOTS),
        SPLINES,
        lambda lag: parts.kernel(SPLINES, lag, KNOTS),
    ),
}


def cases(*quick):
    return [pytest.param(x, marks=[] if x in quick else [pytest.mark.long]) for x in KERNELS]


def case_of(name, latency=0.0, decay="pair"):
    kernel, own, _ = KERNELS[name]
    return hp.Hawkes(kernel, decay, latency=latency), LINKS | own


def double_sum(name, latency, events, at):
    """Each type's intensity at some times, and its integral from 0."""
    lag = at[:, None] - events.times - latency
    density, mass = (x * (lag > 0) for x in KERNELS[name][2](np.where(lag > 0, lag, 1)))
    children = LINKS["branching"][:, events.types].T
    return LINKS["baseline"] + density @ children, np.outer(at, LINKS["baseline"]) + mass @ children


@pytest.mark.parametrize("latency", [pytest.param(0.0, marks=pytest.mark.long), 0.4])
@pytest.mark.parametrize("name", cases("own"))
def test_the_likelihood_and_the_intensity_are_the_double_sum(name, latency):
    model, params = case_of(name, latency)
    rng = np.random.default_rng(0)
    # There are some ties, and no lag that is the latency itself.
    times = np.sort(rng.uniform(0, 100, 300)).round(2) * np.sqrt(1.01)
    events = hp.Events(times, rng.integers(2, size=300), start=0, end=101)
    rates, integrals = double_sum(name, latency, events, np.append(events.times, 101))
    expected = np.log(rates[range(300), events.types]).sum() - integrals[-1].sum()
    assert hp.log_likelihood(model, params, events) == pytest.approx(expected, abs=1e-5)
    assert_allclose(hp.intensity(model, params, events, events.times), rates[:-1], rtol=1e-5)
    earlier, later = events.split(0.6)
    both = sum(hp.log_likelihood(model, params, part) for part in (earlier, later))
    assert both == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", cases("own", "splines", "sum"))
def test_the_definition_rescales_simulated_events_to_a_unit_poisson_process(name):
    events = hp.simulate(*case_of(name, 0.4), end=700)
    integrals = double_sum(name, 0.4, events, events.times)[1]
    waits = [np.diff(integrals[events.types == k, k], prepend=0) for k in range(2)]
    assert stats.kstest(np.concatenate(waits), "expon").pvalue > 0.001


@pytest.mark.parametrize("name", cases("splines", "sum"))
def test_the_lags_of_children_have_the_kernels_distribution(name):
    model, params = case_of(name, decay="shared")
    kernel = model._parts.kernel
    levels = np.linspace(0.001, 0.999, 50)
    own = kernel._scalars({n: np.asarray(x) for n, x in (SUM | params).items()})
    lags = kernel.inverse_log_survival(own, np.log(levels), np)
    assert_allclose(KERNELS[name][2](lags)[1], 1 - levels, atol=1e-7)


@pytest.mark.parametrize(
    ("frozen", "error"),
    [
        (stats.gamma(0.3), 1e-6),
        (stats.lognorm(2.0), 1e-6),
        (stats.gamma(8, scale=0.25), 1e-6),
        (stats.gamma(40, scale=0.05), 1e-3),
        (stats.gamma(200, scale=0.01), 0.1),
    ],
)
def test_the_quadrature_has_the_error_that_the_manual_states(frozen, error):
    times = np.sort(np.random.default_rng(0).uniform(0, 30, 1500))  # 100 within a mean delay
    table = hp.Hawkes()._parts.table(hp.models.Sequences(hp.Events(times, start=0, end=30)))
    (near, far), nodes = lag_rule(table, Queries.at_events(table, np.arange(1500)))
    found = at_lags(lambda _, lag: frozen.pdf(lag), {}, near[0], np).sum(axis=0)
    found += frozen.pdf(nodes) @ far[0]
    lags = times[:, None] - times
    expected = np.sum(frozen.pdf(np.where(lags > 0, lags, 1)) * (lags > 0), axis=1)
    assert np.abs(found - expected).max() < error * np.median(expected)


@pytest.mark.long
@pytest.mark.parametrize("name", KERNELS)
def test_a_maximum_is_as_good_as_the_truth_and_answers_every_question(name, tmp_path):
    model, params = case_of(name, 0.2, "shared")
    events = hp.simulate(model, params, end=1000)
    fit = hp.fit(model, events, method="mle")
    gain = fit.log_likelihood() - hp.log_likelihood(model, params, events)
    assert fit.converged
    assert 0 < 2 * gain < stats.chi2(11).isf(0.001)
    rates, integrals = double_sum(name, 0.2, events, events.times)
    truth = fit_at(model, params, events)
    first = events.types == 0
    assert_allclose(truth.residuals().rescaled[first].cumsum(), integrals[first, 0], rtol=1e-5)
    shares = (LINKS["baseline"] / rates)[range(len(events)), events.types]
    assert_allclose(truth.attribution().background, shares, rtol=1e-5)
    fit.report(tmp_path / "report.html")
    if name != "own":
        fit.save(tmp_path / "fit.nc")
        assert hp.load(tmp_path / "fit.nc").log_likelihood() == fit.log_likelihood()


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        pytest.param(
            hp.SumOfExponentials(decays=10.0 ** np.arange(-3, 4)),
            1165.1777453,
            marks=pytest.mark.long,
        ),
        pytest.param(hp.SumOfExponentials(2), 1005.9150103, marks=pytest.mark.long),
        pytest.param(hp.SumOfExponentials(3), 1088.2662674, marks=pytest.mark.slow),
        pytest.param(hp.SumOfExponentials(4), 1143.8458861, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_the_global_maximum_of_the_earthquakes_is_found(kernel, expected):
    fit = hp.fit(hp.Hawkes(kernel), hp.datasets.earthquakes(), method="mle")
    assert fit.log_likelihood() == pytest.approx(expected, abs=1e-6)
    assert np.all(np.diff(fit.params["decay"]) > 0)


@pytest.mark.long
def test_a_latency_gives_the_decay_back_and_the_report_suggests_it(tmp_path):
    params = {"baseline": 0.3, "branching": 0.6, "decay": 4.0}
    events = hp.simulate(hp.Hawkes(latency=0.5), params, end=6000)
    right, wrong = (hp.fit(hp.Hawkes(latency=x), events, method="mle") for x in (0.5, 0))
    decay = right.summary().loc["decay"]
    assert decay["estimate"] == pytest.approx(4, abs=3 * decay["se"])
    for fit, advised in ((right, False), (wrong, True)):
        fit.report(tmp_path / "report.html")
        assert ("seems delayed" in (tmp_path / "report.html").read_text()) == advised


@pytest.mark.long
def test_the_criteria_and_the_report_find_a_second_time_scale(tmp_path):
    truth = hp.Hawkes(hp.SumOfExponentials(2))
    train, test = hp.simulate(truth, {"baseline": 0.5, "branching": 0.6} | SUM, end=4000).split(0.8)
    fits = {k: hp.fit(x, train, method="mle") for k, x in ((3, hp.Hawkes()), (5, truth))}
    table = hp.compare(fits, test)
    for size, fit in fits.items():
        deviance = -2 * fit.log_likelihood()
        assert table.loc[size, "aic"] == pytest.approx(deviance + 2 * size)
        assert table.loc[size, "bic"] == pytest.approx(deviance + size * np.log(len(train)))
    assert table["bic"].idxmin() == 5
    fits[3].report(tmp_path / "report.html")
    assert "second time scale" in (tmp_path / "report.html").read_text()


@pytest.mark.long
def test_a_fixed_delay_is_kept_and_a_learned_one_is_summarised():
    model, params = case_of("gamma", decay="shared")
    events = hp.simulate(model, params, end=1500)
    fit = hp.fit(model, events)
    delays = fit.draws["shape"] * fit.draws["scale"]
    assert fit.summary().loc["mean_delay", "mean"] == pytest.approx(delays.mean())
    assert delays.mean() == pytest.approx(2, abs=4 * delays.std())
    known = hp.fit(hp.Hawkes("gamma", "shared", fixed=KERNELS["gamma"][1]), events)
    assert np.all(known.draws["shape"] == 8)
    assert "mean_delay" not in known.summary().index


@pytest.mark.long
def test_the_nonparametric_default_recovers_a_delayed_bump():
    params = {"baseline": 0.5, "branching": 0.6, "shape": 8.0, "scale": 0.25}
    fit = hp.fit(hp.Hawkes("nonparametric"), hp.simulate(hp.Hawkes("gamma"), params, end=4000))
    lags = np.arange(1, 3000) / 100
    found = fit.model.influence(fit.params, lags).ravel() / 0.6
    assert fit.converged
    assert np.abs(found - stats.gamma(8, scale=0.25).pdf(lags)).sum() / 100 < 0.2


@pytest.mark.long
@pytest.mark.parametrize("kernel", ["gamma", "lognormal", "weibull", "nonparametric"])
@pytest.mark.parametrize("data", ["Poisson", "rounded"])
@pytest.mark.filterwarnings("ignore:.*times look rounded:hawkes_ppl.FitWarning")
@pytest.mark.filterwarnings("ignore:The data show no evidence:hawkes_ppl.FitWarning")
def test_the_default_converges_on_data_that_invite_a_narrow_peak(kernel, data):
    params = {"baseline": 0.5, "branching": 0.5 * (data == "rounded"), "decay": 2.0}
    times = hp.simulate(hp.Hawkes(), params, end=1200).times
    fit = hp.fit(hp.Hawkes(kernel), hp.Events(times.round(1) if data == "rounded" else times))
    assert fit.converged
    assert fit.params["branching"].item() == pytest.approx(params["branching"], abs=0.3)


@pytest.mark.long
def test_too_many_components_converge_in_the_kernel_and_give_a_note():
    params = {"baseline": 0.5, "branching": 0.5, "decay": 2.0}
    lags = np.array([0.1, 0.5, 1.0])
    fit = hp.fit(hp.Hawkes(hp.SumOfExponentials(3)), hp.simulate(hp.Hawkes(), params, end=1500))
    assert fit.converged
    assert "components" in " ".join(fit.notes)
    band = fit.influence(lags, level=0.999)
    assert np.all((band["lower"] < np.exp(-2 * lags)) & (np.exp(-2 * lags) < band["upper"]))


@pytest.mark.usefixtures("float64")
def test_the_gamma_distribution_function_is_scipys():
    shapes = np.array([0.1, 0.5, 1, 3, 20, 200])[:, None]
    at = stats.gamma.ppf([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9], shapes)
    assert_allclose(gamma_cdf(shapes + 0 * at, at), stats.gamma.cdf(at, shapes), atol=1e-11)


@pytest.mark.long
def test_the_command_takes_a_kernel_and_its_options(tmp_path, capsys):
    hp.simulate(*case_of("sum"), end=300).to_frame()[["time", "type"]].to_csv(
        tmp_path / "a.csv", index=False
    )
    options = ["--method", "mle", "--decay", "shared", "--decays", "0.5", "8", "--latency", "0.001"]
    main(["fit", str(tmp_path / "a.csv"), "--time", "time", "--type", "type", *options])
    assert "SumOfExponentials(decays=[0.5, 8.0])" in capsys.readouterr().out


class Unnormalised(LogLogistic):
    def log_density(self, params, lag, xp=np):
        return super().log_density(params, lag, xp) + np.log(2)


class Inconsistent(LogLogistic):
    def log_density(self, params, lag, xp=np):
        return -lag


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hp.SumOfExponentials(decays=[1, 1]), "Equal decays"),
        (lambda: hp.SumOfExponentials(decays=[0, 1]), "positive numbers"),
        (lambda: hp.SumOfExponentials([1, 2]), r"decays=\["),
        (lambda: hp.Nonparametric(support=-1), "support must be a positive"),
        (lambda: hp.Hawkes(latency=-1), "latency must be"),
        (lambda: hp.Hawkes(Unnormalised()), "integrates to 2"),
        (lambda: hp.Hawkes(Inconsistent()), "log_survival of Inconsistent"),
        (
            lambda: hp.fit(hp.Hawkes(hp.Nonparametric(support=0.5)), hp.Events([1, 2, 2, 5])),
            "rounding step",
        ),
        (
            lambda: hp.fit(hp.Hawkes("gamma"), hp.Events([1, 2, 5], gaps=[(3, 4)])),
            "No model has both",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
