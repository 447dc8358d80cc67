"""The masses of modes and the probabilities of links, against numerical integration."""

import functools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import hawkes_ppl as hp
from tests.oracles import linear as oracles

pytestmark = pytest.mark.slow

CHILDREN = ((0.061, 0.01), (0.7, 10.0))  # mean numbers and delays that give both modes real mass


def kernel_sums(events, target, source, decays):
    """From the definition: the sums [decay, event] at the target's events, and their integrals."""
    late, early = (events.times[events.types == kind] for kind in (target, source))
    lags = late[:, None] - early
    lags = np.where(lags > 0, lags, np.inf)
    sums = np.array([decay * np.exp(-decay * lags).sum(axis=1) for decay in decays])
    return sums, -np.expm1(-decays[:, None] * (events.end - early)).sum(axis=1)


@functools.cache
def two_time_scales():
    """Each event has children after about 0.01, and more after about 10."""
    rng = np.random.default_rng(0)
    end = 1000
    generations = [rng.uniform(0, end, rng.poisson(0.2 * end))]
    while len(parents := generations[-1]):
        kinds = [(np.repeat(parents, rng.poisson(n, len(parents))), s) for n, s in CHILDREN]
        times = np.concatenate([x + rng.exponential(scale, len(x)) for x, scale in kinds])
        generations.append(times[times < end])
    return hp.Events(np.sort(np.concatenate(generations)), start=0, end=end)


WIDE = {"baseline": dist.Exponential(1.0), "branching": dist.Exponential(1.0)}
WIDE |= {"decay": dist.LogNormal(0.0, 3.0)}


@functools.cache
def mass_of_the_slow_mode():
    events = two_time_scales()
    logs = np.arange(-6, 8, 0.1)
    baseline = np.linspace(0.01, 1.2, 80)[:, None]
    branching = np.geomspace(0.002, 1.5, 120)
    masses = []
    for sums, integral in zip(*kernel_sums(events, 0, 0, np.exp(logs)), strict=True):
        values = np.log(baseline[..., None] + branching[:, None] * sums).sum(axis=2)
        values -= baseline * (events.end + 1) + branching * (integral + 1)
        masses.append(special.logsumexp(values, b=branching))
    masses = special.softmax(masses + stats.norm(0, 3).logpdf(logs))
    assert masses[np.abs(logs - 1) < 0.5].sum() < 1e-3  # the modes lie apart
    return masses[logs < 1].sum()


@pytest.mark.filterwarnings("ignore:A baseline that varies slowly")  # as the slow mode does
def test_each_of_two_modes_gets_its_mass():
    exact = mass_of_the_slow_mode()
    fit = hp.fit(hp.Hawkes(priors=WIDE), two_time_scales())
    share, error = oracles.mean_and_error((fit.draws["decay"] < np.e) * 1.0)
    assert fit.converged
    assert 0.2 < exact < 0.8
    assert abs(share - exact) < 4 * error < 0.08


