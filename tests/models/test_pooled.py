import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import Posterior
from tests.zoo import LINEAR, POWER, events_of, fit_at

RNG = np.random.default_rng(0)
FACTORS = {"baseline_factor": RNG.lognormal(size=(3, 2)), "baseline_spread": [0.4, 0.8]}
FACTORS |= {"branching_factor": RNG.lognormal(0, 0.3, (3, 2, 2)), "branching_spread": 0.3}
THREE = [events_of("exponential", 20.0 + seed, seed) for seed in range(3)]


def alone(params, row):
    own = {
        name: (np.array(params[name]).T * FACTORS[f"{name}_factor"][row].T).T
        for name in ("baseline", "branching")
    }
    return params | own


@pytest.mark.parametrize(
    ("arguments", "params"),
    [
        ({}, LINEAR),
        ({"kernel": "power-law", "decay": "shared"}, POWER),
        ({"baseline": hp.Periodic(7, 2)}, LINEAR | {"baseline": [[0.1, 0.9], [0.5, 0.1]]}),
    ],
)
def test_each_sequence_is_a_hawkes_process_of_its_own(arguments, params):
    train, test = zip(*(events.split(0.6) for events in THREE), strict=True)
    fit = fit_at(hp.PooledHawkes(**arguments, own_branching=True), params | FACTORS, list(train))
    plain = [hp.log_likelihood(hp.Hawkes(**arguments), alone(params, k), test[k]) for k in range(3)]
    assert_allclose(fit.log_likelihood(list(test[::-1])), sum(plain), rtol=1e-7)
    own = fit_at(hp.Hawkes(**arguments), alone(params, 2), train[2])
    assert_allclose(fit.residuals(test[2]).rescaled, own.residuals(test[2]).rescaled)
    assert_allclose(fit.attribution(test[2]).background, own.attribution(test[2]).background)
    assert_allclose(fit.for_sequence(train[2]).params["baseline"], own.params["baseline"])
    assert np.array_equal(
        fit.forecast(5, history=test[2]).counts, own.forecast(5, history=test[2]).counts
    )


def test_the_samplers_density_is_the_hierarchical_one_with_its_jacobian():
    model = hp.PooledHawkes(own_branching=True, mask=[[1, 0], [1, 1]])
    with jax.enable_x64(True):
        problem = Problem.of(model, hp.models.Sequences(THREE))
        posterior = Posterior.of(problem)
        gaps = []
        free = problem.layout.unflatten(problem.free)
        constrain = jax.jit(lambda x: posterior.constrain(x)[0])
        density = jax.jit(jax.value_and_grad(lambda x: posterior.log_density(x, {})))
        for position in RNG.normal(0, 0.5, (3, problem.free.sum())):
            params = problem.layout.unflatten(np.array(constrain(position)))
            plain = hp.log_likelihood(problem.model, params, THREE)
            for name, value in params.items():
                if name.endswith("factor"):
                    logs = stats.lognorm.logpdf(value, params[name.replace("factor", "spread")])
                else:
                    inside = jnp.where(free[name], value, 1.0)
                    logs = np.asarray(problem.priors[name].log_prob(inside))
                plain += logs[free[name]].sum()
            jacobian = np.asarray(jax.jacfwd(constrain)(position))[problem.free]
            gaps.append(density(position)[0] - plain - np.linalg.slogdet(jacobian)[1])
        assert_allclose(gaps, 0, atol=1e-8)
        step = 1e-6 * RNG.standard_normal(len(position))
        change = (density(position + step)[0] - density(position - step)[0]) / 2
        assert_allclose(density(position)[1] @ step, change, rtol=1e-6)


def test_a_new_sequence_draws_its_factor_from_the_population():
    params = LINEAR | {"branching": 0, "baseline_factor": 9.0, "baseline_spread": [0.4, 0.8]}
    counts = (
        fit_at(hp.PooledHawkes(), params, THREE)
        .forecast(4000, history=events_of("exponential"))
        .counts
    )
    logs = np.log(counts / 4000 / LINEAR["baseline"])
    assert all(
        stats.kstest(logs[:, k] / s, "norm").pvalue > 0.001 for k, s in enumerate([0.4, 0.8])
    )


@pytest.mark.slow
@pytest.mark.long
def test_pooling_beats_separate_fits_and_one_common_fit(tmp_path):
    rates = np.random.default_rng(1).lognormal(0, 0.5, 40)
    common = {"branching": 0.4, "decay": 4.0}
    data = [
        hp.simulate(hp.Hawkes(), common | {"baseline": r}, end=12, seed=k)
        for k, r in enumerate(rates)
    ]
    pooled = hp.fit(hp.PooledHawkes(), data)
    with pytest.warns(hp.FitWarning, match="differs between the sequences"):
        one_for_all = hp.fit(hp.Hawkes(), data, method="mle")
    # The separate fits are even given the true kernel.
    found = {
        "pooled": [pooled.for_sequence(events).params["baseline"].item() for events in data],
        "separate": [
            hp.fit(hp.Hawkes(fixed=common), e, method="mle").params["baseline"].item() for e in data
        ],
        "common": one_for_all.params["baseline"],
    }
    errors = {name: np.sqrt(np.mean((values - rates) ** 2)) for name, values in found.items()}
    print(errors)
    assert errors["pooled"] < min(errors["separate"], errors["common"]), errors
    pooled.save(tmp_path / "fit.nc")
    assert hp.load(tmp_path / "fit.nc").log_likelihood(data[:3]) == pooled.log_likelihood(data[:3])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.fit(hp.PooledHawkes(), THREE[0]), "several sequences"),
        (
            lambda: hp.fit(hp.PooledHawkes(), THREE, method="mle"),
            "Use method='collapsed' or 'nuts'",
        ),
        (lambda: hp.fit(hp.PooledHawkes(), [hp.Events([1, 2], name="a")] * 2), "the name 'a'"),
        (lambda: hp.PooledHawkes(priors={"baseline_factor": None}), "baseline_spread a prior"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
