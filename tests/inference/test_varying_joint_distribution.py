"""Joint-distribution tests of NUTS on counts and under a modulation. See `joint_law`."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc import nuts
from hawkes_ppl.inference.mcmc.softening import Softening
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.parameters import for_array
from tests.inference.joint_law import GAMMA, LEVEL, REPLICATIONS, advance

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("float64")]

END = 12
WALK = hp.Smooth(terms=2, span=(0, END))
COUNTS = {
    "baseline": dist.LogNormal(0.5, 0.5),
    "modulation": dist.Normal(0.0, 0.3),
    "overdispersion": dist.LogNormal(-1.5, 0.5),
    "overdispersion_power": dist.Normal(1.6, 0.2),
    "earlier": dist.LogNormal(1.5, 0.5),
}
MODELS = {
    "one region": hp.DiscreteHawkes(
        modulation=WALK,
        weekdays=True,
        priors=COUNTS
        | {"branching": dist.Gamma(8.0, 10.0), "weekday_share": dist.Dirichlet(np.full(7, 9.0))}
        | {"serial_mean": dist.LogNormal(0.8, 0.3), "serial_shape": dist.LogNormal(1.0, 0.3)},
    ),
    # The latest bin alone is late, so no unreported case enters a mean and the likelihood is exact.
    "three shrunk regions, with a late report": hp.DiscreteHawkes(
        [0.6, 0.4],
        modulation=WALK,
        weekdays=False,
        reporting_delay=[0.4, 0.6],
        population=[1, 2, 0.5],
        neighbours=[[0, 1, 0], [1, 0, 1], [0, 1, 0]],
        priors=COUNTS | {"typical_within": dist.LogNormal(-0.5, 0.3)},
    ),
    "exact times": hp.Hawkes(modulation=WALK, priors=GAMMA | {"modulation": COUNTS["modulation"]}),
}


def p_value(case, power):
    model = MODELS[case]
    rng = np.random.default_rng(0)
    labels = range({"one region": 1, "exact times": 2}.get(case, 3))
    window = hp.Events([], start=0, end=END, labels=labels)
    problem = with_raw_values(Problem.of(model, Sequences(window)), uses_priors=True)
    template = Posterior.of(problem)
    size = int(problem.free.sum())
    raws = {
        name: np.asarray(
            for_array(problem.priors[name], parameter.shape).sample(key, (REPLICATIONS,))
        )
        for (name, parameter), key in zip(
            problem.parameters.items(), jax.random.split(jax.random.key(0), 20), strict=False
        )
    }
    is_rate = problem.each(lambda parameter: parameter.support == "nonnegative")[problem.free]
    softening = Softening(is_rate, np.linspace(-2, 1, size), np.float64(power))
    before = []
    after = []
    totals = []
    for index in range(REPLICATIONS):
        raw = problem.layout.flatten({name: values[index] for name, values in raws.items()})
        raw = np.where(problem.free, raw, problem.fixed)
        params = problem.layout.unflatten(problem.from_raw(raw))
        try:
            events = model.simulate(params, window, rng, None, 250 if "exact" in case else 10**6)
        except hp.TooManyEventsError:  # discarding large data keeps the law
            continue
        posterior = dataclasses.replace(template, data=model.prepare(Sequences(events)))
        position = np.asarray(posterior.unconstrain_all(raw))[problem.free]
        state = nuts._state(
            posterior, softening.soft(position), {}, np.full(size, 0.1), -1.2, softening
        )
        flat = np.asarray(advance(nuts._Nuts(posterior, 0.8), state, index, 2))
        before.append(position)
        after.append(np.asarray(posterior.unconstrain_all(problem.to_raw(flat)))[problem.free])
        totals.append(np.log1p(len(events)))
    assert np.corrcoef(before, after, rowvar=False).diagonal(size).max() < 0.95  # it does move

    def features(values):
        values = values - np.mean(before, axis=0)
        return np.hstack([values, values**2, values * (totals - np.mean(totals))[:, None]])

    p_values = stats.ttest_rel(features(before), features(after)).pvalue
    return p_values.min() * len(p_values)


@pytest.mark.parametrize(("case", "power"), list(zip(MODELS, (1, 2, 2), strict=True)))
def test_nuts_keeps_the_joint_distribution(case, power):
    assert p_value(case, power) > LEVEL


def test_the_test_fails_if_the_softening_forgets_its_jacobian(monkeypatch):
    right = Softening.position
    monkeypatch.setattr(Softening, "position", lambda *given: (right(*given)[0], 0.0))
    jax.clear_caches()
    assert p_value("one region", 1) < LEVEL
    jax.clear_caches()