@pytest.mark.parametrize("method", ["imh", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_sampler_that_stays_in_one_mode_warns_of_the_other(method):
    with pytest.warns(hp.FitWarning) as said:
        fit = hp.fit(hp.Hawkes(priors=WIDE), two_time_scales(), method=method)
    assert any("does not move between modes" in str(warning.message) for warning in said)
    assert not fit.converged


def nodes_of(distribution, count):
    """Gauss-Legendre nodes and weights in the quantiles of a distribution."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return distribution.ppf((nodes + 1) / 2), weights / 2


def evidence(events, target):
    """The marginal likelihood [link from type 0 present, link from type 1 present] of a target."""
    (baseline, weights) = nodes_of(stats.gamma(4, scale=1 / 10), 20)
    links = []
    branching, of_branching = nodes_of(stats.gamma(2, scale=1 / 6), 14)
    decays, of_decays = nodes_of(stats.lognorm(1.0, scale=2.0), 16)
    for source in range(2):
        sums, integrals = kernel_sums(events, target, source, decays)
        sums = np.vstack([0 * sums[:1], np.kron(branching[:, None], sums)])  # the first is absent
        links.append((sums, np.append(0, np.kron(branching, integrals))))
    of_link = np.zeros((2, len(sums)))
    of_link[0, 0] = 1
    of_link[1, 1:] = np.kron(of_branching, of_decays)
    excitation, cost = (one[:, None] + other for one, other in zip(*links, strict=True))
    likelihood = sum(
        weight * np.exp(np.log(rate + excitation).sum(axis=2) - cost - rate * events.end)
        for rate, weight in zip(baseline, weights, strict=True)
    )
    return of_link @ likelihood @ of_link.T


@pytest.mark.filterwarnings("ignore:The data show no evidence")  # the links are doubtful by design
def test_link_probabilities_match_quadrature_on_two_types():
    truth = {"baseline": 0.4, "branching": [[0.3, 0.0], [0.25, 0.0]], "decay": 2.0}
    events = hp.simulate(hp.Hawkes(), truth, end=60)
    priors = {"baseline": dist.Gamma(4.0, 10.0), "branching": dist.Gamma(2.0, 6.0)}
    priors |= {"decay": dist.LogNormal(np.log(2), 1.0), "link_density": dist.Beta(2.0, 3.0)}
    fit = hp.fit(hp.Hawkes(links="sparse", priors=priors), events, num_samples=5000)

    present = np.indices((2,) * 4)
    count = present.sum(axis=0)
    mass = np.multiply.outer(evidence(events, 0), evidence(events, 1))
    mass *= special.beta(2 + count, 3 + 4 - count)
    exact = np.array([np.average(x, weights=mass) for x in present])
    assert np.sum((exact > 0.05) & (exact < 0.95)) >= 3  # so that the odds are put to the test
    error = oracles.mean_and_error((fit.draws["branching"] > 0) * 1.0)[1]
    assert np.all(np.abs(np.ravel(fit.link_probabilities) - exact) < 4 * error)
    assert error.max() < 0.01
    mean, error = oracles.mean_and_error(fit.draws["link_density"])
    assert abs(mean - np.average((2 + count) / 9, weights=mass)) < 4 * error


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.filterwarnings("ignore:The priors influence")
def test_a_power_laws_tail_of_exponents_near_one_gets_its_mass(earthquakes):
    """In the quiet years a large branching ratio fits, if most children come after the window."""
    _, quiet = earthquakes.split(at="2005-01-01")
    model = hp.Hawkes("power-law")
    priors = model.default_priors(hp.models.Sequences(quiet))
    causes = np.r_[quiet.history.times, quiet.times]
    lags = quiet.times[:, None] - causes
    baselines = np.linspace(0.005, 0.045, 30)[:, None]
    ratios = np.exp(np.linspace(-4.5, 2.5, 57))
    of_rates = np.asarray(priors["baseline"].log_prob(baselines)) - baselines * (
        quiet.end - quiet.start
    )
    of_rates = of_rates + np.asarray(priors["branching"].log_prob(ratios)) + np.log(ratios)

    def log_masses(scale, excess):
        def survival(lag):
            return (1 + np.maximum(lag, 0) / scale) ** -excess

        sums = np.sum((lags > 0) * excess / (scale + abs(lags)) * survival(lags), axis=1)
        integral = np.sum(survival(quiet.start - causes) - survival(quiet.end - causes))
        of_events = np.log(baselines[..., None] + ratios[:, None] * sums).sum(axis=2)
        of_kernel = priors["scale"].log_prob(scale) + priors["exponent"].log_prob(1 + excess)
        return of_events - ratios * integral + of_rates + float(of_kernel) + np.log(scale * excess)

    scales = np.exp(np.linspace(-14, 0, 29))
    excesses = np.exp(np.linspace(-8, 3, 45))
    table = np.array([log_masses(scale, excess) for scale in scales for excess in excesses])
    exact = np.average(ratios, weights=np.exp(table - table.max()).sum(axis=(0, 1)))
    found = hp.fit(model, quiet).summary().loc["branching"]
    assert found["mean"] == pytest.approx(exact, abs=4 * found["mcse_mean"])
